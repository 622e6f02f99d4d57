"""The method `surrogate`, which leaves the run to the plain sampler where learning does not pay."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.random import Generator

from rareflow.errors import ModelError
from rareflow.estimators import auto
from rareflow.estimators.importance import tuning
from rareflow.estimators.method import Method, Options
from rareflow.estimators.multilevel import level_check
from rareflow.estimators.multilevel.convergence import Convergence, convergence_of
from rareflow.estimators.options import BATCH, REUSE, USUAL_BATCH
from rareflow.estimators.surrogate.arguments import queries_at, unknown
from rareflow.estimators.surrogate.emulator import Unlearnable
from rareflow.estimators.surrogate.study import NAME, Study
from rareflow.problem import Array, Estimate, Failures, Goal, Learnable, Problem, WarmStart

# With more numbers in a call, the first fit alone would take more calls than the rest of a run. The survey
# of the arguments holds the square of the inputs in memory.
_MOST_ARGUMENTS, _MOST_INPUTS = 150, 1000
# The bias of the finest level is extrapolated from so many levels, each called at so many failing points.
_COMPARED_LEVELS, _COMPARED_POINTS = 3, 12
# It is about in proportion to β, and so serves a later run whose P is within this factor.
_SAME_BIAS = 3.0
# As measured on smooth solvers: the calls with few inputs, and those for each input, at any c.o.v.; and the
# further ones times the c.o.v.
_USUAL_CALLS, _CALLS_AN_INPUT, _FOR_PRECISION = 130, 2, 2.0


@dataclass(frozen=True)
class _Audited(WarmStart):
    """A surrogate of the same solver has passed an audit. The runner remembers its calls."""

    # The centres of the regions of failure.
    regions: Array
    # The bias of the finest level, and the P at which it was measured.
    convergence: Convergence | None = None
    probability: float = 0.0


def _study(problem: Learnable, goal: Goal, rng: Generator) -> Study:
    queries = queries_at(problem, np.zeros((1, problem.dimension)))
    if goal.warm_start and not isinstance(goal.warm_start, _Audited):
        raise Unlearnable("an earlier run had found")
    if max(own[0].arguments.shape[2] for own in queries.values()) > _MOST_ARGUMENTS:
        raise Unlearnable(f"the solver takes more than {_MOST_ARGUMENTS} numbers")
    if problem.dimension > _MOST_INPUTS:
        raise Unlearnable(f"the model has more than {_MOST_INPUTS:,} inputs")
    if not len(problem.solver_inputs()):
        raise Unlearnable("nothing random reaches the solver")
    batch, stored = goal.options.get(BATCH.name, USUAL_BATCH), goal.options.get(REUSE.name, False)
    regions = goal.warm_start.regions if isinstance(goal.warm_start, _Audited) else np.empty((0, 0))
    if regions.shape[1] != problem.dimension:
        regions = np.empty((0, problem.dimension))
    return Study(problem, goal.cov, batch, stored, regions, rng)


def run(problem: Problem, goal: Goal, rng: Generator, audits: bool = True) -> Iterator[Estimate]:
    assert isinstance(problem, Learnable)
    plain, study = replace(goal, options={}), None
    if not queries_at(problem, np.zeros((1, problem.dimension))):
        # Evidence that is all formulas.
        yield from auto.run(problem.with_stand_in(unknown), plain, rng)
        return
    try:
        study = _study(problem, goal, rng)
        if not audits:
            yield study.guess()
            return
        for estimate in study.run():
            yield replace(estimate, finished=False)
        earlier = goal.warm_start if isinstance(goal.warm_start, _Audited) else _Audited(study.audited)
        yield _completed(problem, estimate, replace(earlier, regions=study.audited))
    except Unlearnable as reason:
        if not audits:
            raise ModelError("method-does-not-fit", f"no surrogate can be learnt, as {reason}") from None
        problem.meter.surrogate["handed_over"] += 1
        yield Estimate(NAME, calls_to_go=auto.METHOD.expected_calls(problem, goal.cov))
        note = f"Learning the solver did not pay, as {reason}. So the plain sampler finished the run."
        for estimate in auto.run(problem, replace(plain, leads=study.leads if study else None), rng):
            yield replace(estimate, warnings=(note, *estimate.warnings))


def _completed(problem: Problem, estimate: Estimate, audited: _Audited) -> Estimate:
    """Only the finest level is learnt. A few calls of the coarser ones show its bias."""
    if len(problem.levels) == 1:
        return replace(estimate, warm_start=audited)
    assert estimate.probability and estimate.failures
    if not 1 / _SAME_BIAS < audited.probability / estimate.probability < _SAME_BIAS:
        audited = _Audited(audited.regions, _convergence(problem, estimate.failures), estimate.probability)
    estimate = audited.convergence.added_to(estimate) if audited.convergence else estimate
    return replace(estimate, levels=level_check.table(problem, {}), warm_start=audited)


def _convergence(problem: Problem, failures: Failures) -> Convergence | None:
    if problem.meter.remaining < _COMPARED_LEVELS * _COMPARED_POINTS:
        return None
    with problem.meter.round_of("audit"):
        sample = failures.thinned(_COMPARED_POINTS)
        sample = replace(sample, margins=problem.margin(sample.points))
        sample = sample.take(np.flatnonzero(sample.margins <= 0))
        return convergence_of(problem.levels[-_COMPARED_LEVELS:], sample) if len(sample) else None


METHOD = Method(
    name=NAME,
    run=run,
    summary="A surrogate learns the solver's outputs and predicts each draw's outcome. True calls audit the "
    "doubtful draws and some others, so that a poor surrogate costs calls and adds no bias.",
    expected_calls=lambda problem, cov: (
        _USUAL_CALLS + _CALLS_AN_INPUT * problem.dimension + _FOR_PRECISION / cov
    ),
    options=(BATCH, REUSE),
    needs="solver",
)


def first_stand_in(problem: Learnable, options: Options, rng: Generator) -> Problem | None:
    """The problem on a surrogate of a few first calls, which a later run inherits. None if that fails."""
    if not queries_at(problem, np.zeros((1, problem.dimension))):
        return problem.with_stand_in(unknown)
    try:
        return problem.with_stand_in(_study(problem, Goal(tuning.USUAL_COV, options), rng).first_emulator())
    except Unlearnable:
        return None


def unaudited() -> Method:
    """The surrogate's own word, with no search and no audit. It only shows `solve` where to run next."""
    return replace(METHOD, run=partial(run, audits=False), approximate=True)
