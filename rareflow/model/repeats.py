"""Warnings about `failure` and `observe` statements that seem to be repeated by mistake.

Statements add up, so a notebook's cell that runs again adds to what it stated before. Only a front end that
names its cells makes that certain. Otherwise it is told from what they say, and from when they were made.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

from rareflow.distributions import describe
from rareflow.model.declarations import Declarations, Failure, Measurement, Origin, Statement, Uncertain
from rareflow.model.expressions.notation import to_text
from rareflow.model.graph import Named, Node, postorder
from rareflow.model.listing import names_of, statement_text

# A line of Python that makes this many statements is a loop, and means each of them.
_LOOP = 3
# More warnings of one kind tell nothing new.
_MOST_WARNINGS = 3
_LONGEST_QUOTE = 80


@dataclass(frozen=True, eq=False)
class _Stated:
    statement: Statement
    origin: Origin
    position: int
    in_loop: bool


_Pair = tuple[_Stated, _Stated]


class _Formulas:
    """Numbers the expressions so that those written alike get one number.

    Identity does not serve: a cell that runs again makes a new index for a sum, and a new extern.
    """

    def __init__(self, *, with_constants: bool) -> None:
        self._with_constants = with_constants
        self._numbers: dict[Hashable, int] = {}
        self._known: dict[Node, int] = {}

    def __call__(self, root: Node) -> int:
        for node in postorder([root], lambda node: () if node in self._known else node.args):
            if node not in self._known:
                self._known[node] = self._numbers.setdefault(self._key(node), len(self._numbers))
        return self._known[root]

    def _key(self, node: Node) -> Hashable:
        if node.op == "constant" and not self._with_constants:
            return node.op
        return node.op, _label(node.value), _where(node), tuple(self._known[arg] for arg in node.args)


def _label(value: object) -> Hashable:
    if isinstance(value, tuple):
        return tuple(map(_label, value))
    return value.name if isinstance(value, Named) else value


def _where(node: Node) -> tuple[str, ...]:
    """The component or the position that it picks."""
    return tuple(map(to_text, node.args[1:])) if node.op in ("item", "at", "dated") else ()


def _inputs(*roots: Node) -> Hashable:
    """The random inputs that they read, with the components and positions."""
    nodes = list(postorder(roots, lambda node: node.args))
    owners = frozenset(node.value for node in nodes if isinstance(node.value, Uncertain))
    return owners, frozenset(map(_where, nodes)) - {()}


def _bound(condition: Node) -> tuple[Node, bool, float] | None:
    """For a comparison with a constant: the other side, whether it must exceed it, and the constant."""
    if condition.op != "compare" or condition.value[0] not in "<>":
        return None
    left, right = condition.args
    if right.op == "constant":
        return left, condition.value[0] == ">", right.value
    return (right, condition.value[0] == "<", left.value) if left.op == "constant" else None


def _condition(stated: _Stated) -> Node:
    statement = stated.statement
    assert not isinstance(statement, Measurement)
    return statement.condition if isinstance(statement, Failure) else statement


def _measurement(stated: _Stated) -> Measurement:
    assert isinstance(stated.statement, Measurement)
    return stated.statement


def _groups(items: Sequence[_Stated], key: Callable[[_Stated], Hashable]) -> list[list[_Stated]]:
    """Those with equal keys, where there are several. A key of None joins no group."""
    groups = defaultdict(list)
    for item in items:
        groups[key(item)].append(item)
    return [group for label, group in groups.items() if label is not None and len(group) > 1]


def _across_sittings(items: Sequence[_Stated], key: Callable[[_Stated], Hashable]) -> Iterator[_Pair]:
    if len({item.origin.sitting for item in items}) > 1:
        for group in _groups([item for item in items if not item.in_loop], key):
            yield from (
                (old, new) for old, new in pairwise(group) if old.origin.sitting != new.origin.sitting
            )


class _Review:
    def __init__(self, declared: Declarations) -> None:
        self._names = names_of(declared)
        self._formula, self._shape = _Formulas(with_constants=True), _Formulas(with_constants=False)
        lines = Counter((origin.site, origin.execution) for _, origin in declared.origins)
        self.stated = [
            _Stated(
                statement, origin, position, not origin.span and lines[origin.site, origin.execution] >= _LOOP
            )
            for position, (statement, origin) in enumerate(declared.origins)
        ]

    def failures(self, stated: Sequence[_Stated]) -> Iterator[str]:
        for old, new in self._equal_conditions(stated):
            yield f"{self._twice(old, new)}, which changes nothing. Was the second meant to differ?"
        # To name a mode is to mean it.
        unnamed = [each for each in stated if isinstance(each.statement, Failure) and not each.statement.name]
        edits = [*self._from_one_cell(stated), *self._other_thresholds(unnamed), *self._alike(unnamed)]
        for old, new in self._differing(edits):
            remedy = "delete the first" if new.origin.span else 'call m.clear("failure") before it'
            yield (
                f"{self._both(old, new)}, and P is that of either failure. "
                f"If the second was to replace the first, {remedy}. If both are meant, name them."
            )

    def evidence(self, stated: Sequence[_Stated]) -> Iterator[str]:
        measurements = [each for each in stated if isinstance(each.statement, Measurement)]
        conditions = [each for each in stated if isinstance(each.statement, Node)]
        for old, new in self._equal_readings(measurements):
            remedy = "delete one" if new.origin.span else 'call m.clear("observe") before stating it again'
            yield (
                f"{self._twice(old, new)}, and so counts twice. If it is one reading, {remedy}. "
                "If there are several, give them as one list."
            )
        edits = [
            *self._from_one_cell(stated),
            *_across_sittings(measurements, self._reading_of_inputs),
            *(pair for pair in self._other_thresholds(conditions) if _is_weakened(*pair)),
        ]
        for old, new in self._differing(edits):
            remedy = "delete the first" if new.origin.span else 'call m.clear("observe") before it'
            yield f"{self._both(old, new)} as evidence. If the second was to replace the first, {remedy}."
        for old, new in self._equal_conditions(conditions):
            yield f"{self._twice(old, new)}, which changes nothing. Was the second meant to differ?"

    def _content(self, stated: _Stated) -> Hashable:
        if isinstance(stated.statement, Measurement):
            return self._formula(stated.statement.values), self._law(stated)
        return self._formula(_condition(stated))

    def _law(self, stated: _Stated) -> str:
        seen = _measurement(stated)
        return describe(seen.distribution, {key: str(self._formula(a)) for key, a in seen.arguments.items()})

    def _reading_of_inputs(self, stated: _Stated) -> Hashable:
        seen = _measurement(stated)
        return self._formula(seen.values), _inputs(*seen.arguments.values())

    def _equal_conditions(self, stated: Sequence[_Stated]) -> Iterator[_Pair]:
        for old, new, *_ in _groups(stated, self._content):
            named = isinstance(new.statement, Failure) and new.statement.name
            if not named and not new.in_loop:
                yield old, new

    def _equal_readings(self, measurements: Sequence[_Stated]) -> Iterator[_Pair]:
        """In one go of Python, some equal readings among others are a series. All of them twice are not."""
        for series in _groups(measurements, self._law):
            doubled = set(Counter(map(self._content, series)).values()) == {2}
            for equal in _groups(series, self._content):
                for old, new in pairwise(equal):
                    looped = new.in_loop and old.origin.execution == new.origin.execution
                    apart = old.origin.sitting != new.origin.sitting
                    if new.origin.span or (not looped and (apart or doubled)):
                        yield old, new
                        break

    def _from_one_cell(self, stated: Sequence[_Stated]) -> Iterator[_Pair]:
        """What an earlier execution of a cell stated and its last did not, each with a new statement."""
        for group in _groups(stated, lambda each: each.origin.cell):
            last = [each for each in group if each.origin.execution == group[-1].origin.execution]
            earlier = group[: -len(last)]
            before, now = set(map(self._content, earlier)), set(map(self._content, last))
            new = next((each for each in last if self._content(each) not in before), last[0])
            yield from ((old, new) for old in earlier if self._content(old) not in now)

    def _other_thresholds(self, stated: Sequence[_Stated]) -> Iterator[_Pair]:
        """Of two bounds on one side of the same quantity, one is idle. Many in one go come from a table."""

        def side(each: _Stated) -> Hashable:
            bound = _bound(_condition(each))
            return bound and (self._formula(bound[0]), bound[1])

        for group in _groups(stated, side):
            for old, new in pairwise(group):
                if old.origin.sitting != new.origin.sitting or (len(group) == 2 and not new.in_loop):
                    yield old, new

    def _alike(self, failures: Sequence[_Stated]) -> Iterator[_Pair]:
        """The same formula with other numbers; or after a run, any other formula of the same inputs."""
        yield from _across_sittings(failures, lambda each: self._shape(_condition(each)))
        for old, new in _across_sittings(failures, lambda each: _inputs(_condition(each))):
            first, second = _bound(_condition(old)), _bound(_condition(new))
            two_sided = first and second and first[0] is second[0] and first[1] != second[1]
            if old.origin.runs != new.origin.runs and not two_sided and not _in_two_cells(old, new):
                yield old, new

    def _differing(self, pairs: Sequence[_Pair]) -> list[_Pair]:
        differing = {(old, new) for old, new in pairs if self._content(old) != self._content(new)}
        return sorted(differing, key=lambda pair: (-pair[1].position, -pair[0].position))

    def _quote(self, stated: _Stated) -> str:
        text = statement_text(stated.statement, self._names)
        return f"'{text[:_LONGEST_QUOTE]}{' ...' * (len(text) > _LONGEST_QUOTE)}'"

    def _twice(self, old: _Stated, new: _Stated) -> str:
        places = " and ".join(dict.fromkeys([old.origin.place, new.origin.place]))
        return f"{self._quote(old)} is stated twice ({places})"

    def _both(self, old: _Stated, new: _Stated) -> str:
        first, second = (f"{self._quote(each)} ({each.origin.place})" for each in (old, new))
        return f"Both {first} and {second} count"


def _in_two_cells(old: _Stated, new: _Stated) -> bool:
    return bool(old.origin.cell and new.origin.cell and old.origin.cell != new.origin.cell)


def _is_weakened(old: _Stated, new: _Stated) -> bool:
    """A later, higher proof load is news. A later, lower one can only be a correction, and has no effect."""
    first, second = _bound(_condition(old)), _bound(_condition(new))
    assert first and second
    return old.origin.sitting != new.origin.sitting and (second[2] < first[2]) == first[1]


def repeat_warnings(declared: Declarations, *, of_failures: bool) -> list[str]:
    """`of_failures` is false for a run of one named failure, which the others cannot change."""
    review = _Review(declared)
    failures = [each for each in review.stated if isinstance(each.statement, Failure)]
    evidence = [each for each in review.stated if not isinstance(each.statement, Failure)]
    warnings = []
    if len(evidence) > 1:
        warnings += list(review.evidence(evidence))[:_MOST_WARNINGS]
    if len(failures) > 1 and of_failures:
        warnings += list(review.failures(failures))[:_MOST_WARNINGS]
    return warnings
