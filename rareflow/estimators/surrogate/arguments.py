"""What a model passes to its solvers, surveyed without a call, and as features to learn by."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from scipy import special

from rareflow.estimators.surrogate.process import Features
from rareflow.problem import Array, KnownCalls, Learnable, SolverQuery

# Plain samples that show the arguments' spread: so many, and so many more for each input.
_SAMPLES, _SAMPLES_AN_INPUT = 256, 4
# An argument's normal score is tabulated here. Linear interpolation is then good to about 1e-4.
_SCORES = np.linspace(-12, 12, 401)
# It must rise at least this far either way, or the argument keeps its own scale.
_RISING_REACH = 5.0
# A constant that a sweep changes by this share counts as one standard deviation.
_CONSTANT_UNIT = 0.2
# A call at a constant that differs by a larger share may have missed a mode, and is no part of a search.
_SAME_CONSTANT = 0.01
# So many steps lead from a call's arguments back to the inputs, if they get this close in normal scores.
_STEPS_BACK, _SAME_SCORES = 6, 1e-3


def unknown(query: SolverQuery) -> Array:
    """A stand-in that knows nothing."""
    return np.full((query.arguments.shape[0] * query.arguments.shape[1], 1), np.nan)


def queries_at(problem: Learnable, points: Array) -> dict[Hashable, list[SolverQuery]]:
    """By function, a query for each of its sites. What depends on another solver's answer is NaN."""
    chunks: dict[Hashable, list[SolverQuery]] = {}

    def note(query: SolverQuery) -> Array:
        chunks.setdefault(query.site, []).append(query)
        return unknown(query)

    problem.with_stand_in(note).margin(points)
    found: dict[Hashable, list[SolverQuery]] = {}
    for first, *rest in chunks.values():
        arguments = np.concatenate([query.arguments for query in (first, *rest)], axis=1)
        found.setdefault(first.function, []).append(
            SolverQuery(first.function, first.site, arguments, first.read)
        )
    return found


def _stacked(queries: list[SolverQuery]) -> Array:
    return np.concatenate([query.arguments for query in queries])


@dataclass(frozen=True)
class _Table:
    """An argument at each of some normal scores. Both rise."""

    values: Array
    scores: Array


class ArgumentSpace:
    """The arguments of one function."""

    def __init__(self, queries: list[SolverQuery]) -> None:
        """The queries are at plain samples."""
        reads = [query.read for query in queries]
        self.read = None if None in reads else sorted({output for read in reads for output in read or ()})
        stacked = _stacked(queries)
        # How often a sample calls it.
        self.repeats, self._samples = len(stacked), np.concatenate(stacked)
        self.columns = stacked.shape[2]
        self.is_chained = np.isnan(self._samples).all(axis=0)
        self.is_constant = (self._samples == self._samples[0]).all(axis=0)
        self._tables: dict[int, _Table] = {}
        self._centres, self._units = _centres_and_units(self._samples)

    def tabulate(self, column: int, along_ray: Array) -> None:
        """From an argument's values along the ray on which it rises fastest, if they keep rising."""
        middle, stalls = len(_SCORES) // 2, np.flatnonzero(~(np.diff(along_ray) > 0))
        rising = slice(
            stalls[stalls < middle].max(initial=-1) + 1,
            stalls[stalls >= middle].min(initial=len(_SCORES)) + 1,
        )
        table, samples = _Table(along_ray[rising], _SCORES[rising]), self._samples[:, column]
        reaches = min(-table.scores[0], table.scores[-1]) >= _RISING_REACH
        spans = reaches and table.values[0] <= np.nanmin(samples) and np.nanmax(samples) <= table.values[-1]
        if spans and np.isfinite(table.values).all():
            self._tables[column] = table

    def settle_chained(self, known: Array) -> None:
        """An argument that another solver gives is first seen in true calls."""
        unset = np.isnan(self._centres)
        self._centres[unset], self._units[unset] = _centres_and_units(known[:, unset])

    def holds(self, arguments: Array) -> Array:
        """Whether each row lies where the features tell arguments apart."""
        inside = np.asarray(np.isfinite(arguments).all(axis=1))
        for column, table in self._tables.items():
            low, high = table.values[[0, -1]]
            slack = (high - low) * np.finfo(float).eps ** 0.5
            inside &= (arguments[:, column] >= low - slack) & (arguments[:, column] <= high + slack)
        return inside

    def features(self, arguments: Array) -> Features:
        linear = (arguments - self._centres) / self._units
        scores = linear.copy()
        for column, table in self._tables.items():
            scores[:, column] = np.interp(arguments[:, column], table.values, table.scores)
        return Features(scores, linear)

    def are_among(self, arguments: Array, known: Array) -> Array:
        """Whether each row is one of the known ones. A chained column follows from another function's."""
        from scipy.spatial import KDTree

        constants, varying = self._samples[0, self.is_constant], ~(self.is_constant | self.is_chained)
        known = known[np.isclose(known[:, self.is_constant], constants, _SAME_CONSTANT, 0.0).all(axis=1)]
        if not len(known) or not varying.any():
            return np.full(len(arguments), len(known) > 0)
        own, others = (self.features(rows).scores[:, varying] for rows in (arguments, known))
        gaps = KDTree(others).query(np.nan_to_num(own))[0]
        return np.where(np.isfinite(own).all(axis=1), gaps < _SAME_SCORES, False)


