"""All states of a model, advanced together step by step, and their adjoint."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from rareflow.compiler.program.inner.body import Body, InnerProgram, StepFor
from rareflow.compiler.program.steps import Adjoints, Step
from rareflow.compiler.program.terms import STEP_RANK, Primitive, Term, Trait, union
from rareflow.fields.parts.maps import sparse_map
from rareflow.model.declarations import State
from rareflow.problem import Array

# The numbers of one state, over steps and samples, that a reverse pass takes at once.
_NUMBERS_AT_ONCE = 2**14
# The Jacobians of a stretch of steps take a pass for each component. They pay if it has so many times more.
_STEPS_A_PASS = 4

_Pull = Callable[[Sequence[Array]], dict[int, Array]]


@dataclass(frozen=True)
class Scan(Primitive):
    """The history of all states, of shape (components, instants, samples).

    Its arguments are their starts, and then what the body has captured. The body's unknowns are the states
    at the start of a step. Its outputs are those at the end, and then their rates at the start.
    """

    states: tuple[State, ...]
    body: Body
    # The instants, as a constant.
    times: Term

    def traits(self, term: Term) -> Trait:
        return Trait.INTEGRATES | (self.body.traits if term.random else Trait.NONE)

    @cached_property
    def rows(self) -> dict[State, Array]:
        ends = np.cumsum([state.size or 1 for state in self.states])
        return dict(zip(self.states, np.split(np.arange(ends[-1]), ends[:-1])))

    @property
    def steps(self) -> int:
        return len(self.times.value) - 1


class ScanStep(Step):
    stored_as = "Scan"
    aligned = False

    def __init__(self, scan: Scan, step_for: StepFor) -> None:
        self._scan, count, body = scan, len(scan.states), scan.body
        self._advance = InnerProgram(body, body.outputs[:count], step_for)
        self._rates = InnerProgram(body, body.outputs[count:], step_for)
        self._places = [
            slice(rows[0], rows[-1] + 1) if state.size else int(rows[0]) for state, rows in scan.rows.items()
        ]
        self._components = sum(map(len, scan.rows.values()))
        self._stepped = [any(axis.rank == STEP_RANK for axis in term.axes) for term in body.captured]

    def __call__(self, *args: Any) -> Array:
        count, steps = len(self._places), self._scan.steps
        history = np.empty((self._components, steps + 1, max(arg.shape[-1] for arg in args)))
        paths = [history[place] for place in self._places]
        for path, start in zip(paths, args):
            path[..., 0, :] = start
        given, run = [*paths, *args[count:]], self._advance.runner()
        moving = [(k, given[k]) for k, is_stepped in enumerate([True] * count + self._stepped) if is_stepped]
        for step in range(steps):
            now, then = (
                (..., slice(step, step + 1), slice(None)),
                (..., slice(step + 1, step + 2), slice(None)),
            )
            for position, values in moving:
                given[position] = values[now]
            for path, value in zip(paths, run(given)):
                path[then] = value
        return history

    def _given(self, history: Array, args: Sequence[Array], steps: slice) -> list[Array]:
        """What the body takes, for a stretch of steps at once."""
        captured = zip(args[len(self._places) :], self._stepped)
        return [
            *(history[place, steps] for place in self._places),
            *(values[..., steps, :] if is_stepped else values for values, is_stepped in captured),
        ]

    def _pulled(self, pull: _Pull, adjoint: Array) -> tuple[Array, dict[int, Array]]:
        """The adjoint of the states before each step, and by position those of the captured values."""
        found, before = pull([adjoint[place] for place in self._places]), np.zeros(adjoint.shape)
        for position, place in enumerate(self._places):
            before[place] = found.pop(position, 0.0)
        return before, found

    def _jacobians(self, pull: _Pull, shape: tuple[int, ...]) -> Array:
        """Shape (outputs, states, steps, samples). Past a blow-up, or at a cusp, a slope counts as 0."""
        units = (np.broadcast_to(unit[:, None, None], shape) for unit in np.eye(self._components))
        slopes = np.array([self._pulled(pull, unit)[0] for unit in units])
        return np.where(np.isfinite(slopes), slopes, 0.0)

    def backward(self, adjoint: Array, result: Array, *args: Any) -> Adjoints:
        """One reverse sweep. The states are all it needs of the forward one: it works each step out again."""
        count, samples = len(self._places), result.shape[-1]
        length = _NUMBERS_AT_ONCE // (samples * self._components)
        length = length if length >= _STEPS_A_PASS * self._components else 1
        total = np.array(adjoint)
        totals: dict[int, Array] = {}
        for end in range(int(np.flatnonzero(total.any(axis=(0, 2))).max(initial=0)), 0, -length):
            steps = slice(max(end - length, 0), end)
            pull = self._advance.linearised(self._given(result, args, steps))
            after = total[:, steps.start + 1 : end + 1]
            if after.shape[1] > 1:
                jacobians = self._jacobians(pull, after.shape)
                for step in range(after.shape[1] - 1, 0, -1):
                    after[:, step - 1] += np.einsum("ijn,in->jn", jacobians[:, :, step], after[:, step])
            before, found = self._pulled(pull, after)
            total[:, steps.start] += before[:, 0]
            for position, part in found.items():
                if position not in totals:
                    totals[position] = np.zeros(args[position].shape)
                totals[position][(..., steps, slice(None)) if self._stepped[position - count] else ...] += (
                    part
                )
        starts = (total[place, 0] for place in self._places)
        return [*starts, *(totals.get(position) for position in range(count, len(args)))]

    def rate_slopes(self, history: Array, args: Sequence[Array], step: slice) -> Array:
        """The Jacobian of the rates at some instants, of shape (instants, samples, rates, states)."""
        pull = self._rates.linearised(self._given(history[:, :-1], args, step))
        return self._jacobians(pull, history[:, :-1][:, step].shape).transpose(2, 3, 0, 1)

    def explain(self, *args: Any) -> str | None:
        history = self(*args)
        broken = np.isnan(history[..., 0])
        instant = int(broken.any(axis=0).argmax())
        state = next(state for state, rows in self._scan.rows.items() if broken[rows, instant].any())
        if not instant:
            return f"the start of '{state.name}' is not a number"
        cause = self._advance.first_fault(self._given(history, args, slice(instant - 1, instant)))
        return (
            f"'{state.name}' is not a number after {state.time.name} = "
            f"{self._scan.times.value[instant - 1, 0]:.6g}, before its path has failed"
            + (f": {cause}" if cause else "")
            + ". Hold it in range with lower= and upper=, or take shorter steps"
        )


@dataclass(frozen=True)
class StateReading(Primitive):
    """Rows of a history at instants, both as constants. An instant's fraction lies on the way to the next."""

    rows: Term
    instants: Term
    # Whether a state that has become NaN keeps its last value.
    is_held: bool

    def traits(self, term: Term) -> Trait:
        return Trait.NONE


