"""What the grids of a run show and hide: the curve over time, their bias, and finer steps."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from rareflow.problem import Failures, GridAxis, ReviewProblem
from rareflow.studies.findings.curve import Exposures, FirstFailures, curve
from rareflow.studies.findings.first_failures import with_history, with_short_runs
from rareflow.studies.findings.grids import grid_bias
from rareflow.studies.findings.grids.grid_bias import Bias
from rareflow.studies.run.conditional import RatioEstimate
from rareflow.studies.run.session import Session

# Of a run's cost, what finding the first failures of its paths may add; and the fewest that make a curve.
_PATHS_SHARE, _FEWEST_PATHS = 0.05, 10
# Failing points for a second look: at least so many with formulas, and just so many where calls are dear.
_POINTS, _POINTS_WITH_SOLVER = 200, 60
_PATHS_OF_STATES = 80
# Halving a step divides its bias by at least this. Past this bias, the paths of rates count as wrong.
_RATIO_OF_SHOCKS, _RATIO_OF_RATES, _WRONG_PATHS = 2.0, 4.0, 0.2
# If a grid of half the steps lacks less than this share of the instants, it is too like the full one to
# show a bias.
_DROPPABLE_SHARE = 0.2
# A bias is itself an estimate: aim a little below the allowed one, and measure again after a few halvings.
_SAFETY, _MOST_HALVINGS = 1.2, 3


class GridEffects:
    def __init__(self, session: Session, ratio: RatioEstimate, problem: ReviewProblem, cost: float) -> None:
        """`problem` is that of the ratio's numerator, and `cost` what its estimates took."""
        self.session, self.ratio, self.problem, self.cost = session, ratio, problem, cost
        self.outline, self.cov = problem.outline, session.settings.cov
        # The time axis, if there is one; and the axes of integrals and extremes.
        self.time = [axis for axis in self.outline.grids if axis.is_time]
        self.integrated = [axis for axis in self.outline.grids if axis.integrated]
        # The axes whose bias the budget left no room to measure.
        self._unchecked: list[GridAxis] = []

    @cached_property
    def paths(self) -> Failures | None:
        """For a time-variant event, failing paths with their first failures."""
        failures, problem = self.ratio.estimate.failures, self.problem
        if failures is None or problem.timeline is None or failures.history is not None:
            return failures if problem.timeline else None
        calls = max(len(problem.timeline.times), problem.calls_per_instant)
        wanted = max(_PATHS_SHARE * self.cost / problem.cost / calls, self.sample_size)
        most = int(min(wanted, problem.meter.remaining / calls))
        with self.session.stoppable():
            if most >= _FEWEST_PATHS:
                return with_history(problem.timeline, failures.thinned(most))
        self._unchecked += self.time
        return None

    @property
    def sample_size(self) -> int:
        """How many failing points a second look may take."""
        return max(_POINTS, round(1 / self.cov**2)) if self.problem.cheap else _POINTS_WITH_SOLVER

    def _few(self, sample: Failures) -> Failures:
        """For a comparison of grids. With states, each point takes a whole path on each."""
        return sample.thinned(_PATHS_OF_STATES if self.outline.has_states else self.sample_size)

    def curve(self, short_runs: bool) -> tuple[dict[str, list[Any]] | None, list[str]]:
        """And the doubts that it casts on P. With `short_runs` it makes calls, for the early life."""
        timeline, found, numerator = (
            self.problem.timeline,
            self.ratio.estimate,
            self.ratio.factors[0].estimate,
        )
        if not (timeline and found.probability and numerator.probability and self.paths):
            return None, []
        life = FirstFailures(self.paths, len(timeline.times), found.probability, numerator.cov or 0.0)
        given, calls = numerator.probability / found.probability, self.cost / self.problem.cost
        runs = with_short_runs(self.session, self.problem, life, given, calls) if short_runs else [life]
        variance_of_given = max((found.cov or 0.0) ** 2 - life.cov**2, 0.0)
        exposures, doubts = Exposures(runs, variance_of_given), []
        if exposures.refutes_probability:
            doubts.append(
                f"A run on the times up to {timeline.times[runs[1].instants - 1]:g} found failures that this "
                f"one missed: P may be {exposures.whole:.3g} times as high. Try another method."
            )
        return curve(timeline.times, self.outline, found, exposures), doubts

    @cached_property
    def of_instants(self) -> Bias | None:
        probability = self.ratio.estimate.probability
        if not (self.paths and probability) or self.cannot_coarsen:
            return None
        with self.session.stoppable():
            if not self.problem.follows_survival and (
                bias := grid_bias.of_peaks(self.problem, self._few(self.paths), probability)
            ):
                return bias
        return grid_bias.extrapolated(
            [(1.0, grid_bias.of_instants(self.paths, probability))], self._rough(self.time)
        )

    @property
    def cannot_coarsen(self) -> bool:
        """Whether a process is read mostly at the ends of pulses or windows, which every grid keeps."""
        timeline = self.problem.timeline
        continuous = self.outline.has_continuous_process
        return bool(timeline and continuous and np.mean(timeline.ranks == 0) < _DROPPABLE_SHARE)

    @cached_property
    def of_quadrature(self) -> Bias | None:
        """All the coordinates of integrals and extremes share this figure."""
        free = any(axis.free for axis in self.integrated)
        if not self.integrated or not (
            free or (self.problem.cheap and not self._levels_show(self.integrated))
        ):
            return None
        factors = []
        with self.session.stoppable():
            for factor in self.ratio.factors:
                own = factor.estimate
                if own.failures is None or own.design or not own.probability:
                    return None
                sample, problem = self._few(own.failures), factor.problem.second_look()
                factors.append((factor.power, grid_bias.of_quadrature(problem, sample, own.probability)))
            return grid_bias.extrapolated(factors, self._rough(self.integrated))
        self._unchecked += self.integrated
        return None

    @cached_property
    def of_steps(self) -> Bias | None:
        stepped = [axis for axis in self.time if axis.has_rates or axis.has_shocks]
        if not stepped or not (stepped[0].free or self.problem.cheap):
            return None
        factors = [
            (factor.power, factor.problem.second_look(), self._few(own.failures), own.probability)
            for factor in self.ratio.factors
            if (own := factor.estimate).failures and own.probability and not own.design
        ]
        if not (factors and self.ratio.estimate.probability):
            return None
        with self.session.stoppable():
            return grid_bias.of_steps(factors, _RATIO_OF_SHOCKS if stepped[0].has_shocks else _RATIO_OF_RATES)
        self._unchecked += stepped
        return None

    def doubts(self) -> list[str]:
        """Other biases belong to a coarser question. This one is of paths that the system never takes."""
        bias = self.of_steps
        if not (bias and self.time[0].has_rates and bias.exceeds(max(2 * self.cov, _WRONG_PATHS))):
            return []
        return [
            f"The steps of {_named(self.time)} are too long for the states: with half steps, P would be "
            f"about {1 / (1 + bias.value):.2g} times as large. Raise steps."
        ]

    def has_unknown_bias(self) -> bool:
        """Whether one of the `warnings` says that the bias may be larger than is known."""
        self._biases()
        is_hidden = bool(self.time) and self.cannot_coarsen
        return is_hidden or bool(self._unchecked or self.problem.grids_missing_peaks())

    def _rough(self, axes: Sequence[GridAxis]) -> bool:
        return self.problem.is_rough([axis.name for axis in axes])

    def _biases(self) -> list[tuple[list[GridAxis], Bias]]:
        found = [
            (self.integrated, self.of_quadrature),
            (self.time, self.of_instants),
            (self.time, self.of_steps),
        ]
        merged: dict[tuple[GridAxis, ...], Bias] = {}
        for axes, bias in ((tuple(axes), bias) for axes, bias in found if bias):
            merged[axes] = merged[axes].joined(bias) if axes in merged else bias
        return [(list(axes), bias) for axes, bias in merged.items()]

    def _levels_show(self, axes: Sequence[GridAxis]) -> bool:
        """Whether the finest level's bias includes that of these grids."""
        return self.ratio.estimate.bias is not None and any(axis.follows_level for axis in axes)

    def _biases_beside_levels(self) -> list[Bias]:
        return [bias for axes, bias in self._biases() if not self._levels_show(axes)]

    @property
    def bias(self) -> float | None:
        """That of the grids, and that of the finest level if the estimator knows it."""
        own, biases = self.ratio.estimate.bias, self._biases_beside_levels()
        if not biases:
            return own
        return (1 + (own or 0.0)) * math.prod(1 + bias.value for bias in biases) - 1

    @property
    def bias_error(self) -> float | None:
        """The standard error of `bias`, if every part of that has one."""
        bias = self.bias
        if bias is None:
            return None
        # The grids are judged by the same samples, so their errors add as if they were one.
        errors = [sum(part.error / (1 + part.value) for part in self._biases_beside_levels())]
        for factor in self.ratio.factors if self.ratio.estimate.bias is not None else ():
            own, error = factor.estimate.bias, factor.estimate.bias_error
            if own is not None and (error is None or own <= -1):
                return None
            errors.append(factor.power * (error or 0.0) / (1 + (own or 0.0)))
        return (1 + bias) * math.hypot(*errors)

    def finer_steps(self) -> dict[str, int] | None:
        """For the coordinates that leave `steps` out, if their bias is over half the target error."""
        old, allowed = self.outline.free_steps, self.cov / 2
        steps = dict(old)
        for axes, bias in self._biases() if old else ():
            for axis in (axis for axis in axes if axis.free and bias.exceeds(allowed)):
                needed = math.ceil(math.log(_SAFETY * abs(bias.value) / allowed, bias.ratio))
                finer = min(axis.steps * 2 ** min(needed, _MOST_HALVINGS), axis.most_steps)
                steps[axis.name] = max(steps[axis.name], finer)
        return steps if steps != old else None

    def warnings(self) -> list[str]:
        found = [
            f"The grid of {_named(axes)} is too coarse: it biases P by about {bias.value:+.1%}, "
            "which the interval does not include. Raise steps."
            for axes, bias in self._biases()
            if bias.exceeds(self.cov / 2)
        ]
        if self._unchecked and self.ratio.estimate.finished:
            found.append(
                f"The run stopped before it had measured the bias of the grid of "
                f"{_named(list(dict.fromkeys(self._unchecked)))}, which may be large."
            )
        if self.time and self.cannot_coarsen:
            found.append(
                f"The grid of {_named(self.time)} has too few instants inside the pulses or the "
                "window to show its bias, which may be large. Raise steps."
            )
        missing_peaks = self.problem.grids_missing_peaks()
        found += [
            f"The grid of {_named([axis])} misses peaks of the formulas between its points, so P may "
            "be further off than its bias shows. Raise steps, or leave it out."
            for axis in self.outline.grids
            if axis.name in missing_peaks
        ]
        own = self.ratio.estimate.bias
        if own is not None and abs(own) > self.cov:
            found.append(
                f"The finest level is estimated to differ from the limit by {own:+.0%} in P, "
                "which the interval does not include."
            )
        return found


def _named(axes: Sequence[GridAxis]) -> str:
    return " and ".join(f"{axis.name} ({axis.steps} steps)" for axis in axes)
