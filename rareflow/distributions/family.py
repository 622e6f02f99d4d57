"""What the parametric families share: forms, the usual constraints, and scores."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping
from functools import cache
from typing import ClassVar

import numpy as np
from scipy import special

from rareflow.distributions.base import RELATIVE_STEP, Distribution, Role, Values, call_text, checked_leaf
from rareflow.distributions.checks import Checks
from rareflow.distributions.forms import Form, HasForms, Signature
from rareflow.distributions.law import FormulaLaw
from rareflow.distributions.numerics import symbolic
from rareflow.distributions.numerics.characteristic import search_mean, shifted_mean
from rareflow.distributions.numerics.operations import absolute
from rareflow.distributions.numerics.tails import Real

Constructor = Callable[..., FormulaLaw]

_CHARACTERISTIC = ("characteristic", "fractile")


class Family(Distribution, HasForms):
    """A family lists the constructors of its law; their signatures are its forms.

    One that takes `mean` and `std` also serves `cov`, and `characteristic` with `fractile`, and these
    four are checked here. Of its other arguments, a family declares what follows.
    """

    _constructors: ClassVar[tuple[Constructor, ...]]
    # How x comes from z, in the fields of the law.
    _map: ClassVar[str]
    # The arguments that must be positive. A spread is one for which 0 would make the variable a constant.
    _spreads: ClassVar[tuple[str, ...]] = ()
    _positive: ClassVar[tuple[str, ...]] = ()
    # The arguments that move an end of the support. The score alone would miss part of their sensitivity.
    _moves_support: ClassVar[tuple[str, ...]] = ()
    # The arguments that may go by position.
    _positional: ClassVar[tuple[str, ...]] = ()
    # Advice on keywords that other tools have.
    _slips: ClassVar[Mapping[str, str]] = {}
    # Whether any value has mass.
    _atoms: ClassVar[bool] = False

    def __init__(self, /, *positional: object, **named: object) -> None:
        signature = self._signature()
        if len(positional) > len(self._positional):
            if self._positional:
                raise signature.error(f"{self._name} takes two arguments, not {len(positional)}")
            raise signature.refuse_positional()
        written = dict(zip(self._positional, positional))
        for name in written.keys() & named.keys():
            raise signature.error(f"{self._name} got '{name}' twice, by position and by name")
        written |= named
        self._form = signature.match(written)
        self._leaves = {name: checked_leaf(self._name, name, leaf) for name, leaf in written.items()}

    @classmethod
    def _signature(cls) -> Signature:
        forms = list(_forms(cls._constructors))
        return Signature(cls.__name__, forms, slips=cls._slips, positional=cls._positional)

    @property
    def _name(self) -> str:
        return type(self).__name__

    def _is_spread(self, name: str) -> bool:
        return name in ("std", "cov", *self._spreads)

    def _is_positive(self, name: str) -> bool:
        return self._is_spread(name) or name in self._positive

    def _constrain(self, values: Values, checks: Checks) -> None:
        """The family's own constraints. `values` has `mean` and `std` even if they were written otherwise."""

    def _mean_range(self, values: Values) -> tuple[Real, Real] | None:
        """The bounds of the mean; None if the mean merely shifts the law and `std` stretches it."""
        return None

    def _role(self, key: str) -> Role:
        return "support" if key in self._moves_support else "score"

    def _has_atoms(self) -> bool:
        return self._atoms

    def _describe(self, text: Mapping[str, str]) -> str:
        return call_text(self._name, {key: text[key] for key in self._leaves})

    def _map_formula(self) -> str:
        return f"x = {self._map}"

    def _build(self, values: Values, checks: Checks) -> FormulaLaw:
        self._check_each(values, checks)
        plain = self._with_mean(values)
        if plain is not values:
            checks.require(
                np.isfinite(plain["mean"]),
                f"{self._name} needs a 'characteristic' value that some mean can give",
                "check that 'fractile' is the probability of lying below it, or reduce the spread",
                values,
            )
        if "cov" in plain:
            checks.require(
                plain["mean"] != 0,
                f"the 'cov' of {self._name} needs a mean other than 0",
                "std = cov * |mean| would be 0: give 'std' instead",
                {"mean": plain["mean"]},
            )
        self._constrain(_with_std(plain), checks)
        law = self._convert(plain)
        for native in vars(law).values():
            checks.require(
                np.isfinite(native),
                f"{self._name} needs arguments that floating point can handle",
                "check their units, and the size of the spread",
                values,
            )
        return law

    def _check_each(self, values: Values, checks: Checks) -> None:
        for name, value in values.items():
            checks.finite(self._name, name, value)
            if self._is_positive(name) and not np.all(value > 0):
                hint = "if it depends on a random input, give that one a positive distribution"
                if self._is_spread(name) and np.any(value == 0):
                    hint = "a quantity without spread is a constant: write 'name = value', or make it a param"
                checks.require(
                    value > 0, f"the '{name}' of {self._name} must be positive", hint, {name: value}
                )
        if "fractile" in values:
            fractile = values["fractile"]
            checks.require(
                (fractile > 0) & (fractile < 1),
                f"the 'fractile' of {self._name} must lie strictly between 0 and 1",
                "it is the probability of lying below the characteristic value: 0.05 for 5%",
                {"fractile": fractile},
            )

    def _convert(self, plain: Values) -> FormulaLaw:
        return _forms(self._constructors)[self._form](**_with_std(plain))

    def _with_mean(self, values: Values) -> Values:
        """The values with the mean in place of a characteristic value; NaN where there is none."""
        if "characteristic" not in values or not {"std", "cov"} & values.keys():
            return values
        rest = {name: value for name, value in values.items() if name not in _CHARACTERISTIC}
        target, z = values["characteristic"], special.ndtri(values["fractile"])
        bounds = self._mean_range(values)
        if bounds is None:
            others = {name: value for name, value in rest.items() if name != "cov"}
            factor = self._convert({**others, "mean": 0.0, "std": 1.0}).from_normal(z)
            return {"mean": shifted_mean(target, factor, rest), **rest}
        if "cov" in rest and len(rest) == 1 and np.all(np.isinf(bounds[1])):
            mean = target / self._convert({"mean": 1.0, **rest}).from_normal(z)
            return {"mean": np.where(mean > 0, mean, np.nan)[()], **rest}

        def quantile(mean: Real) -> Real:
            plain, checks = {"mean": mean, **rest}, Checks(strict=False)
            self._constrain(_with_std(plain), checks)
            return np.where(checks.broken, np.nan, self._convert(plain).from_normal(z))

        return {"mean": search_mean(quantile, target, *bounds), **rest}

    def _size(self, values: Values, key: str) -> Real:
        if self._is_positive(key):
            return values[key]
        if key == "fractile":
            return np.minimum(values[key], 1 - values[key])
        plain = _with_std(self._with_mean(values))
        size = plain["std"] if "std" in plain else self._convert(plain).spread()
        return np.minimum(size, np.abs(plain["mean"])) if "cov" in values else size

    def _score(self, values: Values, key: str, x: Real) -> Real:
        plain = self._with_mean(values)
        law = self._convert(plain)

        def partial(name: str) -> Real:
            return self._chain(tuple(plain), name).evaluate(law, plain, x)

        if plain is values:
            return partial(key)
        # The mean is the root of an equation, which every written argument moves.
        step = RELATIVE_STEP * self._size(values, key)
        up, down = self._nudged(values, key, step), self._nudged(values, key, -step)
        drift = (self._with_mean(up)["mean"] - self._with_mean(down)["mean"]) / (up[key] - down[key])
        return drift * partial("mean") + (partial(key) if key in plain else 0.0)

    def _score_formula(self, key: str, name: str) -> str | None:
        if "characteristic" in self._leaves or self._role(key) == "none":
            return None
        return self._chain(tuple(self._leaves), key).text(name)

    def _chain(self, names: tuple[str, ...], key: str) -> symbolic.Chain:
        # Where the mean must be positive, `cov` needs no absolute value, and the mean cancels.
        bounds = self._mean_range(dict.fromkeys(names, np.nan))
        positive = bounds is not None and bounds[0] == 0
        prepare = _with_std_of_positive if positive else _with_std
        return symbolic.chain(_forms(self._constructors)[self._form], prepare, names, key)


def _with_std(values: Values, size: Callable[[Real], Real] = absolute) -> Values:
    if "cov" not in values:
        return values
    others = {name: value for name, value in values.items() if name != "cov"}
    return {**others, "std": values["cov"] * size(values["mean"])}


def _with_std_of_positive(values: Values) -> Values:
    return _with_std(values, lambda mean: mean)


@cache
def _forms(constructors: tuple[Constructor, ...]) -> dict[Form, Constructor]:
    forms: dict[Form, Constructor] = {}
    for constructor in constructors:
        parameters = inspect.signature(constructor).parameters.values()
        required = tuple(each.name for each in parameters if each.default is each.empty)
        optional = tuple(each.name for each in parameters if each.default is not each.empty)
        variants = [required]
        if required[:2] == ("mean", "std"):
            centres = (("mean",), _CHARACTERISTIC)
            variants = [(*centre, spread, *required[2:]) for centre in centres for spread in ("std", "cov")]
        forms |= {Form(variant, optional): constructor for variant in variants}
    return forms
