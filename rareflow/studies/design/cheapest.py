"""One step of `optimize`: the cheapest design that meets the targets, if β were as its tangents say."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol

import numpy as np
from scipy import special

from rareflow.errors import ModelError
from rareflow.model.declarations import Param
from rareflow.problem import Array
from rareflow.studies.design.evaluation import Question
from rareflow.studies.design.space import Space
from rareflow.studies.design.tangents import Tangents

# From rows of designs to values of shape (values, designs).
Function = Callable[[Array], Array]

_DIFFERENCE = 1e-6
_OPTIONS: Any = {"maxiter": 200, "ftol": 1e-11}
# A requirement holds within this, in coordinates.
_SLACK = 1e-6
# A design aims above a target by the standard error of β, and by this at least, so that it is seldom missed.
_LEAST_MARGIN = 1e-3


class Formulas(Protocol):
    def cost(self, values: Mapping[Param | str | None, Array]) -> Array: ...

    def excesses(self, values: Mapping[Param | str | None, Array], equalities: bool) -> Array: ...


class _Smooth:
    """Values and their slopes, from one batch of designs."""

    def __init__(self, function: Function, lower: Array, upper: Array) -> None:
        self._function, self._bounds, self._at = function, (lower, upper), np.empty(0)

    def _update(self, x: Array) -> None:
        if not np.array_equal(x, self._at):
            steps = _DIFFERENCE * np.eye(len(x))
            rows = np.vstack([x, x + steps, x - steps]).clip(*self._bounds)
            values, count = self._function(rows), len(x)
            widths = np.maximum(np.diag(rows[1 : count + 1] - rows[count + 1 :]), _DIFFERENCE)
            self._at, self._values = x.copy(), values[:, 0]
            self._slopes = np.nan_to_num((values[:, 1 : count + 1] - values[:, count + 1 :]) / widths)

    def __call__(self, x: Array) -> Array:
        self._update(x)
        return self._values

    def slopes(self, x: Array) -> Array:
        self._update(x)
        return self._slopes

    def scaled(self, x: Array) -> _Smooth:
        """To slopes of 1 there, which the optimiser's tolerances assume."""
        sizes = np.linalg.norm(self.slopes(x), axis=1, keepdims=True)
        return _Smooth(lambda rows: self._function(rows) / np.where(sizes > 0, sizes, 1.0), *self._bounds)


def _least(
    objective: _Smooth, constraints: Sequence[tuple[str, _Smooth]], x: Array, lower: Array, upper: Array
) -> Array:
    from scipy import optimize

    def value(x: Array) -> float:
        return float(objective(x)[0])

    def slopes(x: Array) -> Array:
        return objective.slopes(x)[0].copy()

    bounds: Any = optimize.Bounds(lower, upper)
    stated: list[Any] = [
        {"type": kind, "fun": own, "jac": own.slopes} for kind, own in constraints if len(own(x))
    ]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Values in x were outside bounds")
        found = optimize.minimize(
            value,
            x,
            jac=slopes,
            method="SLSQP",
            bounds=bounds,
            constraints=stated,
            options=_OPTIONS,
        )
    return found.x.clip(lower, upper) if np.isfinite(found.x).all() else x


