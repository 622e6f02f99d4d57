"""How the fitter finds the regions of failure, and tells which failing points it already accounts for."""

import numpy as np
import pytest
from scipy import stats
from support.function_problem import FunctionProblem
from support.rules import needs

from rareflow.estimators.importance.density.mixture import Mixture
from rareflow.estimators.importance.exploration import FailingSample
from rareflow.estimators.importance.learning import Learning, quietly
from rareflow.estimators.splitting import splitting

SEEDS = range(3)


def learnings(function, dimension, formula=False):
    for seed in SEEDS:
        yield Learning(
            FunctionProblem(function, dimension, formula=formula), 0.05, np.random.default_rng(seed)
        )


def pilot(fitter):
    return splitting.start(fitter.problem, 256, fitter.rng)


def explored(function, dimension, formula=False):
    for learning in learnings(function, dimension, formula):
        with np.errstate(all="ignore"):
            quietly(learning.explore(pilot(learning.fitter)))
        yield learning.fitter


def knowing(modes, function, dimension, formula=False):
    """Fitters that have descended from along the first so many axes, and done no more."""
    for learning in learnings(function, dimension, formula):
        learning.fitter.descents.run(4 * np.eye(dimension)[:modes])
        yield learning.fitter


def tail(fitter, beta, axis=0, count=200):
    """Exact samples of N(0, I) where one input lies beyond β, on the side of its sign."""
    points = fitter.rng.standard_normal((count, fitter.problem.dimension))
    points[:, axis] = np.sign(beta) * stats.norm.isf(
        stats.norm.sf(abs(beta)) * (1 - fitter.rng.random(count))
    )
    return points


def outside_sphere(fitter, radius, directions, count=200):
    """Exact samples of N(0, I) where the first so many inputs lie outside a sphere."""
    points, law = fitter.rng.standard_normal((count, fitter.problem.dimension)), stats.chi(directions)
    radii = law.isf(law.sf(radius) * (1 - fitter.rng.random((count, 1))))
    points[:, :directions] *= radii / np.linalg.norm(points[:, :directions], axis=1, keepdims=True)
    return points


def weights(fitter, points, truth):
    """Those of draws at these points, in units of P. The ideal density gives 1."""
    if not len(fitter.state):
        return np.full(len(points), np.inf)
    return np.exp(-fitter.state.mixture.log_ratio(points)) / truth


def pass_or_fail(function):
    return lambda u: np.where(function(u) <= 0, -1.0, 1.0)


def linear(u):
    return 4 - u[:, 0]


def two_sided(u):
    return 4 - np.abs(u[:, 0])


def band(width):
    return lambda u: np.abs(u[:, 0] - 3) - width / 2


# Exploring


@pytest.mark.parametrize("formula", [False, True])
def test_a_half_space_gets_one_component_at_its_design_point(formula):
    for fitter in explored(linear, 3, formula):
        assert fitter.state.design_points == pytest.approx(np.array([[4, 0, 0]]), abs=1e-6)
        assert (len(fitter.state), fitter.descents.hidden) == (1, 0)


@needs("descend-each-mode")
def test_announced_modes_are_found_though_the_margin_leads_elsewhere():
    scales = np.array([1] + [1000] * 9)
    for fitter in explored(lambda u: scales * (4 - u), 10, formula=True):
        assert fitter.state.design_points.max(axis=0) == pytest.approx(np.full(10, 4))


@needs("start-beside-origin")
def test_modes_without_a_slope_at_the_origin_get_their_design_points():
    for fitter in explored(lambda u: np.array([1] + [1000] * 9) * (16 - u**2), 10, formula=True):
        assert (np.abs(fitter.state.design_points).max(axis=0) > 3.9).all()


@needs("descend-from-pilot")
def test_a_mode_that_the_origin_and_the_climb_both_miss_is_found_from_the_pilot():
    """Its margin is the lowest in the pilot, but then levels off until it is nearly at failure."""

    def margin(u):
        gap = 4 - u[:, 1]
        return np.minimum(0.5 * (4.5 - u[:, 0]), np.where(gap > 3, 9, np.minimum(1 + 0.01 * gap, 10 * gap)))

    for fitter in explored(margin, 2):
        assert np.median(weights(fitter, tail(fitter, 4, axis=1), stats.norm.sf(4))) < 100


@needs("central-if-common")
def test_where_failures_are_common_a_region_that_nothing_has_found_has_bounded_weights():
    for fitter in explored(lambda u: np.minimum(1.5 - u[:, 0], np.where(u[:, 0] < -4.5, -1, 9)), 20):
        assert weights(fitter, tail(fitter, -4.5), stats.norm.sf(1.5)).max() < 1000


