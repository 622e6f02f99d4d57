import mpmath as mp
import numpy as np
import pytest
from scipy import special
from support.exact_laws import law_of

import rareflow as rf


def binomial(n, p):
    return [mp.binomial(n, k) * mp.mpf(p) ** k * (1 - mp.mpf(p)) ** (n - k) for k in range(n + 1)]


def poisson(rate):
    return [mp.exp(-rate) * mp.mpf(rate) ** k / mp.factorial(k) for k in range(500)]


def largest_of(masses, n):
    return np.diff(np.cumsum([0, *masses]) ** n)


COUNTS = [
    (rf.Binomial(n=600, p=0.4), lambda: binomial(600, 0.4)),
    (rf.Binomial(n=20, p=1e-9), lambda: binomial(20, 1e-9)),
    (rf.Bernoulli(p=1e-20), lambda: binomial(1, 1e-20)),
    (rf.Poisson(rate=0.01), lambda: poisson(0.01)),
    (rf.Poisson(rate=150), lambda: poisson(150)),
    (
        rf.Discrete(values=[2, 0, 1], probabilities=[1e-20, 0.25, 0.75]),
        lambda: [0.25, 0.75 - mp.mpf(1e-20), 1e-20],
    ),
    (
        rf.Truncated(rf.Binomial(n=5, p=0.5), lower=1, upper=3),
        lambda: [0, mp.mpf(1) / 5, mp.mpf(2) / 5, mp.mpf(2) / 5],
    ),
    (rf.Maximum(rf.Poisson(rate=3), n=50), lambda: largest_of(poisson(3), 50)),
    (
        rf.Mixture([rf.Poisson(rate=1), rf.Poisson(rate=40)], weights=[0.75, 0.25]),
        lambda: [0.75 * a + 0.25 * b for a, b in zip(poisson(1), poisson(40))],
    ),
]


@pytest.mark.parametrize(("written", "masses"), COUNTS, ids=[repr(case[0]) for case in COUNTS])
def test_counts_against_exact_sums(written, masses):
    law, masses = law_of(written), masses()
    below = np.cumsum(masses)
    z = np.linspace(-12, 12, 240)
    expected = np.searchsorted(below, [mp.ncdf(each) for each in z])
    assert law.from_normal(z).tolist() == expected.tolist()
    assert law.from_normal(z[::20]).tolist() == expected[::20].tolist()
    assert not law.slope(z, law.from_normal(z)).any()
    for k in np.unique(expected)[::3]:
        assert law.log_density(float(k)) == pytest.approx(float(mp.log(masses[k])), abs=1e-9)
        middle, score = below[k] - masses[k] / 2, law.to_normal(float(k)).item()
        assert float(mp.ncdf(-abs(score)) / min(middle, 1 - middle)) == pytest.approx(1, abs=1e-9)
    assert (law.log_density(np.array([-1, 0.5])) == -np.inf).all()
    far = law.from_normal(np.linspace(-38, 38, 77))
    assert (np.diff(far) >= 0).all()
    assert (law.log_density(far) > -np.inf).all()


def test_poisson_tail_at_a_large_rate():
    rate, k = 1e7, 1e7 + 16_000
    beyond = np.arange(k + 1, k + 30_000)
    tail = np.exp(beyond * np.log(rate) - rate - special.gammaln(beyond + 1)).sum()
    assert special.ndtr(-law_of(rf.Poisson(rate=rate)).normal_score(k)) == pytest.approx(
        tail, rel=1e-6, abs=0
    )


def test_binomial_far_tail():
    law, z = law_of(rf.Binomial(n=600, p=0.4)), special.ndtri(3.019849e-14)
    assert law.from_normal(np.array([z - 1e-6, z + 1e-6])).tolist() == [152, 153]


def test_array_arguments_agree_with_scalar_ones():
    z, rates = np.linspace(-9, 9, 50), [0, 0.3, 1e4]
    for make in (
        lambda rate: rf.Poisson(rate=rate),
        lambda rate: rf.Binomial(n=np.ceil(rate), p=0.3),
        lambda rate: rf.Discrete(values=[rate, 1], probabilities=[0.3, 0.7]),
    ):
        together = law_of(make(np.array(rates))).from_normal(z[:, None])
        assert together.T.tolist() == [law_of(make(rate)).from_normal(z).tolist() for rate in rates]


@pytest.mark.parametrize(
    ("written", "value"),
    [
        (rf.Bernoulli(p=0), 0),
        (rf.Bernoulli(p=1), 1),
        (rf.Binomial(n=4, p=0), 0),
        (rf.Binomial(n=4, p=1), 4),
        (rf.Poisson(rate=0), 0),
        (rf.Discrete(values=[1, 2, 3], probabilities=[0, 1, 0]), 2),
    ],
    ids=repr,
)
def test_a_certain_value(written, value):
    law = law_of(written)
    assert (law.from_normal(np.linspace(-38, 38, 30)) == value).all()
    assert law.log_density(value) == pytest.approx(0, abs=1e-14)


def test_an_atom_beside_a_density():
    nothing = rf.Discrete(values=[0], probabilities=[1])
    law = law_of(rf.Mixture([nothing, rf.Exponential(rate=2)], weights=[0.75, 0.25]))
    z = np.linspace(-12, 12, 500)
    x = law.from_normal(z)
    np.testing.assert_allclose(x, np.maximum(-np.log(4 * special.ndtr(-z)) / 2, 0), rtol=1e-10)
    assert law.log_density(np.array([0.0, 1.0])) == pytest.approx([np.log(0.75), np.log(0.5) - 2])
    assert ((law.slope(z, x) > 0) == (x > 0)).all()
