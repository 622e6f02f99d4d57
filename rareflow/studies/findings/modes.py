"""The probability of each named failure, with its 95% interval."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rareflow.estimators.choice import DEFAULT
from rareflow.problem import WHOLE, Array, Design, Estimate, Failures, ReviewProblem, Surrogate
from rareflow.studies.findings.boundary import mean_given_failure
from rareflow.studies.run.conditional import ConditionalProbability
from rareflow.studies.run.preparation import Prepared, prepare
from rareflow.studies.run.session import Session
from rareflow.studies.run.settings import Settings
from rareflow.studies.run.status import Z95, gamma_quantile, interval_of

# Each run of a mode alone costs about as much as the system's own.
_MOST_OWN_RUNS = 8
# With fewer independent samples that fail by a mode, their variance cannot vouch for its figure.
_FEWEST_HITS = 20
# A mode is a side figure: its c.o.v. may be this many times the target, and need never be below the second.
_COV_FACTOR, _FINEST_COV = 2, 0.1
# Times 1 / cov², the points that sort into modes: then an even share has half the target's error. A path
# costs a call for each instant, so in time there are fewer.
_STATIC_POINTS, _PATHS = 4, 1
# A share's covariance with P is itself noisy, and may cancel all but this much of their variances.
_LEAST_VARIANCE_SHARE = 0.25
# What a 95% interval leaves on each side.
_TAIL = 0.025


class Mode(NamedTuple):
    """FORM gives no interval. With no failure found there is no probability, but the interval is a bound."""

    probability: float | None
    interval: tuple[float, float] | None = None


class FailureModes:
    """From the system's design points or failing samples. A mode that they miss may get a run of its own."""

    def __init__(self, session: Session, prepared: Prepared, problem: ReviewProblem) -> None:
        self.session, self.prepared, self.problem = session, prepared, problem
        self.settings = prepared.settings
        self.tolerated_cov = max(_COV_FACTOR * self.settings.cov, _FINEST_COV)
        # The index of each named statement.
        self.named = {name: k for k, name in enumerate(problem.outline.statements) if name}

    def of(self, system: Estimate, warnings: list[str]) -> dict[str, Mode]:
        whole = Mode(system.probability, interval_of(system))
        is_system = len(self.problem.outline.statements) > 1
        if not (self.named and is_system and system.probability):
            return dict.fromkeys(self.named, whole)
        if system.design:
            return {
                name: Mode(self._by_design(name, system.design, system.probability)) for name in self.named
            }
        modes, rough = self._by_samples(system)
        for name in rough[: self._own_runs()]:
            if own := self._alone(name, replace(self.settings.by(DEFAULT), cov=self.tolerated_cov)):
                modes[name] = own
                rough.remove(name)
        if rough:
            warnings.append(self._rough_warning(rough))
        return {name: _within(mode, whole) for name, mode in modes.items()}

    def _by_design(self, name: str, design: Design, probability: float) -> float | None:
        statement_of = self.problem.outline.statement_of_mode
        masses = [
            mass
            for mode, mass in design.by_mode.items()
            if mode != WHOLE and statement_of[mode] == self.named[name]
        ]
        if masses:
            return min(sum(masses), probability)
        # Where the origin fails, the search was for the system's safe side, which says nothing of a mode.
        own = self._alone(name, self.settings) if WHOLE in design.by_mode else None
        return own.probability if own else None

    def _by_samples(self, system: Estimate) -> tuple[dict[str, Mode], list[str]]:
        """From each mode's share of the failing samples; and the names of those whose figure is rough."""
        assert system.probability is not None
        modes, rough = dict.fromkeys(self.named, Mode(None, (0.0, 1.0))), list(self.named)
        if system.failures is None:
            return modes, rough
        points, cov = _PATHS if self.problem.timeline else _STATIC_POINTS, system.cov or 0.0
        with self.session.stoppable():
            sample = system.failures.thinned(round(points / self.settings.cov**2))
            holds = self.problem.statements_failing(sample.points)
            for name, k in self.named.items():
                share = mean_given_failure(sample, holds[k].astype(float))
                misjudged = (
                    self._misjudged(system.surrogate, sample, k, share.value) if system.surrogate else 0.0
                )
                share = replace(share, variance=share.variance + misjudged)
                noisy = math.sqrt(share.variance) > self.tolerated_cov * share.value
                if noisy or len(np.unique(sample.groups[holds[k]])) < _FEWEST_HITS:
                    unsure = math.sqrt(misjudged) / share.value if share.value else 0.0
                    low, high = _from_few_hits(sample, holds[k], math.hypot(cov, unsure))
                else:
                    rough.remove(name)
                    apart = share.variance / share.value**2 + cov**2
                    variance = max(apart + 2 * share.covariance / share.value, _LEAST_VARIANCE_SHARE * apart)
                    factor = math.exp(Z95 * math.sqrt(variance))
                    low, high = share.value / factor, share.value * factor
                probability = system.probability
                modes[name] = Mode(probability * share.value or None, (probability * low, probability * high))
        return modes, rough

    def _misjudged(self, surrogate: Surrogate, sample: Failures, statement: int, share: float) -> float:
        """The variance that a surrogate's faults add to a mode's share.

        The audit covers the system's limit state. Where a mode's own lies inside another mode, nothing has
        checked it, and all of its doubt counts.
        """
        points, modes = (
            sample.points,
            np.flatnonzero(np.equal(self.problem.outline.statement_of_mode, statement)),
        )
        doubts = np.max([surrogate.doubts(points, int(mode)) for mode in modes], axis=0)
        unaudited = np.maximum(doubts - surrogate.doubts(points, WHOLE), 0.0)
        return surrogate.error**2 * share * max(1 - share, 0.0) + float(sample.shares @ unaudited) ** 2

    def _own_runs(self) -> int:
        # In a window, a mode's own run would count paths that had already failed in another mode.
        if self.problem.follows_survival or not self.problem.exact or self.session.stopped:
            return 0
        return _MOST_OWN_RUNS

    def _alone(self, name: str, settings: Settings) -> Mode | None:
        """One mode by a run of its own, if that can be trusted."""
        prepared = prepare(
            self.prepared.declared, replace(settings, event=name), self.problem.outline.free_steps
        )
        own = ConditionalProbability(self.session, prepared).run(settings.cov).estimate
        if not own.finished or own.doubts:
            return None
        return Mode(own.probability or 0.0, interval_of(own))

    def _rough_warning(self, names: list[str]) -> str:
        unsure = (
            ", or the surrogate is unsure which did" if self.problem.cheap and not self.problem.exact else ""
        )
        caveat = ", which disregards earlier failures in the other modes" * self.problem.follows_survival
        return (
            f"Few or no samples failed by {', '.join(names)}{unsure}, so the figure for such a mode is "
            f"rough or only a bound. Run it alone with --event{caveat}."
        )


def _from_few_hits(sample: Failures, holds: Array, cov: float) -> tuple[float, float]:
    """The interval of a mode's probability over the estimate of P, whose c.o.v. is `cov`.

    It is the gamma interval for a weighted sum of counts, of Fay and Feuer (1997), whose upper end allows for
    one more hit. The sampler may have neglected the mode, so that hit is as heavy as any in the sample.
    """
    hits = np.bincount(sample.groups, sample.shares * holds)
    share, heaviest = float(hits.sum()), float(np.bincount(sample.groups, sample.shares).max())
    variance = float(hits @ hits) + (share * cov) ** 2
    low = float(gamma_quantile(share, variance, _TAIL)) if share else 0.0
    return low, float(gamma_quantile(share + heaviest, variance + heaviest**2, 1 - _TAIL))


def _within(mode: Mode, whole: Mode) -> Mode:
    """No mode is more probable than the system."""
    assert whole.probability is not None
    probability = mode.probability and min(mode.probability, whole.probability)
    if mode.interval is None or whole.interval is None:
        return Mode(probability, mode.interval)
    low, high = mode.interval
    return Mode(probability, (min(low, probability or 0.0), min(high, whole.interval[1])))