@needs("deep-first-climb")
def test_the_climb_reaches_a_band_far_less_probable_than_the_half_space_behind_it():
    for fitter in explored(band(1e-7), 2, formula=True):
        assert len(fitter.state.chain) > 0


def test_a_climb_of_one_mode_ends_in_that_mode():
    for fitter in knowing(1, lambda u: 4 - u, 2):
        sample = fitter.climb(mode=1)
        assert len(sample.points) and (sample.points[:, 1] >= 4).all()


@needs("later-climbs-give-up")
def test_a_mode_that_cannot_matter_is_not_climbed_to_its_end():
    for fitter in knowing(1, lambda u: np.array([4, 14]) - u, 2):
        fitter.climb(mode=1)
        assert fitter.problem.meter.calls < 4000


@needs("climb-unreached-modes")
def test_an_announced_mode_with_steps_is_found():
    def margins(u):
        return np.column_stack([linear(u), 1000 * np.ceil(10 * (3.5 - u[:, 1]))])

    for fitter in explored(margins, 2, formula=True):
        assert np.median(weights(fitter, tail(fitter, 3.5, axis=1), stats.norm.sf(3.5))) < 100


@needs("search-blindly")
def test_rare_failures_of_a_pass_or_fail_output_are_found():
    for fitter in explored(pass_or_fail(lambda u: 6 - u[:, 0]), 3):
        assert np.median(weights(fitter, tail(fitter, 6), stats.norm.sf(6))) < 10_000


def test_a_model_that_cannot_fail_gets_no_component():
    for fitter in explored(lambda u: np.ones(len(u)), 3):
        assert not len(fitter.state)


# Which failing points the density accounts for


@needs("cap-excusing-work")
def test_a_density_not_yet_fitted_sees_its_own_side_and_not_the_other():
    for fitter in knowing(1, two_sided, 3):
        assert not fitter.state.unexplained(tail(fitter, 4)).any()
        assert fitter.state.unseen(tail(fitter, -4)).all()


def test_a_component_at_the_origin_stands_for_no_half_space():
    for fitter in knowing(0, pass_or_fail(two_sided), 3):
        fitter.state.add(Mixture.around(np.zeros((1, 3)), np.array([6e-5]), variance=9.0))
        fitter.round(4096)
        assert fitter.state.unexplained(np.concatenate([tail(fitter, 4), tail(fitter, -4)])).all()


@needs("excuse-usual-weights")
def test_the_region_of_a_poor_density_is_not_taken_for_a_missed_one():
    """No Gaussian fits a thin shell, so that all draws in it are heavy."""
    for fitter in knowing(0, lambda u: np.abs(np.linalg.norm(u, axis=1) - 4) - 0.02, 2):
        points = 2.5 * fitter.rng.standard_normal((20_000, 2))
        fitter.state.add(Mixture.around(np.zeros((1, 2)), np.array([5e-5]), 8.0))
        for _ in range(2):
            fitter.round(4096)
        assert fitter.state.unseen(points[fitter.problem.margin(points) <= 0]).mean() < 0.1


@needs("cap-excusing-median")
def test_a_thin_band_that_one_draw_in_forty_thousand_hits_is_still_unseen():
    for fitter in knowing(1, band(1e-9), 2):
        state = fitter.state
        draws, labels = state.mixture.draw(40_000, fitter.rng, fitter.rng)
        draws[0] = 3, 0
        state.learn(state.mixture, draws, labels, fitter.problem.margin(draws))
        assert state.unseen(draws[:1]).all()


@needs("tangent-planes")
def test_a_widened_point_of_a_mode_beside_a_known_one_leads_to_its_design_point():
    """Two of three parts must fail. Far out in the part that two corners share, any draw weighs little."""
    for fitter in knowing(0, lambda u: np.sort(3 - u, axis=1)[:, 1], 3):
        fitter.descents.run(np.array([[3.2, 3.1, 0.0]]), nearby=True)
        points = np.array([[8.0, 0.0, 3.5]])
        fitter.descents.exhaust(points[fitter.state.unexplained(points)])
        assert fitter.state.probability == pytest.approx(2 * stats.norm.sf(3) ** 2, rel=0.05)


@needs("plane-slack")
def test_a_slightly_curved_limit_state_leaves_few_points_to_descend_from():
    for fitter in knowing(1, lambda u: 4 - u[:, 0] - 0.01 * (u[:, 1:] ** 2).sum(axis=1), 8):
        points = tail(fitter, 3.5, count=5000)
        assert fitter.state.unexplained(points[fitter.problem.margin(points) <= 0]).mean() < 0.08


