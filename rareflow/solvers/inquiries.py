"""What a run asks of its solvers besides values, and what it has learnt of them by that."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Callable, Hashable, Sequence
from dataclasses import asdict
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, TypeAlias

import numpy as np

from rareflow.errors import RunError
from rareflow.problem import Array
from rareflow.solvers.abilities import Access, ArgumentKey, Differentiable, Vectorizable
from rareflow.solvers.batch_dependence import Verdict, examine
from rareflow.solvers.calls import Call, Outcome
from rareflow.solvers.solver import FailedCall, Reply, Solver

if TYPE_CHECKING:
    from rareflow.solvers.cache.store import Store

# May refuse a total of evaluations.
Admit: TypeAlias = Callable[[int], None]


class Use(NamedTuple):
    """One way in which a model calls a solver. Each has its batch test, as it may run other code."""

    solver: Solver
    # What tells its arguments from those of another use, in the caller's own terms.
    arguments: Hashable
    # Those that the model reads; None if any may be.
    outputs: tuple[int, ...] | None


class Channel(Protocol):
    """What it needs of a `Runner`."""

    answered: int

    def warn(self, text: str) -> None: ...

    def evaluate(self, solver: Solver, call: Call, *, once: bool, admit: Admit | None) -> Outcome: ...

    def ask(self, solver: Solver, call: Call, counted: bool = True) -> Reply: ...

    def store_for(self, solver: Solver) -> tuple[Store, bytes] | None: ...

    def count_stored(self, evaluations: int) -> None: ...


class Inquiries:
    def __init__(self, channel: Channel) -> None:
        self._channel = channel
        self._batch_tested: set[Use] = set()
        # Those of them whose last test met an output with a single value.
        self.flat: set[Use] = set()
        self._facts: dict[Hashable, Array | None] = {}
        # What of their gradients has been compared with differences, in the caller's own terms.
        self.compared: set[Hashable] = set()
        self._distrusted: set[Solver] = set()
        # The first failure of each solver's gradient.
        self.gradient_errors: dict[Solver, RunError] = {}

    def awaits_batch_test(self, use: Use) -> bool:
        solver = use.solver
        wanted = isinstance(solver, Vectorizable) and solver.check_batch and not solver.slow
        return wanted and use not in self._batch_tested

    def test_batch(self, use: Use, call: Call, admit: Admit) -> None:
        """Raises if values depend much on their batch. If too many samples fail, the test is still awaited.

        Its calls go whole to one worker, and their values into no store.
        """
        channel, before = self._channel, self._channel.answered
        solver, outputs = use.solver, None if use.outputs is None else list(use.outputs)

        def ask(trial: Call) -> Reply:
            admit(channel.answered - before + trial.count)
            return channel.ask(solver, trial)

        def find() -> dict[str, Any] | None:
            verdict = examine(call, ask, outputs, solver.describe())
            return None if verdict is None else asdict(verdict)

        if found := self._settled(solver, call, f"batch test of outputs {outputs}", find, admit):
            verdict = Verdict(**found)
            (self.flat.add if verdict.flat else self.flat.discard)(use)
            self.end_batch_test(use, verdict.warning)

    def end_batch_test(self, use: Use, warning: str | None) -> None:
        self._batch_tested.add(use)
        if warning:
            self._channel.warn(warning)

    def has_gradient(self, solver: Solver) -> bool:
        """Whether it has one that may still be used. It costs no call, but may ask a server."""
        if not isinstance(solver, Differentiable) or solver in self._distrusted:
            return False
        return solver.offers_gradient(self._access(None))

    def distrust_gradients(self, solvers: Sequence[Solver], warning: str) -> None:
        self._distrusted.update(solvers)
        self._channel.warn(warning)

    def pull_back(
        self, solver: Solver, call: Call, by: Sequence[ArgumentKey], weights: Array, admit: Admit
    ) -> Array:
        """As `Differentiable.pull_back`; a single column of NaN if it failed for every sample."""
        assert isinstance(solver, Differentiable)
        outcome = solver.pull_back(call, by, weights, self._access(admit))
        for error in outcome.errors.values():
            self.gradient_errors.setdefault(solver, error)
        return np.full((call.count, 1), np.nan) if len(outcome.errors) == call.count else outcome.values

    def _access(self, admit: Admit | None) -> Access:
        return Access(partial(self._channel.evaluate, once=True, admit=admit), self._look_up)

    def _look_up(self, solver: Solver, call: Call) -> Array | None:
        def find() -> list[float] | None:
            try:
                reply = self._channel.ask(solver, call, counted=False)
            except RunError:
                # A run that a store serves needs no server. Any other meets this error with its next call.
                return None
            return None if isinstance(reply, FailedCall) else reply[0].tolist()

        layout, inputs = call.table()
        if (key := (solver, layout, inputs.tobytes())) not in self._facts:
            facts = self._settled(solver, call, "facts", find, lambda calls: None)
            self._facts[key] = None if facts is None else np.array(facts)
        return self._facts[key]

    def _settled(self, solver: Solver, call: Call, topic: str, find: Callable[[], Any], admit: Admit) -> Any:
        """What `find` learns by asking about this call, as JSON data; None if nothing.

        A store keeps it with the calls that it took, so that a resumed run counts those but makes none.
        """
        channel = self._channel
        if not (stored := channel.store_for(solver)):
            return find()
        (store, identity), (layout, inputs) = stored, call.table()
        about = hashlib.sha256(identity + layout.encode() + inputs.astype("<f8").tobytes())
        name, before = f"{topic} {about.hexdigest()}", channel.answered
        if note := store.note(name):
            calls, found = json.loads(note)
            admit(calls)
            channel.count_stored(calls)
        elif (found := find()) is not None:
            store.keep_note(name, json.dumps([channel.answered - before, found]))
        return found
