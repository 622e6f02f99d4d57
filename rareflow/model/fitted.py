"""`Fitted`: a family whose arguments come from data, and are as uncertain as those leave them."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from rareflow.distributions import Distribution, Law, leaves
from rareflow.distributions.base import Role, Values, call_text
from rareflow.distributions.checks import Checks
from rareflow.distributions.families.unbounded import NormalLaw
from rareflow.distributions.family import Family
from rareflow.distributions.fitting.fit import Fit
from rareflow.distributions.forms import Argument
from rareflow.distributions.numerics.tails import Real
from rareflow.distributions.tables import without_labels
from rareflow.errors import ModelError
from rareflow.model.declarations import Declarations, FitScores, Param, Uncertain
from rareflow.model.expressions import constructors
from rareflow.model.expressions.expr import Expr, Value, node_of
from rareflow.model.expressions.known import known_values
from rareflow.model.expressions.notation import to_text
from rareflow.model.graph import Node, constant, make
from rareflow.problem import Array

if TYPE_CHECKING:
    AnyFamily: TypeAlias = type[Distribution] | None
else:
    # A wrong value must reach the check that explains it, even where annotations are enforced.
    AnyFamily = object

USAGE = 'write Fitted(Gumbel, data=gauge["level"])'
_LISTED_VALUES = 4
# The key of the leaf that switches the uncertainty on, and how those of the posterior's normals start.
_SWITCH, _SCORE = "fit.switch", "fit."


class _Estimate(float):
    """The likeliest value of an argument. As a leaf it gets a sensitivity, and shows whose it is."""

    fitted: Fitted


@dataclass(frozen=True)
class _Unknown:
    """A leaf that the model fills in: one normal of the posterior, or with None their switch."""

    fit: Fit
    position: int | None


class Fitted(Distribution):
    """The distribution of a new value, given a sample of earlier ones.

    The fitted arguments are themselves uncertain, and are drawn once for each sample of the model.

    Args:
        family: A continuous family, such as `Gumbel`, without arguments.
        data: The values: a list, an array, or a column of `Model.data`.
        censored: For each value, whether it is only known to be exceeded, as the life of a run-out is.
        uncertainty: With False, the likeliest arguments are taken as known.
        **fixed: Arguments of the family that are known, such as `cov=0.1`.

    Examples:
        >>> strength = rf.Fitted(rf.LogNormal, data=[39.4, 30.4, 33.8, 38.5, 31.3, 33.5])
    """

    def __init__(
        self,
        family: AnyFamily = None,
        /,
        data: Value | None = None,
        *,
        censored: Value | None = None,
        uncertainty: bool = True,
        **fixed: Argument,
    ) -> None:
        kind = _continuous_family(family)
        if data is None:
            raise ModelError("arguments", "Fitted needs its values, as data=", USAGE)
        if not isinstance(uncertainty, bool | np.bool_):
            raise ModelError("arguments", "uncertainty= is true or false")
        values, self._written = _values(data, "data", float), {"data": _text(data)}
        is_censored = np.zeros(len(values), bool)
        if censored is not None:
            is_censored, self._written["censored"] = _values(censored, "censored", bool), _text(censored)
        if len(is_censored) != len(values):
            message = f"censored= has {len(is_censored):,} conditions, for {len(values):,} values"
            raise ModelError("length-mismatch", message)
        self._fit = fit = Fit(kind, values, is_censored, {key: _number(key, fixed[key]) for key in fixed})
        self._is_uncertain = bool(uncertainty)
        self._written |= {key: f"{value:.12g}" for key, value in fit.fixed.items()}
        self._leaves = {name: self._estimate(value) for name, value in fit.estimates.items()}
        if uncertainty:
            # An improper posterior is refused here, at its statement.
            fit.drawn([0.0] * len(fit.estimates))
            self._leaves |= {f"{_SCORE}{k}": _Unknown(fit, k) for k in range(len(fit.estimates))}
            self._leaves[_SWITCH] = _Unknown(fit, None)
        else:
            self._written["uncertainty"] = "false"

    def _estimate(self, value: float) -> _Estimate:
        leaf = _Estimate(value)
        leaf.fitted = self
        return leaf

    def _build(self, values: Values, checks: Checks) -> Law:
        fit, arguments = self._fit, {name: values[name] for name in self._fit.estimates}
        if self._is_uncertain:
            # A change of an estimate moves all of its posterior along.
            drawn = fit.drawn([values[f"{_SCORE}{k}"] for k in range(len(arguments))])
            for name, likeliest in fit.estimates.items():
                own = arguments[name]
                moved = (
                    drawn[name] * (own / likeliest)
                    if fit.chart.is_positive(name)
                    else drawn[name] + (own - likeliest)
                )
                arguments[name] = np.where(values[_SWITCH] > 0, moved, own)[()]
        return fit.chart.law({**fit.fixed, **arguments}, checks)

    def _describe(self, text: Mapping[str, str]) -> str:
        return call_text("Fitted", self._written, self._fit.name)

    def _role(self, key: str) -> Role:
        return self._fit.chart.family._role(key) if key in self._fit.estimates else "none"

    def _has_atoms(self) -> bool:
        return False

    def _size(self, values: Values, key: str) -> Real:
        fit = self._fit
        return fit.chart.family._size({**fit.fixed, **fit.estimates}, key) if key in fit.estimates else 1.0

    def _map_formula(self) -> str:
        fit = self._fit
        likeliest = ", ".join(f"{name}={value:.6g}" for name, value in fit.estimates.items())
        drawn = "from their posterior, which peaks near " * self._is_uncertain
        return f"{fit.chart.family._map_formula()}, with arguments {drawn or 'fixed at '}{likeliest}"


class _PosteriorNormal(Distribution):
    """A standard normal with no arguments, and so no sensitivities."""

    def __init__(self) -> None:
        self._leaves = {}

    def _build(self, values: Values, checks: Checks) -> Law:
        return NormalLaw(0.0, 1.0)

    def _describe(self, text: Mapping[str, str]) -> str:
        return "Normal(0, 1)"

    def _role(self, key: str) -> Role:
        return "none"

    def _has_atoms(self) -> bool:
        return False

    def _size(self, values: Values, key: str) -> Real:
        return 1.0

    def _map_formula(self) -> str:
        return "x = z, which tables turn into the fitted arguments"


def _continuous_family(family: object) -> type[Family]:
    if isinstance(family, Family):
        hint = f"write Fitted({type(family).__name__}, data=...), with any known argument after the data"
        raise ModelError("arguments", "Fitted takes a family without its arguments", hint)
    if not (isinstance(family, type) and issubclass(family, Family) and hasattr(family, "_constructors")):
        hint = f"{USAGE}\nMaximum, Minimum and Truncated go round it"
        raise ModelError("arguments", "the first argument of Fitted is the name of a family", hint)
    if family._atoms:
        hint = "give its argument a prior, and observe the counts"
        raise ModelError(
            "cannot-fit", f"Fitted takes a continuous family, and {family.__name__} is not", hint
        )
    return family


def _values(given: Any, key: str, kind: type) -> Array:
    if isinstance(given, str):
        hint = 'name the file first, as in data gauge = "levels.csv", and then take a column: gauge["level"]'
        raise ModelError("wrong-type", f"{key}= takes the values themselves, and not a text", hint)
    plain = None if isinstance(given, Expr) else np.asarray(without_labels(given))
    values = plain if plain is not None and plain.dtype.kind in "biuf" else known_values(node_of(given))
    if values is None:
        hint = "the fit is made once, so it cannot use a param, the level or a random input"
        raise ModelError("not-constant", f"{key}= must hold plain numbers", hint)
    if values.ndim != 1 or not len(values):
        raise ModelError("not-a-vector", f"{key}= must be a list, or a column of a table", USAGE)
    if (values.dtype == bool) != (kind is bool):
        wanted = (
            'conditions, such as t["end"] == "RunOut" or t["flag"] == 1'
            if kind is bool
            else "numbers, not conditions"
        )
        raise ModelError("wrong-type", f"{key}= must hold {wanted}")
    for place in np.flatnonzero(
        ~np.isfinite(values) | np.ma.getmaskarray(given if plain is not None else values)
    )[:1]:
        hint = "a table leaves out the rows that have gaps: pass the values through m.data" * (
            plain is not None
        )
        raise ModelError("not-a-number", f"value {place + 1} of {key}= is not a finite number", hint or None)
    return values.astype(kind)


def _number(key: str, given: object) -> float:
    node = node_of(given)
    if node.op != "constant" or not math.isfinite(node.value):
        hint = "the fit is made once, so it cannot use a param, the level or a random input"
        raise ModelError("not-constant", f"the fixed '{key}' of Fitted must be a plain finite number", hint)
    return node.value


def _text(given: Any) -> str:
    if isinstance(given, Expr) and node_of(given).op != "vector":
        return to_text(node_of(given))
    first = [
        to_text(node_of(value)) for value in np.asarray(without_labels(given), dtype=object)[:_LISTED_VALUES]
    ]
    return f"[{', '.join(first)}{', ...' * (len(given) > _LISTED_VALUES)}]"


def bound_leaves(declared: Declarations, name: str, distribution: Distribution) -> dict[str, object]:
    """The leaves, with those of a fit's uncertainty filled in from an input that is declared for it."""
    return {
        key: Expr(_unknown(declared, name, leaf)) if isinstance(leaf, _Unknown) else leaf
        for key, leaf in leaves(distribution).items()
    }