def _centres_and_units(samples: Array) -> tuple[Array, Array]:
    """Medians, and standard deviations that no heavy tail inflates. NaN for a column with no number."""
    centres, units = np.full((2, samples.shape[1]), np.nan)
    for column, values in enumerate(samples.T):
        if len(values := values[np.isfinite(values)]):
            low, centres[column], high = np.quantile(values, special.ndtr([-1, 0, 1]))
            steady = _CONSTANT_UNIT * abs(values[0]) or 1.0
            units[column] = (high - low) / 2 or (values.std() if np.ptp(values) else steady)
    return centres, units


class Survey:
    """The functions that a problem calls, and the coordinates of `u` that reach their arguments."""

    def __init__(self, problem: Learnable, rng: Generator) -> None:
        self._problem, dimension = problem, problem.dimension
        points = rng.standard_normal((_SAMPLES + _SAMPLES_AN_INPUT * dimension, dimension))
        queries = queries_at(problem, points)
        self.spaces = {function: ArgumentSpace(own) for function, own in queries.items()}
        self.active, self._samples = problem.solver_inputs(), points
        for function, space in self.spaces.items():
            if space.repeats == 1:
                self._tabulate(function, points, _stacked(queries[function])[0])

    def arguments_at(self, points: Array) -> dict[Hashable, Array]:
        """By function, shape (repeats, points, columns)."""
        return {function: _stacked(own) for function, own in queries_at(self._problem, points).items()}

    def points_of(self, known: Mapping[Hashable, KnownCalls]) -> Array:
        """Points whose calls are all among the known ones, as far as their arguments lead back to any."""
        function = max(self.spaces, key=lambda function: self.spaces[function].columns)
        space, samples = self.spaces[function], self._samples

        def scores(arguments: Array) -> Array:
            return np.nan_to_num(space.features(arguments).scores[:, ~(space.is_constant | space.is_chained)])

        inverse = np.linalg.lstsq(
            scores(self.arguments_at(samples)[function][0]), samples[:, self.active], rcond=None
        )[0]
        wanted = scores(known[function].arguments)
        points = np.zeros((len(wanted), samples.shape[1]))
        for _ in range(_STEPS_BACK):
            points[:, self.active] += (wanted - scores(self.arguments_at(points)[function][0])) @ inverse
            points = points.clip(_SCORES[0], _SCORES[-1])
        are_known = [
            self.spaces[each].are_among(arguments, known[each].arguments)
            for each, repeats in self.arguments_at(points).items()
            for arguments in repeats
        ]
        return points[np.all(are_known, axis=0)]

    def _tabulate(self, function: Hashable, points: Array, arguments: Array) -> None:
        space = self.spaces[function]
        columns = np.flatnonzero(~space.is_constant & np.isfinite(arguments).all(axis=0))
        ranks = special.ndtri((arguments[:, columns].argsort(axis=0).argsort(axis=0) + 0.5) / len(points))
        centred = points[:, self.active] - points[:, self.active].mean(axis=0)
        for column, slopes in zip(columns, np.linalg.lstsq(centred, ranks, rcond=None)[0].T):
            ray = np.zeros(points.shape[1])
            ray[self.active] = slopes / np.linalg.norm(slopes)
            space.tabulate(int(column), self.arguments_at(_SCORES[:, None] * ray)[function][0, :, column])
