"""The solvers' outputs as learnt so far, and what they say of the margin."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from scipy import special

from rareflow.estimators.surrogate.arguments import ArgumentSpace, Survey, unknown
from rareflow.estimators.surrogate.outputs import OutputModel
from rareflow.problem import Array, KnownCalls, Learnable, SolverQuery, is_measured

# A point may fail if its margin is predicted within so many standard deviations of doing so. The normal
# tail beyond that is no knowledge of the solver, and would only draw calls into the bulk of the inputs.
REACH = 3.0
# A prediction takes the square of the calls learnt, so at most so many are, of which half are the latest.
_MOST_LEARNT = 1000
# Each output takes a process of its own, and two more runs of the formulas for every prediction.
_MOST_OUTPUTS = 32
# An output is flat in places if this share of so many calls or more has one value; and graded if fewer than
# the last share of them differ.
_PLATEAU_SHARE, _FEWEST_FOR_TIES, _GRADED_SHARE = 0.25, 12, 0.5
# Kernels are fitted anew once the calls have grown by this factor.
_REFIT_GROWTH = 1.3
# An output's limit is sought on a grid of so many values, which is then refined so often.
_LIMIT_GRID, _LIMIT_ZOOMS = 33, 4


class Unlearnable(Exception):
    """The text completes "Learning did not pay, as ..."."""


@dataclass(frozen=True)
class Prediction:
    """Margins, and their standard deviations."""

    margins: Array
    spreads: Array

    @property
    def hopeful(self) -> Array:
        """At most 0 where a point may fail."""
        return np.where(is_measured(self.margins), self.margins - REACH * self.spreads, self.margins)

    @property
    def chances(self) -> Array:
        """Of failure: 0 or 1 beyond `REACH`."""
        tail = special.ndtr(-REACH)
        by_normal = (special.ndtr(-self.margins / np.maximum(self.spreads, 1e-300)) - tail) / (1 - 2 * tail)
        is_sure = ~is_measured(self.margins) | (self.spreads == 0)
        return np.where(is_sure, self.margins <= 0, np.clip(by_normal, 0.0, 1.0))

    @property
    def doubts(self) -> Array:
        """The standard deviation of each outcome."""
        chances = self.chances
        return np.sqrt(chances * (1 - chances))

    def overlooks(self, margins: Array, sure: float = REACH) -> Array:
        """The true failures at points that it put more than so many standard deviations from failing."""
        return (margins <= 0) & is_measured(margins) & (self.margins > sure * self.spreads)

    def take(self, rows: Array) -> Prediction:
        return Prediction(self.margins[rows], self.spreads[rows])


@dataclass
class _Learnt:
    """One function."""

    space: ArgumentSpace
    calls: KnownCalls
    models: dict[int, OutputModel] = field(default_factory=dict)
    # The calls that were known when the kernels were last fitted.
    fitted_at: int = 0


class Emulator:
    """A `StandIn` that answers with its best guess."""

    def __init__(self, problem: Learnable, survey: Survey, stored: bool) -> None:
        self._problem, self._survey, self._stored = problem, survey, stored
        self._learnt: dict[Hashable, _Learnt] = {}
        # A factor on the processes' own standard deviations, and the least that a margin's may be.
        self.caution, self.least_spread = 1.0, 0.0
        self._shifted = problem.with_stand_in(self._shifted_answer)
        # While a prediction is made: what the processes said, and the site and output that is moved how far.
        self._said: dict[tuple[Hashable, bytes], dict[int, tuple[Array, Array]]] = {}
        self._asked: dict[Hashable, SolverQuery] = {}
        self._shift: tuple[Hashable, int, float] | None = None

    def known(self, function: Hashable) -> KnownCalls | None:
        """The calls that it learns from."""
        calls, space = self._problem.known_calls(function, self._stored), self._survey.spaces[function]
        if calls is None:
            return None
        are_finite = np.isfinite(calls.outputs[:, _read(space, calls)]).all(axis=1)
        rows, has_gaps = np.flatnonzero(space.holds(calls.arguments) & are_finite), not are_finite.all()
        rows = rows[np.sort(np.unique(calls.arguments[rows], axis=0, return_index=True)[1])]
        if len(rows) > _MOST_LEARNT:
            latest = _MOST_LEARNT // 2
            earlier = np.linspace(0, len(rows) - latest - 1, latest).astype(int)
            rows = np.concatenate([rows[earlier], rows[-latest:]])
        return (
            KnownCalls(calls.arguments[rows], calls.outputs[rows], calls.has_gaps or has_gaps)
            if len(rows)
            else None
        )

    def learn(self, refit: bool = False) -> None:
        """Take in the calls that have been made. Unless told to `refit`, it seldom changes its kernels."""
        for function, space in self._survey.spaces.items():
            calls = self.known(function)
            if calls is None:
                raise Unlearnable("no call of the solver gave a number")
            space.settle_chained(calls.arguments)
            self._learnt.setdefault(function, _Learnt(space, calls)).calls = calls
            _require_smooth(calls.outputs[:, _read(space, calls)], self._problem.stepped)
        if sum(len(_read(each.space, each.calls)) for each in self._learnt.values()) > _MOST_OUTPUTS:
            raise Unlearnable(f"the event reads more than {_MOST_OUTPUTS} outputs")
        for function, learnt in self._learnt.items():
            arguments, outputs, _ = learnt.calls
            is_due = refit or len(arguments) >= _REFIT_GROWTH * learnt.fitted_at
            learnt.fitted_at = len(arguments) if is_due else learnt.fitted_at
            features = learnt.space.features(arguments)
            for output in _read(learnt.space, learnt.calls):
                limit = self._limit(function, output) if is_due else None
                learnt.models.setdefault(output, OutputModel()).learn(features, outputs[:, output], limit)

    def _limit(self, function: Hashable, output: int) -> float:
        """The value of one output at which the margin is nearest 0, with all else at its median."""

        def answer(grid: Array, query: SolverQuery) -> Array:
            repeats, count, _ = query.arguments.shape
            outputs = np.tile(
                np.median(self._learnt[query.function].calls.outputs, axis=0), (repeats * count, 1)
            )
            if query.function == function:
                outputs[:, output] = np.resize(grid[:count], repeats * count)
            return outputs

        values, origins = (
            self._learnt[function].calls.outputs[:, output],
            np.zeros((_LIMIT_GRID, self._problem.dimension)),
        )
        grid = np.quantile(values, np.linspace(0, 1, _LIMIT_GRID))
        grid[[0, -1]] += 2 * np.ptp(values) * np.array([-1, 1])
        for _ in range(_LIMIT_ZOOMS):
            margins = self._problem.with_stand_in(partial(answer, grid)).margin(origins)
            best = int(np.where(is_measured(margins), np.abs(margins), np.inf).argmin())
            limit = float(grid[best])
            grid = np.linspace(grid[max(best - 1, 0)], grid[min(best + 1, _LIMIT_GRID - 1)], _LIMIT_GRID)
        return limit

    def __call__(self, query: SolverQuery) -> Array:
        return self._outputs(query, self._processes_say(query, with_spread=False), None)

    def _processes_say(self, query: SolverQuery, with_spread: bool) -> dict[int, tuple[Array, Array]]:
        if query.function not in self._learnt:
            return {}
        learnt = self._learnt[query.function]
        features = learnt.space.features(_rows(query))
        return {
            output: model.process.predict(features, with_spread) for output, model in learnt.models.items()
        }

    def _outputs(
        self,
        query: SolverQuery,
        said: dict[int, tuple[Array, Array]],
        shift: tuple[Hashable, int, float] | None,
    ) -> Array:
        if query.function not in self._learnt:
            return unknown(query)
        learnt = self._learnt[query.function]
        outputs = np.tile(learnt.calls.outputs[0], (len(_rows(query)), 1))
        for output, (means, spreads) in said.items():
            moved = shift[2] if shift and shift[:2] == (query.site, output) else 0.0
            outputs[:, output] = learnt.models[output].scale.backward(means + moved * spreads)
        return outputs

    def _shifted_answer(self, query: SolverQuery) -> Array:
        key = (query.site, query.arguments.tobytes())
        if key not in self._said:
            self._said[key] = self._processes_say(query, with_spread=True)
        self._asked.setdefault(query.site, query)
        return self._outputs(query, self._said[key], self._shift)

    def _effects(self, points: Array, mode: Array | None) -> tuple[Array, dict[tuple[Hashable, int], Array]]:
        """The margins; and by site and output, how far one standard deviation of it takes them towards 0."""
        self._said, self._asked, self._shift = {}, {}, None
        margins, effects = self._shifted.margin(points, mode), {}
        towards = np.where(margins > 0, -1.0, 1.0)
        for site, query in list(self._asked.items()):
            for output in self._learnt[query.function].models:
                moves = []
                for sign in (-1, 1):
                    self._shift = site, output, sign * REACH * self.caution
                    moved = self._shifted.margin(points, mode)
                    moves.append(np.where(is_measured(moved) & is_measured(margins), moved - margins, 0.0))
                effects[site, output] = np.maximum(np.max(towards * np.array(moves), axis=0), 0.0) / REACH
        self._said = {}
        return margins, effects

    def predict(self, points: Array, mode: Array | None = None) -> Prediction:
        margins, effects = self._effects(points, mode)
        return Prediction(
            margins, np.hypot.reduce([np.full(len(points), self.least_spread), *effects.values()])
        )

    def doubts(self, points: Array, mode: int) -> Array:
        return self.predict(points, np.full(len(points), mode)).doubts

    def correlations(self, points: Array) -> Array:
        """Between the errors of the margins at a few points. A sum's calls are judged by its first."""
        _, effects = self._effects(points, None)
        sizes = np.hypot.reduce([np.full(len(points), 1e-300), *effects.values()])
        total = np.zeros((len(points), len(points)))
        for (site, output), effect in effects.items():
            query = self._asked[site]
            learnt, shares = self._learnt[query.function], effect / sizes
            if query.arguments.shape[1] == len(points):
                own = learnt.models[output].process.correlations(learnt.space.features(query.arguments[0]))
                total += np.nan_to_num(own) * np.outer(shares, shares)
        np.fill_diagonal(total, 1.0)
        return total


def _rows(query: SolverQuery) -> Array:
    repeats, count, columns = query.arguments.shape
    return query.arguments.reshape(repeats * count, columns)


def _read(space: ArgumentSpace, calls: KnownCalls) -> list[int]:
    width = calls.outputs.shape[1]
    return sorted({output % width for output in space.read}) if space.read else list(range(width))


def _require_smooth(outputs: Array, has_discrete_inputs: bool) -> None:
    """An output that never changes may be a mere constant, as long as another does."""
    count = len(outputs)
    if count < _FEWEST_FOR_TIES:
        return
    ties = [np.unique(values, return_counts=True)[1] for values in outputs.T]
    changing = [counts for counts in ties if len(counts) > 1]
    if not changing or any(counts.max() > _PLATEAU_SHARE * count for counts in changing):
        raise Unlearnable("the solver gave one and the same value for many inputs")
    if not has_discrete_inputs and any(len(counts) < _GRADED_SHARE * count for counts in changing):
        raise Unlearnable("the solver's values come in steps")
