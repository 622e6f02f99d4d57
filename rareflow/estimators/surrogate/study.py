"""A run on a surrogate: learn, search, and audit; or find out early that this does not pay.

Its relatives are AK-MCS (Echard, Gayton and Lemaire 2011) and metamodel-based importance sampling (Dubourg,
Sudret and Deheeger 2013).
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.random import Generator

from rareflow.estimators.importance import static, tuning
from rareflow.estimators.surrogate import failed_calls
from rareflow.estimators.surrogate.audit import Audit, Plan
from rareflow.estimators.surrogate.density import Outlook
from rareflow.estimators.surrogate.emulator import Emulator, Unlearnable
from rareflow.estimators.surrogate.learner import Learner
from rareflow.estimators.surrogate.probes import Probes
from rareflow.estimators.surrogate.search import Search
from rareflow.problem import OUT_OF_CALLS, Array, Estimate, Learnable, Stop, Surrogate

NAME = "surrogate"

# --- Learning

# Before the search, at most so many calls go to a first idea of P. That is rough while an audit would take
# more than the second number of calls at a c.o.v. of 0.05.
_CALLS_BEFORE_SEARCH, _ROUGH_AUDIT = 24, 3000
# The first search is for no rarer event than this, and than that with only a rough idea or none. A search
# that proves too near can be extended, but one that was too wide is lost.
_RAREST_FIRST, _RAREST_IF_ROUGH = 1e-7, 1e-4
# The arguments are tabulated to 12 standard deviations, which a search for a rarer event would pass.
_RAREST = 1e-22
# Learning is judged by what its latest calls have done: so many, or that share of all.
_WINDOW, _WINDOW_SHARE = 24, 0.4
# A surrogate that is of no use yet gets so many calls to show progress. It must then cut the audit by that
# factor in each window.
_GRACE, _LEAST_PROGRESS = 96, 1.3

# --- What may be risked, as shares of the plain sampler's usual calls

# With one audit, they bound what is lost if that fails.
_MOST_LEARNING, _LARGEST_AUDIT = 0.14, 0.15
# No further audit is prepared after so much.
_MOST_IN_ALL = 0.2

# --- The audit

# Its fewest calls. Fewer serve after an earlier run's audit of the same solver, to which they add.
_LEAST, _LEAST_AFTER_ANOTHER = Plan(by_doubt=16, blind=12), Plan(by_doubt=8, blind=4)
# Chance may leave it fewer, but no less than this share.
_BY_CHANCE = 0.7
# It takes this many times the calls that seem needed, and is extended by at least that share, so often.
_AMPLE, _LEAST_EXTENSION, _EXTENSIONS = 1.15, 0.25, 3
# A larger extension than this many times its calls means a fault, which is cheaper to learn.
_MOST_EXTENSION = 1.5
# The share of a budget's rest that it plans with, as its count is left to chance.
_SHARE_OF_BUDGET = 0.7

_UNSEARCHED = "The budget had no room for the whole search, so a region of failure may have been missed."
_UNAUDITED = "The run stopped before its surrogate was audited, so this P is only a guess."


class Study:
    def __init__(
        self, problem: Learnable, cov: float, batch: int, stored: bool, audited: Array, rng: Generator
    ) -> None:
        """`audited` has the centres of the regions of failure, if an earlier run has passed an audit."""
        self.audited = audited
        self._meter, self._cov, self._batch, self._rng = problem.meter, cov, batch, rng
        self._learner = learner = Learner(problem, stored, cov, rng)
        self._search = Search.of(learner.survey, problem.dimension, cov, rng)
        self._probes = Probes(learner, self._search, audited)
        self._plain = static.expected_samples(problem, cov)
        # The probability of the rarest event that has been searched for; 0 before any search.
        self._searched = 0.0

    @property
    def leads(self) -> Array:
        """The points at which true calls have failed, or given no number."""
        return self._learner.points[self._learner.margins <= 0]

    @property
    def _spent(self) -> int:
        return len(self._learner.points)

    @property
    def _can_hand_over(self) -> bool:
        return self._meter.remaining > self._plain / 2

    def first_emulator(self) -> Emulator:
        self._learner.start(self._search.first_points(self._batch, self._learner.known_before))
        return self._learner.emulator

    def _first_idea(self) -> Outlook | None:
        learner = self._learner
        self.first_emulator()
        outlook = learner.look()
        for _ in range(math.ceil(_CALLS_BEFORE_SEARCH / self._batch)):
            if outlook and _is_rough(outlook):
                learner.learn(outlook, self._batch)
                outlook = learner.look()
        return outlook

    def guess(self) -> Estimate:
        """What a first surrogate says, unchecked."""
        outlook = _required(self._first_idea())
        surrogate = Surrogate(self._learner.emulator, self._learner.emulator.doubts, 0.0, np.empty((0, 3)))
        return Estimate(
            NAME, min(outlook.probability, 1.0), failures=outlook.failures, finished=True, surrogate=surrogate
        )

    def run(self) -> Iterator[Estimate]:
        """The last estimate is finished, or else `Unlearnable` is raised."""
        learner, outlook = self._learner, self._first_idea()
        yield from _interim(outlook)
        rarest = _RAREST_IF_ROUGH if outlook is None or _is_rough(outlook) else _RAREST_FIRST
        # The first surrogate is often far off, and that says nothing of the solver.
        learner.jolt = None
        self._search_for(max(outlook.probability if outlook else 0.0, rarest))
        while True:
            for outlook in self._learn():
                yield from _interim(outlook)
            outlook = _required(learner.look(checked=True))
            self._require_worth_an_audit(outlook)
            if self._search_for(outlook.probability) or self._probes.doubts_flanks(outlook):
                continue
            failed_calls.require_remote(learner, outlook, self._search.is_exhaustive)
            audit = Audit(learner.emulator, outlook, lambda points: learner.call("audit", points), self._rng)
            for estimate in self._audit(
                audit, outlook, _LEAST_AFTER_ANOTHER if len(self.audited) else _LEAST
            ):
                yield estimate
                if estimate.finished:
                    self.audited = outlook.centres
                    return
            if self._spent > _MOST_IN_ALL * self._plain and self._can_hand_over:
                raise Unlearnable("true calls did not bear out the predictions")
            learner.note_errors(audit.errors)
            learner.emulator.learn(refit=True)
            self._probes.follow_discoveries()

    def _learn(self) -> Iterator[Outlook]:
        """Until a call of learning saves less than a call of the audit."""
        learner, before = self._learner, self._spent
        outlook, audits = _required(learner.look(anew=True)), dict[int, float]()
        while True:
            yield outlook
            audits[self._spent - before] = outlook.audit_calls(self._cov)
            if not self._pays_to_learn(audits):
                return
            learner.learn(outlook, self._batch)
            self._probes.rule_out_jump()
            self._probes.follow_discoveries()
            outlook = _required(learner.look())

    def _pays_to_learn(self, audits: dict[int, float]) -> bool:
        """`audits` has the calls that an audit would take, by the calls of learning so far."""
        calls, needed = max(audits), audits[max(audits)]
        if _AMPLE * needed <= _LEAST.by_doubt + self._batch or self._spent > _MOST_IN_ALL * self._plain:
            return False
        if self._meter.remaining < 2 * self._batch + _LEAST.calls / _SHARE_OF_BUDGET:
            return False
        is_useful = needed <= _LARGEST_AUDIT * self._plain
        if self._spent > _MOST_LEARNING * self._plain and not is_useful:
            return False
        window = max(_WINDOW, self._batch, _WINDOW_SHARE * calls)
        earlier = [each for made, each in audits.items() if made <= calls - window]
        if not earlier:
            return True
        # The figure is noisy. Stop at a low point, and judge against a typical one.
        then = float(np.median(earlier[-3:]))
        if is_useful:
            return then - needed > window or needed > _AMPLE * then
        return calls < _GRACE or then > _LEAST_PROGRESS * float(np.median(list(audits.values())[-3:]))

    def _require_worth_an_audit(self, outlook: Outlook) -> None:
        learner = self._learner
        if outlook.audit_calls(self._cov) > _LARGEST_AUDIT * self._plain and self._can_hand_over:
            raise Unlearnable("the predictions stayed too uncertain")
        if (learner.emulator.predict(learner.failures).hopeful > 0).any():
            raise Unlearnable("a true failure fits no smooth surface")

    def _search_for(self, probability: float) -> bool:
        """Search, as far as that has not been done. Returns whether that took any call."""
        if probability < _RAREST:
            raise Unlearnable("failure lies too far out")
        if self._searched and self._search.still_serves(self._searched, probability):
            return False
        self._searched = probability
        return self._probes.search(probability, self._meter.remaining - _LEAST.calls / _SHARE_OF_BUDGET)

    def _audit(self, audit: Audit, outlook: Outlook, least: Plan) -> Iterator[Estimate]:
        """An estimate after each round, as long as the true values are as predicted."""
        wanted = max(_AMPLE * outlook.audit_calls(self._cov), least.by_doubt)
        for _ in range(1 + _EXTENSIONS):
            plan = Plan(wanted, least.blind).within(_SHARE_OF_BUDGET * self._meter.remaining)
            audit.extend(plan, self._cov)
            self._probes.rule_out_jump()
            if not audit.bears_out:
                return
            found = audit.estimate(NAME)
            is_met = audit.cov <= self._cov and audit.calls >= _BY_CHANCE * least.calls
            checks = (audit.summary(), self._search.assurance(self._searched))
            # As for the plain sampler, the error bar allows for what a search may let pass.
            cov = max(audit.cov, tuning.CHECK_SLACK * tuning.TOLERATED * self._cov)
            if self._probes.is_cut_short:
                # What has not been looked for can only add to P.
                interval = (found.probability or 0.0) * math.exp(-2 * cov), 1.0
                yield replace(found, cov=cov, interval=interval, checks=checks[:1], warnings=(_UNSEARCHED,))
                raise Stop(OUT_OF_CALLS)
            yield replace(found, cov=cov, finished=is_met, checks=checks)
            wanted = max(_AMPLE * (audit.cov / self._cov) ** 2 - 1, _LEAST_EXTENSION) * audit.calls
            if wanted > _MOST_EXTENSION * audit.calls and self._can_hand_over:
                return


def _is_rough(outlook: Outlook) -> bool:
    return outlook.audit_calls(tuning.USUAL_COV) > _ROUGH_AUDIT


def _required(outlook: Outlook | None) -> Outlook:
    if outlook is None:
        raise Unlearnable("the surrogate showed no region of failure")
    return outlook


def _interim(outlook: Outlook | None) -> Iterator[Estimate]:
    """What stands if the run is cut short."""
    if outlook:
        yield Estimate(NAME, min(outlook.probability, 1.0), 1.0, (0.0, 1.0), warnings=(_UNAUDITED,))
