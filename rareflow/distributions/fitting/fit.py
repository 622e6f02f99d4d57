"""One family, fitted to one set of data."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping, Sequence
from functools import cached_property, partial

import numpy as np

from rareflow.distributions.checks import Checks
from rareflow.distributions.families.bounded import Beta
from rareflow.distributions.families.heavy import GeneralizedPareto
from rareflow.distributions.families.positive import Exponential, Positive, Rayleigh
from rareflow.distributions.family import Family
from rareflow.distributions.fitting import goodness, peaks
from rareflow.distributions.fitting.chart import WIDEST_XI, Chart
from rareflow.distributions.fitting.observations import Observations
from rareflow.distributions.fitting.posterior import Improper, PosteriorMap
from rareflow.distributions.functions import score
from rareflow.distributions.law import Law
from rareflow.distributions.numerics.normal_rule import even_normals
from rareflow.distributions.numerics.tails import Real
from rareflow.errors import ModelError
from rareflow.problem import Array

# How fast the bins of condensed data grow: for the estimates, which keep eight digits; and for the posterior,
# whose log-density keeps three, and is evaluated at some 100,000 points.
_FINE, _COARSE = 1.02, 1.35
# The steps of the Hessian lower the log-likelihood by this much, which balances its bend against rounding.
_SMALL_DROP = 1e-3
# A coordinate is a logarithm, or in units of the scale. At a peak so far out, the likelihood has none.
_RUNAWAY = 25.0
# The p-value below which a fit gets a warning.
_REJECTED = 0.01


class Fit:
    def __init__(
        self, kind: type[Family], values: Array, is_censored: Array, fixed: Mapping[str, float]
    ) -> None:
        self.name, self.fixed = kind.__name__, fixed
        content = hashlib.sha256(values.tobytes() + is_censored.tobytes()).hexdigest()
        # Equal for fits of one family to the same data, which are about the same unknown law.
        self.key = (kind, content, tuple(sorted(fixed.items())))
        self._data = Observations.of(values, is_censored)
        self.count, self.censored = len(values), int(is_censored.sum())
        if is_censored.all():
            raise ModelError(
                "cannot-fit", "all values are censored, so they bound the law from one side only"
            )
        self._censors_the_least = bool(
            self.censored and values[is_censored].max() <= values[~is_censored].min()
        )
        self.chart = Chart(kind, fixed, self._data)
        self._require_enough()
        _require_support(kind, fixed, values, is_censored)
        self._kinks: list[float] = []
        self.estimates = self._likeliest()
        if kinked := self.chart.kinked:
            self._kinks = [self.estimates[kinked]]
            self.estimates = self._likeliest()

    def _require_enough(self) -> None:
        measured, free = self._data.measured.values, self.chart.free
        if len(measured) < len(free):
            uncensored = " that are not censored" if self.censored else ""
            message = (
                f"{self.name} has {len(free)} arguments to fit, and only {len(measured)} values{uncensored}"
            )
            raise ModelError("cannot-fit", message, "fix an argument from what is known, as in cov=0.1")

    def _likeliest(self) -> dict[str, float]:
        chart = self.chart
        self._log_likelihood = partial(
            chart.log_density, data=self._data.condensed(_FINE, self._kinks), with_prior=False
        )
        peak = peaks.peak_of(self._log_likelihood, len(chart.free))
        if peak is None:
            message = f"no {self.name} with these fixed arguments can give all of the values"
            raise ModelError("cannot-fit", message, "check their units, and the ends of the support")
        measured = self._data.measured.values
        is_far = any(
            chart.is_regular(name) and name != "dof" and abs(t) > _RUNAWAY
            for name, t in zip(chart.free, peak)
        )
        if is_far or (len(chart.free) > 1 and measured[0] == measured[-1] and not self.censored):
            cause = (
                "the values are all equal" if measured[0] == measured[-1] else "its likelihood has no peak"
            )
            hint = "fix an argument from what is known, as in cov=0.1, or choose another family"
            raise ModelError("cannot-fit", f"{self.name} cannot be fitted, as {cause}", hint)
        self._peak, self.log_likelihood = peak, float(self._log_likelihood(list(peak)))
        arguments, _ = chart.arguments(list(peak), bounded=False)
        return {name: float(arguments[name]) for name in chart.written}

    @property
    def aic(self) -> float:
        return 2 * (len(self.estimates) - self.log_likelihood)

    def parameters(self) -> dict[str, dict[str, float | None]]:
        return {
            name: {"value": value, "std_error": self.std_errors[name]}
            for name, value in self.estimates.items()
        }

    @property
    def is_beyond_its_prior(self) -> bool:
        return abs(self.estimates.get("xi", 0.0)) > WIDEST_XI

    def warnings(self, subject: str) -> list[str]:
        found = []
        if self.p_value < _REJECTED:
            found.append(
                f"The data reject {self.name} for {subject}: fewer than {_REJECTED:.0%} of its samples would "
                "fit it as badly. Its tail may be far off, which no error bar shows."
            )
        if self._censors_the_least:
            found.append(
                f"Only the smallest values for {subject} are censored. They are taken as known to be "
                "exceeded, which is wrong for values below a limit of detection."
            )
        if self.is_beyond_its_prior:
            found.append(
                f"The likeliest xi for {subject} is {self.estimates['xi']:.2f}, but its uncertainty is "
                f"confined to ±{WIDEST_XI}. If the tail is known to be so, fix xi."
            )
        return found

    @property
    def law(self) -> Law:
        """With the estimates taken as known."""
        return self.chart.law({**self.fixed, **self.estimates}, Checks(strict=False))

    @cached_property
    def posterior(self) -> PosteriorMap:
        data = self._data.condensed(_COARSE, self._kinks)
        log_density = partial(self.chart.log_density, data=data, with_prior=True)
        try:
            # Student's t tends to a normal, so that its likelihood never falls off as `dof` grows.
            peak = None if "dof" in self.chart.free else peaks.peak_of(log_density, len(self.chart.free))
            if peak is None:
                raise Improper(0)
            with np.errstate(all="ignore"):
                return PosteriorMap(log_density, peak)
        except Improper as error:
            name = self.chart.free[error.args[0]]
            message = f"the data do not bound '{name}' of {self.name}, so its posterior is improper"
            hint = f"fix it with {name}=, or take the estimates as known with uncertainty=false"
            raise ModelError("cannot-fit", message, hint) from None

    def drawn(self, scores: Sequence[Real]) -> dict[str, Real]:
        """All arguments, for standard normals that stand for the posterior."""
        return self.chart.arguments(self.posterior.coordinates(scores), bounded=True)[0]

    @cached_property
    def std_errors(self) -> dict[str, float | None]:
        """From the likelihood's curvature; where it has no smooth peak, from the posterior."""
        chart = self.chart
        if all(map(chart.is_regular, chart.free)) and (errors := self._by_curvature()):
            return {name: errors[name] for name in chart.written}
        try:
            drawn = self.drawn(list(even_normals(len(chart.free))))
        except ModelError:
            return dict.fromkeys(chart.written)
        return {name: _half_width(drawn[name]) for name in chart.written}

    @np.errstate(all="ignore")
    def _by_curvature(self) -> dict[str, float] | None:
        steps = peaks.widths_at(self._log_likelihood, self._peak, _SMALL_DROP)
        curvature = peaks.curvature_at(self._log_likelihood, self._peak, steps)
        if not (np.isfinite(curvature).all() and np.linalg.eigvalsh(curvature)[0] > 0):
            return None
        up, down = (
            self.chart.arguments(list(self._peak[:, None] + side * np.diag(steps)), bounded=False)[0]
            for side in (1, -1)
        )
        slopes = {name: (up[name] - down[name]) / (2 * steps) for name in self.chart.free}
        return {name: float(np.sqrt(own @ np.linalg.solve(curvature, own))) for name, own in slopes.items()}

    @cached_property
    def p_value(self) -> float:
        """The chance that data from the fitted law would fit it as badly."""
        values = {**self.fixed, **self.estimates}
        names = [name for name in self.chart.free if self.chart.is_regular(name) or name == self.chart.kinked]

        def scores_at(x: Array) -> Array:
            return np.reshape([score(self.chart.family, values, name, x) for name in names], (-1, len(x)))

        return goodness.p_value(self.law, self._data, scores_at)


