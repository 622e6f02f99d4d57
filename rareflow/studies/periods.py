"""`every`: the probability of a first failure in each window, given only what is known as it opens."""

from __future__ import annotations

import math
from contextlib import nullcontext
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Any

from rareflow.errors import ModelError
from rareflow.model.declarations import Declarations
from rareflow.problem import Estimate, Part, WarmStart
from rareflow.results.result import Status, beta_of, plain
from rareflow.studies.findings.grids.grid_effects import GridEffects
from rareflow.studies.run.calendar import Window, with_evidence
from rareflow.studies.run.conditional import ConditionalProbability, RatioEstimate, Series, Survival
from rareflow.studies.run.preparation import Prepared, prepare
from rareflow.studies.run.session import Session
from rareflow.studies.run.status import interval_of, shortfall_of, status_of

# A window is searched afresh once this share of the life has passed since the last search. A carried density
# gets only a light check, and in time a mode that was negligible can come to lead.
_SEARCH_EVERY = 0.25
_NO_SURVIVOR = "No sample survives until the window opens, so a failure in it has no probability."


@dataclass(frozen=True)
class _Period:
    window: Window
    # Without its samples, as there may be a thousand periods.
    found: Estimate
    status: Status
    warnings: tuple[str, ...]

    def row(self) -> dict[str, Any]:
        probability = self.found.probability
        return {
            "start": self.window[0],
            "end": self.window[1],
            "probability": probability,
            "cov": self.found.cov,
            "interval": interval_of(self.found),
            "beta": beta_of(probability),
            "status": self.status,
        }


