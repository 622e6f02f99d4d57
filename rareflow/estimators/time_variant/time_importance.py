"""`auto` on a time-variant event: paths shifted to the instants' design points, and scanned."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.random import Generator

from rareflow.estimators.common.numerics import NUMBERS_AT_ONCE
from rareflow.estimators.common.outlook import with_outlooks
from rareflow.estimators.common.tally import Tally, affordable
from rareflow.estimators.importance.sampling import NAME, AuditedSampler, Failing, Source, Target
from rareflow.estimators.splitting import splitting
from rareflow.estimators.time_variant.families import Families
from rareflow.estimators.time_variant.paths import PathDensity, Paths
from rareflow.estimators.time_variant.scanning import PulseScanner, Scanner
from rareflow.estimators.time_variant.search import FamilySearch
from rareflow.estimators.time_variant.survival import SurvivalScreen
from rareflow.problem import (
    Array,
    Estimate,
    Goal,
    GridRow,
    InstantSpace,
    PathHistory,
    Problem,
    Timeline,
)

# So many plain paths, at so many instants, set the scales of the comparisons.
_SCALING_PATHS, _SCALING_INSTANTS = 64, 5
# So many paths, evaluated in full, teach the scan; but no more than so many batches.
_SCAN_PILOT, _PILOT_BATCHES = 48, 4
# However long its paths, a batch has so many.
_FEWEST_IN_A_BATCH = 8
# The budget must leave room for so many times the calls that a path has taken so far.
_CALLS_RESERVE = 1.2
# The run is left to the general sampler after as many paths as splitting would take at an instant's
# probability, taken as at most this; but not before so many.
_LIKELIEST_INSTANT, _FEWEST_BEFORE_GIVING_UP = 0.1, 2000
# After survival, paths go on if they are set to finish within so many times that number. A mode's first
# failures may be a thin layer on its earlier ones, which these paths hit now and then, and which the general
# sampler can miss altogether. A window within one pulse.
_PATIENCE_AFTER_SURVIVAL = 50
_NOTHING_FOUND = "No search found a failure at any instant."
_CHECKED = "Failing points from an independent search at random {} showed no missed region that matters."


def run(problem: Problem, goal: Goal, rng: Generator) -> Iterator[Estimate]:
    """Ends with an unfinished estimate if the checks fail, or the weights are too uneven."""
    timeline = problem.timeline
    assert timeline is not None and timeline.local is not None
    set_scales(problem, rng)
    families = Families(problem, timeline.local, len(timeline.times))
    yield from over_instants(
        families, problem.modes, lambda: PathSource(families, goal.earlier, rng), goal, rng
    )


def over_instants(
    families: Families, modes: int, make_source: Callable[[], FamilySource], goal: Goal, rng: Generator
) -> Iterator[Estimate]:
    """Fill these empty families, check them, and only then make the source that draws from them."""
    search = FamilySearch(families, modes, goal, rng)
    if (bound := search.bound()) is not None:
        yield Estimate(NAME, interval=(0.0, bound), finished=True, checks=(_NOTHING_FOUND,))
        return
    if search.complete():
        yield from sample(make_source(), families, search, goal, rng)


def sample(
    source: FamilySource, families: Families, search: FamilySearch, goal: Goal, rng: Generator
) -> Iterator[Estimate]:
    """Paths to the target, once the search is complete."""
    target = Target(cov=goal.cov, checked_cov=goal.cov, failed_checks=search.failed_checks)
    for estimate in with_outlooks(_sample(source, families, target, rng), families.problem.meter, target.cov):
        yield replace(estimate, warm_start=search.warm_start())


def set_scales(problem: Problem, rng: Generator) -> None:
    timeline = problem.timeline
    assert timeline is not None
    instants = np.unique(np.linspace(0, len(timeline.times) - 1, _SCALING_INSTANTS).astype(int))
    count = affordable(problem, _SCALING_PATHS, max(_SCALING_INSTANTS, problem.calls_per_instant))
    timeline.margins(rng.standard_normal((count, problem.dimension)), instants, plain=True)


class FamilySource(Source[Paths]):
    """Paths from the mixture around the design points. A subclass says which of them fail."""

    # What the instants are called.
    noun = "instants"

    def __init__(self, families: Families, follows_survival: bool, rng: Generator) -> None:
        problem, space = families.problem, families.space
        self._problem, self._rng, self.follows_survival = problem, rng, follows_survival
        self._density = PathDensity(families, families.shares(follows_survival, rng))
        numbers = max(families.instants * max(1, space.dimension - space.static), problem.dimension)
        self._most = max(_FEWEST_IN_A_BATCH, NUMBERS_AT_ONCE // numbers)
        self._drawn, self._calls_before = 0, problem.meter.calls

    def grids(self) -> tuple[GridRow, ...]:
        """The calls on each grid of a scan."""
        return ()

    def is_sound(self) -> bool:
        """Whether the draws so far leave no doubt that the checks of the density hold for the event."""
        return True

    def draw(self, wanted: float) -> Paths:
        calls = self._problem.meter.calls - self._calls_before
        calls_each = _CALLS_RESERVE * calls / self._drawn if self._drawn else None
        count = affordable(self._problem, min(wanted, self._most), calls_each)
        self._drawn += count
        return self._density.draw(count, self._rng)


class PathSource(FamilySource):
    def __init__(
        self,
        families: Families,
        earlier: InstantSpace | None,
        rng: Generator,
        make_scanner: Callable[[Timeline, Paths], Scanner] | None = None,
    ) -> None:
        """`make_scanner` is given the paths that are to teach it."""
        problem = families.problem
        assert problem.timeline is not None
        self._timeline = timeline = problem.timeline
        super().__init__(families, timeline.follows_survival, rng)
        self.scanner = None
        if problem.calls_per_instant > 1:
            # One instant takes the whole path.
            return
        pilot = affordable(problem, min(_SCAN_PILOT, _PILOT_BATCHES * self._most), families.instants)
        make_scanner = make_scanner or partial(PulseScanner, cheap_calls=problem.cheap)
        self.scanner = make_scanner(timeline, self._density.draw(pilot, rng))
        scans = [self.scanner] if self.scanner.screens else []
        screens = [SurvivalScreen(earlier, self.scanner.true_margins)] if earlier else []
        self.predictors = [*scans, *screens]
        self._calls_before = problem.meter.calls

    def evaluate(self, draws: Paths, rows: Array) -> Failing:
        if self.scanner is None:
            margins = self._timeline.margins(draws.points[rows], np.arange(len(self._timeline.times)))
        else:
            margins = self.scanner.true_margins(draws, rows)
        return failing_paths(self._timeline, draws, rows, margins)

    def grids(self) -> tuple[GridRow, ...]:
        return self.scanner.grids(self._problem.cost) if self.scanner else ()


def failing_paths(timeline: Timeline, draws: Paths, rows: Array, margins: Array) -> Failing:
    """Those of these rows that first fail at the timeline's instants, from their margins there."""
    failing = np.flatnonzero(margins.min(axis=1, initial=np.inf) <= 0)
    failing = failing[timeline.survival(draws.points[rows[failing]]) <= 0]
    # After a window opens, a path's worst instant may lie before it, which a scan does not look for.
    history = None if timeline.follows_survival else PathHistory.of(margins[failing], timeline.ranks)
    return Failing(rows[failing], margins[failing].min(axis=1), history)


def _sample(source: FamilySource, families: Families, target: Target, rng: Generator) -> Iterator[Estimate]:
    likeliest = float(families.masses.max())
    followed = (
        f"The sampling density follows {len(families)} famil{'y' if len(families) == 1 else 'ies'} of design "
        f"points over {families.instants} {source.noun}, and P comes from fresh, independent paths."
    )
    checks = (followed, _CHECKED.format(source.noun))
    most = max(splitting.work(min(likeliest, _LIKELIEST_INSTANT)) / target.cov**2, _FEWEST_BEFORE_GIVING_UP)

    def gives_up(tally: Tally) -> bool:
        needed = max(tally.count, tally.work / target.cov**2)
        within_reach = source.follows_survival and needed < _PATIENCE_AFTER_SURVIVAL * most
        return (tally.count >= most and not within_reach) or not source.is_sound()

    for estimate in AuditedSampler(source, likeliest, rng).run(target, gives_up):
        if source.is_sound():
            yield replace(estimate, checks=checks, time_grids=source.grids())
