"""The curve P(t) and the hazard, each with its 95% band, from the first failures of weighted paths.

Both are an *exposure*, -ln of the chance to survive a span of time: P(t) since the start, and the hazard over
the last step. An exposure is a weighted count of failures, so its interval is a gamma one, as in Fay and
Feuer (1997), Confidence intervals for directly standardized rates, but with Jeffreys's half count.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from rareflow.problem import Array, Estimate, Failures, Outline
from rareflow.results.result import plain
from rareflow.studies.run.status import Z95, gamma_quantile, interval_of

# Up to so many steps, as of years in a life, the hazard is that of one step. One step of a finer grid holds
# too few failures, so the hazard is then the mean over one of so many parts of the life.
_MOST_SINGLE_STEPS, _PARTS_OF_LIFE = 100, 50
# Times that are closer than this share of the life are one: the end of a pulse, and the start of the next.
_SAME_TIME = 1e-9
_LOWER_TAIL, _UPPER_TAIL = 0.025, 0.975
# Jeffreys's prior adds half a failure. With none seen, the rule of three bounds their expected number.
_PRIOR_COUNT, _RULE_OF_THREE = 0.5, 3.0
# Keeps the shape of a gamma finite where an exposure has no variance, as in a deterministic model.
_LEAST_RELATIVE_VARIANCE = 1e-12
# Early failures refute P if they raise it by so many standard errors, which chance does not.
_REFUTING_ERRORS = 4


@dataclass(frozen=True)
class FirstFailures:
    """One run's failing paths, with their histories. The run covered the first so many `instants`."""

    paths: Failures
    instants: int
    # Of failure within those instants, and the c.o.v. that this run alone gives it.
    probability: float
    cov: float

    @property
    def first(self) -> Array:
        assert self.paths.history is not None
        return self.paths.history.first_failure

    @cached_property
    def _group_shares(self) -> Array:
        return np.bincount(self.paths.groups, self.paths.shares)

    @property
    def typical_share(self) -> float:
        """That of one independent failure: 1 over their effective number."""
        return float(self._group_shares @ self._group_shares)

    @property
    def largest_share(self) -> float:
        return float(self._group_shares.max())

    def between(self, starts: Array, ends: Array) -> tuple[Array, Array]:
        """The share of the failures from each start up to its end, and its variance, in units of P."""
        order = np.argsort(self.first, kind="stable")
        shares, groups = self.paths.shares[order], self.paths.groups[order]
        rows = np.searchsorted(self.first[order], np.column_stack([starts, np.maximum(starts, ends)]))
        distinct, back = np.unique(rows, axis=0, return_inverse=True)
        by_group = (np.bincount(groups[low:high], shares[low:high]) for low, high in distinct)
        total, squares = np.array([(part.sum(), part @ part) for part in by_group])[back.ravel()].T
        # The squares are the variance of a Poisson count. The rest brings that of all failures to the run's.
        return total, np.maximum(squares + total**2 * (self.cov**2 - self.typical_share), 0.0)


class Exposures:
    """Of spans of instants. An instant takes its failures from the shortest run that covers it.

    Probabilities are in units of the whole life's, lest their squares underflow.
    """

    def __init__(self, runs: Sequence[FirstFailures], shared_variance: float) -> None:
        """`runs` grow shorter. `shared_variance` is relative, and of a factor that all their P hold."""
        self.runs, self.shared_variance, self.unit = runs, shared_variance, runs[0].probability
        # What all the runs together make of the whole life, and its c.o.v.
        (whole,), (variance,) = self._unscaled(np.zeros(1, int), np.full(1, runs[0].instants))
        self.whole, self._cov_of_whole = float(whole), math.sqrt(variance) / float(whole)

    @property
    def refutes_probability(self) -> bool:
        """Whether the short runs found far more than the run of the whole life could miss by chance."""
        return len(self.runs) > 1 and math.log(self.whole) > _REFUTING_ERRORS * self._cov_of_whole

    def _unscaled(self, starts: Array, ends: Array) -> tuple[Array, Array]:
        mass, variance = np.zeros(len(ends)), np.zeros(len(ends))
        for run, opens in zip(self.runs, [*(run.instants for run in self.runs[1:]), 0]):
            share, spread = run.between(np.maximum(starts, opens), ends)
            size = run.probability / self.unit
            mass, variance = mass + size * share, variance + size**2 * spread
        return mass, variance + self.shared_variance * mass**2

    def failing(self, starts: Array, ends: Array) -> tuple[Array, Array]:
        """Scaled, so that the curve ends at P."""
        mass, variance = self._unscaled(starts, ends)
        return mass / self.whole, variance / self.whole**2

    def _unseen(self, ends: Array) -> tuple[Array, Array]:
        """What a failure that no path shows would weigh in spans that end here: typically, and at most."""
        covering = np.sum([ends <= run.instants for run in self.runs], axis=0) - 1
        shares = np.array([(run.typical_share, run.largest_share) for run in self.runs])
        sizes = np.array([run.probability / self.unit for run in self.runs])
        return (sizes * shares[:, 0])[covering], (sizes * shares[:, 1])[covering]

    def of(self, starts: Array, ends: Array) -> tuple[Array, Array, Array]:
        """The exposure and its interval. That has no upper end where nothing may have survived."""
        origin, unit = np.zeros_like(starts), self.unit
        (mass, variance), (typical, heaviest) = self.failing(starts, ends), self._unseen(ends)
        before, variance_before = self.failing(origin, starts)
        after, variance_after = self.failing(origin, ends)
        # The paths cannot tell fewer survivors than this from none.
        fewest = _PRIOR_COUNT * unit * self.runs[0].typical_share
        entering, leaving = (np.maximum(1 - unit * failed, fewest) for failed in (before, after))
        none_left = leaving <= fewest
        variance_after = np.maximum(variance_after, none_left * fewest**2 / _PRIOR_COUNT)
        endless = none_left | (leaving <= Z95 * unit * np.sqrt(variance_after))
        exposure = np.log1p(unit * mass / leaving) / unit
        # The delta method, with the covariance of the two ends from the variance of their difference.
        survivors = unit * mass * (variance_after / leaving - variance_before / entering)
        variance = np.maximum(variance + survivors, 0.0) / (entering * leaving)
        low, high = _gamma_interval(exposure, variance, typical / leaving)
        high = np.where(mass > 0, high, _RULE_OF_THREE * heaviest / leaving)
        return unit * exposure, unit * low, np.where(endless, np.inf, unit * high)


