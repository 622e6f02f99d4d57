"""From design to design: runs give a smooth β nearby, and SciPy's optimiser takes the best step on that.

Each coordinate has a limit on its step, which halves as it turns back and grows as it presses on.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from rareflow.errors import ModelError, RareflowError, RunError
from rareflow.estimators.method import Method
from rareflow.problem import Array
from rareflow.studies.design.evaluation import ROUGH_COV, Evaluator, Question
from rareflow.studies.design.space import Space
from rareflow.studies.design.tangents import LEAST_BETA, Tangents, tangents

# The best design between these bounds, given a smooth β for each question.
Step = Callable[[Sequence[Tangents], Array, Array], Array]

# A search leaves this share of a budget to the fresh runs that confirm it.
CONFIRMING = 0.25
# The limit on a step, in a coordinate: at first a factor of 1.5, after a guess 1.2, and at most 4.5.
_FIRST_LIMIT, _NEAR_LIMIT, _WIDEST_LIMIT = 0.4, 0.2, 1.5
_GROWTH, _SHRINKING = 1.6, 0.5
# A step is within its limit below this share of it.
_FREE = 0.99
# A search has settled once a step shifts the limit states by less than so many standard deviations: for
# FORM, for a guess or rough runs, and for precise ones. Tangents are off by about a tenth of its square.
_EXACT, _ROUGH, _PRECISE = 2e-3, 0.3, 0.15
# And once no coordinate moves by more than this many times that.
_MOVE_A_SHIFT = 0.3
# Past this shift, a learnt density says little of where failure will lie next.
_FAR = 1.5
_MOST_STEPS = 40
# The last runs aim at this share of the user's c.o.v., where calls are those of a formula.
_FINEST_SHARE = 0.5


@dataclass(frozen=True)
class Position:
    """A design, and the smooth β of each question near it."""

    x: Array
    tangents: Sequence[Tangents]
    has_settled: bool = False


def _is_lost(new: Tangents, old: Tangents) -> bool:
    """Whether a step has gone far further than foreseen, to where failure is common and shows no way back."""
    return new.beta < LEAST_BETA and new.beta < old.at(new.centre[None])[0] - _FAR


class Search:
    def __init__(self, evaluator: Evaluator, space: Space, questions: list[Question], step: Step) -> None:
        self._evaluator, self._space, self._questions, self._step = evaluator, space, questions, step
        prepared = evaluator.prepare(space.named(space.start), questions[0])
        self.method: Method = prepared.choice.method
        cov = evaluator.settings.cov
        self._last_cov = cov if prepared.declared.externs else _FINEST_SHARE * cov
        # Why the model could not run at some design.
        self.refusal: RareflowError | None = None
        # The designs that the run's own method has seen.
        self.visited: list[Position] = []

    def run(self, start: Array) -> Position | None:
        """None if the runs at the start show no way."""
        if self.method.approximate:
            return self._descend(self._evaluator, start, None, _EXACT, _FIRST_LIMIT)
        limit, rough_cov = _FIRST_LIMIT, max(self._evaluator.settings.cov, ROUGH_COV)
        hints: Sequence[Tangents] = ()
        for guesser in self._evaluator.guessers(self.method):
            if (guess := self._descend(guesser, start, None, _ROUGH, limit)) and guess.has_settled:
                start, limit, hints = guess.x, _NEAR_LIMIT, guess.tangents
                break
        self.refusal = None
        rough = self._descend(self._evaluator, start, rough_cov, _ROUGH, limit, hints)
        return self.polish(rough) if rough and rough.has_settled else rough

    def polish(self, position: Position) -> Position:
        tolerance = _EXACT if self.method.approximate else _PRECISE
        found = self._descend(
            self._evaluator, position.x, self._last_cov, tolerance, _NEAR_LIMIT, position.tangents, False
        )
        return found or Position(position.x, position.tangents)

    def _descend(
        self,
        evaluator: Evaluator,
        x: Array,
        cov: float | None,
        tolerance: float,
        limit: float,
        earlier: Sequence[Tangents] = (),
        explore: bool = True,
    ) -> Position | None:
        """`earlier` are those of a search that has led here."""
        space, limits, before = self._space, np.full(len(x), limit), np.zeros(len(x))
        known: Sequence[Tangents] = ()
        for _ in range(_MOST_STEPS):
            found = self._tangents(evaluator, x, cov, explore)
            if not (found or known):
                return None
            if evaluator.session.stopped:
                break
            if found and any(_is_lost(new, old) for new, old in zip(found, known)):
                found = None
            if found:
                last = known or earlier
                known = [*(new.after(old) for new, old in zip(found, last)), *found[len(last) :]]
                if evaluator is self._evaluator:
                    self.visited.append(Position(x, found))
            else:
                limits = np.minimum(limits, _SHRINKING * np.abs(before).max())
            centre = known[0].centre
            x = self._step(
                known, np.maximum(centre - limits, space.lower), np.minimum(centre + limits, space.upper)
            )
            step, shift = x - centre, max(each.shift(x) for each in known)
            turns, presses = step * before < 0, np.abs(step) > _FREE * limits
            if (
                found
                and shift <= tolerance
                and np.abs(step).max() <= _MOVE_A_SHIFT * tolerance
                and (turns | ~presses).all()
            ):
                return Position(x, known, has_settled=True)
            if found:
                grown = np.where(presses, np.minimum(_GROWTH * limits, _WIDEST_LIMIT), limits)
                limits = np.where(turns, _SHRINKING * np.minimum(limits, 2 * np.abs(before)), grown)
                steepest = np.abs([each.slopes for each in known]).max(axis=0)
                limits = np.maximum(limits, tolerance / 4 / np.maximum(steepest, 1 / _MOVE_A_SHIFT))
            before, explore = step, shift > _FAR
        return Position(x, known or found or ())

    def _tangents(
        self, evaluator: Evaluator, x: Array, cov: float | None, explore: bool
    ) -> list[Tangents] | None:
        """Away from the start, a model need not be valid."""
        found = []
        try:
            for question in self._questions:
                evaluation = evaluator.evaluate(self._space.named(x), question, cov=cov, explore=explore)
                if (own := tangents(evaluation, self._space, x)) is None:
                    return None
                found.append(own)
        except (ModelError, RunError) as error:
            self.refusal = error
            return None
        return found
