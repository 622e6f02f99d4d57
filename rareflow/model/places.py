"""Where in a model's text a fault lies.

Equal expressions share a node, so a node alone has no place. The compiler therefore says by which route it
came from a statement to the fault, and the same route through that statement's uses ends at the right one.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

from rareflow.errors import RareflowError, Span
from rareflow.model.declarations import Declarations, Uncertain, Use
from rareflow.model.graph import Node

# Functions that hand their argument on unchanged can be nested so that the way through them doubles with each
# line. Any other walk is shorter than this, by the limits on a text and on its expansion.
_LONGEST_WALK = 1_000_000
_LONGEST_QUOTE = 120


class Link(NamedTuple):
    """One node of a route."""

    node: Node
    # Which argument of the node before it, where that one chose among arguments that may be equal.
    position: int | None


@dataclass(frozen=True)
class Place:
    span: Span
    # What is written there.
    quote: str
    # The calls that lead there, the innermost first.
    calls: tuple[Span, ...]

    def blame(self, error: RareflowError) -> RareflowError:
        """Put the error here. One that has a place, as a solver's has, names this one as its call."""
        calls = (self.span, *self.calls) if error.span else self.calls
        error.hint = "\n".join(filter(None, [error.hint, _reached_from(calls)])) or None
        return error.at(self.span)


@dataclass(frozen=True, eq=False, repr=False)
class _Stop:
    """A use on the walk. All calls with equal arguments share the uses of a body, so it names its call."""

    use: Use
    call: _Stop | None


def place_of(declared: Declarations, statement: Span | None, route: Sequence[Link]) -> Place | None:
    """The use of the route's last node, or the nearest expression around it; None if there is no text.

    Without a `statement`, the route starts in the first one that holds it.
    """
    if not route or not declared.uses:
        return None
    start = declared.uses[statement] if statement else Use(None, parts=tuple(declared.uses.values()))
    last = None
    for stop in islice(_walk(declared, _Stop(start, None), route), _LONGEST_WALK):
        last = stop if stop.use.span else last
    if last is None or last.use.span is None:
        return None
    span = last.use.span
    quote = span.text[span.column - 1 :][: min(span.length, _LONGEST_QUOTE)].rstrip()
    is_cut = last.use.continues or span.length > _LONGEST_QUOTE
    return Place(span, f"{quote} ..." if is_cut else quote, _calls(last, route[-1].node))


def _walk(declared: Declarations, stop: _Stop, route: Sequence[Link]) -> Iterator[_Stop]:
    order = {link.node: count for count, link in enumerate(route)}
    reached = -1
    while reached < len(route) - 1:
        following = _argument(stop, route[reached + 1].position)
        if following is None or following.use.node not in order:
            stops = _parts(stop)
            # The arguments of an input's distribution stand in its declaration.
            for node, _ in route[max(reached, 0) : reached + 2]:
                if isinstance(node.value, Uncertain) and node.value.span:
                    stops.append(_Stop(declared.uses[node.value.span], stop.call))
                elif node.op == "state":
                    # All states advance together, so any of their statements may come next.
                    stated = [
                        each.span for state in declared.states for each in (state, declared.updates[state])
                    ]
                    stops += [_Stop(declared.uses[span], None) for span in stated if span]
            following = _next_on_route(stops, order, reached)
        if following is None:
            return
        for stop in _origins(following):
            yield stop
            if stop.use.node in order:
                reached = max(reached, order[stop.use.node])


def _parts(stop: _Stop) -> list[_Stop]:
    use, call = stop.use, stop.call
    if use.parameter is not None:
        while call and not call.use.expands:
            call = call.call
        assert call is not None
        return [_Stop(call.use.parts[use.parameter], call.call)]
    if use.expands:
        *arguments, body = use.parts
    elif use.node and use.node.op == "at" and use.parts[0].node is use.node.args[0]:
        body, *arguments = use.parts
    else:
        return [_Stop(part, call) for part in use.parts]
    return [_Stop(body, stop), *(_Stop(argument, call) for argument in arguments)]


def _argument(stop: _Stop, position: int | None) -> _Stop | None:
    """The part that is this argument of the node, if they are written one by one."""
    node, parts = stop.use.node, stop.use.parts
    if position is None or node is None or not position < len(node.args) <= len(parts):
        return None
    # Counted from the end, as the ends of its range come before the terms of a loop.
    part, argument = parts[position - len(node.args)], node.args[position]
    written = argument.args[0] if argument.op == "scalar" else argument
    return _Stop(part, stop.call) if part.node in (argument, written) else None


def _next_on_route(stops: list[_Stop], order: Mapping[Node, int], reached: int) -> _Stop | None:
    """Of these uses, the one whose node comes soonest on the route; failing that, of their parts.

    Some nodes have no use, such as the inner one of max(a, b, c), and a table's entries lie two uses deep.
    """
    seen: set[Use] = set()
    while stops:
        pending, stops = stops[::-1], []
        ahead: dict[int, _Stop] = {}
        while pending:
            stop = pending.pop()
            if stop.use in seen:
                continue
            seen.add(stop.use)
            if stop.use.node is None:
                pending += reversed(_parts(stop))
            elif order.get(stop.use.node, -1) > reached:
                ahead.setdefault(order[stop.use.node], stop)
            else:
                stops.append(stop)
        if ahead:
            return ahead[min(ahead)]
        stops = [part for stop in stops for part in _parts(stop)]
    return None


def _origins(stop: _Stop) -> Iterator[_Stop]:
    """The use, and those that hand it its value, down to the one that makes it.

    A call has the value of its body, a parameter that of its argument, and [a, b][0] that of a. Constants are
    folded, so 1 + sqrt(-1) too has the very node of its part.
    """
    wanted: list[int] = []
    following: _Stop | None = stop
    while following:
        stop = following
        yield stop
        parts = _parts(stop)
        following = next((part for part in parts if part.use.node is stop.use.node), None)
        if following is None and (position := _taken_from_list(stop.use)) is not None:
            wanted.append(position)
            following = parts[0]
        elif following is None and wanted:
            following = _argument(stop, wanted.pop())


def _taken_from_list(use: Use) -> int | None:
    """If the use is just an item of its first part, which one."""
    if not use.parts:
        return None
    whole, index = use.parts[0].node, use.parts[-1].node
    if whole is None or whole.op not in ("vector", "table") or use.node not in whole.args:
        return None
    return round(index.value) if index and index.op == "constant" else whole.args.index(use.node)


def _calls(stop: _Stop, culprit: Node) -> tuple[Span, ...]:
    """Those of functions, and those such as Z(3) that give the culprit a position."""
    spans = []
    call = stop.call
    while call:
        use = call.use
        moves = use.node is not None and use.node.op == "at" and not culprit.free.isdisjoint(use.node.value)
        if use.span and (use.expands or moves):
            spans.append(use.span)
        call = call.call
    return tuple(spans)


def _reached_from(calls: Sequence[Span]) -> str | None:
    if not calls:
        return None
    inner, outer = (f"line {span.line}, column {span.column}" for span in (calls[0], calls[-1]))
    through = f", through that on {inner}" if len(calls) > 1 else ""
    return f"it is reached from the call on {outer}{through}"
