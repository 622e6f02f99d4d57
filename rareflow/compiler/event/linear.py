"""Which measurements are linear in the normal scores, so that the posterior after them is again a normal."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from rareflow.compiler.event.forms import Form, Forms, is_positive
from rareflow.compiler.lowering.lowering import Lowering
from rareflow.compiler.program.primitives import (
    MarginalValue,
)
from rareflow.compiler.program.terms import Term, union
from rareflow.distributions.families.unbounded import Normal
from rareflow.errors import ModelError
from rareflow.model.declarations import Measurement
from rareflow.model.evidence import Exactly


class LinearMeasurements:
    def __init__(self, lowering: Lowering) -> None:
        self._lowering, self._terms = lowering, lowering.terms
        self._forms = Forms(lowering.declared)

    def residuals(self, seen: Measurement, values: Term, arguments: Mapping[str, Term]) -> Term | None:
        """What the model predicts, less what was measured, in standard deviations of the error if it has any.

        None unless that is linear.
        """
        if isinstance(seen.distribution, Exactly):
            return self._of_exact(seen, values, arguments["mean"])
        apply, constant = self._terms.apply, self._terms.constant
        centre = self._forms.centre(seen.distribution, arguments)
        if centre is None or not np.isfinite(values.value).all():
            return None
        if isinstance(seen.distribution, Normal):
            return apply("divide", apply("subtract", arguments[centre], values), arguments["std"])
        if not is_positive(values):
            return None
        spread, median = arguments.get("sigma_log"), arguments[centre]
        median = median if centre == "mu_log" else apply("log", median)
        if spread is None:
            variance = constant(np.log1p(arguments["cov"].value ** 2), arguments["cov"].axes)
            spread = apply("sqrt", variance)
            median = apply("subtract", median, apply("multiply", constant(0.5), variance))
        return apply("divide", apply("subtract", median, apply("log", values)), spread)

    def _of_exact(self, seen: Measurement, values: Term, reading: Term) -> Term:
        if self._forms.of(reading) is Form.LINEAR:
            return self._terms.apply("subtract", reading, values)
        if self._forms.of(reading) is Form.EXPONENTIAL and is_positive(values):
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
