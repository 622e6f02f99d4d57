"""The pieces of the estimators, each against mathematics that it does not use."""

import numpy as np
import pytest
from scipy import stats

from rareflow.estimators.common.mcmc import Cloud, Walker
from rareflow.estimators.design_points import descent
from rareflow.estimators.importance.mixture import Mixture
from rareflow.estimators.importance.weighted_draws import WeightedDraws, widened


def test_the_kernel_keeps_a_truncated_normal():
    rng = np.random.default_rng(0)
    law = stats.truncnorm(2, np.inf)
    start = law.rvs((4000, 1), random_state=rng)
    end = Walker(lambda u: 2 - u[:, 0], rng).walk(Cloud.at(start, 2 - start), 0.0, 30)[-1]
    assert np.mean(end.points != start) > 0.99
    assert stats.kstest(end.points[:, 0], law.cdf).pvalue > 1e-4


def test_a_mixture_draws_from_the_density_that_it_reports():
    """Components of different ranks, so that one is padded. E[φ / q] is 1 only if the two agree."""
    rng = np.random.default_rng(0)
    axes = np.linalg.qr(rng.standard_normal((1, 5, 3)))[0]
    shaped = Mixture(
        np.array([0.3]), np.full((1, 5), 0.4), axes, np.array([[0.2, 0.7, 2.0]]), np.array([0.9])
    )
    mixture = Mixture.join([shaped, Mixture.around(np.full((1, 5), -0.3), np.array([0.7]), 1.2)])
    weights = np.exp(-mixture.log_ratio(mixture.draw(200_000, rng, rng)[0]))
    assert abs(weights.mean() - 1) < 4 * stats.sem(weights)


def test_a_longer_draw_begins_with_the_shorter_one():
    mixture = Mixture.around(np.eye(3), np.full(3, 1 / 3))
    short, long = (mixture.draw(count, *np.random.default_rng(0).spawn(2))[0] for count in (10, 25))
    assert np.array_equal(short, long[:10])


def test_the_pool_weighs_draws_of_several_densities_as_one():
    rng, pool = np.random.default_rng(0), WeightedDraws(2)
    for spread in (1.0, 2.0, 3.0):
        points = spread * rng.standard_normal((50_000, 2))
        pool.add(points, 3 - points[:, 0], widened(spread))
    assert abs(pool.weights.sum() - stats.norm.sf(3)) < 4 * np.linalg.norm(pool.weights)


@pytest.mark.parametrize(
    ("margin", "expected"),
    [
        (lambda u: 1e9 * (5 - 0.6 * u[:, 0] - 0.8 * u[:, 1]), [3, 4]),
        (lambda u: 4 + 5 * u[:, 1] ** 2 - u[:, 0], [4, 0]),
        (lambda u: np.maximum(2 - u[:, 0], 300 * (3 - u[:, 1])), [2, 3]),
        (lambda u: np.exp(6) - np.exp(u[:, 1]), [0, 6]),
    ],
    ids=["plane", "sharp curve", "corner", "exponential"],
)
def test_the_search_reaches_the_design_point(margin, expected):
    slopes = descent.by_differences(lambda points, rows: margin(points), 2)
    found = descent.search(slopes, np.random.default_rng(0).standard_normal((5, 2)))
    assert found.converged.all()
    assert np.abs(found.points - expected).max() < 0.15