def _unknown(declared: Declarations, name: str, leaf: _Unknown) -> Node:
    scores = scores_of(declared, leaf.fit)
    if scores is None:
        label = f"{name}.fit"
        while any(owner.name == label for owner in declared.inputs):
            label += "'"
        size, switch = len(leaf.fit.estimates), Param(label, declared.span, 1.0)
        scores = FitScores(label, declared.span, _PosteriorNormal(), {}, size, leaf.fit.key, switch)
        declared.inputs.append(scores)
        declared.handles[scores] = make(
            "input", value=scores, owner=declared, size=size, random=True, continuous=True
        )
        declared.handles[switch] = make("param", value=switch, owner=declared)
    if leaf.position is None:
        return declared.handles[scores.switch]
    return constructors.item(declared.handles[scores], constant(leaf.position))


def scores_of(declared: Declarations, fit: Fit) -> FitScores | None:
    """Equal fits share them, as they are about the same unknown law."""
    return next(
        (each for each in declared.inputs if isinstance(each, FitScores) and each.key == fit.key), None
    )


def fits_by_name(declared: Declarations) -> dict[str, tuple[Fit, bool]]:
    """By the input that it is for: each fit, and whether it carries its uncertainty."""
    return {name: (fitted._fit, fitted._is_uncertain) for name, fitted in _by_name(declared).items()}


def _by_name(declared: Declarations) -> dict[str, Fitted]:
    owners: list[Uncertain] = [*declared.inputs, *declared.fields, *declared.measurements]
    found = {}
    for owner in owners:
        own = (leaf.fitted for leaf in leaves(owner.distribution).values() if isinstance(leaf, _Estimate))
        for k, fitted in enumerate(dict.fromkeys(own)):
            found[f"{owner.name} ({k + 1})" if k else owner.name] = fitted
    return found


def fit_warnings(declared: Declarations) -> list[str]:
    warnings = []
    for name, fitted in _by_name(declared).items():
        warnings += fitted._fit.warnings(name)
        if "censored" in fitted._written and not fitted._fit.censored:
            warnings.append(
                f"No value for {name} is censored, as {fitted._written['censored']} holds for none."
            )
    return warnings