def _gamma_interval(total: Array, variance: Array, unseen: Array) -> tuple[Array, Array]:
    """Of a sum of weighted counts.

    Where the density of the paths is thin, those that were drawn may all be light, and their variance then
    says nothing of the heavy one that was not. So the upper end counts on a failure of weight `unseen`.
    """

    def quantile(weight: Array, level: float) -> Array:
        mean = total + _PRIOR_COUNT * weight
        scatter = np.maximum(variance + _PRIOR_COUNT * weight**2, _LEAST_RELATIVE_VARIANCE * mean**2)
        return gamma_quantile(mean, scatter, level)

    with np.errstate(all="ignore"):
        seen = variance / total
        low, high = quantile(seen, _LOWER_TAIL), quantile(np.maximum(seen, unseen), _UPPER_TAIL)
    return np.fmin(low, total), np.fmax(high, total)


def curve(times: Array, outline: Outline, found: Estimate, exposures: Exposures) -> dict[str, list[Any]]:
    """As the result has it. `times` are those of the instants, and `found` is the estimate of P."""
    # Point k of the curve has seen `passed[k]` instants.
    passed = 1 + np.arange(len(times))
    start = min(times[0], outline.window[0]) if outline.window else times[0]
    slack = _SAME_TIME * (times[-1] - start)
    if outline.has_pulses or times[0] - start > slack:
        # Nothing has failed as a window opens, nor just before the first pulse.
        times, passed = np.append(start, times), np.append(0, passed)
    gaps = np.diff(times) > slack
    shown = np.append(gaps, True)
    # A pulse fails at its start, in one jump, so with pulses a step runs from the end of one to the next's.
    edges = np.union1d(np.flatnonzero(gaps != outline.has_pulses), [0, len(times) - 1])
    opens, closes = (edges[side] for side in _hazard_spans(times[edges], times[shown] - slack))
    rates = np.array(exposures.of(passed[opens], passed[closes])) / (times[closes] - times[opens])
    probability, low, high = _cumulative(passed[shown], found, exposures)
    return plain(
        {
            "time": times[shown],
            "probability": probability,
            "low": low,
            "high": high,
            **dict(zip(("hazard", "hazard_low", "hazard_high"), rates)),
        }
    )


def _hazard_spans(edges: Array, times: Array) -> tuple[Array, Array]:
    """For each time, the edges of its span: that ends with the step that holds the time, or is the first."""
    steps = len(edges) - 1
    length = 1 if steps <= _MOST_SINGLE_STEPS else steps // _PARTS_OF_LIFE
    closes = np.maximum(np.searchsorted(edges, times), length)
    return closes - length, closes


def _cumulative(passed: Array, found: Estimate, exposures: Exposures) -> tuple[Array, Array, Array]:
    """P and its band after so many instants. Like P, the band never falls, and ends as P's own interval."""
    starts = np.zeros_like(passed)
    probability = exposures.unit * np.minimum(exposures.failing(starts, passed)[0], 1.0)
    _, low, high = -np.expm1(-np.array(exposures.of(starts, passed)))
    least, most = interval_of(found) or (0.0, 1.0)
    low[-1], high[-1] = least, most
    low = np.minimum(np.maximum.accumulate(low), np.minimum(probability, least))
    high = np.maximum(np.minimum.accumulate(high[::-1])[::-1], probability)
    return probability, low, np.where(passed > 0, high, 0.0)
