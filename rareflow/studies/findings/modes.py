"""The probability of each named failure."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from rareflow.estimators.choice import DEFAULT
from rareflow.problem import WHOLE, Design, Estimate, Failures, ReviewProblem
from rareflow.studies.findings.boundary import mean_given_failure
from rareflow.studies.run.conditional import ConditionalProbability
from rareflow.studies.run.preparation import Prepared, prepare
from rareflow.studies.run.session import Session
from rareflow.studies.run.settings import Settings

# Each run of a mode alone costs about as much as the system's own.
_MOST_OWN_RUNS = 8
# With fewer samples that fail by a mode, their variance cannot vouch for its figure.
_FEWEST_HITS = 20
# A mode is a side figure: its c.o.v. may be twice the target, and need never be below this.
_FINEST_COV = 0.1
# Times 1 / cov², the points that sort into modes: then an even share has half the target's error. A path
# costs a call for each instant, so in time there are fewer.
_STATIC_POINTS, _PATHS = 4, 1

Modes = dict[str, float | None]


class FailureModes:
    """From the system's design points or failing samples. A mode that they miss may get a run of its own."""

    def __init__(self, session: Session, prepared: Prepared, problem: ReviewProblem) -> None:
        self.session, self.prepared, self.problem = session, prepared, problem
        self.settings = prepared.settings
        self.tolerated_cov = max(2 * self.settings.cov, _FINEST_COV)
        # The index of each named statement.
        self.named = {name: k for k, name in enumerate(problem.outline.statements) if name}

    def of(self, system: Estimate, warnings: list[str]) -> Modes:
        is_system = len(self.problem.outline.statements) > 1
        if not (self.named and is_system and system.probability) or system.failures is None:
            return dict.fromkeys(self.named, system.probability)
        if system.design:
            return {name: self._by_design(name, system.design, system.probability) for name in self.named}
        modes, rough = self._by_samples(system.failures, system.probability)
        for name in rough[: self._own_runs()]:
            own = self._alone(name, replace(self.settings.by(DEFAULT), cov=self.tolerated_cov))
            if own is not None:
                modes[name] = min(own, system.probability)
                rough.remove(name)
        if rough:
            warnings.append(self._rough_warning(rough))
        return modes

    def _by_design(self, name: str, design: Design, probability: float) -> float | None:
        statement_of = self.problem.outline.statement_of_mode
        masses = [
            mass
            for mode, mass in design.by_mode.items()
            if mode != WHOLE and statement_of[mode] == self.named[name]
        ]
        if masses:
            return min(sum(masses), probability)
        # Where the origin fails, the search was for the system's safe side, which says nothing of a mode.
        return self._alone(name, self.settings) if WHOLE in design.by_mode else None

    def _by_samples(self, failures: Failures, probability: float) -> tuple[Modes, list[str]]:
        """Each mode's share of the failing samples, and the names of those whose figure is rough."""
        modes: Modes = dict.fromkeys(self.named)
        rough = []
        points = _PATHS if self.problem.timeline else _STATIC_POINTS
        with self.session.stoppable():
            sample = failures.thinned(round(points / self.settings.cov**2))
            holds = self.problem.statements_failing(sample.points)
            for name, k in self.named.items():
                share = mean_given_failure(sample, holds[k].astype(float))
                modes[name] = probability * share.value or None
                noisy = math.sqrt(share.variance) > self.tolerated_cov * share.value
                if noisy or np.count_nonzero(holds[k]) < _FEWEST_HITS:
                    rough.append(name)
        return modes, rough

    def _own_runs(self) -> int:
        # In a window, a mode's own run would count paths that had already failed in another mode.
        if self.problem.follows_survival or not self.problem.cheap or self.session.stopped:
            return 0
        return _MOST_OWN_RUNS

    def _alone(self, name: str, settings: Settings) -> float | None:
        """The probability of one mode by a run of its own, if that can be trusted."""
        prepared = prepare(
            self.prepared.declared, replace(settings, event=name), self.problem.outline.free_steps
        )
        own = ConditionalProbability(self.session, prepared).run(settings.cov).estimate
        if not own.finished or own.doubts:
            return None
        return own.probability or 0.0

    def _rough_warning(self, names: list[str]) -> str:
        caveat = ", which disregards earlier failures in the other modes"
        return (
            f"Few or no samples failed by {', '.join(names)}, so the figure for such a mode is rough or "
            f"missing. Run it alone with --event{caveat if self.problem.follows_survival else ''}."
        )
