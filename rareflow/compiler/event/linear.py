"""Which measurements are linear in the normal scores, so that the posterior after them is again a normal."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from enum import Enum, auto

import numpy as np

from rareflow.compiler.lowering.lowering import Lowering
from rareflow.compiler.program.primitives import (
    Elementwise,
    FieldReading,
    MarginalValue,
    NormalScore,
    Reduction,
    RunningIntegral,
    Selection,
)
from rareflow.compiler.program.terms import Term, Trait, union
from rareflow.distributions import Distribution
from rareflow.distributions.families.positive import LogNormal
from rareflow.distributions.families.unbounded import Normal
from rareflow.errors import ModelError
from rareflow.model.declarations import Measurement
from rareflow.model.evidence import Exactly
from rareflow.model.graph import Named, postorder


class _Form(Enum):
    CONSTANT = auto()
    # A constant plus a weighted sum of normal scores; and the exponential of that.
    LINEAR = auto()
    EXPONENTIAL = auto()
    OTHER = auto()


class LinearMeasurements:
    def __init__(self, lowering: Lowering) -> None:
        self._lowering, self._terms = lowering, lowering.terms
        self._forms: dict[Term, _Form] = {}
        # A copula bends the way from u to these scores.
        self._coupled: Collection[Named] = {
            owner for pair in lowering.declared.copulas for owner, _ in pair.members
        }

    def residuals(self, seen: Measurement, values: Term, arguments: Mapping[str, Term]) -> Term | None:
        """What the model predicts, less what was measured, in standard deviations of the error if it has any.

        None unless that is linear.
        """
        if isinstance(seen.distribution, Exactly):
            return self._of_exact(seen, values, arguments["mean"])
        apply, constant = self._terms.apply, self._terms.constant
        centre = self._centre(seen.distribution, arguments)
        if centre is None or not np.isfinite(values.value).all():
            return None
        if isinstance(seen.distribution, Normal):
            return apply("divide", apply("subtract", arguments[centre], values), arguments["std"])
        if not _is_positive(values):
            return None
        spread, median = arguments.get("sigma_log"), arguments[centre]
        median = median if centre == "mu_log" else apply("log", median)
        if spread is None:
            variance = constant(np.log1p(arguments["cov"].value ** 2), arguments["cov"].axes)
            spread = apply("sqrt", variance)
            median = apply("subtract", median, apply("multiply", constant(0.5), variance))
        return apply("divide", apply("subtract", median, apply("log", values)), spread)

    def _of_exact(self, seen: Measurement, values: Term, reading: Term) -> Term:
        if self._form(reading) is _Form.LINEAR:
            return self._terms.apply("subtract", reading, values)
        if self._form(reading) is _Form.EXPONENTIAL and _is_positive(values):
            return self._terms.apply("log", self._terms.apply("divide", reading, values))
        if not (isinstance(reading.op, MarginalValue) and all(arg.is_constant for arg in reading.args[1:])):
            raise ModelError(
                "measurement",
                "an exact reading needs a field whose marginal is known, up to a normal mean",
                "give the reading its error, as in observe 35 ~ Normal(mean=c(5), std=0.5)",
                seen.span,
            )
        score, *own = reading.args
        frame, field = union([values, *own]), reading.op.owner
        spread = own
        for axis in frame:
            spread = [self._terms.spread(term, axis) for term in spread]
        with np.errstate(all="ignore"):
            wanted = self._lowering.law(field, dict(zip(field.arguments, spread))).normal_score(
                values.aligned(frame)
            )
        if not np.isfinite(wanted).all():
            raise ModelError("impossible-evidence", f"'{field.name}' cannot take this value", span=seen.span)
        return self._terms.apply("subtract", score, self._terms.constant(wanted, frame))

    def _centre(self, distribution: Distribution, arguments: Mapping[str, Term]) -> str | None:
        """The argument that places a normal or lognormal law, if it does so linearly at a fixed spread."""
        forms: dict[tuple[str, str], _Form] = {}
        if isinstance(distribution, Normal):
            forms = {("mean", "std"): _Form.LINEAR}
        elif isinstance(distribution, LogNormal):
            forms = dict.fromkeys((("median", "sigma_log"), ("mean", "cov")), _Form.EXPONENTIAL)
            forms["mu_log", "sigma_log"] = _Form.LINEAR
        for (centre, spread), form in forms.items():
            if arguments.keys() == {centre, spread} and _is_positive(arguments[spread]):
                return centre if self._form(arguments[centre]) in (form, _Form.CONSTANT) else None
        return None

    def _form(self, root: Term) -> _Form:
        for term in postorder([root], lambda term: () if term in self._forms else term.args):
            if term not in self._forms:
                self._forms[term] = _Form.CONSTANT if term.is_constant else self._own_form(term)
        return self._forms[root]

    def _own_form(self, term: Term) -> _Form:
        op, args = term.op, term.args
        if isinstance(op, FieldReading) or (isinstance(op, NormalScore) and op.owner not in self._coupled):
            return _Form.LINEAR
        if isinstance(op, MarginalValue):
            return self._of_marginal(op.owner.distribution, args[0], dict(zip(op.owner.arguments, args[1:])))
        if isinstance(op, Selection):
            is_fixed = Trait.JUMPS not in term.traits
            return (
                self._common(args[op.choices], _Form.LINEAR, _Form.EXPONENTIAL) if is_fixed else _Form.OTHER
            )
        if isinstance(op, RunningIntegral) or (isinstance(op, Reduction) and op.kind == "sum"):
            return self._common(args, _Form.LINEAR)
        if isinstance(op, Reduction) and op.kind == "prod":
            return self._common(args, _Form.EXPONENTIAL)
        return self._of_elementwise(op.name, args) if isinstance(op, Elementwise) else _Form.OTHER

    def _of_marginal(self, distribution: Distribution, score: Term, arguments: Mapping[str, Term]) -> _Form:
        is_fixed = all(term.is_constant for term in arguments.values()) and "shift" not in arguments
        if self._forms[score] is _Form.OTHER or not (is_fixed or self._centre(distribution, arguments)):
            return _Form.OTHER
        if isinstance(distribution, Normal):
            return _Form.LINEAR
        return _Form.EXPONENTIAL if isinstance(distribution, LogNormal) else _Form.OTHER

    def _of_elementwise(self, name: str, args: tuple[Term, ...]) -> _Form:
        first, last = self._forms[args[0]], args[-1]
        if name in ("add", "subtract", "negative", "radians"):
            return self._common(args, _Form.LINEAR)
        if name in ("multiply", "divide"):
            is_scaled = last.is_constant or (name == "multiply" and args[0].is_constant)
            return self._common(args, *[_Form.LINEAR] * is_scaled, _Form.EXPONENTIAL)
        if name in ("log", "log10") and first is _Form.EXPONENTIAL:
            return _Form.LINEAR
        if name == "sqrt" or (name == "power" and last.is_constant):
            return self._common(args[:1], _Form.EXPONENTIAL)
        is_raised = name == "exp" or (name == "power" and _is_positive(args[0]))
        return _Form.EXPONENTIAL if is_raised and self._forms[last] is _Form.LINEAR else _Form.OTHER

    def _common(self, args: tuple[Term, ...], *forms: _Form) -> _Form:
        """The first of these forms that all have. A constant is linear, and exponential if it is positive."""

        def has(term: Term, form: _Form) -> bool:
            return self._forms[term] is form or (
                term.is_constant and (form is _Form.LINEAR or _is_positive(term))
            )

        return next((form for form in forms if all(has(arg, form) for arg in args)), _Form.OTHER)


def _is_positive(term: Term) -> bool:
    return term.is_constant and bool(((term.value > 0) & np.isfinite(term.value)).all())
