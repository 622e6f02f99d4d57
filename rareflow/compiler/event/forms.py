"""Which terms are linear in the normal scores."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from enum import Enum, auto

import numpy as np

from rareflow.compiler.program.inner.scan import Scan, StateReading
from rareflow.compiler.program.primitives import (
    Elementwise,
    FieldReading,
    Holds,
    MarginalValue,
    NormalScore,
    Placeholder,
    Reduction,
    RunningIntegral,
    Scaled,
    Selection,
)
from rareflow.compiler.program.tables import LinearSolve
from rareflow.compiler.program.terms import Term, Trait
from rareflow.distributions import Distribution
from rareflow.distributions.families.positive import LogNormal
from rareflow.distributions.families.unbounded import Normal
from rareflow.model.declarations import Declarations
from rareflow.model.graph import Named, postorder


class Form(Enum):
    CONSTANT = auto()
    # A constant plus a weighted sum of normal scores; and the exponential of that.
    LINEAR = auto()
    EXPONENTIAL = auto()
    OTHER = auto()


class Forms:
    def __init__(self, declared: Declarations) -> None:
        self._forms: dict[Term, Form] = {}
        # A copula bends the way from u to these scores.
        self._coupled: Collection[Named] = {owner for pair in declared.copulas for owner, _ in pair.members}

    def centre(self, distribution: Distribution, arguments: Mapping[str, Term]) -> str | None:
        """The argument that places a normal or lognormal law, if it does so linearly at a fixed spread."""
        forms: dict[tuple[str, str], Form] = {}
        if isinstance(distribution, Normal):
            forms = {("mean", "std"): Form.LINEAR}
        elif isinstance(distribution, LogNormal):
            forms = dict.fromkeys((("median", "sigma_log"), ("mean", "cov")), Form.EXPONENTIAL)
            forms["mu_log", "sigma_log"] = Form.LINEAR
        for (centre, spread), form in forms.items():
            if arguments.keys() == {centre, spread} and is_positive(arguments[spread]):
                return centre if self.of(arguments[centre]) in (form, Form.CONSTANT) else None
        return None

    def of(self, root: Term) -> Form:
        for term in postorder([root], lambda term: () if term in self._forms else term.args):
            if term not in self._forms:
                self._forms[term] = Form.CONSTANT if term.is_constant else self._own_form(term)
        return self._forms[root]

    def _own_form(self, term: Term) -> Form:
        op, args = term.op, term.args
        if isinstance(op, FieldReading) or (isinstance(op, NormalScore) and op.owner not in self._coupled):
            return Form.LINEAR
        if isinstance(op, Placeholder):
            return Form.LINEAR
        if isinstance(op, Scan):
            is_linear = all(self.of(output) in (Form.LINEAR, Form.CONSTANT) for output in op.body.outputs)
            return self._common(args, Form.LINEAR) if is_linear else Form.OTHER
        if isinstance(op, StateReading | Holds | Scaled) or (
            isinstance(op, LinearSolve) and not args[0].random
        ):
            return self._common(args, Form.LINEAR)
        if isinstance(op, MarginalValue):
            return self._of_marginal(op.owner.distribution, args[0], dict(zip(op.owner.arguments, args[1:])))
        if isinstance(op, Selection):
            is_fixed = Trait.JUMPS not in term.traits
            return self._common(args[op.choices], Form.LINEAR, Form.EXPONENTIAL) if is_fixed else Form.OTHER
        if isinstance(op, RunningIntegral) or (isinstance(op, Reduction) and op.kind == "sum"):
            return self._common(args, Form.LINEAR)
        if isinstance(op, Reduction) and op.kind == "prod":
            return self._common(args, Form.EXPONENTIAL)
        return self._of_elementwise(op.name, args) if isinstance(op, Elementwise) else Form.OTHER

    def _of_marginal(self, distribution: Distribution, score: Term, arguments: Mapping[str, Term]) -> Form:
        is_fixed = all(term.is_constant for term in arguments.values()) and "shift" not in arguments
        if self._forms[score] is Form.OTHER or not (is_fixed or self.centre(distribution, arguments)):
            return Form.OTHER
        if isinstance(distribution, Normal):
            return Form.LINEAR
        return Form.EXPONENTIAL if isinstance(distribution, LogNormal) else Form.OTHER

    def _of_elementwise(self, name: str, args: tuple[Term, ...]) -> Form:
        first, last = self._forms[args[0]], args[-1]
        if name in ("add", "subtract", "negative", "radians"):
            return self._common(args, Form.LINEAR)
        if name in ("multiply", "divide"):
            is_scaled = last.is_constant or (name == "multiply" and args[0].is_constant)
            return self._common(args, *[Form.LINEAR] * is_scaled, Form.EXPONENTIAL)
        if name in ("log", "log10") and first is Form.EXPONENTIAL:
            return Form.LINEAR
        if name == "sqrt" or (name == "power" and last.is_constant):
            return self._common(args[:1], Form.EXPONENTIAL)
        is_raised = name == "exp" or (name == "power" and is_positive(args[0]))
        return Form.EXPONENTIAL if is_raised and self._forms[last] is Form.LINEAR else Form.OTHER

    def _common(self, args: tuple[Term, ...], *forms: Form) -> Form:
        """The first of these forms that all have. A constant is linear, and exponential if it is positive."""

        def has(term: Term, form: Form) -> bool:
            return self._forms[term] is form or (
                term.is_constant and (form is Form.LINEAR or is_positive(term))
            )

        return next((form for form in forms if all(has(arg, form) for arg in args)), Form.OTHER)


def is_positive(term: Term) -> bool:
    return term.is_constant and bool(((term.value > 0) & np.isfinite(term.value)).all())
