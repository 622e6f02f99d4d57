import subprocess
import sys

import numpy as np
import pytest
from scipy import special, stats
from support.exact_laws import law_of

import rareflow as rf
from rareflow import distributions as d
from rareflow.errors import ModelError

SCORES = np.linspace(-12, 12, 24)


@pytest.mark.parametrize(
    ("foreign", "own"),
    [
        (stats.norm(), rf.Normal(0, 1)),
        (stats.gamma(2.5, 1, scale=3), rf.Gamma(shape=2.5, scale=3, shift=1)),
        (stats.genextreme(c=-0.2, loc=1, scale=2), rf.GEV(loc=1, scale=2, xi=0.2)),
        (stats.poisson(30), rf.Poisson(rate=30)),
        (stats.binom(600, 0.4), rf.Binomial(n=600, p=0.4)),
        (stats.bernoulli(0.3, loc=0.1), rf.Discrete(values=[0.1, 1.1], probabilities=[0.7, 0.3])),
        (
            stats.rv_discrete(values=([1.5, 4], [0.2, 0.8]))(),
            rf.Discrete(values=[1.5, 4], probabilities=[0.2, 0.8]),
        ),
        (rf.Truncated(stats.norm(1, 0.2), lower=3.2), rf.Truncated(rf.Normal(1, 0.2), lower=3.2)),
    ],
)
def test_agrees_with_the_catalogue(foreign, own):
    law, expected = law_of(d.as_distribution(foreign)), law_of(own)
    x = expected.from_normal(SCORES)
    assert law.discrete == expected.discrete
    np.testing.assert_allclose(law.from_normal(SCORES), x, rtol=1e-9)
    np.testing.assert_allclose(law.to_normal(x[6:]), expected.to_normal(x[6:]), atol=1e-6)
    np.testing.assert_allclose(law.log_density(x[6:]), expected.log_density(x[6:]), atol=1e-6)
    assert np.isfinite(law.from_normal(np.array([-38.0, 38.0]))).all()


def test_a_family_without_its_own_isf_keeps_its_tail():
    class Decay(stats.rv_continuous):
        def _pdf(self, x):
            return np.exp(-x)

        def _cdf(self, x):
            return -np.expm1(-x)

        def _sf(self, x):
            return np.exp(-x)

    law = law_of(d.as_distribution(Decay(a=0)()))
    np.testing.assert_allclose(law.from_normal(SCORES), -special.log_ndtr(-SCORES), rtol=1e-9)


def test_arguments_are_leaves_with_roles_and_scores():
    written = d.as_distribution(stats.gamma(2.5, 1, scale=3))
    values, x = d.leaves(written), np.array([4.0, 9.0])
    assert repr(written) == "scipy.stats.gamma(a=2.5, loc=1, scale=3)"
    assert [d.role(written, key) for key in values] == ["score", "support", "score"]
    np.testing.assert_allclose(d.score(written, values, "scale", x), (x - 1) / 9 - 2.5 / 3, rtol=1e-7)
    assert d.role(d.as_distribution(stats.binom(5, 0.1)), "n") == "none"
    assert d.role(d.as_distribution(stats.genextreme(0.1)), "c") == "support"


def test_mistakes():
    with pytest.raises(ModelError, match="freeze"):
        d.as_distribution(stats.norm)
    with pytest.raises(ModelError, match="a=-1"):
        law_of(d.as_distribution(stats.gamma(-1)))


def test_slow_modules_are_not_imported():
    script = (
        "import sys, rareflow as rf, rareflow.distributions as d;"
        "d.realise(rf.Normal(0, 1), {'mean': 0, 'std': 1});"
        "sys.exit('scipy.stats' in sys.modules or 'sympy' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0, (
        "import scipy.stats and sympy only inside the functions that need them"
    )