class StateReadingStep(Step):
    stored_as = "StateReading"
    aligned, whole_grid = False, True

    def __init__(self, reading: StateReading, term: Term) -> None:
        frame, (components, instants) = union([reading.rows, reading.instants]), term.args[0].axes
        rows, places = np.broadcast_arrays(reading.rows.aligned(frame), reading.instants.aligned(frame))
        self._shape, self._is_held = (*rows.shape[:-1], -1), reading.is_held
        columns, shares = (np.rint(rows) * instants.size + np.floor(places)).ravel(), places.ravel() % 1
        self._map = sparse_map(
            np.tile(np.arange(len(shares)), 2),
            np.concatenate([columns, columns + 1]),
            np.concatenate([1 - shares, shares]),
            (len(shares), components.size * instants.size),
        )

    def __call__(self, *args: Any) -> Array:
        (history,) = args
        if self._is_held and np.isnan(history[:, -1]).any():
            last = np.where(np.isnan(history), 0, np.arange(history.shape[1])[:, None])
            history = np.take_along_axis(history, np.maximum.accumulate(last, axis=1), axis=1)
        return self._map.apply(history.reshape(-1, history.shape[-1])).reshape(self._shape)

    def backward(self, adjoint: Array, result: Array, *args: Any) -> Adjoints:
        return [self._map.adjoint(adjoint.reshape(-1, adjoint.shape[-1])).reshape(args[0].shape)]
