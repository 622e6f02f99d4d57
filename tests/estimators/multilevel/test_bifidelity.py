"""The closed form of the most likely mean count, against the EM algorithm that the paper names."""

import math

import numpy as np
import pytest
from scipy import special

from rareflow.estimators.multilevel import bifidelity
from rareflow.estimators.splitting.splitting import ParticleRun


def expectation_maximization(x, y, particles, cheap_mean, iterations=3000):
    """The mean of x = X0 + X1, from pairs with y = X0 + X2 and from cheap particles that have only y."""
    common = np.arange(np.minimum(x, y).max() + 1)
    parts = np.broadcast_arrays(common, x[:, None] - common, y[:, None] - common)
    # Infinite where a part would be negative.
    log_factorials = sum(special.gammaln(part + 1) for part in parts)
    both, fine, cheap = 1.0, 1.0, 1.0
    for _ in range(iterations):
        logs = common * math.log(both / (fine * cheap)) - log_factorials
        shared = (special.softmax(logs, axis=1) @ common).sum()
        shared_by_particles = particles * cheap_mean * both / (both + cheap)
        totals = (
            shared + shared_by_particles,
            x.sum() - shared + particles * fine,
            y.sum() - shared + particles * cheap_mean - shared_by_particles,
        )
        both, fine, cheap = np.array(totals) / (particles + len(x))
    return both + fine


@pytest.mark.parametrize("rates", [(8.0, 0.3, 0.5), (3.0, 2.0, 1.0)])
def test_em_from_a_cold_start_reaches_the_direct_maximum(rates):
    common, fine, cheap = np.random.default_rng(1).poisson(rates, (30, 3)).T
    x, y, particles, mean = common + fine, common + cheap, 100, rates[0] + rates[2]
    direct = bifidelity._fit(x, y, ParticleRun(particles, math.exp(-mean))).rate
    assert direct == pytest.approx(expectation_maximization(x, y, particles, mean), abs=1e-3)