def _half_width(values: Array) -> float:
    """Of the middle 68%, as a posterior may have no variance."""
    low, high = np.quantile(values, [0.1587, 0.8413])
    return float(high - low) / 2


def _require_support(
    kind: type[Family], fixed: Mapping[str, float], values: Array, is_censored: Array
) -> None:
    low, high = fixed.get("lower", -np.inf), fixed.get("upper", np.inf)
    is_open = kind is Beta or kind is Rayleigh or (issubclass(kind, Positive) and kind is not Exponential)
    if issubclass(kind, Positive) or kind is Rayleigh:
        low = fixed.get("shift", 0.0)
    elif kind is Beta:
        low, high = fixed.get("lower", 0.0), fixed.get("upper", 1.0)
    elif kind is GeneralizedPareto:
        low = fixed.get("loc", low)
    outside = (values <= low) | (values >= high) if is_open else (values < low) | (values > high)
    for place in np.flatnonzero(outside & ~(is_censored & (values < high)))[:1]:
        where = f"above {low:g}" if high == np.inf else f"between {low:g} and {high:g}"
        raise ModelError(
            "cannot-fit",
            f"{kind.__name__} takes only values {where}, but value {place + 1} is {values[place]:g}",
            "choose another family, or leave out what is no measurement",
        )
