"""The fit of components to points of a known normal law.

Unless a test says otherwise, its limit lies over four standard errors from what it expects, so that it
fails by chance less than once in 10,000 tries.
"""

from dataclasses import replace

import numpy as np
import pytest
from scipy import linalg

from rareflow.estimators.importance.density.fitting import effective, fit, significant
from rareflow.estimators.importance.density.mixture import Mixture


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def fitted(samples, prior_mean=0.0, chained=False):
    """One component for each of several samples, from a prior with unit variances."""
    _, count, dimension = samples.shape
    prior = Mixture.around(np.zeros((1, dimension)) + prior_mean, np.ones(1))
    guides, credit, drawn = np.empty((0, dimension)), np.ones((count, 1)), 0 if chained else count
    return Mixture.join([fit(prior, guides, points, credit, drawn) for points in samples])


def covariance(mixture, k=0):
    axes, rest = mixture.axes[k], mixture.rest[k]
    return rest * np.eye(len(axes)) + axes * (mixture.variances[k] - rest) @ axes.T


def test_the_effective_number_of_points():
    assert effective(np.array([[2.0, 1.0, 0.0], [2.0, 0.0, 0.0]])).tolist() == [2, 1, 0]


def test_a_known_mean_and_covariance_are_recovered_a_little_too_wide(rng):
    mean, truth = np.array([3.0, -1.0, 0.5]), np.array([[0.2, 0.1, 0.0], [0.1, 1.0, -0.6], [0.0, -0.6, 2.0]])
    found = fitted(rng.multivariate_normal(mean, truth, (1, 40_000)))
    assert found.means[0] == pytest.approx(mean, abs=0.03)
    ratios = linalg.eigvalsh(covariance(found), truth)
    assert ratios.min() > 1.05 and ratios.max() < 1.25


def test_points_count_by_their_credit(rng):
    """Standard normal points, weighted to N(1, 1)."""
    points = rng.standard_normal((40_000, 1))
    prior = Mixture.around(np.zeros((1, 1)), np.ones(1))
    found = fit(prior, np.empty((0, 1)), points, np.exp(points - 0.5), len(points))
    assert found.means[0, 0] == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("dimension", [2, 30])
def test_a_component_without_points_keeps_its_prior(rng, dimension):
    prior = Mixture.around(np.full((1, dimension), 2.0), np.ones(1))
    found = fit(prior, np.empty((0, dimension)), rng.standard_normal((5, dimension)), np.zeros((5, 1)), 5)
    assert found.means == pytest.approx(prior.means)
    assert np.linalg.eigvalsh(covariance(found)) == pytest.approx(1, abs=0.25)


@pytest.mark.parametrize("dimension", [2, 30])
def test_points_that_coincide_give_a_finite_density(dimension):
    points = np.full((1, 4096, dimension), 2.0)
    assert np.isfinite(fitted(points, prior_mean=2.0).log_ratio(points[0, :1])).all()


def test_one_point_does_not_outweigh_the_prior():
    assert 0 < fitted(np.ones((1, 1, 4))).means[0, 0] < 0.5


def test_a_mean_that_is_held_back_still_reaches_its_points():
    found = fitted(np.full((1, 2, 1), 10.0))
    assert 10 - found.means[0, 0] < 2 * np.sqrt(found.variances[0, 0])


def test_a_few_points_make_no_thin_component(rng):
    """Three points always lie in a plane."""
    assert fitted(rng.standard_normal((100, 3, 3))).variances.min() > 0.3


def test_a_thin_band_gets_a_thin_component_that_lies_on_it(rng):
    across, along = np.array([0.6, 0.8]), np.array([0.8, -0.6])
    points = np.outer(rng.normal(3, 1e-5, 30), across) + np.outer(rng.standard_normal(30), along)
    found, offsets = fitted(points[None], prior_mean=2.5 * across), points @ across
    assert abs(found.means[0] @ across - offsets.mean()) < offsets.std()
    assert 0.5 < across @ covariance(found) @ across / offsets.var() < 6
    assert along @ covariance(found) @ along > 0.3


