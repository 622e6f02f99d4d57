"""One batch on its way through a solver: which rows have values, and which failed and why."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from rareflow.errors import RunError
from rareflow.problem import Array
from rareflow.solvers.abilities import ONE_AT_A_TIME
from rareflow.solvers.calls import Call, Outcome
from rareflow.solvers.delivery import Delivery, Solve
from rareflow.solvers.solver import FailedCall

_NOT_A_NUMBER = FailedCall("solver-nan", "returned NaN")
# Single samples that must all fail before a solver that has never worked is taken to be broken.
_PROBES = 8
_TOLERANT_PROBES = 32
# Into how many chunks to cut the batches of a function that raises. Not the number of workers, or the
# evaluations that a bad sample wastes would depend on it.
_CHUNKS = 32
# So many samples are tried as floats, as the first may be a bad one in any form. And so often must one fail
# as an array and then work as floats, or a solver that crashes at random would seem to take no arrays.
_FLOAT_SAMPLES, _FLOAT_ROUNDS = 3, 4


@dataclass
class History:
    """What a solver has shown of itself in this run."""

    description: str
    outputs: int | None = None  # None until it has given a value
    takes_batches: bool = False
    loses_batches: bool = False
    tried_floats: bool = False


@dataclass
class CallBatch:
    call: Call
    history: History
    delivery: Delivery
    fatal: Callable[[int], bool] | None
    tolerant: bool
    # Calls a vectorised function as if it were not.
    with_floats: Solve | None = None

    def __post_init__(self) -> None:
        self.errors: dict[int, RunError] = {}
        self.pending = np.ones(self.call.count, dtype=bool)
        self._values: Array | None = None

    def outcome(self) -> Outcome:
        values = np.full((self.call.count, 1), np.nan) if self._values is None else self._values
        return Outcome(values, dict(sorted(self.errors.items())), self.delivery.evaluations)

    def fill(self, rows: Array, values: Array) -> None:
        """Take values that are all numbers."""
        if not rows.size:
            return
        outputs = values.shape[1]
        if self.history.outputs not in (None, outputs):
            raise RunError(
                "solver-shape",
                f"{self.history.description} gave {self.history.outputs} outputs for one sample "
                f"and {outputs} for another",
                f"inputs: {self.call.show(rows[0])}",
            )
        self.history.outputs = outputs
        if self._values is None:
            self._values = np.full((self.call.count, outputs), np.nan)
        self._values[rows] = values
        self.pending[rows] = False

    def reject(self, row: int, error: RunError) -> None:
        self.errors[row] = error
        self.pending[row] = False
        if self.fatal and self.fatal(row):
            raise error

    def copy(self, rows: Array, originals: Array) -> None:
        """Give rows the answers of others that have the same inputs."""
        if self._values is not None:
            self._values[rows] = self._values[originals]
        for row, original in zip(rows.tolist(), originals.tolist()):
            if original in self.errors:
                self.reject(row, self.errors[original])

    def run(self, rows: Array, singly: bool) -> None:
        """Evaluate the rows, and narrow any chunk that fails as a whole down to the rows at fault."""
        try:
            self._run(rows, singly)
        except RunError as error:
            if any(error is own for own in self.errors.values()):
                self._refuse_if_for_floats(rows)
            raise
        self._refuse_if_for_floats(rows)

    def _run(self, rows: Array, singly: bool) -> None:
        if singly:
            self._attempt(list(rows[:, None]))
        elif self.history.loses_batches:
            self._isolate(self._attempt(_split(rows, _CHUNKS)), 2)
        elif failed := self._attempt([rows], spread=True):
            self._isolate(failed, _CHUNKS)
            self.history.loses_batches = self.history.takes_batches

    def _attempt(self, chunks: Sequence[Array], spread: bool = False) -> list[tuple[Array, FailedCall]]:
        """Returns the chunks of several rows that failed as a whole."""
        failed = []
        for rows, answer in self.delivery.send(chunks, spread):
            if not isinstance(answer, FailedCall):
                self.history.takes_batches |= len(rows) > 1
                for piece in answer:
                    self._accept(*piece)
            elif len(rows) > 1:
                failed.append((rows, answer))
            else:
                self._fail(rows, answer)
        return sorted(failed, key=lambda chunk: chunk[0][0])

    def _accept(self, rows: Array, values: Array) -> None:
        good = ~np.isnan(values).any(axis=1)
        self.fill(rows[good], values[good])
        self._fail(rows[~good], _NOT_A_NUMBER)

    def _fail(self, rows: Array, failure: FailedCall) -> None:
        message = f"{self.history.description} {failure.cause}"
        for row in rows.tolist():
            hint = f"inputs: {self.call.show(row)}\n{failure.details}".strip()
            self.reject(row, RunError(failure.code, message, hint))

    def _isolate(self, failed: list[tuple[Array, FailedCall]], ways: int) -> None:
        if failed and (self.history.outputs is None or not self.history.takes_batches):
            self._probe(failed)
        suspects = [rest for rows, _ in failed if (rest := rows[self.pending[rows]]).size]
        while suspects:
            parts = [part for rows in suspects for part in _split(rows, ways)]
            suspects, ways = [rows for rows, _ in self._attempt(parts)], 2
            if len(suspects) == len(parts) >= _PROBES:
                # Bad rows are so common that further halving would only repeat the good ones.
                self._attempt(list(np.concatenate(suspects)[:, None]))
                return

    def _probe(self, failed: list[tuple[Array, FailedCall]]) -> None:
        """Try a few samples alone, to tell bad samples from a function that is broken or takes no batch."""
        rows = np.concatenate([rows for rows, _ in failed])
        count = min(len(rows), _TOLERANT_PROBES if self.tolerant else _PROBES)
        probes = rows[np.linspace(0, len(rows) - 1, count).astype(int)]
        self._attempt(list(probes[:, None]))
        if self.history.outputs is None:
            for chunk, failure in failed:
                self._fail(chunk[self.pending[chunk]], failure)
            return
        good = np.array([row for row in probes if row not in self.errors][:2])
        if len(good) == 2 and not self.history.takes_batches:
            if fault := self.delivery.fails_on(good):
                raise self._not_vectorized("one sample, but on a batch", fault)
            self.history.takes_batches = True

    def _refuse_if_for_floats(self, rows: Array) -> None:
        """A function that has only ever raised may take no array at all, not even of one sample."""
        history, floats, fails_on = self.history, self.with_floats, self.delivery.fails_on
        if floats is None or history.outputs is not None or history.tried_floats:
            return
        if not any(error.code == "solver-raised" for error in self.errors.values()):
            return
        history.tried_floats = True
        row = next((row for row in rows[:_FLOAT_SAMPLES, None] if not fails_on(row, floats)), None)
        if row is None:
            return
        for _ in range(_FLOAT_ROUNDS):
            if not (fault := fails_on(row)) or fails_on(row, floats):
                return
        assert fault
        raise self._not_vectorized("floats, but on arrays", fault) from None

    def _not_vectorized(self, contrast: str, fault: FailedCall) -> RunError:
        return RunError(
            "solver-not-vectorized",
            f"{self.history.description} works on {contrast} it {fault.cause}",
            f"{fault.details.removesuffix(ONE_AT_A_TIME).strip()}\ndeclare it with vectorized=false".strip(),
        )


def _split(rows: Array, ways: int) -> list[Array]:
    return np.array_split(rows, min(len(rows), ways))