class Cheapest:
    def __init__(self, space: Space, formulas: Formulas, events: Sequence[str | None]) -> None:
        """`events` are those whose probability the cost reads."""
        self._space, self._formulas, self._events = space, formulas, events
        self.questions = [Question(event) for event in dict.fromkeys(events)]
        # By the place of its question, the least β.
        self._targets: dict[int, float] = {}

    def hold(self, question: Question, beta: float) -> None:
        if question not in self.questions:
            self.questions.append(question)
        place = self.questions.index(question)
        self._targets[place] = max(beta, self._targets.get(place, -math.inf))

    def _smooth(self, function: Function) -> _Smooth:
        return _Smooth(function, self._space.lower, self._space.upper)

    def _named(self, rows: Array) -> dict[Param | str | None, Array]:
        return dict(zip(self._space.params, self._space.values(rows).T))

    def costs(
        self, rows: Array, tangents: Sequence[Tangents], known: Mapping[str | None, float] | None = None
    ) -> Array:
        """With no tangents, failure counts as impossible. `known` probabilities take their place."""
        chances: dict[Param | str | None, Array] = {
            each.event: special.ndtr(-own.at(rows))
            for each, own in zip(self.questions, tangents)
            if not each.during
        }
        chances |= {event: np.full(len(rows), chance) for event, chance in (known or {}).items()}
        costs = self._formulas.cost(
            {**dict.fromkeys(self._events, np.zeros(len(rows))), **self._named(rows), **chances}
        )
        for row in rows[~np.isfinite(costs)][:1]:
            at = ", ".join(f"{name} = {value:g}" for name, value in self._space.named(row).items())
            raise ModelError(
                "design", f"what is minimised is not a finite number at {at}", "narrow the ranges"
            )
        return costs

    def _requirements(self, x: Array) -> list[tuple[str, _Smooth]]:
        return [
            ("ineq", self._smooth(lambda rows: -self._formulas.excesses(self._named(rows), False)).scaled(x)),
            ("eq", self._smooth(lambda rows: self._formulas.excesses(self._named(rows), True)).scaled(x)),
        ]

    def is_allowed(self, x: Array) -> bool:
        (_, rooms), (_, gaps) = self._requirements(x)
        return bool((rooms(x) >= -_SLACK).all() and (np.abs(gaps(x)) <= _SLACK).all())

    def allowed_near(self, x: Array) -> Array | None:
        """The nearest design that meets the requirements, if one is found."""
        if not self.is_allowed(x):
            start = x
            distance = self._smooth(lambda rows: ((rows - start) ** 2).sum(axis=1)[None])
            x = _least(distance, self._requirements(x), x, self._space.lower, self._space.upper)
        return x if self.is_allowed(x) else None

    def reserves(self, rows: Array, tangents: Sequence[Tangents]) -> Array:
        """How far each β lies above what a design aims at."""
        found = [
            tangents[k].pieces(rows) - beta - max(tangents[k].error, _LEAST_MARGIN)
            for k, beta in self._targets.items()
        ]
        return np.concatenate([np.empty((0, len(rows))), *found])

    def shortfall(self, x: Array, tangents: Sequence[Tangents]) -> float:
        return max(0.0, -float(self.reserves(x[None], tangents).min(initial=0.0)))

    def step(self, tangents: Sequence[Tangents], lower: Array, upper: Array) -> Array:
        """If no design between the bounds meets the targets, the cheapest of those that come nearest."""
        x = tangents[0].centre
        requirements = self._requirements(x)
        if self.shortfall(x, tangents):
            lack = self._smooth(
                lambda rows: (np.minimum(self.reserves(rows, tangents), 0) ** 2).sum(axis=0)[None]
            )
            x = self._better(x, _least(lack, requirements, x, lower, upper))
        reached = np.minimum(self.reserves(x[None], tangents), 0) - _SLACK
        reserves = self._smooth(lambda rows: self.reserves(rows, tangents) - reached)
        cost = self._smooth(lambda rows: self.costs(rows, tangents)[None]).scaled(x)
        cheapest = _least(cost, [*requirements, ("ineq", reserves)], x, lower, upper)
        return self._better(x, cheapest) if (reserves(cheapest) > -_LEAST_MARGIN / 2).all() else x

    def _better(self, old: Array, new: Array) -> Array:
        return new if self.is_allowed(new) else old

    def cost_error(self, x: Array, tangents: Sequence[Tangents], reach: float) -> float:
        """What the standard error of each β does to the least cost. The runs are independent."""
        lower, upper = np.maximum(x - reach, self._space.lower), np.minimum(x + reach, self._space.upper)

        def least(own: Sequence[Tangents]) -> float:
            return float(self.costs(self.step(own, lower, upper)[None], own)[0])

        base, changes = least(tangents), []
        for place, own in enumerate(tangents):
            changes.append(least([*tangents[:place], own.raised(own.error), *tangents[place + 1 :]]) - base)
        return math.hypot(*changes)