@pytest.mark.parametrize("count", [12, 60])
def test_directions_that_do_not_matter_keep_one_variance(rng, count):
    """The plain estimate from 60 points spreads its eigenvalues over a factor of three."""
    variances = fitted(rng.standard_normal((400, count, 8))).variances
    assert np.mean(variances.max(axis=1) / variances.min(axis=1) < 1.01) > 0.75


def test_one_wide_direction_does_not_break_up_the_others(rng):
    variances = fitted(rng.standard_normal((100, 60, 8)) * [8, 1, 1, 1, 1, 1, 1, 1]).variances[:, :-1]
    assert np.mean(variances.max(axis=1) / variances.min(axis=1) < 1.01) > 0.75


def test_noise_in_200_dimensions_is_not_chased(rng):
    """The plain mean of 50 points is off by |e|² = 4, and would multiply the weights' variance by 55."""
    mean = 4 * np.eye(200)[0]
    found = fitted(mean + rng.standard_normal((100, 50, 200)), prior_mean=mean)
    assert ((found.means - mean) ** 2).sum(axis=1).mean() < 0.1
    assert np.mean(found.rest == 1) > 0.7


def test_two_points_do_not_change_the_variance_of_200_inputs(rng):
    assert (fitted(1.1 * rng.standard_normal((20, 2, 200)), prior_mean=np.eye(200)[0]).rest == 1).all()


def test_a_common_ancestor_is_not_taken_for_a_shift(rng):
    """Chains that have hardly left their seed, which lies at |u|² = 200 by chance alone."""
    mean = 4 * np.eye(200)[0]
    points = (
        mean + 0.9 * rng.standard_normal((20, 1, 200)) + np.sqrt(0.19) * rng.standard_normal((20, 50, 200))
    )
    found = fitted(points, prior_mean=mean, chained=True)
    assert np.median(((found.means - mean) ** 2).sum(axis=1)) < 4


def test_a_shift_and_a_variance_across_200_dimensions_are_found(rng):
    mean = 4 * np.eye(200)[0] + 0.3
    found = fitted(mean + np.sqrt(1.5) * rng.standard_normal((1, 2000, 200)), prior_mean=4 * np.eye(200)[0])
    # The shift is |e|² = 18, and the noise 0.15.
    assert ((found.means - mean) ** 2).sum() < 0.3
    assert found.rest[0] == pytest.approx(1.5, abs=0.02)


def test_a_guide_is_fitted_in_many_dimensions(rng):
    points, prior = rng.standard_normal((2000, 50)), Mixture.around(np.eye(50)[:1], np.ones(1))
    points[:, 7] *= 0.1
    found = fit(prior, np.eye(50)[7:8], points + prior.means, np.ones((2000, 1)), 2000)
    assert 0.01 < covariance(found)[7, 7] < 0.02


def test_a_component_is_fitted_alike_beside_one_of_higher_rank(rng):
    points, guides = 0.5 + rng.standard_normal((40, 30)), np.empty((0, 30))
    plain = Mixture.around(np.full((1, 30), 0.5), np.ones(1))
    shaped = replace(plain, axes=np.eye(30)[None, :, :5], variances=np.full((1, 5), 0.5))
    alone = fit(plain, guides, points, np.ones((40, 1)), 40)
    together = fit(Mixture.join([shaped, plain]), guides, points, np.ones((40, 2)), 40)
    assert covariance(together, 1) == pytest.approx(covariance(alone))


def test_a_single_coordinate_that_stands_out_is_kept_whole(rng):
    shift = rng.standard_normal((1, 200))
    shift[0, 17] = 6.0
    assert significant(shift, np.ones(1), 200)[0, 17] == 6.0


def test_a_shift_of_all_coordinates_is_kept_though_none_stands_out(rng):
    assert significant(1.5 + rng.standard_normal((20, 200)), np.ones(20), 200).mean() > 0.6


def test_noise_is_seldom_significant(rng):
    """The rule lets about 1% of rows through, and 2,000 rows measure that to 0.2%."""
    kept = significant(rng.standard_normal((2000, 200)), np.ones(2000), 200)
    assert kept.any(axis=1).mean() < 0.025


def test_noise_that_is_a_fifth_larger_than_thought_is_seldom_significant(rng):
    kept = significant(np.sqrt(1.2) * rng.standard_normal((2000, 200)), np.ones(2000), 200)
    assert kept.all(axis=1).mean() < 0.02
