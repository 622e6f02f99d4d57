"""How numbers, conditions, vectors, sums and random inputs are lowered."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from rareflow.compiler.lowering.context import Context, Translation
from rareflow.compiler.lowering.scopes import COMPONENT, Scope, each, guarded, live
from rareflow.compiler.program.primitives import AllOutputs, Holds, MarginalValue, NormalScore, Not, Where
from rareflow.compiler.program.terms import OUTPUTS, Term, Trait, fresh_axis, union
from rareflow.distributions import Law, realise
from rareflow.distributions.fitting.predictive import predictive_quantile
from rareflow.errors import ModelError
from rareflow.model import limits
from rareflow.model.declarations import Level, Uncertain, is_drawn_by_fit
from rareflow.model.expressions import constructors
from rareflow.model.expressions.operations import OPERATIONS
from rareflow.model.graph import Node
from rareflow.problem import Array

if TYPE_CHECKING:
    from rareflow.compiler.lowering.scopes import Rule

_IDENTITY = {"sum": 0.0, "prod": 1.0, "min": np.inf, "max": -np.inf, "any": 1.0, "all": -1.0}
_MARGIN_OF = {"or": "min", "any": "min", "and": "max", "all": "max"}
_HUGE = 1e300
# The point 0.7 of a grid may be 0.7000000000000001, and must yet equal what the user wrote.
_ROUNDING_OF_GRID = 2 * float(np.finfo(float).eps)


def _leaf(term: Term) -> Rule:
    yield from ()
    return term


def _constant(context: Context, node: Node, scope: Scope) -> Rule:
    return _leaf(context.terms.constant(node.value))


def _truth(context: Context, node: Node, scope: Scope) -> Rule:
    return _leaf(context.terms.constant(-1.0 if node.value else 1.0))


def _param(context: Context, node: Node, scope: Scope) -> Rule:
    return _leaf(context.given.get(node.value) or context.terms.constant(context.variant.value(node.value)))


def _probability(context: Context, node: Node, scope: Scope) -> Rule:
    if node.value not in context.given:
        raise ModelError("design", "probability() has a value only in minimize")
    return _leaf(context.given[node.value])


def _variable(context: Context, node: Node, scope: Scope) -> Rule:
    is_level = isinstance(node.value, Level)
    return _leaf(context.terms.constant(context.level or 0) if is_level else scope[node.value])


def _scalar(context: Context, node: Node, scope: Scope) -> Rule:
    return (yield node.args[0], scope)


def _elementwise(context: Context, node: Node, scope: Scope) -> Rule:
    return context.terms.apply(node.op, *(yield from each(node.args, scope)))


def _compare(context: Context, node: Node, scope: Scope) -> Rule:
    left, right = yield from each(node.args, scope)
    symbol, terms = node.value, context.terms
    if any(side.is_constant and np.isinf(side.value).any() for side in (left, right)):
        # inf - inf is NaN, yet inf >= inf holds.
        low, high = terms.constant(-_HUGE), terms.constant(_HUGE)
        left, right = (terms.apply("min", terms.apply("max", side, low), high) for side in (left, right))
    difference = terms.apply("subtract", *((right, left) if symbol[0] == ">" else (left, right)))
    if difference.is_constant and node.coordinates:
        sizes = terms.apply("abs", left).aligned(difference.axes)
        is_rounding = np.abs(difference.value) <= _ROUNDING_OF_GRID * sizes
        difference = terms.constant(np.where(is_rounding, 0.0, difference.value), difference.axes)
    if symbol in ("==", "!="):
        equal = terms.make(Holds(strict=False), [terms.apply("abs", difference)])
        return equal if symbol == "==" else terms.make(Not(), [equal])
    return terms.make(Holds(strict=symbol in ("<", ">")), [difference])


def _not(context: Context, node: Node, scope: Scope) -> Rule:
    return context.terms.make(Not(), [(yield node.args[0], scope)])


def _and(context: Context, node: Node, scope: Scope) -> Rule:
    return context.terms.apply(_MARGIN_OF[node.op], *(yield from each(node.args, scope)))


def _where(context: Context, node: Node, scope: Scope) -> Rule:
    test = yield node.args[0], scope
    if not test.is_constant or np.isnan(test.value).any():
        return context.terms.make(Where(), [test, *(yield from each([1, 2], scope))])
    if (test.value <= 0).all() or (test.value > 0).all():
        return (yield (1 if test.value.flat[0] <= 0 else 2), scope)
    then = yield 1, guarded(context.terms, scope, test)
    otherwise = yield 2, guarded(context.terms, scope, context.terms.make(Not(), [test]))
    return context.terms.make(Where(), [test, then, otherwise])


def _vector(context: Context, node: Node, scope: Scope) -> Rule:
    wanted = scope[COMPONENT]
    positions = np.rint(wanted.value).astype(int)
    distinct, inverse = np.unique(positions, return_inverse=True)
    items = yield from each(distinct.tolist(), scope)
    if len(items) == 1:
        return items[0]
    if (
        len(wanted.axes) == 1
        and np.array_equal(distinct, positions.ravel())
        and wanted.axes[0] not in union(items)
    ):
        return context.terms.stack(items, wanted.axes[0])
    axis = fresh_axis(len(items), [*items, wanted])
    index = context.terms.constant(inverse.reshape(positions.shape), wanted.axes)
    return context.terms.take(context.terms.stack(items, axis), axis, index)


def _column(context: Context, node: Node, scope: Scope) -> Rule:
    wanted = scope[COMPONENT]
    values = node.value.values[np.rint(wanted.value).astype(int)]
    return _leaf(
        context.terms.constant(np.where(values, -1.0, 1.0) if node.condition else values, wanted.axes)
    )


def _item(context: Context, node: Node, scope: Scope) -> Rule:
    of = node.args[0]
    index = yield node.args[1], scope
    if not index.is_constant:
        whole, axis = yield from _whole(context, of, scope, index)
        return context.terms.take(context.terms.spread(whole, axis), axis, index)
    size = of.size or limits.VECTOR_LENGTH
    if ((index.value < 0) | (index.value > size - 1) | (index.value % 1 != 0)).any():
        index = live(context.terms, index, scope)
        for value in np.unique(index.value):
            constructors.check_index(value, size)
    return (yield of, {**scope, COMPONENT: index})


def _whole(context: Context, node: Node, scope: Scope, *beside: Term) -> Rule:
    """All components of a vector, along a new axis."""
    if node.size is None:
        return (yield node, {**scope, COMPONENT: context.terms.make(AllOutputs(), axes=(OUTPUTS,))}), OUTPUTS
    axis = fresh_axis(node.size, [*scope.values(), *beside])
    return (yield node, {**scope, COMPONENT: context.terms.along(axis)}), axis


def _reduce(context: Context, node: Node, scope: Scope) -> Rule:
    return context.terms.reduce(
        _MARGIN_OF.get(node.value, node.value), *(yield from _whole(context, node.args[0], scope))
    )


def _at_least(context: Context, node: Node, scope: Scope) -> Rule:
    count = yield node.args[0], scope
    if count.axes:
        raise ModelError("arguments", "the k of at_least cannot vary along a sum or a coordinate")
    margins, axis = yield from _whole(context, node.args[1], scope)
    needed = constructors.check_count(float(count), axis.size)
    kind = "min" if needed == 1 else "max" if needed == axis.size else "order"
    return context.terms.reduce(kind, margins, axis, needed - 1 if kind == "order" else 0)


def _series(context: Context, node: Node, scope: Scope) -> Rule:
    kind, index = node.value
    terms = context.terms
    first, last = yield from each(node.args[1:], scope)
    for value in np.unique(np.concatenate([first.value.ravel(), last.value.ravel()])):
        limits.whole_number(value, "an end of a range", -limits.NUMBERS_PER_SAMPLE, limits.NUMBERS_PER_SAMPLE)
    low, high = round(first.value.min()), round(last.value.max())
    if high < low:
        if kind in ("min", "max") or (high < low - 1 and not node.free):
            raise ModelError("range", f"the range {low}..{high} is empty", "a range runs upwards")
        return terms.constant(_IDENTITY[kind])
    axis = fresh_axis(high - low + 1, scope.values())
    running = terms.along(axis, np.arange(low, high + 1))
    inner: Scope = {**scope, index: running}
    if first.axes or last.axes:
        # The range depends on an outer index: run over the widest one, and blank what lies outside.
        inside = terms.apply(
            "max", terms.apply("subtract", first, running), terms.apply("subtract", running, last)
        )
        body = yield node.args[0], guarded(context.terms, inner, inside)
        body = terms.make(Where(), [inside, body, terms.constant(_IDENTITY[kind])])
    else:
        body = yield node.args[0], inner
    return terms.reduce(_MARGIN_OF.get(kind, kind), body, axis)


def mapped(
    context: Context, owner: Uncertain, score: Term, scope: Scope, known: Mapping[str, Term] | None = None
) -> Rule:
    """`known` takes the place of some of the arguments."""
    arguments = (yield from context.arguments(owner, scope)) | dict(known or {})
    if all(term.is_constant for term in arguments.values()):
        law = context.law(owner, arguments)
        if score.is_constant and not score.axes:
            return context.terms.constant(law.from_normal(score.value), union(arguments.values()))
    return context.terms.make(MarginalValue(owner), [score, *arguments.values()])


def _input(context: Context, node: Node, scope: Scope) -> Rule:
    if context.frozen is not None:
        return (yield from mapped(context, node.value, context.terms.constant(context.frozen), scope))
    wanted = scope[COMPONENT] if node.size else context.terms.constant(0.0)
    score = context.terms.make(NormalScore(node.value, wanted), axes=wanted.axes, random=True)
    return score if context.physical else (yield from mapped(context, node.value, score, scope))


def _quantile(context: Context, node: Node, scope: Scope) -> Rule:
    share = yield node.args[0], scope
    if not share.is_constant or not ((share.value > 0) & (share.value < 1)).all():
        raise ModelError("out-of-range", "the probability of a quantile lies between 0 and 1")
    if any(map(is_drawn_by_fit, node.value.arguments.values())):
        return (yield from _predictive_quantile(context, node.value, share, scope))
    score = context.terms.constant(special.ndtri(share.value), share.axes)
    return (yield from mapped(context, node.value, score, scope))


def _predictive_quantile(context: Context, owner: Uncertain, share: Term, scope: Scope) -> Rule:
    arguments = yield from context.arguments(owner, scope)
    drawn = {key: node for key, node in owner.arguments.items() if is_drawn_by_fit(node)}
    others = {key: term for key, term in arguments.items() if key not in drawn}
    if any(term.axes or not term.is_constant for term in (share, *others.values())):
        message = f"the quantile of the fitted '{owner.name}' needs single, fixed numbers for all else"
        raise ModelError("not-constant", message)
    normals = list(dict.fromkeys(drawn.values()))

    def law_at(scores: Array) -> Law:
        values = {key: scores[normals.index(node)] for key, node in drawn.items()}
        return realise(owner.distribution, {key: float(term) for key, term in others.items()} | values)

    return context.terms.constant(predictive_quantile(law_at, len(normals), float(share)))


TRANSLATIONS = {
    **{
        name: Translation(_elementwise, Trait.JUMPS if operation.jumps else Trait.NONE)
        for name, operation in OPERATIONS.items()
    },
    "or": Translation(_and, Trait.NONE),
    "constant": Translation(_constant, Trait.NONE),
    "truth": Translation(_truth, Trait.NONE),
    "param": Translation(_param, Trait.NONE),
    "probability": Translation(_probability, Trait.NONE),
    "variable": Translation(_variable, Trait.NONE),
    "scalar": Translation(_scalar, Trait.NONE),
    "compare": Translation(_compare, Trait.NONE),
    "not": Translation(_not, Trait.NONE),
    "and": Translation(_and, Trait.NONE),
    "where": Translation(_where, Trait.JUMPS),
    "vector": Translation(_vector, Trait.NONE),
    "column": Translation(_column, Trait.NONE),
    "item": Translation(_item, Trait.NONE),
    "reduce": Translation(_reduce, Trait.NONE),
    "at_least": Translation(_at_least, Trait.NONE),
    "series": Translation(_series, Trait.NONE),
    "input": Translation(_input, Trait.NONE),
    "quantile": Translation(_quantile, Trait.NONE),
}
