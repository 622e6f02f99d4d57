"""Answers for chunks of a batch, whether they come from the store, from one worker or from many.

A chunk succeeds or fails as a whole, and counts in full, however it was served. So what a batch does next,
and with it the count of calls, depends neither on the workers nor on what an earlier run has stored.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from rareflow.errors import RunError
from rareflow.problem import Array
from rareflow.solvers.solver import FailedCall, Reply

if TYPE_CHECKING:
    from rareflow.solvers.cache.store import StoredCalls

# Rows with their values, in as many pieces as they came in.
Pieces: TypeAlias = list[tuple[Array, Array]]
# Gives each of the chunks of rows with its reply.
Solve: TypeAlias = Callable[[Sequence[Array]], Iterator[tuple[Array, Reply]]]


@dataclass
class _Order:
    rows: Array
    awaited: int
    pieces: Pieces = field(default_factory=list)
    failures: dict[int, FailedCall] = field(default_factory=dict)

    def answer(self) -> tuple[Array, Pieces | FailedCall]:
        return self.rows, self.failures[min(self.failures)] if self.failures else self.pieces


class Delivery:
    """`admit` may refuse a total of evaluations. `report` is told of each, and whether the store gave it."""

    def __init__(
        self,
        count: int,
        solve: Solve,
        shares: Callable[[], int],
        admit: Callable[[int], None] | None,
        report: Callable[[int, bool], None],
    ) -> None:
        self.evaluations = 0
        self._solve, self._shares, self._admit, self._report = solve, shares, admit, report
        self._stored_calls: StoredCalls | None = None
        # For each row its place among the stored values, or -1.
        self._places = np.full(count, -1)
        self._stored = np.empty((0, 1))

    def use(self, stored_calls: StoredCalls, wanted: Array) -> None:
        self._stored_calls = stored_calls
        rows, self._stored = stored_calls.read(wanted)
        self._places[rows] = np.arange(len(rows))

    def send(
        self, chunks: Sequence[Array], spread: bool = False
    ) -> Iterator[tuple[Array, Pieces | FailedCall]]:
        """Each chunk as it is finished. With `spread`, the workers share a chunk."""
        if self._admit:
            self._admit(self.evaluations + sum(map(len, chunks)))
        orders: dict[int, _Order] = {}
        parts: list[Array] = []
        for rows in chunks:
            stored = rows[self._places[rows] >= 0]
            own = self._cut(rows, spread) if len(stored) < len(rows) else []
            order = _Order(rows, len(own))
            if stored.size:
                order.pieces.append((stored, self._stored[self._places[stored]]))
                self._count(len(stored), True)
            if not own:
                yield order.answer()
            parts += own
            orders.update((int(part[0]), order) for part in own)
        for rows, reply in self._solve(parts) if parts else ():
            order = orders[int(rows[0])]
            if isinstance(reply, FailedCall):
                order.failures[int(rows[0])] = reply
            else:
                order.pieces.append((rows, reply))
                self._save(rows, reply)
            self._count(len(rows), False)
            order.awaited -= 1
            if not order.awaited:
                yield order.answer()

    def fails_on(self, rows: Array, stand_in: Solve | None = None) -> FailedCall | None:
        """Asks the solver itself, or a stand-in: stored values do not show which arguments it takes."""
        if self._admit:
            self._admit(self.evaluations + len(rows))
        try:
            ((_, reply),) = (stand_in or self._solve)([rows])
        except RunError as error:
            if stand_in is None:
                raise
            reply = FailedCall(error.code, error.message)
        self._count(len(rows), False)
        return reply if isinstance(reply, FailedCall) else None

    def _cut(self, rows: Array, spread: bool) -> list[Array]:
        # Cut before leaving out the stored rows, so that a resumed run sends the parts that it first sent.
        parts = np.array_split(rows, min(len(rows), self._shares())) if spread else [rows]
        return [missing for part in parts if (missing := part[self._places[part] < 0]).size]

    def _save(self, rows: Array, values: Array) -> None:
        if self._stored_calls:
            good = ~np.isnan(values).any(axis=1)
            self._stored_calls.write(rows[good], values[good])

    def _count(self, evaluations: int, stored: bool) -> None:
        self.evaluations += evaluations
        self._report(evaluations, stored)