@needs("planes-from-samples")
def test_a_trained_component_without_a_design_point_explains_its_region():
    for fitter in knowing(0, pass_or_fail(linear), 3):
        fitter.absorb(FailingSample(tail(fitter, 4), stats.norm.sf(4)))
        fitter.round(1024)
        assert fitter.state.unexplained(tail(fitter, 4)).mean() < 0.5


# Failing points from climbs and checks


def test_absorb_returns_the_share_of_the_points_that_were_unseen_and_then_sees_them():
    for fitter in knowing(1, two_sided, 3):
        points = np.concatenate([tail(fitter, 4, count=30), tail(fitter, -4, count=10)])
        assert fitter.absorb(FailingSample(points, 2 * stats.norm.sf(4))) == 0.25
        assert fitter.state.design_points[:, 0] == pytest.approx([4, -4])
        assert fitter.absorb(FailingSample(points[:0], 0.0)) == 0


@needs("floor-on-unseen-samples")
def test_a_region_that_its_sample_underrates_is_measured_by_draws():
    for fitter in knowing(1, lambda u: np.minimum(linear(u), np.where(u[:, 0] < -4, -1, 9)), 3):
        fitter.absorb(FailingSample(tail(fitter, -4, count=30), 1e-6 * stats.norm.sf(4)))
        for _ in range(3):
            fitter.round(1024)
        assert fitter.state.probability == pytest.approx(2 * stats.norm.sf(4), rel=0.25)


def _with_one_stray(fitter, beta, axis, mass):
    return FailingSample(np.concatenate([tail(fitter, 4), tail(fitter, beta, axis, count=1)]), mass)


@needs("ignore-light-strays")
def test_a_stray_point_of_no_weight_costs_no_call():
    for fitter in knowing(1, two_sided, 30):
        before = fitter.problem.meter.calls
        fitter.absorb(_with_one_stray(fitter, -4, 0, 0.01 * fitter.state.probability))
        assert fitter.problem.meter.calls == before


@needs("all-strays-if-hidden")
def test_after_several_hidden_modes_any_stray_point_leads_to_the_next():
    for fitter in knowing(4, lambda u: 4 - u.max(axis=1), 5):
        fitter.absorb(_with_one_stray(fitter, 4, 4, 0.01 * fitter.state.probability))
        assert len(fitter.state.design_points) == 5


@needs("split-into-clusters")
def test_both_sides_of_a_pass_or_fail_output_get_a_component():
    for fitter in knowing(0, pass_or_fail(two_sided), 20):
        points, truth = (
            np.concatenate([tail(fitter, 4, count=32), tail(fitter, -4, count=32)]),
            2 * stats.norm.sf(4),
        )
        fitter.absorb(FailingSample(points, truth))
        assert np.median(weights(fitter, tail(fitter, -4), truth)) < 100


@needs("drop-small-clusters")
def test_a_lone_point_in_many_dimensions_gives_no_component_that_misses_its_own_region():
    """Most of such a point is noise."""
    for fitter in knowing(0, pass_or_fail(linear), 100):
        fitter.absorb(FailingSample(tail(fitter, 4, count=1), stats.norm.sf(4)))
        assert not len(fitter.state) or np.median(weights(fitter, tail(fitter, 4), stats.norm.sf(4))) < 1000


@needs("central-if-scattered")
def test_a_pass_or_fail_shell_is_covered_between_its_clusters():
    for fitter in knowing(0, pass_or_fail(lambda u: 7 - np.linalg.norm(u, axis=1)), 8):
        truth = stats.chi(8).sf(7)
        fitter.absorb(FailingSample(outside_sphere(fitter, 7, 8, count=20), truth))
        assert np.median(weights(fitter, outside_sphere(fitter, 7, 8), truth)) < 1000


@needs("suspect-a-shell")
def test_failing_points_that_outweigh_their_design_points_reveal_a_shell():
    for fitter in knowing(0, lambda u: 8 - np.linalg.norm(u[:, :16], axis=1), 40):
        truth = stats.chi(16).sf(8)
        fitter.absorb(FailingSample(outside_sphere(fitter, 8, 16, count=30), truth))
        assert np.median(weights(fitter, outside_sphere(fitter, 8, 16), truth)) < 150


@needs("span-design-points")
def test_failures_between_many_design_points_get_a_component_over_them_all():
    def margin(u):
        return np.minimum(6 - u[:, :10].max(axis=1), np.where(np.linalg.norm(u[:, :10], axis=1) > 7, -9, 9))

    for fitter in knowing(10, margin, 12):
        truth = stats.chi(10).sf(7)
        fitter.absorb(FailingSample(outside_sphere(fitter, 7, 10, count=30), truth))
        assert np.median(weights(fitter, outside_sphere(fitter, 7, 10), truth)) < 1000
