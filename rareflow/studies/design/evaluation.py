"""β and its gradient at given values of params, with what each run has learnt carried to the next."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

from scipy import special

from rareflow.estimators.choice import LEARNING, ROUGH, ROUGH_OPTIONS, unaudited
from rareflow.estimators.method import Method
from rareflow.model.builder import Model, declarations
from rareflow.problem import Part, WarmStart
from rareflow.results.result import beta_per_log
from rareflow.studies.estimation import Run, Start, refined
from rareflow.studies.run.calendar import Window, with_evidence
from rareflow.studies.run.leftovers import Leftovers
from rareflow.studies.run.preparation import Prepared, Preparer
from rareflow.studies.run.session import Session
from rareflow.studies.run.settings import Settings

# A rough run shows the way, at a fraction of the cost.
ROUGH_COV = 0.12


@dataclass(frozen=True)
class Question:
    """Which probability is wanted, of those that one design has."""

    event: str | None = None
    during: Window | None = None
    # Whether the window is a period, and so knows only the evidence from before it.
    is_period: bool = False
    # The values of other params, in one case of a calibration.
    case: tuple[tuple[str, float], ...] = ()


class Evaluation:
    def __init__(self, run: Run) -> None:
        self.run, self.estimate = run, run.ratio.estimate
        probability = self.estimate.probability
        # NaN if there is no estimate.
        self.beta = -float(special.ndtri(min(probability, 1.0))) if probability else math.nan
        self.error = (self.estimate.cov or 0.0) * beta_per_log(self.beta) if math.isfinite(self.beta) else 0.0

    @property
    def least_beta(self) -> float:
        """What a run that has found no failure vouches for."""
        return -float(special.ndtri(self.estimate.interval[1])) if self.estimate.interval else -math.inf

    def slopes(self, names: Collection[str], warnings: list[str]) -> dict[str, tuple[float, float]]:
        """By param, the derivative of β and its standard error. The warnings say why one is missing."""
        assert self.estimate.probability
        scale = beta_per_log(self.beta) / self.estimate.probability
        return {
            name: (-entry.derivative * scale, (entry.std_error or 0.0) * scale)
            for name, entry in self.run.sensitivities(warnings, only=names).items()
        }


class Evaluator:
    def __init__(
        self,
        session: Session,
        model: Model,
        settings: Settings,
        guessing_by: Method | None = None,
        preparer: Preparer | None = None,
    ) -> None:
        """`guessing_by` takes the place of the method that the settings lead to, and of that alone."""
        self.session, self.model, self.settings, self.guessing_by = session, model, settings, guessing_by
        self._warm_starts: dict[Question, Mapping[Part, WarmStart]] = {}
        self._leftovers, self._preparer = Leftovers(), preparer or Preparer()

    def guessers(self, method: Method) -> list[Evaluator]:
        """Cheap ways to come near, before this `method` runs: a surrogate with no audit, and FORM."""
        ways = [(self.settings, unaudited())] if method is LEARNING else []
        ways_by_form = [] if method.approximate else [(self.settings.by(ROUGH, ROUGH_OPTIONS), None)]
        return [Evaluator(self.session, self.model, *way, self._preparer) for way in (*ways, *ways_by_form)]

    def prepare(
        self, values: Mapping[str, float], question: Question | None = None, cov: float | None = None
    ) -> Prepared:
        """With no question, it is that of the settings."""
        declared = declarations(self.model)
        settings = replace(self.settings, cov=cov or self.settings.cov, set={**self.settings.set, **values})
        if question:
            changes = {**settings.set, **dict(question.case)}
            settings = replace(settings, set=changes, event=question.event, during=question.during)
            settings = replace(settings, every=None, hindsight=False)
        prepared = self._preparer(declared, settings)
        if question and question.is_period and question.during:
            prepared = self._preparer(
                with_evidence(declared, prepared.calendar().known_by(question.during[0])), settings
            )
        if self.guessing_by:
            prepared = replace(prepared, choice=replace(prepared.choice, method=self.guessing_by))
        return prepared

    def evaluate(
        self,
        values: Mapping[str, float],
        question: Question | None = None,
        *,
        cov: float | None = None,
        explore: bool = False,
    ) -> Evaluation:
        """Unless it is to `explore`, it only checks the density of the last such run, or of the last case."""
        self._leftovers.free()
        own = question or Question()
        alike = replace(own, case=())
        warm_starts = self._warm_starts.get(own, self._warm_starts.get(alike))
        start = Start.now(self.session, warm_starts, explore or warm_starts is None)
        run = refined(self.session, self.model, self.prepare(values, question, cov), start)
        self._warm_starts[own] = self._warm_starts[alike] = run.ratio.warm_starts
        return Evaluation(run)
