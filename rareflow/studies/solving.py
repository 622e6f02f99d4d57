"""`solve`: the value of a param that meets a target, by Newton steps on β within a bracket."""

from __future__ import annotations

import math
import numbers
from dataclasses import dataclass, replace
from typing import Any, Unpack

import numpy as np
from scipy import special

from rareflow.errors import ModelError, RareflowError
from rareflow.estimators import METHODS
from rareflow.estimators.choice import ROUGH, ROUGH_OPTIONS
from rareflow.model.builder import Model, declarations
from rareflow.results import Solution
from rareflow.results.result import Status, plain
from rareflow.studies.estimation import Run, Start, refined
from rareflow.studies.run.preparation import prepare
from rareflow.studies.run.session import Session
from rareflow.studies.run.settings import Keywords, Settings, param_named, settings_for
from rareflow.studies.run.status import Z95

# Newton's steps need a handful of runs. The rest allows for a blind search and for bisection.
_MOST_RUNS = 24
# The standard error of the value that the last run aims at, relative to the value.
_PRECISION = 0.003
# Runs aim at this c.o.v. until β is this close to the target: it shows the way, at a fraction of the cost.
_ROUGH_COV, _CLOSE = 0.12, 0.6
# Further than this from the target β, a learnt density says little of where failure will lie next.
_FAR = 1.5
# A difference of β counts as real beyond so many standard errors.
_CLEAR = 3
# FORM has no standard error. It stops at this distance from the target β, if the slope adds half as much.
_BETA_TOLERANCE = 2e-4
# The relative error that a slope has at least, so that FORM's gets a finite weight.
_LEAST_SLOPE_ERROR = 1e-3
# A secant is off by the curvature between its ends: in β, by about this times the square of its rise.
_CURVATURE = 0.15
# How often a value that the model refuses is moved halfway back to the last one.
_MOST_RETREATS = 12
# A bracket so narrow, relative to its ends, lies across a jump of β.
_CLOSED_BRACKET = 1e-9
# A slope holds only nearby. A step changes a value's logarithm by at most the first of these, or else the
# value by the second times its size.
_LONGEST_LOG_STEP, _LONGEST_STEP = 1.5, 4
# A value that has shrunk to this share of the first is heading for 0, which steps in its logarithm never
# pass.
_NEARLY_ZERO = 1e-3
# With no slope, the k-th pair of looks goes 2^(k^1.5) times up and down: four pairs reach a factor of 256.
_BLIND_LOOKS, _BLIND_GROWTH = 8, 1.5


@dataclass(frozen=True)
class _Point:
    """One run: β with its standard error, and its slope by the param with the slope's own."""

    value: float
    beta: float
    error: float
    slope: float = 0.0
    slope_error: float = math.inf

    @property
    def guides(self) -> bool:
        return abs(self.slope) > 2 * self.slope_error


def solve(
    model: Model,
    /,
    parameter: str,
    *,
    beta: float | None = None,
    probability: float | None = None,
    **keywords: Unpack[Keywords],
) -> Solution:
    """The value of a param at which the reliability index is `beta`, or P is `probability`.

    Args:
        model: The model.
        parameter: The name of the param. The search starts at its value in the model, or in `set`.
        beta: The target reliability index, between -8 and 14.
        probability: The target failure probability, in place of `beta`.
        **keywords: Those of `estimate`. Budgets hold for the whole search.

    Returns:
        The value with its interval, and the last run. The value is None if the target is out of reach, or
        if a budget ends the search.

    Raises:
        ModelError: If there is no such param or not exactly one target, or the model or a setting is not
            valid.
        RunError: As for `estimate`.

    Examples:
        >>> m = rf.Model()
        >>> load = m.random("load", rf.Normal(mean=10, std=2))
        >>> m.failure(load > m.param("strength", 16))
        >>> round(rf.solve(m, "strength", beta=4, method="form", seed=1).value, 1)
        18.0
    """
    declared = declarations(model)
    settings = settings_for(declared, keywords)
    param = param_named(declared, parameter)
    target = _target(beta, probability)
    prepare(declared, settings)
    asked = plain(settings.reproducing() | ({"probability": probability} if beta is None else {"beta": beta}))
    with Session(settings) as session:
        search = _Search(session, model, settings, param.name, target)
        solution = search.solution(
            search.run(search.first_guess(settings.set.get(param.name, param.value))), asked
        )
    if settings.report is not None:
        solution.report(str(settings.report))
    return solution


