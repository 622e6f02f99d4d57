"""Operations on a table of numbers: looking a value up in it, and solving it as a linear system."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from rareflow.compiler.program.primitives import Pure
from rareflow.compiler.program.steps import Adjoints, Step, chain
from rareflow.compiler.program.terms import Axis, Term, Trait
from rareflow.distributions.numerics.piecewise import Segment, segment_of
from rareflow.problem import Array

# If the terms of K u are so many times the loads that they sum to, u is rounding: K is a mechanism's.
_CANCELLATION = 1e13


@dataclass(frozen=True)
class Interpolation(Pure):
    """Of x, and a table's x and y along the axis."""

    axis: Axis
    outside: str | None
    # Whether both x are the logarithms of what the user wrote.
    is_logarithmic: bool

    def traits(self, term: Term) -> Trait:
        return Trait.NONE

    def step(self, term: Term) -> Step:
        return InterpolationStep(self, term)


class InterpolationStep(Step):
    stored_as = "Interpolation"

    def __init__(self, op: Interpolation, term: Term) -> None:
        self._axis, self.name, self._is_logarithmic = term.frame.index(op.axis), op.outside, op.is_logarithmic
        self._has_random_table = any(arg.random for arg in term.args[1:])

    def _table_last(self, args: tuple[Array, ...]) -> tuple[Array, Array, Array]:
        x, xs, ys = (np.moveaxis(arg, self._axis, -1) for arg in args)
        return x[..., 0], xs, ys

    def _segment(self, x: Array, xs: Array) -> Segment:
        segment = segment_of(x, xs)
        if self.name == "hold":
            return segment._replace(share=np.clip(segment.share, 0, 1))
        if self.name is None:
            return segment._replace(share=np.where(np.abs(segment.share - 0.5) <= 0.5, segment.share, np.nan))
        return segment

    def __call__(self, *args: Any) -> Array:
        x, xs, ys = self._table_last(args)
        values = self._segment(x, xs).value(ys)
        is_sorted = (np.diff(xs) > 0).all(axis=-1) if self._has_random_table else True
        return values if np.all(is_sorted) else np.where(is_sorted, values, np.nan)

    def backward(self, adjoint: Array, result: Array, *args: Any) -> Adjoints:
        x, xs, ys = self._table_last(args)
        segment = self._segment(x, xs)
        is_held = (self.name == "hold") & ((x < xs[..., 0]) | (x > xs[..., -1]))
        by_x = chain(adjoint, np.where(is_held, 0.0, segment.slope(ys)))
        if not self._has_random_table:
            return [np.expand_dims(by_x, self._axis), None, None]
        offsets, share = np.arange(xs.shape[-1]) - segment.index[..., None], segment.share[..., None]
        weights = np.where(offsets == 0, 1 - share, np.where(offsets == 1, share, 0.0))
        found = (by_x[..., None], chain(-by_x[..., None], weights), chain(adjoint[..., None], weights))
        return [np.moveaxis(each, -1, self._axis) for each in found]

    def explain(self, *args: Any) -> str | None:
        x, xs, _ = self._table_last(args)
        if not (np.diff(xs) > 0).all():
            return "the x of the table in interp() do not rise throughout"
        shown = np.broadcast_arrays(x, xs[..., 0], xs[..., -1])
        place = np.argmax((shown[0] < shown[1]) | (shown[0] > shown[2]))
        at, first, last = ((np.exp if self._is_logarithmic else float)(each.flat[place]) for each in shown)
        if not (at < first or at > last):
            return None
        return (
            f"interp() is asked for {at:.6g}, outside its table from {first:.6g} to {last:.6g}. "
            'Say what holds there, with outside="hold" or outside="extend"'
        )


@dataclass(frozen=True)
class LinearSolve(Pure):
    """Of a matrix over both axes, and loads along its rows. The solution lies along its columns."""

    rows: Axis
    columns: Axis

    def traits(self, term: Term) -> Trait:
        return Trait.NONE

    def step(self, term: Term) -> Step:
        return LinearSolveStep(self, term)


class LinearSolveStep(Step):
    stored_as = "LinearSolve"

    def __init__(self, op: LinearSolve, term: Term) -> None:
        self._axes = term.frame.index(op.rows), term.frame.index(op.columns)
        self._result_axis = term.axes.index(op.columns)

    def __call__(self, *args: Any) -> Array:
        matrix, loads = (np.moveaxis(arg, self._axes, (-2, -1)) for arg in args)
        solution = _solved(matrix, loads)
        terms = (np.abs(matrix) @ np.abs(solution)).max(axis=-2, keepdims=True)
        solution = np.where(
            terms > _CANCELLATION * np.abs(loads).max(axis=-2, keepdims=True), np.nan, solution
        )
        return np.moveaxis(solution[..., 0], -1, self._result_axis)

    def backward(self, adjoint: Array, result: Array, *args: Any) -> Adjoints:
        matrix = np.moveaxis(args[0], self._axes, (-1, -2))
        adjoint, result = (np.moveaxis(each, self._result_axis, -1) for each in (adjoint, result))
        is_needed = np.expand_dims(adjoint.any(axis=-1), (-1, -2))
        by_loads = np.where(is_needed, _solved(matrix, adjoint[..., None]), 0.0)
        by_matrix = chain(-by_loads, result[..., None, :])
        return [np.moveaxis(each, (-2, -1), self._axes) for each in (by_matrix, by_loads)]

    def explain(self, *args: Any) -> str | None:
        if not all(np.isfinite(arg).all() for arg in args):
            return "linsolve() needs finite numbers"
        return "the matrix of linsolve() is singular, as that of a structure which lacks a support is"


def _solved(matrix: Array, loads: Array) -> Array:
    """NaN where the matrix is singular."""
    try:
        if matrix.size == matrix.shape[-1] ** 2:
            # One factorisation serves all samples.
            columns = np.linalg.solve(
                matrix.reshape(matrix.shape[-2:]), loads.reshape(-1, matrix.shape[-1]).T
            )
            return columns.T.reshape(loads.shape)
        return np.linalg.solve(matrix, loads)
    except np.linalg.LinAlgError:
        is_regular = (np.abs(np.linalg.slogdet(matrix)[0]) == 1)[..., None, None]
        regular = np.where(is_regular, matrix, np.eye(matrix.shape[-1]))
        return np.where(is_regular, np.linalg.solve(regular, loads), np.nan)
