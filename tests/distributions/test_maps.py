import pickle

import mpmath as mp
import numpy as np
import pytest
from scipy import special
from support.exact_laws import CONTINUOUS, law_of

import rareflow as rf
from rareflow import distributions as d

SCORES = np.array([-12, -8.5, -4.2, -1.3, 0.2, 2.6, 4.4, 8.5, 12])
each_law = pytest.mark.parametrize(("written", "cdf"), CONTINUOUS, ids=[repr(case[0]) for case in CONTINUOUS])


@each_law
def test_quantiles_have_nine_digits(written, cdf):
    law = law_of(written)
    ends = law.from_normal(np.array([-38.0, 38.0]))
    for z, x in zip(SCORES, law.from_normal(SCORES)):
        low, high = x - 1e-9 * abs(x), x + 1e-9 * abs(x)
        assert low < ends[0] or cdf(mp.mpf(low)) < mp.ncdf(z)
        assert high > ends[1] or cdf(mp.mpf(high)) > mp.ncdf(z)


@each_law
def test_scores_densities_and_slopes(written, cdf):
    law = law_of(written)
    for z, x in zip(SCORES, law.from_normal(SCORES)):
        if abs(law.from_normal(z + 0.1) - x) < 1e-6 * abs(x):
            continue  # Rounded onto a bound.
        point = mp.mpf(x)
        tail = cdf(point) if z < 0 else 1 - cdf(point)
        assert float(mp.ncdf(-abs(law.to_normal(x).item())) / tail) == pytest.approx(1, abs=2e-9)
        step = abs(point) * mp.mpf("1e-13")
        density = (cdf(point + step) - cdf(point - step)) / (2 * step)
        assert law.log_density(x) == pytest.approx(float(mp.log(density)), abs=1e-8)
        assert law.slope(z, x) == pytest.approx(float(mp.npdf(z) / density), rel=1e-7, abs=0)


@each_law
def test_maps_are_finite_and_monotone_to_the_last_score(written, cdf):
    law, z = law_of(written), np.linspace(-38, 38, 761)
    x = law.from_normal(z)
    assert np.isfinite(x).all()
    assert (np.diff(x) >= 0).all()
    assert not np.isnan(law.to_normal(x)).any()
    assert law.to_normal(np.array([-np.inf, np.inf])).tolist() == [-np.inf, np.inf]
    assert (law.log_density(np.array([-np.inf, np.inf])) == -np.inf).all()


@each_law
def test_a_large_batch_agrees_with_small_ones(written, cdf):
    law, z = law_of(written), np.random.default_rng(1).uniform(-9, 9, (4, 100))
    small = np.array([law.from_normal(row) for row in z])
    np.testing.assert_allclose(law.from_normal(z), small, rtol=1e-10)


@each_law
def test_arguments_broadcast(written, cdf):
    values = d.leaves(written)
    key = next(iter(values))
    column = values[key] + np.array([[[0.0]], [[-0.03]]])
    law = d.realise(written, {**values, key: column})
    z = np.array([[-2.0, 0.5], [1.0, 3.0]])
    x = law.from_normal(z)
    for row in range(2):
        single = d.realise(written, {**values, key: column[row].item()})
        np.testing.assert_allclose(x[row], single.from_normal(z), rtol=1e-11)
        np.testing.assert_allclose(law.log_density(x)[row], single.log_density(x[row]), atol=1e-11)
    np.testing.assert_allclose(law.to_normal(x), [z, z], atol=1e-8)


@pytest.mark.parametrize("written", [each for each, _ in CONTINUOUS if law_of(each).from_uniform], ids=repr)
def test_uniform_draws_take_the_same_map(written):
    law, z = law_of(written), np.linspace(-4, 4, 20)
    np.testing.assert_allclose(law.from_uniform(special.ndtr(z)), law.from_normal(z), rtol=1e-9)
    assert np.isfinite(law.from_uniform(np.array([0.0, 1 - 2.0**-53]))).all()


@pytest.mark.parametrize(
    ("written", "outside"),
    [
        (rf.LogNormal(mean=3, std=1, shift=1), [0.5, 1]),
        (rf.Weibull(shape=1, scale=1), [-1]),
        (rf.Gamma(shape=1, scale=1), [-1]),
        (rf.Frechet(shape=2, scale=1), [-1, 0]),
        (rf.Exponential(rate=1, shift=2), [1]),
        (rf.Rayleigh(scale=1), [-1]),
        (rf.GEV(loc=0, scale=1, xi=0.5), [-3]),
        (rf.GeneralizedPareto(loc=0, scale=1, xi=-0.5), [-1, 3]),
        (rf.Uniform(0, 1), [-1, 2]),
        (rf.Beta(a=1, b=1), [-1, 2]),
        (rf.Triangular(lower=0, mode=0, upper=1), [-1, 2]),
        (rf.Truncated(rf.Normal(0, 1), lower=0, upper=1), [-1, 2]),
        (rf.Maximum(rf.Uniform(0, 1), n=0.5), [-1, 2]),
    ],
    ids=repr,
)
def test_outside_the_support(written, outside):
    law, x = law_of(written), np.array(outside, dtype=float)
    assert (law.log_density(x) == -np.inf).all()
    assert (law.to_normal(x) == np.sign(x - law.from_normal(0.0)) * np.inf).all()


def test_truncation_eleven_deviations_out():
    law = law_of(rf.Truncated(rf.Normal(mean=1.0, std=0.2), lower=3.2))
    assert special.ndtr(-law.to_normal(3.38)) == pytest.approx(3.097024e-05, rel=1e-6)


def test_keys_tell_laws_apart_and_survive_pickling():
    laws = [law_of(written) for written, _ in CONTINUOUS]
    assert len({law.key for law in laws}) == len(laws)
    z = np.linspace(-3, 3, 300)
    for law in laws:
        x = law.from_normal(z)
        copy = pickle.loads(pickle.dumps(law))
        assert copy.key == law.key
        assert (copy.from_normal(z) == x).all()
