"""The Markov kernel, against the laws that it must keep."""

import numpy as np
from scipy import stats

from rareflow.estimators.common.mcmc import Cloud, Walker


def test_the_kernel_keeps_a_truncated_normal():
    rng = np.random.default_rng(0)
    law = stats.truncnorm(2, np.inf)
    start = law.rvs((4000, 1), random_state=rng)
    end = Walker(lambda u: 2 - u[:, 0], rng).walk(Cloud.at(start, 2 - start), 0.0, 30)[-1]
    assert np.mean(end.points != start) > 0.99
    assert stats.kstest(end.points[:, 0], law.cdf).pvalue > 1e-4


def test_chains_travel_along_a_thin_band():
    """With one step for all directions, they would stay within a few widths of the band from their starts."""
    rng = np.random.default_rng(0)
    across, along = np.array([0.6, 0.8]), np.array([0.8, -0.6])

    def margin(u):
        return np.abs(u @ across) - 1e-3

    start = np.outer(rng.uniform(-1e-3, 1e-3, 1000), across) + np.outer(rng.standard_normal(1000), along)
    end = Walker(margin, rng).walk(Cloud.at(start, margin(start)), 0.0, 60)[-1].points
    # Chains that forgot their starts have no correlation with them, to a standard error of 0.03.
    assert abs(np.corrcoef(start @ along, end @ along)[0, 1]) < 0.15
    assert stats.kstest(end @ along, "norm").pvalue > 1e-4
