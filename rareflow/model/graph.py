"""The expression graph: small immutable nodes, shared when equal, and the variables that they run over."""

from __future__ import annotations

import weakref
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

from rareflow.errors import ModelError, Span

T = TypeVar("T")


@dataclass(eq=False)
class Named:
    """Anything that a statement declares. Compared by identity."""

    name: str
    span: Span | None


@dataclass(eq=False)
class Index(Named):
    """The running variable of a sum, the unknown of an equation, or the frequency of a spectrum."""


@dataclass(eq=False)
class Coordinate(Named):
    """Time, or an axis of space."""

    is_time: bool
    start: Node
    end: Node
    steps: Node | None
    lag: Index
    unit: str = ""


@dataclass(eq=False, kw_only=True)
class Owner:
    """The model that a node belongs to, as far as the graph must know it."""

    coordinates: list[Coordinate] = field(default_factory=list)
    # What it shares with its copies: the model as it stood when it was copied, which changes no more.
    parent: Owner | None = None

    def includes(self, other: Owner | None) -> bool:
        """Whether it may use the nodes of the other: its own, those from before a copy, and constants."""
        ancestor: Owner | None = self
        while ancestor is not None and ancestor is not other:
            ancestor = ancestor.parent
        return ancestor is other


@dataclass(eq=False, repr=False)
class Node:
    op: str
    args: tuple[Node, ...]
    value: Any
    owner: Owner | None
    # Coordinates, lags, the level and indices that the node depends on.
    free: frozenset[Named]
    # The length of a vector; None for a scalar.
    size: int | None
    # A solver's result, whose number of outputs only the run will show.
    open: bool
    condition: bool
    random: bool
    # Known to have no atoms, so that == would never hold.
    continuous: bool
    has_field: bool
    has_time_integral: bool
    # The coordinates along which it is white noise, and so has a value only under an integral.
    noise: frozenset[Coordinate]

    @property
    def coordinates(self) -> list[Coordinate]:
        declared = self.owner.coordinates if self.owner else []
        return [coordinate for coordinate in declared if coordinate in self.free]


_SHARED: weakref.WeakValueDictionary[Hashable, Node] = weakref.WeakValueDictionary()


def make(op: str, args: Sequence[Node] = (), value: Hashable = None, **traits: Any) -> Node:
    """The one node with this operation and these arguments. Traits not given follow from the arguments."""
    key = (op, tuple(args), value.hex() if isinstance(value, float) else value)
    node = _SHARED.get(key)
    if node is None:
        owner = _common_owner({arg.owner for arg in args} | {traits.pop("owner", None)})
        inherited: dict[str, Any] = {
            "free": frozenset().union(*(arg.free for arg in args)),
            "size": None,
            "open": False,
            "condition": False,
            "random": any(arg.random for arg in args),
            "continuous": any(arg.continuous for arg in args),
            "has_field": any(arg.has_field for arg in args),
            "has_time_integral": any(arg.has_time_integral for arg in args),
            "noise": frozenset().union(*(arg.noise for arg in args)),
        }
        if inherited["noise"] and not _keeps_noise_linear(op, args, value):
            raise _valueless_noise()
        node = _SHARED[key] = Node(op, tuple(args), value, owner, **inherited | traits)
    return node


def _keeps_noise_linear(op: str, args: Sequence[Node], value: Any) -> bool:
    """Anything else, such as its square, would grow without bound as the steps shrink."""
    if op == "multiply":
        return not (args[0].noise & args[1].noise)
    if op == "linsolve":
        return not args[0].noise
    if op in ("divide", "item"):
        return not args[1].noise
    if op in ("reduce", "series", "over"):
        return (value if op == "reduce" else value[0]) in ("sum", "integral", "cumulative")
    if op == "at":
        return args[0].noise.isdisjoint(value) and not any(position.noise for position in args[1:])
    return op in ("add", "subtract", "negative", "where", "vector", "table", "scalar", "dated")


def _valueless_noise() -> ModelError:
    hint = (
        "add it to a rate, or take its integral, with any factor. To filter it, use a state.\n"
        "For an independent value in each step, write Pulses(each=Normal(0, 1), duration=step(t))"
    )
    return ModelError("white-noise", "white noise has no value at an instant", hint)


def refuse_noise(node: Node) -> Node:
    if node.noise:
        raise _valueless_noise()
    return node


def _common_owner(owners: set[Owner | None]) -> Owner | None:
    models = [owner for owner in owners if owner is not None]
    for model in models:
        if all(map(model.includes, models)):
            return model
    if models:
        raise ModelError("other-model", "this expression mixes handles of two different models")
    return None


def constant(value: float) -> Node:
    return make("constant", value=float(value))


def postorder(roots: Iterable[T], children: Callable[[T], Iterable[T]]) -> Iterator[T]:
    """Each vertex once, after its children. Not recursive, as a long sum is a deep graph."""
    seen: set[T] = set()
    for root in roots:
        if root in seen:
            continue
        seen.add(root)
        stack = [(root, iter(children(root)))]
        while stack:
            vertex, pending = stack[-1]
            for child in pending:
                if child not in seen:
                    seen.add(child)
                    stack.append((child, iter(children(child))))
                    break
            else:
                stack.pop()
                yield vertex
