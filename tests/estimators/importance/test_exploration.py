"""The annealer's probabilities are rough, so they are compared with the truth in powers of ten."""

import numpy as np
import pytest
from scipy import stats
from support.function_problem import FunctionProblem
from support.rules import needs

from rareflow.estimators.common.mcmc import Cloud
from rareflow.estimators.importance.exploration import FailingSample, VarianceAnnealer, WideSample, follow
from rareflow.estimators.splitting import splitting


def half_space(beta):
    return lambda u: beta - u[:, 0]


def anywhere(u):
    return np.ones(len(u), bool)


def annealed(problem, spreads, seeds, *, draws=288, negligible=0.0, inside=anywhere):
    """One result for each seed. Only the annealer's own calls are counted."""
    found = []
    for rng in map(np.random.default_rng, range(seeds)):
        clouds = [spread * rng.standard_normal((draws, problem.dimension)) for spread in spreads]
        samples = [WideSample(u, problem.function(u), spread) for u, spread in zip(clouds, spreads)]
        found.append(VarianceAnnealer(problem.margin, inside, negligible, 32, rng).run(samples))
    return found


def within(decades, found, truth):
    """How many of the probabilities are so near the truth."""
    return sum(10**-decades < sample.mass / truth < 10**decades for sample in found)


def with_points(found):
    return sum(len(sample.points) > 0 for sample in found)


def test_a_climb_ends_with_failing_points_and_about_their_probability():
    margin, found = half_space(4), []
    for rng in map(np.random.default_rng, range(10)):
        u = rng.standard_normal((64, 3))
        stages = follow(Cloud.at(u, margin(u)), margin, rng, 64, floor=1e-20)
        found.append(FailingSample.at_end_of(splitting.last(stages)))
    assert max(margin(sample.points).max() for sample in found) <= 0
    assert within(1.5, found, stats.norm.sf(4)) >= 7


@pytest.mark.parametrize("dimension", [2, 20])
def test_widened_points_become_typical_failing_points(dimension):
    found = annealed(FunctionProblem(half_space(3), dimension), [2.5], seeds=10)
    depths = np.concatenate([sample.points[:, 0] for sample in found])
    assert depths.min() >= 3
    # They start 0.9 deeper.
    assert depths.mean() == pytest.approx(stats.truncnorm.mean(3, np.inf), abs=0.2)
    assert within(1, found, stats.norm.sf(3)) >= 8


def test_no_call_is_made_outside_the_set_that_is_asked_for():
    def both_sides(u):
        return 3 - np.abs(u[:, 0])

    problem, asked = FunctionProblem(both_sides, 2), []
    problem.margin = lambda u: asked.append(u) or both_sides(u)
    found = annealed(problem, [2.5], seeds=10, inside=lambda u: u[:, 0] < 0)
    assert np.concatenate(asked)[:, 0].max() < 0
    assert within(0.7, found, stats.norm.sf(3)) >= 8


def test_samples_without_a_failure_cost_nothing():
    problem = FunctionProblem(half_space(50), 2)
    (found,) = annealed(problem, [3, 2], seeds=1)
    assert (len(found.points), found.mass, problem.meter.calls) == (0, 0, 0)


@needs("dismissing a negligible set")
def test_a_hopeless_set_is_given_up_early():
    problem = FunctionProblem(half_space(12), 2)
    annealed(problem, [8], seeds=5, negligible=1e-4)
    assert problem.meter.calls / 5 < 160


@needs("keeping a rising set")
def test_a_set_near_the_origin_is_not_dismissed_for_being_rare_among_widened_points():
    """The ball has a probability of 0.2, but holds 0.4% of the widened draws."""
    problem = FunctionProblem(lambda u: np.linalg.norm(u, axis=1) - 1, 3)
    found = annealed(problem, [4], seeds=5, draws=5000, negligible=0.02)
    assert within(0.5, found, stats.chi.cdf(1, 3)) >= 4


@needs("keeping a nearly narrowed set")
def test_a_set_that_looks_negligible_only_at_the_end_keeps_its_points():
    found = annealed(FunctionProblem(half_space(4), 20), [3], seeds=12, negligible=10 * stats.norm.sf(4))
    assert with_points(found) >= 6


@needs("joining narrower samples")
def test_a_pocket_that_only_the_narrower_sample_hits_is_followed():
    def pocket_and_far_side(u):
        return np.minimum(9 - u[:, 0], np.hypot(u[:, 0] + 3, u[:, 1]) - 0.6)

    found = annealed(FunctionProblem(pocket_and_far_side, 2), [50, 2.5], seeds=20)
    assert within(3, found, stats.ncx2.cdf(0.6**2, 2, 3**2)) >= 13


@needs("short steps of narrowing")
def test_a_single_hit_is_not_narrowed_in_one_step():
    """The weights of one point are always even. This one lies a unit beyond the limit state."""
    u = np.vstack([[7.0, 2.0], np.zeros((14, 2))])
    margin = half_space(6)
    found = [
        VarianceAnnealer(margin, anywhere, 0.0, 32, rng).run([WideSample(u, margin(u), 4.0)])
        for rng in map(np.random.default_rng, range(10))
    ]
    assert within(1.5, found, stats.norm.sf(6)) >= 7


@needs("pulling in many dimensions")
def test_a_half_space_among_a_hundred_inputs():
    found = annealed(FunctionProblem(half_space(4), 100), [3], seeds=20)
    assert within(1.5, found, stats.norm.sf(4)) >= 7


@needs("pace of pulling")
def test_particles_survive_in_a_shell_which_thins_much_faster_than_a_half_space():
    found = annealed(FunctionProblem(lambda u: 9 - np.linalg.norm(u, axis=1), 30), [3], seeds=10)
    assert with_points(found) >= 4
