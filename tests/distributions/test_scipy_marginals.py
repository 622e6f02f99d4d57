import subprocess
import sys
import time

import numpy as np
import pytest
from scipy import integrate, special, stats
from scipy.stats._distr_params import distcont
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


def tail(frozen, start, end):
    return integrate.quad(frozen.pdf, start, end, epsabs=0, epsrel=1e-10)[0]


@pytest.mark.parametrize(
    ("frozen", "x", "end"),
    [
        (stats.vonmises(2), 3.1, np.pi),
        (stats.vonmises(60, loc=1), 2, 1 + np.pi),
        (stats.vonmises_line(20), 2.5, np.pi),
        (stats.mielke(10.4, 4.6), 200, np.inf),
        (stats.jf_skew_t(8, 4), 30, np.inf),
        (stats.norminvgauss(1.25, 0.5), 40, np.inf),
        (stats.rice(0.8), 11, np.inf),
        (stats.foldnorm(2), 10, np.inf),
    ],
    ids=lambda each: getattr(getattr(each, "dist", None), "name", ""),
)
def test_a_tail_that_scipy_loses_is_that_of_the_density(frozen, x, end):
    law, score = law_of(d.as_distribution(frozen)), -special.ndtri(tail(frozen, x, end))
    with np.errstate(all="ignore"):
        assert law.normal_score(x) == pytest.approx(score, abs=1e-6)
        assert law.from_normal(np.full(300, score)) == pytest.approx(x, rel=1e-6)


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_every_continuous_family_has_its_mass_between_its_quantiles():
    dear = ("levy_stable", "studentized_range", "ksone", "kstwo", "irwinhall")
    nodes, weights = np.polynomial.legendre.leggauss(8)
    scores = np.array([[-6.5, -2, 3, 6.5], [-6.49, -1.99, 3.01, 6.51]])
    wanted = np.abs(np.diff(special.ndtr(-np.abs(scores)), axis=0))[0]
    for name, shapes in (each for each in distcont if each[0] not in dear):
        frozen = getattr(stats, name)(*shapes)
        with np.errstate(all="ignore"):
            start, end = law_of(d.as_distribution(frozen)).from_normal(scores)
            masses = (
                weights @ frozen.pdf(start + (end - start) * (1 + nodes[:, None]) / 2) * (end - start) / 2
            )
        resolved = end - start > 1e-11 * np.abs(end)
        at_a_bound = frozen.pdf(end + 1e-7 * np.sign(scores[0])) == 0
        assert np.all(resolved | at_a_bound), name
        np.testing.assert_allclose(masses[resolved], wanted[resolved], rtol=2e-3, err_msg=name)


def test_a_von_mises_input_with_its_sensitivity():
    model, frozen = rf.Model(), stats.vonmises(2, loc=1)
    model.failure(model.random("angle", frozen) > 4.1)
    found = rf.estimate(model, seed=1)
    # Four standard errors, twice: 1 false alarm in 8,000.
    assert found.probability == pytest.approx(tail(frozen, 4.1, 1 + np.pi), rel=4 * found.cov)
    by_loc = found.sensitivities["angle.loc"]
    assert by_loc.derivative == pytest.approx(frozen.pdf(4.1), abs=4 * by_loc.std_error)


def test_an_angle_is_drawn_from_one_turn_but_may_be_measured_on_any():
    law = law_of(d.as_distribution(rf.Mixture([stats.vonmises(2, loc=1)], weights=[1])))
    assert law.log_density(1 + 2 * np.pi) == -np.inf
    assert law.log_likelihood(1 + 2 * np.pi) == pytest.approx(stats.vonmises.logpdf(0, 2))


def test_a_slow_marginal_stops_at_the_time_limit(monkeypatch):
    """On a clock that only the marginal moves, by a hundredth of a second for each value."""
    clock = [0.0]

    class Slow(type(stats.norm)):
        def _ppf(self, q):
            clock[0] += 0.01 * np.size(q)
            return special.ndtri(q)

    monkeypatch.setattr(time, "perf_counter", lambda: clock[0])
    model = rf.Model()
    model.failure(model.random("x", Slow(name="slow")()) > 3)
    assert rf.estimate(model, max_seconds=1, seed=1).status == "budget"
    assert clock[0] < 1.5
