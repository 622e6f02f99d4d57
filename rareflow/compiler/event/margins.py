"""From a condition to the margins of its modes: comparisons split, scaled and listed."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np

from rareflow.compiler.program.builder import Terms
from rareflow.compiler.program.primitives import (
    Branch,
    Elementwise,
    Holds,
    Not,
    Reduction,
    Scaled,
    Selection,
    Where,
)
from rareflow.compiler.program.terms import Term
from rareflow.model.graph import Node, postorder

_MOST_SPLITS = 2000
_DEEPEST_SPLIT = 6
_MOST_MODES = 5000
# The margin of a condition that no sample can change, beside others: it must never mask their slope.
_SETTLED = 1e100
_OPPOSITE = {"min": "max", "max": "min"}
# The steps from a difference down to a minimum or maximum inside it: a term, and which of its arguments.
Path = list[tuple[Term, int]]


class Margins:
    """Rewrites conditions so that `not` is gone and each comparison stands alone, with a scale."""

    def __init__(self, terms: Terms) -> None:
        self.terms = terms
        self._splits = 0
        self._seen: Counter[Node | None] = Counter()
        self._done: dict[tuple[Term, bool], Term] = {}

    def of(self, condition: Term) -> Term:
        for term, negated in postorder([(condition, False)], _operands):
            if (term, negated) not in self._done:
                self.terms.source = term.source
                self._done[term, negated] = self._rewrite(term, negated)
        return self._done[condition, False]

    def _rewrite(self, term: Term, negated: bool) -> Term:
        terms = self.terms
        operands = [self._done[operand] for operand in _operands((term, negated))]
        match term.op:
            case Not():
                return operands[0]
            case Holds(strict):
                difference = terms.apply("negative", term.args[0]) if negated else term.args[0]
                return self._comparison(difference, strict != negated, 0)
            case Elementwise("multiply"):
                # A condition spread along an axis.
                return terms.apply("multiply", operands[0], term.args[1])
            case Elementwise(name):
                return self._join(_OPPOSITE[name] if negated else name, operands)
            case Where() if term.args[0].random:
                return self._either(operands[:2], operands[2:])
            case Reduction(kind, axis, rank):
                if negated:
                    kind, rank = (kind, axis.size - 1 - rank) if kind == "order" else (_OPPOSITE[kind], 0)
                return terms.reduce(kind, operands[0], axis, rank)
            case Selection(choices=choices):
                args = list(term.args)
                args[choices] = operands if term.in_time else self._settled(operands)
                return terms.make(term.op, args, axes=term.axes)
        # Any other margin is taken as it is.
        return terms.make(Not(), [term]) if negated else term

    def _settled(self, margins: Sequence[Term]) -> list[Term]:
        if not any(margin.random for margin in margins):
            return list(margins)
        return [
            self.terms.constant(np.sign(margin.value - (margin.value == 0)) * _SETTLED, margin.axes)
            if margin.is_constant and not margin.in_time
            else margin
            for margin in margins
        ]

    def _join(self, kind: str, margins: Sequence[Term]) -> Term:
        neutral = self.terms.constant(_SETTLED if kind == "min" else -_SETTLED)
        return join(self.terms, kind, [margin for margin in self._settled(margins) if margin is not neutral])

    def _either(self, sides: Sequence[Term], branches: Sequence[Term]) -> Term:
        """`where(test, a, b)` as two modes, whose margins are continuous although the value may jump."""
        modes = [self.terms.make(Branch(), self._settled(pair)) for pair in zip(sides, branches)]
        return join(self.terms, "min", modes)

    def _comparison(self, difference: Term, strict: bool, depth: int) -> Term:
        """`min(a, b) <= c` is `a <= c or b <= c`, also where sums and constant factors lie between."""
        terms = self.terms
        found = next(_extremes(difference, 1, []), None) if depth < _DEEPEST_SPLIT else None
        if found and self._splits < _MOST_SPLITS:
            path, core, sign = found
            if isinstance(core.op, Where):
                return self._cases(path, core, strict, depth + _DEEPEST_SPLIT // 2)
            axis = core.op.axis if isinstance(core.op, Reduction) else None
            if axis is None or (axis.rank >= 0 and axis not in difference.axes):
                kind, parts = _parts(terms, core)
                kind = kind if sign > 0 else _OPPOSITE[kind]
                self._splits += len(parts)
                margins = [self._comparison(_replace(terms, path, part), strict, depth + 1) for part in parts]
                return terms.reduce(kind, margins[0], axis) if axis else self._join(kind, margins)
        self._seen[terms.source] += 1
        if difference.random:
            difference = terms.make(Scaled(terms.source, self._seen[terms.source]), [difference])
        return terms.make(Holds(strict), [difference])

    def _cases(self, path: Path, where: Term, strict: bool, depth: int) -> Term:
        """A comparison of `where(test, a, b)`. It becomes four, so the caller allows few nested ones."""
        self._splits += 4
        test, *parts = where.args
        assert isinstance(test.op, Holds)
        sides = [
            self._comparison(test.args[0], test.op.strict, depth),
            self._comparison(self.terms.apply("negative", test.args[0]), not test.op.strict, depth),
        ]
        branches = [self._comparison(_replace(self.terms, path, part), strict, depth) for part in parts]
        return self._either(sides, branches)


def join(terms: Terms, kind: str, margins: Sequence[Term]) -> Term:
    result = margins[0]
    for margin in margins[1:]:
        result = terms.apply(kind, result, margin)
    return result


def modes_of(margin: Term) -> list[Term]:
    """Terms whose smallest value is the margin. Each value along their axes is one mode."""

    def alternatives(term: Term) -> Sequence[Term]:
        match term.op:
            case Elementwise("min"):
                return term.args
            case Reduction("min", axis) if axis.rank >= 0 and _count(term.args[0]) <= _MOST_MODES:
                return term.args
        return ()

    return [term for term in postorder([margin], alternatives) if not alternatives(term)]


def _count(term: Term) -> int:
    return term.width // (term.axes[-1].size if term.in_time else 1)


def count_modes(modes: Sequence[Term]) -> int:
    return sum(map(_count, modes))


def _operands(signed: tuple[Term, bool]) -> list[tuple[Term, bool]]:
    """The conditions that a condition is made of, each with whether it is negated."""
    term, negated = signed
    match term.op:
        case Not():
            return [(term.args[0], not negated)]
        case Where() if term.args[0].random:
            test, then, otherwise = term.args
            return [(test, False), (test, True), (then, negated), (otherwise, negated)]
        case Elementwise("multiply"):
            return [(term.args[0], negated)]
        case Elementwise() | Reduction():
            return [(arg, negated) for arg in term.args]
        case Selection(choices=choices):
            return [(arg, negated) for arg in term.args[choices]]
    return []


def _function(term: Term) -> str:
    """The name of an elementwise function or of a reduction, as `min` is both. Empty for other terms."""
    match term.op:
        case Elementwise(name) | Reduction(name):
            return name
    return ""


def _extremes(term: Term, sign: int, path: Path) -> Iterator[tuple[Path, Term, int]]:
    if not term.random or len(path) > _DEEPEST_SPLIT:
        return
    name = _function(term)
    if name in ("min", "max", "abs") or (isinstance(term.op, Where) and _is_threshold(term.args[0])):
        yield path, term, sign
    elif name in ("add", "subtract", "negative"):
        for position, arg in enumerate(term.args):
            flips = name == "negative" or (name == "subtract" and position == 1)
            yield from _extremes(arg, -sign if flips else sign, [*path, (term, position)])
    elif name in ("multiply", "divide"):
        position = 1 if name == "multiply" and term.args[0].is_constant else 0
        factor = term.args[1 - position]
        if factor.is_constant and abs(np.sign(factor.value).mean()) == 1:
            factor_sign = int(np.sign(factor.value.flat[0]))
            yield from _extremes(term.args[position], sign * factor_sign, [*path, (term, position)])


def _is_threshold(test: Term) -> bool:
    """Whether the test compares a continuous random value, so that its margin shows the way to a branch."""
    source = test.source
    return isinstance(test.op, Holds) and source is not None and any(side.continuous for side in source.args)


def _parts(terms: Terms, core: Term) -> tuple[str, list[Term]]:
    name = _function(core)
    if isinstance(core.op, Reduction):
        return name, [core.args[0]]
    if name == "abs":
        return "max", [core.args[0], terms.apply("negative", core.args[0])]

    def nested(term: Term) -> Sequence[Term]:
        return term.args if term.op == core.op else ()

    return name, [term for term in postorder([core], nested) if not nested(term)]


def _replace(terms: Terms, path: Path, part: Term) -> Term:
    for term, position in reversed(path):
        part = terms.make(term.op, [part if k == position else arg for k, arg in enumerate(term.args)])
    return part
