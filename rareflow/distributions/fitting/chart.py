"""Coordinates for the free arguments of a family, each over the whole line, and the prior in them.

The prior is flat in a location, in the logarithm of a scale or a positive shape, and on [-0.5, 0.5] in `xi`.
A location is measured in units of the scale, so that its posterior hardly depends on that.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
from scipy import special

from rareflow.distributions.checks import Checks
from rareflow.distributions.families.bounded import Triangular, Uniform
from rareflow.distributions.families.heavy import GeneralizedPareto
from rareflow.distributions.families.positive import Frechet, Positive, Weibull
from rareflow.distributions.families.unbounded import Laplace
from rareflow.distributions.family import Family
from rareflow.distributions.fitting.observations import Observations
from rareflow.distributions.forms import Form
from rareflow.distributions.law import Law
from rareflow.distributions.numerics.tails import Real
from rareflow.errors import ModelError
from rareflow.problem import Array

WIDEST_XI = 0.5
# Beyond these, a likelihood grows without end as an end of the support nears a value.
_PEAKED_XI = (-1.0, 2.0)
# Each argument's posterior is tabulated given those before it.
_ORDER = (
    *("xi", "dof", "shape", "a", "b", "upper", "lower", "mode"),
    *("cov", "std", "sigma_log", "scale", "rate", "mean", "median", "mu_log", "loc"),
)
_SPREADS = ("std", "sigma_log", "scale")
# Past this shape, rounding swamps a log-density. Only two values can leave any posterior there.
_LARGEST_SHAPE = 1e12
# The standard deviation of the logarithm of a Weibull or Frechet variable, times its shape.
_LOG_SPREAD = np.pi / np.sqrt(6)
_FIRST_DOF = 5.0


class Chart:
    def __init__(self, kind: type[Family], fixed: Mapping[str, float], data: Observations) -> None:
        form = _form_with(kind, fixed)
        self.kind, self.fixed = kind, fixed
        self.written = tuple(name for name in form.required if name not in fixed)
        self.free = tuple(name for name in _ORDER if name in self.written)
        if not self.free or len(self.free) < len(self.written):
            raise ModelError("cannot-fit", f"these fixed arguments leave nothing of {kind.__name__} to fit")
        values = np.concatenate([data.measured.values, data.censored.values])
        self._least, self._most = float(data.measured.values[0]), float(values.max())
        self._starts = _starts(kind, fixed, values)
        self.family = kind(**{name: self._starts[name] for name in self.written}, **fixed)
        self.family._check_each(fixed, Checks(strict=True))

    @property
    def kinked(self) -> str | None:
        """The argument at which the density has a kink."""
        names = {Laplace: ("loc", "mean"), Triangular: ("mode",)}.get(self.kind, ())
        return next((name for name in self.free if name in names), None)

    def is_regular(self, name: str) -> bool:
        """Whether the likelihood has a smooth peak in it."""
        return name != self.kinked and not self._is_edge(name) and self.kind is not Uniform

    def is_positive(self, name: str) -> bool:
        return self.family._is_positive(name) or (
            name in ("mean", "median") and issubclass(self.kind, Positive)
        )

    def _is_edge(self, name: str) -> bool:
        return name in ("lower", "upper") or (name == "loc" and self.kind is GeneralizedPareto)

    @np.errstate(all="ignore")
    def arguments(self, coordinates: Sequence[Real], bounded: bool) -> tuple[dict[str, Real], Real]:
        """And the log-density of the prior. Unless `bounded`, `xi` may leave its range."""
        known: dict[str, Real] = dict(self.fixed)
        log_prior: Real = 0.0
        for name, coordinate in zip(self.free, coordinates):
            known[name], term = self._argument(name, coordinate, known, bounded)
            log_prior = log_prior + term
        if "lower" in self.free or "upper" in self.free:
            log_prior = log_prior - np.log(known["upper"] - known["lower"]) * (1 + ("mode" in known))
        return known, log_prior

    def _argument(self, name: str, t: Real, known: Mapping[str, Real], bounded: bool) -> tuple[Real, Real]:
        start, shift = self._starts[name], known.get("shift", 0.0)
        unit = next((known[spread] for spread in _SPREADS if spread in known), self._starts["std"])
        if name == "xi" and not bounded:
            return t, np.where((t > _PEAKED_XI[0]) & (t < _PEAKED_XI[1]), 0.0, -np.inf)
        if name in ("xi", "mode"):
            low, high = (-WIDEST_XI, WIDEST_XI) if name == "xi" else (known["lower"], known["upper"])
            slope = special.log_expit(t) + special.log_expit(-t) + np.log(high - low)
            return low + (high - low) * special.expit(t), slope
        if self._is_edge(name):
            gap = unit * np.exp(t)
            return self._most + gap if name == "upper" else self._least - gap, np.log(unit) + t
        if name == "scale" and "shape" in known:
            if self.kind in (Weibull, Frechet):
                return start * np.exp(t / known["shape"]), -np.log(known["shape"])
            return start * np.exp(t) / known["shape"], 0.0
        if name == "b" and "a" in known:
            return known["a"] * np.exp(t), 0.0
        if name in ("shape", "a", "dof"):
            return start * np.exp(t), np.where(t < np.log(_LARGEST_SHAPE / start), 0.0, -np.inf)
        if name in ("mean", "median") and self.is_positive(name):
            return shift + (start - shift) * np.exp(t), 0.0
        if self.is_positive(name):
            return start * np.exp(t), 0.0
        return start + unit * t, np.log(unit)

    def law(self, arguments: Mapping[str, Real], checks: Checks) -> Law:
        return self.family._build({name: arguments[name] for name in self.family._leaves}, checks)

    @np.errstate(all="ignore")
    def log_density(self, coordinates: Sequence[Real], data: Observations, with_prior: bool) -> Array:
        """Of the posterior, or else the likelihood. The coordinates broadcast."""
        columns = [np.asarray(each, dtype=float)[..., None] for each in coordinates]
        arguments, log_prior = self.arguments(columns, bounded=with_prior)
        checks = Checks(strict=False)
        total = data.log_likelihood(self.law(arguments, checks))[..., None]
        total = np.where(
            checks.broken | ~np.isfinite(total + log_prior), -np.inf, total + with_prior * log_prior
        )
        return total[..., 0]


def _form_with(kind: type[Family], fixed: Mapping[str, float]) -> Form:
    """The family's own form if it has the fixed arguments, and else the first that has."""
    signature = kind._signature()
    forms = [form for form in signature.forms if "fractile" not in form.required]
    forms.sort(key=lambda form: "mean" in form.required)
    for form in forms:
        if set(fixed) <= set(form.names):
            return form
    if "fractile" in fixed or "characteristic" in fixed:
        raise ModelError("cannot-fit", "a characteristic value follows from a fit, and cannot be fixed in it")
    signature.match(fixed)
    raise signature.error(f"{kind.__name__} cannot combine these arguments")


@np.errstate(all="ignore")
def _starts(kind: type[Family], fixed: Mapping[str, float], values: Array) -> dict[str, float]:
    """Rough values of all arguments that any family may have."""
    shift, mean = fixed.get("shift", 0.0), float(values.mean())
    std = float(values.std()) or abs(mean - fixed.get("loc", fixed.get("mean", 0.0))) or 1.0
    starts = dict.fromkeys(("mean", "median", "loc", "mode", "lower", "upper"), mean)
    starts |= {"std": std, "scale": std, "cov": std / (abs(mean) or std), "xi": 0.0, "dof": _FIRST_DOF}
    starts |= {"a": 1.0, "b": 1.0}
    if issubclass(kind, Positive):
        logs = np.log(values[values > shift] - shift) if (values > shift).any() else np.zeros(1)
        spread = float(logs.std()) or 1.0
        starts |= {"mu_log": float(logs.mean()), "sigma_log": spread, "rate": 1 / (abs(mean - shift) or 1.0)}
        if kind in (Weibull, Frechet):
            starts |= {"shape": _LOG_SPREAD / spread, "scale": float(np.exp(logs.mean()))}
        else:
            starts |= {"shape": ((mean - shift) / std) ** 2, "scale": mean - shift}
    return starts