class Periods:
    """The runs of all windows, made as this is built. Each starts from what the one before it has learnt."""

    def __init__(self, session: Session, whole: Prepared) -> None:
        """`whole` is the run that they are parts of, on its final grids."""
        self.session, self.whole = session, whole
        # A run of `solve` has a target of its own.
        self.settings = replace(whole.settings, cov=session.settings.cov)
        self.windows, self.calendar = whole.windows(), whole.calendar()
        # One grid holds the ends of all windows, so that every first failure lies in exactly one.
        self._marks = tuple(sorted({end for window in self.windows for end in window}))
        first = prepare(whole.declared, replace(self.settings, during=self.windows[0])).compiled.outline
        self._steps = {
            name: max(steps, first.free_steps[name])
            for name, steps in whole.compiled.outline.free_steps.items()
        }
        self._warm_starts: dict[Part, WarmStart] = {}
        self._survival: Survival | None = None
        self._searched_at = self.windows[0][0]
        # Of the window whose grid is the worst: the size of its bias, and what there is to say of it.
        self._worst_grid: tuple[float, list[str]] = (-1.0, [])
        self._biases: dict[Window, float | None] = {}
        self._periods: list[_Period] = []
        calls = session.meter.calls
        for known, group in groupby(self.windows, self._known_as_it_opens):
            windows, declared = list(group), with_evidence(whole.declared, known)
            # New evidence may move the failures anywhere, so nothing is carried past it.
            self._warm_starts, self._survival = {}, None
            for position, window in enumerate(windows):
                self._periods.append(self._period(declared, window, len(windows) - position))
        self.calls = session.meter.calls - calls

    def sharpen(self, window: Window, cov: float) -> bool:
        """Estimate one again, to a finer target. False if that did not get to its end."""
        settings, self._warm_starts, self._survival = self.settings, {}, None
        self.settings, place = replace(settings, cov=cov), self.windows.index(window)
        declared = with_evidence(self.whole.declared, self._known_as_it_opens(window))
        before, self._periods = self._periods, self._periods[:place]
        period = self._period(declared, window, 1)
        self.settings, self._periods = settings, before
        if period.found.finished:
            self._periods[place] = period
        return period.found.finished

    def _known_as_it_opens(self, window: Window) -> tuple[bool, ...]:
        return self.calendar.known_by(math.inf if self.settings.hindsight else window[0])

    def _period(self, declared: Declarations, window: Window, sharing: int) -> _Period:
        """`sharing` counts this window, and the later ones that know the same evidence."""
        session, method = self.session, self.whole.choice.method
        found, warnings = Estimate(method.name), []
        if self._periods and _NO_SURVIVOR in self._periods[-1].found.doubts:
            found = self._periods[-1].found
        elif not session.is_spent:
            # Under a budget, a crude search for a first failure goes on for as long as it may.
            share = 1 / (len(self.windows) - len(self._periods))
            try:
                with session.rationed(share) if method.crude else nullcontext():
                    ratio = self._refined(declared, window, sharing)
            except ModelError as error:
                if error.code != "impossible-evidence":
                    raise
                found = replace(found, doubts=(_NO_SURVIVOR,), finished=True)
            else:
                found = replace(ratio.estimate, failures=None, telescope=None, warm_start=None)
                if ratio.failed_calls and self.settings.on_error != "stop":
                    warnings.append(
                        f"Some calls gave no number, and count as on_error={self.settings.on_error} says."
                    )
        status = status_of(found, self.settings.cov)
        if status in ("budget", "bound"):
            warnings.insert(0, shortfall_of(found, session.stopped, self.settings.cov))
        return _Period(window, found, status, (*found.doubts, *found.warnings, *warnings))

    def _refined(self, declared: Declarations, window: Window, sharing: int) -> RatioEstimate:
        """One window, again on finer grids if the model leaves them open and their bias is too large."""
        session = self.session
        prepared = self._prepare(declared, window, self._steps)
        start, end = self.calendar.life
        if not self._warm_starts or window[0] - self._searched_at >= _SEARCH_EVERY * (end - start):
            self._warm_starts, self._searched_at = {}, window[0]
        while True:
            cost = session.meter.cost
            probability = ConditionalProbability(
                session, prepared, self._warm_starts, explore=False, series=Series(sharing, self._survival)
            )
            ratio = probability.run(self.settings.cov)
            self._warm_starts = ratio.warm_starts if ratio.estimate.probability else {}
            self._survival = probability.survival_after(ratio)
            # Only between the instants of a process can a window hide more than the whole life does.
            if not prepared.compiled.outline.has_continuous_process:
                return ratio
            problem = ratio.factors[0].problem.second_look()
            grids = GridEffects(session, ratio, problem, session.meter.cost - cost)
            if session.stopped or not (finer := self._finer(declared, window, grids)):
                self._biases[window] = grids.bias
                if (bias := abs(grids.bias or 0.0)) > self._worst_grid[0] and (warnings := grids.warnings()):
                    self._worst_grid = bias, [f"{_naming([window])}: {warning}" for warning in warnings]
                return ratio
            prepared, self._steps, self._survival = finer, finer.compiled.outline.free_steps, None

    def _finer(self, declared: Declarations, window: Window, grids: GridEffects) -> Prepared | None:
        try:
            return self._prepare(declared, window, steps) if (steps := grids.finer_steps()) else None
        except ModelError:
            # Too large to expand on so fine a grid. The warning about the bias stands.
            return None

    def _prepare(self, declared: Declarations, window: Window, steps: dict[str, int]) -> Prepared:
        return prepare(declared, replace(self.settings, during=window), steps, self._marks)

    def bias(self, window: Window) -> float | None:
        """That of its grid, where it was measured."""
        return self._biases.get(window)

    def rows(self) -> list[dict[str, Any]]:
        return plain([period.row() for period in self._periods])

    def worst_status(self, whole: Status) -> Status:
        """The status of the run. A window that was searched to the end and has no failure is no shortfall."""
        if whole == "doubtful" or any(period.status == "doubtful" for period in self._periods):
            return "doubtful"
        short = any(period.status == "budget" or not period.found.finished for period in self._periods)
        return "budget" if short and whole == "converged" else whole

    def warnings(self) -> list[str]:
        """Each once, with the windows that it concerns."""
        places: dict[str, list[Window]] = {}
        for period in self._periods:
            for warning in period.warnings:
                places.setdefault(warning, []).append(period.window)
        found = [f"{_naming(windows)}: {warning}" for warning, windows in places.items()]
        if not self.settings.hindsight:
            found += self.calendar.undated_warnings(self.whole.declared)
        last = self.windows[-1]
        if not self.settings.hindsight and (date := self.calendar.latest_after(last[0])) is not None:
            found.append(
                f"Some evidence reads times up to {date:g}, after the last window opens, "
                "so no period uses it. An observation counts only from the latest time that it reads."
            )
        return [*found, *self._worst_grid[1]]


def _naming(windows: list[Window]) -> str:
    """Neighbours are joined into one stretch."""
    stretches = [windows[0]]
    for opens, closes in windows[1:]:
        if opens == stretches[-1][1]:
            stretches[-1] = (stretches[-1][0], closes)
        else:
            stretches.append((opens, closes))
    times = ", ".join(f"from {opens:g} to {closes:g}" for opens, closes in stretches)
    return f"In the period{'s' * (len(windows) > 1)} {times}"


def hindsight_of(prepared: Prepared, has_curve: bool) -> dict[str, Any] | None:
    """The figures of a result that rest on evidence from after their time, and the date of the last such."""
    outline, settings = prepared.compiled.outline, prepared.settings
    if not (outline.in_time and outline.has_evidence):
        return None
    calendar = prepared.calendar()
    until = calendar.latest_after((settings.during or calendar.life)[0])
    affected = {
        "probability": settings.during is not None,
        "curve": has_curve,
        "periods": settings.every is not None and settings.hindsight,
    }
    figures = [name for name, uses in affected.items() if uses]
    return {"until": until, "figures": figures} if figures and until is not None else None
