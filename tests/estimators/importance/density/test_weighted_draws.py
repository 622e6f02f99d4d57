"""Draws of several densities, weighted together."""

import numpy as np
from scipy import stats

from rareflow.estimators.importance.density.weighted_draws import WeightedDraws, widened


def test_the_pool_weighs_draws_of_several_densities_as_one():
    rng, pool = np.random.default_rng(0), WeightedDraws(2)
    for spread in (1.0, 2.0, 3.0):
        points = spread * rng.standard_normal((50_000, 2))
        pool.add(points, 3 - points[:, 0], widened(spread))
    assert abs(pool.weights.sum() - stats.norm.sf(3)) < 4 * np.linalg.norm(pool.weights)
