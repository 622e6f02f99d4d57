"""`solve`: the value of a param that meets a target. It makes the runs that `roots` asks for."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace
from typing import Unpack

from scipy import special

from rareflow.errors import ModelError, RareflowError, RunError
from rareflow.estimators import METHODS
from rareflow.estimators.method import Method
from rareflow.model.builder import Model, declarations
from rareflow.model.declarations import Param, Target
from rareflow.results import Solution
from rareflow.results.result import Status, beta_per_log, plain
from rareflow.studies.design.aims import aim_of
from rareflow.studies.design.evaluation import ROUGH_COV, Evaluation, Evaluator, Question
from rareflow.studies.estimation import Run, Start
from rareflow.studies.roots import verdicts
from rareflow.studies.roots.approach import CLOSE, Approach
from rareflow.studies.roots.enclosure import Enclosure
from rareflow.studies.roots.points import Point, Points, Request
from rareflow.studies.run.preparation import Prepared, prepare
from rareflow.studies.run.reporting import write_report
from rareflow.studies.run.session import Session
from rareflow.studies.run.settings import Keywords, param_named, settings_for

# Newton's steps need a handful of runs. The rest allows for blind looks, bisection, and values that the
# model refuses.
_MOST_TRIES = 60
# A surrogate that has not led there in so many does not know the way.
_MOST_GUESSES = 6
# An ordinary interval takes one or two runs to close; one under a cap, about four for each end.
_MOST_PROBES = 10
# The standard error of the value that a precise run aims at, relative to the value; and the finest c.o.v.
# that it may ask for to get there, as a share of the user's.
_PRECISION, _FINEST_SHARE = 0.003, 0.5
# Further than this from the target β, a learnt density says little of where failure will lie next.
_FAR = 1.5
# FORM has no standard error, and stops at this distance from the target β. A first guess needs less.
_BETA_TOLERANCE, _GUESS_TOLERANCE = 2e-4, 0.05
# On a rounded solver, FORM's β moves in small jumps. One that misses the target by less has met it.
_ROUNDED_TOLERANCE = 0.01


def solve(
    model: Model,
    /,
    parameter: str,
    *,
    beta: float | None = None,
    probability: float | None = None,
    **keywords: Unpack[Keywords],
) -> Solution:
    """The value of a param at which the reliability index is `beta`, or P is `probability`.

    Args:
        model: The model.
        parameter: The name of the param. The search starts at its value in the model, or in `set`.
        beta: The target reliability index, between -8 and 14.
        probability: The target failure probability, in place of `beta`. With neither, the model's
            one `target` holds.
        **keywords: Those of `estimate`. Budgets hold for the whole search.

    Returns:
        The value with its interval, and the run nearest to it. The value is None if the target is out of
        reach, or if a budget ends the search before a run meets it. An end of the interval is None if no run
        on that side lies clearly beyond the target.

    Raises:
        ModelError: If there is no such param or not exactly one target, or the model or a setting is not
            valid.
        RunError: As for `estimate`.

    Examples:
        >>> m = rf.Model()
        >>> load = m.random("load", rf.Normal(mean=10, std=2))
        >>> m.failure(load > m.param("strength", 16))
        >>> round(rf.solve(m, "strength", beta=4, method="form", seed=1).value, 1)
        18.0
    """
    declared = declarations(model)
    settings = settings_for(declared, keywords)
    param = param_named(declared, parameter)
    asked = plain(settings.reproducing() | ({"probability": probability} if beta is None else {"beta": beta}))
    target, settings = aim_of(declared, settings, beta, probability)
    prepared = prepare(declared, settings)
    with Session(settings) as session:
        session.announce_search(prepared.choice.method)
        solution = _solution(session, model, prepared, param, target)
    solution = replace(solution, _settings=asked)
    write_report(settings, solution, solution.result)
    return solution


def _solution(session: Session, model: Model, prepared: Prepared, param: Param, target: Target) -> Solution:
    """For a target on each period it solves for the last, and then for any other that misses it there."""
    settings, start, question = prepared.settings, Start.now(session), None
    windows = prepared.calendar().windows(target.every, None)[-1:] if target.every else []
    while True:
        if windows:
            question = Question(settings.event, windows[-1], is_period=True)
        search = _Search(Evaluator(session, model, settings), param, target.beta, start, question)
        solution = search.solution(search.run(search.first_guess(prepared.choice.method)))
        if not windows or solution.value is None or session.stopped:
            return solution
        record = (solution.result.targets or [])[declarations(model).targets.index(target)]
        window = record["found"]["start"], record["found"]["end"]
        if record["verdict"] != "missed":
            return solution
        if window in windows:
            doubt = f"At this value, the period from {window[0]:g} to {window[1]:g} misses the target."
            result = replace(solution.result, status="doubtful", warnings=[doubt, *solution.result.warnings])
            return replace(solution, result=result)
        windows.append(window)
        settings = replace(settings, set={**settings.set, param.name: solution.value})


class _Search:
    def __init__(
        self,
        evaluator: Evaluator,
        param: Param,
        target: float,
        start: Start,
        question: Question | None,
        tolerance: float = _BETA_TOLERANCE,
    ) -> None:
        """The result counts the calls from `start`."""
        self.evaluator, self.param, self.start, self._question = evaluator, param, start, question
        self.session, settings = evaluator.session, evaluator.settings
        self.settings = settings
        self.approximate = (evaluator.guessing_by or METHODS[settings.method]).approximate
        self.rough_cov = max(settings.cov, ROUGH_COV)
        self.points = Points(
            target,
            origin=settings.set.get(param.name, param.value),
            tolerance=tolerance if self.approximate else 0.0,
            rough_error=self.rough_cov * beta_per_log(target),
        )
        # Runs are large, so only the one for the result is kept.
        self._nearest: Run | None = None
        # What ended a run on the way to the target.
        self._obstacle: RunError | None = None

    def first_guess(self, method: Method) -> float:
        """From FORM, where it gets near: that costs little however far off the model's own value is.

        If the `method` learns a surrogate, that is asked first, as the runs to come use its calls again.
        It aims just short of the target, so that the first run also serves as one end of the bracket.
        """
        if self.approximate:
            return self.points.origin
        aim = self.points.target - self.points.rough_reach
        for guesser in self.evaluator.guessers(method):
            guess = _Search(guesser, self.param, aim, self.start, self._question, _GUESS_TOLERANCE)
            with suppress(RareflowError):
                guess.run(self.points.origin)
                if (nearest := guess.points.nearest()) and abs(nearest.excess) < CLOSE:
                    return nearest.value
        return self.points.origin

    def run(self, value: float) -> Enclosure | None:
        """What the runs say of the root, or None if none of them met the target."""
        approach = Approach(self.points)
        request: Request | None = Request(value, explore=True)
        for _ in range(_MOST_GUESSES if self.evaluator.guessing_by else _MOST_TRIES):
            if request is None or not self._visit(request) or self.points.centre():
                break
            request = approach.next()
        if not self.points.centre():
            if self._obstacle and not self.session.stopped:
                raise self._obstacle
            if not self.approximate or not self.points.bracket():
                return None
            self.points.tolerance = max(self.points.tolerance, _ROUNDED_TOLERANCE)
            return Enclosure(self.points) if self.points.centre() else None
        for _ in range(0 if self.approximate else _MOST_PROBES):
            request = Enclosure(self.points).next()
            if request is None or not self._visit(request):
                break
        return Enclosure(self.points)

    def _visit(self, request: Request) -> bool:
        """Add a point, unless the budget has ended. Away from the start, a model need not be valid."""
        if self._nearest and self.session.stopped:
            return False
        try:
            self._add_run(request)
        except (ModelError, RunError) as error:
            if not list(self.points):
                raise
            self.points.add(Point(request.value, refusal=error.message))
            if isinstance(error, RunError) and not request.explore:
                self._obstacle = error
        return not self.session.stopped

    def _add_run(self, request: Request) -> None:
        measured = [point for point in self.points if not point.refusal]
        explore = request.explore or not abs(measured[-1].excess) < _FAR
        values = {self.param.name: request.value}
        found = self.evaluator.evaluate(values, self._question, cov=self._cov(request), explore=explore)
        run = found.run
        # The result counts the calls of the whole search. This also lets go of the run before.
        run.start = self.start
        self._nearest = self._nearest or run
        if self.session.stopped:
            return
        point = replace(self._point(found, request), doubts=run.ratio.estimate.doubts)
        self.points.add(point)
        if point is (self.points.centre() or self.points.nearest()):
            self._nearest = run

    def _cov(self, request: Request) -> float:
        """A precise run aims lower where P depends so weakly on the param that the value would be vague."""
        cov = self.settings.cov
        if self.approximate:
            return cov
        if not request.precise:
            return self.rough_cov
        elasticity = abs(request.slope * request.value) * max(abs(self.points.target), 1.0)
        return min(cov, max(_FINEST_SHARE * cov, _PRECISION * elasticity))

    def _point(self, found: Evaluation, request: Request) -> Point:
        target, name = self.points.target, self.param.name
        if math.isnan(found.beta):
            # Only a bound below the target says on which side of it the value lies.
            return Point(request.value, math.inf if found.least_beta > target else math.nan)
        if found.beta == -math.inf:
            return Point(request.value, -math.inf)
        precise = self.approximate or found.run.settings.cov <= self.settings.cov
        point = Point(request.value, found.beta - target, found.error, precise)
        if request.with_slope and (slope := found.slopes([name], []).get(name)):
            return replace(point, slope=slope[0], slope_error=slope[1])
        return point

    def solution(self, found: Enclosure | None) -> Solution:
        assert self._nearest is not None
        name, stopped = self.param.name, self.session.stopped
        value, interval, doubts = None, None, []
        if found is None and not any(q.matters for q in self._nearest.problem.quantities() if q.name == name):
            doubts = [verdicts.no_effect(name, self.points)]
        elif found is None:
            doubts = [verdicts.no_value(name, self.points, stopped)]
        elif self.approximate:
            value = found.centre.value
        else:
            value, interval = found.value(), found.interval()
            doubts = verdicts.open_ends(name, found, stopped) + verdicts.doubtful_ends(name, found)
        result = self._nearest.result()
        if doubts:
            status: Status = "budget" if stopped else "doubtful"
            result = replace(result, status=status, warnings=[*doubts, *result.warnings])
        return Solution(name, value, interval, result, float(special.ndtr(-self.points.target)))
