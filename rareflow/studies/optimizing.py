"""`optimize`: the cheapest design that meets the targets, confirmed by a fresh run."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Unpack

import numpy as np

from rareflow.errors import ModelError
from rareflow.model.builder import Model, declarations
from rareflow.model.declarations import Declarations, Target
from rareflow.model.statements.design import events_in
from rareflow.problem import Array
from rareflow.results import Optimum, Result
from rareflow.results.result import plain
from rareflow.studies.design.cheapest import Cheapest
from rareflow.studies.design.evaluation import Evaluator, Question
from rareflow.studies.design.search import CONFIRMING, Position, Search
from rareflow.studies.design.space import Space
from rareflow.studies.estimation import Start, refined
from rareflow.studies.run.preparation import design_formulas
from rareflow.studies.run.reporting import write_report
from rareflow.studies.run.session import Session
from rareflow.studies.run.settings import Keywords, Settings, param_values, settings_for
from rareflow.studies.targets import naming

# A fresh run that misses a target sends the search on, so often at most.
_MOST_CONFIRMATIONS = 5
# A design is out of reach of a target if it falls short by so many standard errors, and by this much of β.
_CLEAR, _LEAST_SHORTFALL = 3, 0.002
# How far the optimum may move, in its coordinates, while the error of its cost is found.
_NEARBY = 0.1
# A fresh run refutes an expected cost that lies this share below any that its intervals allow.
_REFUTED = 0.01


def optimize(model: Model, /, **keywords: Unpack[Keywords]) -> Optimum:
    """The values of the design variables that make the cost least, and meet all targets and requirements.

    The search is local. It starts at the params' values in the model, or in `set`.

    Args:
        model: It needs a `minimize`, params with a `range`, and a `target` or a cost with `probability()`.
        **keywords: Those of `estimate`. Budgets hold for the whole search.

    Returns:
        The values, their cost, and a fresh run there. The values are None if no design was found feasible.

    Raises:
        ModelError: If the model lacks one of those, or it or a setting is not valid.
        RunError: As for `estimate`.

    Examples:
        >>> m = rf.Model()
        >>> strength = m.param("strength", 16, range=[10, 30])
        >>> m.failure(m.random("load", rf.Normal(mean=10, std=2)) > strength)
        >>> m.target(beta=4)
        >>> m.minimize(5 * strength)
        >>> round(rf.optimize(m, method="form", seed=1).objective)
        90
    """
    declared = declarations(model)
    settings = settings_for(declared, keywords)
    _require_design(declared)
    with Session(settings) as session:
        optimum = _Optimisation(session, model, settings).optimum()
    write_report(settings, optimum, optimum.result)
    return optimum


def _require_design(declared: Declarations) -> None:
    if declared.objective is None:
        raise ModelError(
            "design", "the model does not say what to minimise", "add a line such as: minimize area"
        )
    if not any(param.range for param in declared.params):
        hint = "give each param that may change a range, as in: param area = 900, range=[400, 3000]"
        raise ModelError("design", "the model has no design variable", hint)
    if not (declared.targets or events_in(declared, declared.objective.node)):
        hint = "add a line such as: target beta=3.8. Or minimise an expected cost, with probability()"
        raise ModelError("design", "nothing holds the design safe", hint)


class _Optimisation:
    def __init__(self, session: Session, model: Model, settings: Settings) -> None:
        self._session, self._model, self._settings = session, model, settings
        declared = self._declared = declarations(model)
        assert declared.objective is not None
        self._start, self._evaluator = Start.now(session), Evaluator(session, model, settings)
        variables = [param for param in declared.params if param.range]
        space = self._space = Space(variables, param_values(declared, settings.set))
        events = events_in(declared, declared.objective.node)
        self._cheapest = Cheapest(space, design_formulas(declared, settings), events)
        for target in declared.targets:
            self._cheapest.hold(self._first_question(target), target.beta)
        self._search = Search(self._evaluator, space, self._cheapest.questions, self._cheapest.step)
        session.announce_search(self._search.method)

    def _first_question(self, target: Target) -> Question:
        """Of periods, the last is mostly the worst. A fresh run shows any other that is missed."""
        if not target.every:
            return Question(target.event)
        prepared = self._evaluator.prepare(self._space.named(self._space.start), Question(target.event))
        return Question(target.event, prepared.calendar().windows(target.every, None)[-1], is_period=True)

    def _starts(self) -> Iterator[Array]:
        """The user's; then the middle, the dearest corner, which tends to be the safest, and the cheapest."""
        space = self._space
        middle = (space.lower + space.upper) / 2
        costs = self._cheapest.costs(middle + np.vstack([0 * middle, np.diag(space.upper - middle) / 2]), ())
        ends = np.where(costs[1:] >= costs[0], [space.upper, space.lower], [space.lower, space.upper])
        for x in (space.start, middle, *ends):
            if (allowed := self._cheapest.allowed_near(x)) is not None:
                yield allowed

    def _is_feasible(self, position: Position) -> bool:
        error = max(each.error for each in position.tangents)
        return self._cheapest.shortfall(position.x, position.tangents) <= max(
            _CLEAR * error, _LEAST_SHORTFALL
        )

    def _found(self) -> Position | None:
        """A search that ends short of the targets is tried once more, from the next start."""
        found: list[Position] = []
        for start in self._starts():
            if position := self._search.run(start):
                found.append(position)
            if self._session.stopped or len(found) == 2 or (position and self._is_feasible(position)):
                break
        if not found and self._search.refusal and not self._session.stopped:
            raise self._search.refusal
        best = min(found, key=lambda each: self._cheapest.shortfall(each.x, each.tangents), default=None)
        return best and self._feasible(best)

    def _feasible(self, position: Position) -> Position:
        """Itself; or else the cheapest feasible design on the way, if there was one."""
        if self._is_feasible(position):
            return position
        questions = len(self._cheapest.questions)
        seen = [each for each in self._search.visited if len(each.tangents) == questions]
        return min(filter(self._is_feasible, seen), key=self._cost, default=position)

    def _cost(self, position: Position, known: Mapping[str | None, float] | None = None) -> float:
        return float(self._cheapest.costs(position.x[None], position.tangents, known)[0])

    def _refutes_cost(self, result: Result, position: Position) -> bool:
        if self._settings.event or self._settings.during:
            return False
        intervals = result.failure_mode_intervals or {}
        lowest: dict[str | None, float] = {}
        for event, chance in [(None, result.probability), *result.failure_modes.items()]:
            if chance:
                lowest[event] = ((intervals.get(event) if event else result.interval) or [chance])[0]
        # The search's own P has an error too.
        cost = self._cost(
            replace(position, tangents=[own.raised(-_CLEAR * own.error) for own in position.tangents])
        )
        return self._cost(position, lowest) > cost + _REFUTED * abs(cost)

    def _fresh_run(self, x: Array) -> Result:
        if not self._session.is_spent:
            self._session.stopped = None
        prepared = self._evaluator.prepare(self._space.named(x))
        run = refined(self._session, self._model, prepared)
        run.start = self._start
        return run.result()

    def _missed(self, result: Result) -> list[Target]:
        """The period in which one is missed joins the questions."""
        missed = []
        for target, record in zip(self._declared.targets, result.targets or ()):
            if record["verdict"] == "missed":
                missed.append(target)
                if target.every:
                    window = record["found"]["start"], record["found"]["end"]
                    self._cheapest.hold(Question(target.event, window, is_period=True), target.beta)
        return missed

    def optimum(self) -> Optimum:
        session, space = self._session, self._space
        with session.rationed(1 - CONFIRMING):
            position = self._found()
        stopped, doubts = session.stopped, list[str]()
        for remaining in reversed(range(_MOST_CONFIRMATIONS)):
            result = self._fresh_run(position.x if position else space.start)
            if not (position and position.has_settled and self._is_feasible(position)):
                break
            doubts = [f"misses the target {naming(each)}" for each in self._missed(result)]
            doubts += ["shows a higher expected cost"] * self._refutes_cost(result, position)
            if not doubts or not remaining or session.stopped:
                break
            with session.rationed(1 - CONFIRMING):
                position = self._search.polish(position)
            stopped, doubts = session.stopped, []
            if len(position.tangents) < len(self._cheapest.questions):
                return self._without_values(
                    result, "The search could not follow the period that was missed.", stopped
                )
            position = self._feasible(position)
        if position is None:
            return self._without_values(result, self._no_way(stopped), stopped)
        if not self._is_feasible(position):
            return self._without_values(result, self._out_of_reach(position, stopped), stopped)
        return self._with_values(position, result, doubts, stopped)

    def _no_way(self, stopped: str | None) -> str:
        if stopped:
            return f"The search {stopped} before it had found a feasible design."
        if next(self._starts(), None) is None:
            return (
                "No design is feasible: none within the ranges was found that meets the require statements."
            )
        return "No design is feasible: all samples fail at the start, and across the ranges."

    def _out_of_reach(self, position: Position, stopped: str | None) -> str:
        if stopped:
            return self._no_way(stopped)
        at = ", ".join(f"{name} = {value:.4g}" for name, value in self._space.named(position.x).items())
        lack = self._cheapest.shortfall(position.x, position.tangents)
        return (
            f"No design is feasible: the nearest that was found, at {at}, falls short of a target by about "
            f"{lack:.2g} in β. Widen the ranges, or ease a requirement."
        )

    def _without_values(self, result: Result, reason: str, stopped: str | None) -> Optimum:
        result = replace(
            result, status="budget" if stopped else "doubtful", warnings=[reason, *result.warnings]
        )
        return Optimum(None, None, result, plain(self._settings.reproducing()))

    def _with_values(
        self, position: Position, result: Result, findings: list[str], stopped: str | None
    ) -> Optimum:
        x, doubts = position.x, [f"A fresh run at this design {finding}." for finding in findings]
        if not position.has_settled:
            ending = stopped or "ended"
            doubts.append(f"The search {ending} before it had settled, so a cheaper design may exist.")
        if doubts:
            result = replace(result, status="budget" if stopped else "doubtful")
        cost = self._cost(position)
        error = (
            None
            if self._search.method.approximate
            else self._cheapest.cost_error(x, position.tangents, _NEARBY)
        )
        checks = [f"The least cost has a standard error of {error:.2g}."] if error else []
        warnings = [*doubts, *self._space.bound_warnings(x, "The optimum"), *result.warnings]
        result = replace(result, warnings=warnings, checks=[*checks, *result.checks])
        return Optimum(self._space.named(x), cost, result, plain(self._settings.reproducing()), error)