def _target(beta: float | None, probability: float | None) -> float:
    if (beta is None) == (probability is None):
        raise ModelError("bad-setting", "solve needs one target: either beta or probability")
    if beta is not None:
        if not isinstance(beta, numbers.Real) or not -8 < beta < 14:
            raise ModelError("bad-setting", f"the target beta must lie between -8 and 14, not at {beta!r}")
        return float(beta)
    if not isinstance(probability, numbers.Real) or not 1e-44 < probability < 1:
        raise ModelError(
            "bad-setting", f"the target probability must lie between 1e-44 and 1, not at {probability!r}"
        )
    return -float(special.ndtri(probability))


def _within(low: float, high: float, proposed: float) -> float:
    """The proposed value if the bracket holds it, or else its middle. NaN if the bracket has closed."""
    if high - low < _CLOSED_BRACKET * max(abs(low), abs(high)):
        return math.nan
    if low < proposed < high:
        return proposed
    return math.sqrt(low * high) if low > 0 else (low + high) / 2


class _Search:
    def __init__(self, session: Session, model: Model, settings: Settings, name: str, target: float) -> None:
        self.session, self.model, self.settings = session, model, settings
        self.name, self.target = name, target
        self.start = Start.now(session)
        self.points: list[_Point] = []
        self.last: Run | None = None
        self.approximate = METHODS[settings.method].approximate
        self._blind_looks = 0

    def first_guess(self, value: float) -> float:
        """FORM's solution, where it has one: it costs little however far off the model's own value is."""
        if self.approximate:
            return value
        settings = self.settings.by(ROUGH, ROUGH_OPTIONS)
        try:
            solved = _Search(self.session, self.model, settings, self.name, self.target).run(value)
        except RareflowError:
            return value
        return solved[0] if solved else value

    def run(self, value: float) -> tuple[float, float] | None:
        """The value and its standard error, if the target can be met."""
        cov, rough = self.settings.cov, max(self.settings.cov, _ROUGH_COV)
        precision, solved = cov if self.approximate else rough, None
        for _ in range(_MOST_RUNS):
            point = self._visit(value, precision)
            if point is None or self.session.stopped:
                break
            slope, slope_error = self._slope(point)
            step = (self.target - point.beta) / slope if slope else math.nan
            # The last Newton step is taken without a run, so it must be short enough to add no error.
            if (
                precision <= cov
                and abs(step * slope) <= max(_CLEAR * point.error, _BETA_TOLERANCE)
                and abs(step) * slope_error <= max(point.error, _BETA_TOLERANCE / 2)
            ):
                error = math.hypot(point.error, step * slope_error) / abs(slope)
                solved = point.value + step, error
                break
            value = self._next(point, step)
            if not math.isfinite(value):
                break
            if abs(point.beta - self.target) < _CLOSE:
                elasticity = abs(slope * value) * max(abs(self.target), 1.0)
                precision = min(cov, max(cov / 2, _PRECISION * elasticity))
        return solved

    def _visit(self, value: float, cov: float) -> _Point | None:
        """A run at this value or, where the model refuses it, nearer the last one."""
        for _ in range(_MOST_RETREATS):
            settings = replace(self.settings, cov=cov, set={**self.settings.set, self.name: value})
            try:
                prepared = prepare(declarations(self.model), settings)
                break
            except ModelError:
                if not self.points:
                    raise
                value = (value + self.points[-1].value) / 2
        else:
            return None
        far = not self.points or not abs(self.points[-1].beta - self.target) < _FAR
        warm_starts = self.last.ratio.warm_starts if self.last else None
        run = self.last = refined(
            self.session, self.model, prepared, Start.now(self.session, warm_starts, explore=far)
        )
        estimate = run.ratio.estimate
        if not estimate.probability or estimate.probability >= 1:
            # Only a bound or a certainty says on which side of the target the value lies.
            beyond = math.inf if estimate.interval and estimate.interval[1] < 1 else math.nan
            point = _Point(value, -math.inf if estimate.probability else beyond, 0.0)
        else:
            beta = -float(special.ndtri(estimate.probability))
            density = math.exp(-(beta**2) / 2) / math.sqrt(2 * math.pi)
            point = _Point(value, beta, (estimate.cov or 0.0) * estimate.probability / density)
            if found := run.sensitivities([], only=self.name).get(self.name):
                point = replace(
                    point, slope=-found.derivative / density, slope_error=(found.std_error or 0.0) / density
                )
        self.points.append(point)
        return point

    def _slope(self, point: _Point) -> tuple[float, float]:
        """The run's own sensitivity and the secant to the run before, weighted by their precision."""
        if not math.isfinite(point.beta):
            return 0.0, math.inf
        own_error = max(point.slope_error, _LEAST_SLOPE_ERROR * abs(point.slope))
        candidates = [(point.slope, own_error)] if point.guides else []
        for other in self.points[:-1]:
            rise, noise = point.beta - other.beta, math.hypot(point.error, other.error)
            if math.isfinite(rise) and abs(rise) > _CLEAR * noise and other.value != point.value:
                span = point.value - other.value
                candidates.append((rise / span, math.hypot(noise, _CURVATURE * rise**2) / abs(span)))
        if not candidates:
            return 0.0, math.inf
        slopes, errors = np.array(candidates).T
        return float(np.average(slopes, weights=errors**-2)), float((errors**-2).sum() ** -0.5)

    def _next(self, point: _Point, step: float) -> float:
        """The value to try next, or NaN if there is nowhere left to look. With no slope, `step` is NaN."""
        if bracket := self._bracket():
            return _within(*bracket, point.value + step)
        if math.isfinite(step):
            return self._limited(point.value, step)
        return self._blind_look()

    def _bracket(self) -> tuple[float, float] | None:
        """The closest two values that lie clearly on either side of the target, the lower one first."""
        clear = [point for point in self.points if abs(point.beta - self.target) > _CLEAR * point.error]
        pairs = [(a.value, b.value) for a in clear for b in clear if a.beta < self.target < b.beta]
        if not pairs:
            return None
        closest = min(pairs, key=lambda pair: abs(pair[0] - pair[1]))
        return min(closest), max(closest)

    def _limited(self, value: float, step: float) -> float:
        """Where Newton's step leads if it is kept short, as no bracket holds it in."""
        origin = self.points[0].value
        if all(point.value > 0 for point in self.points) and value > _NEARLY_ZERO * origin:
            # Most params are sizes: they must stay positive, and β is nearly linear in their logarithm.
            return value * math.exp(float(np.clip(step / value, -_LONGEST_LOG_STEP, _LONGEST_LOG_STEP)))
        reach = _LONGEST_STEP * max(abs(value), abs(origin) or 1.0)
        return value + float(np.clip(step, -reach, reach))

    def _blind_look(self) -> float:
        """With no slope to follow: ever farther from the first value, to each side in turn."""
        self._blind_looks += 1
        if self._blind_looks > _BLIND_LOOKS:
            return math.nan
        pair, side = (self._blind_looks + 1) // 2, 1 if self._blind_looks % 2 else -1
        origin, factor = self.points[0].value, 2.0 ** (pair**_BLIND_GROWTH)
        return origin * factor**side if origin else (factor - 1) * side

    def solution(self, solved: tuple[float, float] | None, asked: dict[str, Any]) -> Solution:
        assert self.last is not None
        self.last.start = self.start
        result, target = self.last.result(), float(special.ndtr(-self.target))
        if solved:
            value, error = solved
            interval = None if result.cov is None else (value - Z95 * error, value + Z95 * error)
            return Solution(self.name, value, interval, result, target, asked)
        status: Status = "budget"
        warning = f"The search {self.session.stopped} before it met the target."
        if not self.session.stopped:
            status, warning = "doubtful", self._out_of_reach()
        result = replace(result, status=status, warnings=[warning, *result.warnings])
        return Solution(self.name, None, None, result, target, asked)

    def _out_of_reach(self) -> str:
        values = [point.value for point in self.points]
        known = [point for point in self.points if math.isfinite(point.beta)]
        nearest = min(known, key=lambda point: abs(point.beta - self.target), default=None)
        best = (
            f"the nearest was β = {nearest.beta:.3g}, at {nearest.value:.4g}"
            if nearest
            else "no run gave a finite β"
        )
        tried = f"from {min(values):.4g} to {max(values):.4g}"
        return f"The target β = {self.target:.3g} is out of reach of {self.name}: {tried}, {best}."
