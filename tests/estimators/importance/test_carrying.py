"""Starting from the density of a nearby problem.

A right estimate is off by 5 of its standard errors about once in two million runs. A bound on the work lies
far from what the sampler gives, both with the rule and without it.
"""

import numpy as np
import pytest
from scipy import special
from support.calibration import deviation
from support.function_problem import FunctionProblem, last_estimate
from support.known_sets import Layer, descended, started_at
from support.rules import needs

from rareflow.estimators.importance import static
from rareflow.estimators.importance.fitter import ProposalFitter
from rareflow.problem import Goal


def learnt_on(layer, fitter):
    fitter.state.note_chain(layer.sample(256, fitter.rng))
    fitter.state.refit()
    fitter.round(2048)
    return fitter.state.learnt()


def resumed(problem, learnt, **keywords):
    fitter = ProposalFitter(problem, 0.05, np.random.default_rng(1))
    fitter.resume(learnt, **keywords)
    return fitter.state


def after(earlier, problem, cov=0.05, explore=False):
    *_, last = static.run(problem, Goal(cov, {}, earlier.warm_start, explore), np.random.default_rng(1))
    return last


@needs("carried-with-design-points")
def test_the_shape_and_the_probability_move_with_the_design_point():
    old, new = Layer(3, bends=[1]), Layer(5, bends=[1])
    state = resumed(new.problem(), learnt_on(old, descended(old, seed=0)))
    assert state.design_points[0] == pytest.approx([5, 0], abs=0.1)
    assert new.work(state.mixture) < 8
    assert 1 / 2 < state.probability / new.probability < 2


@needs("turned-shapes-renewed")
def test_a_thin_component_is_not_carried_onto_a_limit_state_that_has_turned():
    old = Layer(20)
    cos, sin = np.cos(0.2), np.sin(0.2)
    turned = FunctionProblem(lambda u: old.margin(u @ [[cos, -sin], [sin, cos]]), 2)
    state = resumed(turned, learnt_on(old, descended(old, seed=0)))
    points = old.sample(2000, np.random.default_rng(2)) @ [[cos, sin], [-sin, cos]]
    assert np.mean(np.exp(-state.mixture.log_ratio(points))) / old.probability - 1 < 7


@needs("carried-shapes-widened")
def test_without_a_design_point_the_density_still_reaches_a_limit_state_that_has_moved():
    old, new = Layer(5), Layer(4)
    learnt = learnt_on(old, started_at(old.problem(), [[5.2, 0]], [old.probability], seed=0))
    problem = FunctionProblem(lambda u: np.sign(new.margin(u)), 2)
    assert new.work(resumed(problem, learnt).mixture) < 22


def test_a_density_is_carried_without_calls_onto_a_finer_level_with_more_inputs():
    coarse, fine = Layer(4, 2), Layer(4, 5)
    problem = fine.problem()
    state = resumed(problem, learnt_on(coarse, descended(coarse, seed=0)), descend=False)
    assert problem.meter.calls == 0
    assert fine.work(state.mixture) < 8


def test_a_carried_density_saves_calls_unless_the_run_is_told_to_explore():
    earlier = last_estimate(static.METHOD, Layer(4).problem(), seed=0)
    warm, cold = Layer(4.2).problem(), Layer(4.2).problem()
    assert deviation(after(earlier, warm), special.ndtr(-4.2)) < 5
    assert deviation(after(earlier, cold, explore=True), special.ndtr(-4.2)) < 5
    assert warm.meter.calls < 0.6 * cold.meter.calls


def test_a_density_of_another_space_is_ignored():
    earlier = last_estimate(static.METHOD, Layer(4, 3).problem(), seed=0)
    assert deviation(after(earlier, Layer(4, 2).problem()), special.ndtr(-4)) < 5


@needs("carried-density-checked")
def test_a_mode_that_the_earlier_problem_lacked_is_found():
    earlier = last_estimate(static.METHOD, Layer(4).problem(), seed=0)
    both_sides = FunctionProblem(lambda u: 4 - np.abs(u[:, 0]), 2)
    assert deviation(after(earlier, both_sides), 2 * special.ndtr(-4)) < 5


@needs("carried-only-if-rare")
def test_a_sweep_into_common_failures_takes_no_more_calls_than_a_fresh_run():
    earlier = last_estimate(static.METHOD, Layer(1.2).problem(), seed=0, cov=0.02)
    problem = Layer(0).problem()
    assert deviation(after(earlier, problem, cov=0.1), 0.5) < 5
    assert problem.meter.calls <= 256
