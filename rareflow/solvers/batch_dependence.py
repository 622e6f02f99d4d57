"""The test of whether a vectorised solver gives a sample a value that depends on the rest of its batch.

A few samples are evaluated in pairs, and then together. If a value differs, further calls tell dependence
from a simulator's own noise: noise also differs among copies of one sample, or when a call is repeated.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from rareflow.errors import RunError
from rareflow.problem import Array
from rareflow.solvers.abilities import ONE_AT_A_TIME
from rareflow.solvers.calls import Argument, Call, PerSample
from rareflow.solvers.solver import FailedCall, Reply

# Fewer samples would too often show far less than the outputs' true spread. Pairs, since code that squeezes
# its arrays may take any batch but one of a single sample.
SAMPLES, _PAIR = 6, 2
# Shares of the outputs' spread. A shift by the first changes a P of 1e-4 by a half. The second is low, as a
# sum over the batch grows with the batch, which in a run is a thousand times larger than here.
_LARGE, _NOTABLE = 0.1, 1e-6
# BLAS may sum in another order for another shape, which changes so many units of a value's last bit.
_ROUNDING = {np.float64: 1000, np.float32: 16}
# Noise explains a difference of up to so many times the largest that it was seen to make.
_BEYOND_NOISE = 10
# A simulator's rare shock looks like dependence if it recurs in one place and no other. That it does so in
# this many repeats has a chance of a few in a million, whatever its rate.
_REPEATS_TO_REFUSE = 4
# The share of the way to another sample by which neighbours are moved, and the most that a smooth dependence
# makes of that. More is a jump in a simulator's stream of random numbers.
_NUDGE, _STEEPEST = 1e-6, 1e3
# Copies of one sample share their noise if they agree in each of so many calls, but not between calls.
_CALLS_SHARING_NOISE = 3


@dataclass(frozen=True)
class Verdict:
    """On a solver that may be used."""

    warning: str | None = None
    # Whether an output had one value for all samples, as a flag or an overflow has, and so showed nothing.
    flat: bool = False


def examine(
    call: Call, ask: Callable[[Call], Reply], outputs: Sequence[int] | None, description: str
) -> Verdict | None:
    """None if too many samples fail. Raises if the dependence is large. `outputs` are those that count."""
    trials = _Trials(call, ask, outputs)
    pairs: list[tuple[Array, Array]] = []
    for start in range(0, call.count - 1, _PAIR):
        rows = np.arange(start, start + _PAIR)
        if len(pairs) * _PAIR < SAMPLES and np.isfinite(values := trials.values(rows)).any():
            pairs.append((rows, values))
    if len(pairs) < 2:
        return None
    # Backwards, so that each sample also changes its place.
    rows, apart = (np.concatenate(parts)[::-1] for parts in zip(*pairs))
    together = trials.values(rows)
    measured = np.isfinite(apart) & np.isfinite(together)
    if measured.any(axis=1).sum() <= _PAIR:
        return None
    shares, spreads = _differences(np.where(measured, apart, np.nan), np.where(measured, together, np.nan))
    place, output = map(int, np.unravel_index(shares.argmax(), shares.shape))
    if shares[place, output] <= _NOTABLE:
        alike = np.ma.ptp(np.ma.masked_invalid(together), axis=0) == 0
        return Verdict(flat=bool(np.ma.filled(alike, False).any()))
    pair, values = next(pair for pair in pairs if rows[place] in pair[0])
    batches = [(pair, values[:, output]), (rows, together[:, output])]
    return _Suspicion(trials, int(rows[place]), output, batches, float(spreads[output]), description).judge()


@dataclass
class _Trials:
    call: Call
    ask: Callable[[Call], Reply]
    outputs: Sequence[int] | None
    # How many outputs count. Until the solver has shown that, one stands for all.
    width: int = 1

    def values(self, rows: Array, nudged: Array | None = None) -> Array:
        """NaN where the solver failed. Those of the rows that are `nudged` are moved a little."""
        call = self.call.take(rows)
        reply = self.ask(call if nudged is None else _nudge(call, nudged))
        if not isinstance(reply, FailedCall) and self.outputs is not None:
            # An output that the solver lacks is an error of the model, which the run itself reports.
            reply = reply[:, [output for output in self.outputs if output < reply.shape[1]]]
        if isinstance(reply, FailedCall) or (self.width > 1 and reply.shape[1] != self.width):
            return np.full((len(rows), self.width), np.nan)
        self.width = max(self.width, reply.shape[1])
        return reply


def _differences(apart: Array, together: Array) -> tuple[Array, Array]:
    """Each value's change beyond rounding, as a share of its output's spread; and those spreads."""
    both = np.ma.masked_invalid([apart, together])
    spreads = both.std(axis=1).max(axis=0).filled(0.0)
    single = np.array_equal(both.filled(0.0).astype(np.float32), both.filled(0.0))
    kind = np.float32 if single else np.float64
    rounding = _ROUNDING[kind] * float(np.finfo(kind).eps) * np.abs(both.filled(0.0)).max(axis=(0, 1))
    changes = np.nan_to_num(np.abs(apart - together))
    # Where all samples have one value, its change is all the spread that there is.
    spreads = np.where(spreads > rounding, spreads, np.maximum(changes.max(axis=0), np.finfo(float).tiny))
    return np.where(changes > rounding, changes / spreads, 0.0), spreads


def _nudge(call: Call, rows: Array) -> Call:
    def moved(argument: Argument) -> Argument:
        if not isinstance(argument, PerSample):
            return argument
        values = argument.values
        # A whole number may be a count or an index.
        steps = np.where(values == np.round(values), 0.0, _NUDGE * (np.roll(values, 1, axis=0) - values))
        steps[~rows] = 0.0
        return PerSample(values + steps)

    return Call(call.count, *call.convert(moved))


@dataclass
class _Suspicion:
    """One output of one row, which differed between two batches. Those are given by rows and values."""

    trials: _Trials
    row: int
    output: int
    batches: list[tuple[Array, Array]]
    spread: float
    description: str

    def __post_init__(self) -> None:
        self.values = [float(values[rows == self.row][0]) for rows, values in self.batches]
        self.change = abs(self.values[0] - self.values[1])

    def judge(self) -> Verdict:
        is_large = self.change > _LARGE * self.spread
        for _ in range(_REPEATS_TO_REFUSE if is_large else 1):
            if any(self._explained_by(self._ask(rows) - values) for rows, values in self.batches):
                return self._on_noise()
        copies = [self._ask(np.full(len(rows), self.row)) for rows, _ in self.batches]
        if any(self._explained_by(values[:, None] - values) for values in copies) and not self._follows():
            return Verdict(
                f"{self.description} gives a sample another value at another place in its batch, and "
                "the same again in each call. If it seeds a generator in each call, its noise repeats and "
                "the error of P is understated: seed it once. If not, it mixes the samples of a batch.",
            )
        if is_large:
            raise self._refusal()
        return Verdict(
            f"The values of {self.description} depend slightly on the other samples of their batch: "
            f"by {self.change / self.spread:.1g} of their spread, in a test. That is to be expected if it "
            "iterates until the whole batch has converged; else look for a sum or a mean with no axis.",
        )

    def _on_noise(self) -> Verdict:
        shared = set()
        for _ in range(_CALLS_SHARING_NOISE):
            copies = self._ask(np.full(SAMPLES, self.row))
            if np.ptp(copies) != 0:
                return Verdict()
            shared.add(float(copies[0]))
        if len(shared) < _CALLS_SHARING_NOISE:
            return Verdict()
        return Verdict(
            f"{self.description} adds the same noise to all samples of a batch, so P may be far off, "
            "whatever its error bar says. Draw one number for each sample, as with size=len(x)."
        )

    def _ask(self, rows: Array, nudged: Array | None = None) -> Array:
        return self.trials.values(rows, nudged)[:, self.output]

    def _explained_by(self, noise: Array) -> bool:
        return bool((_BEYOND_NOISE * np.abs(noise[np.isfinite(noise)]) >= self.change).any())

    def _follows(self) -> bool:
        """Whether the value follows its neighbours smoothly and strongly, as in a running sum."""
        for (rows, _), value in zip(self.batches, self.values):
            change = abs(self._ask(rows, nudged=rows != self.row)[rows == self.row][0] - value)
            if _LARGE < change / (_NUDGE * self.spread) < _STEEPEST:
                return True
        return False

    def _refusal(self) -> RunError:
        (few, _), (many, _) = self.batches
        return RunError(
            "solver-batch",
            f"{self.description} gives a sample a value that depends on the other samples of its batch: "
            f"{self.values[0]:.6g} in a batch of {len(few)}, but {self.values[1]:.6g} in one of {len(many)}",
            f"inputs: {self.trials.call.show(self.row)}\n"
            "axis 0 runs over the samples, so the mean of a vector is v.mean(axis=1), and its length "
            "v.shape[1]\n"
            f"{ONE_AT_A_TIME}; check_batch=false skips this test",
        )
