"""Invalid kernels and oversized requests are named as such; a converted kernel gets a little slack."""

import numpy as np
import pytest
from support import fields
from support.fields import correlation, covariance, radial, request, some

from rareflow.errors import ModelError
from rareflow.fields import expand


@pytest.mark.parametrize(
    "options", [{}, {"modes": 3}, {"variance": 0.9}, {"points": None}, {"points": np.array([[0.5]])}]
)
@pytest.mark.parametrize(
    ("kernel", "words"),
    [
        (radial(lambda lag: 1.0 * (lag < 0.3)), "not positive definite"),
        (fields.isotropic(0.2, 2.1), "not positive definite"),
        (radial(lambda lag: 0.5 * np.exp(-lag)), "0.5 at zero lag, not 1"),
        (radial(np.exp), r"outside \[-1, 1\]"),
        (radial(lambda lag: np.sin(lag) / lag), "not a number between 0 and 0"),
        (lambda a, b: np.exp(-np.maximum(a[0] - b[0], 0)), "not symmetric"),
    ],
)
def test_invalid_kernel(kernel, words, options):
    with pytest.raises(ModelError, match=f"'Z'.*{words}"):
        expand(request(kernel, **options))


@pytest.mark.parametrize("options", [{}, {"variance": 0.5}])
def test_kernel_that_is_invalid_only_at_short_lags(options):
    with pytest.raises(ModelError, match="not positive definite"):
        expand(request(radial(lambda lag: 1.0 * (lag < 0.005)), (600,), **options))


@pytest.mark.parametrize(("length", "steps"), [(1, 200), (1, 6_400), (0.03, 6_400)])
def test_slightly_indefinite_conversion_is_repaired_aloud(length, steps):
    kernel = fields.lognormal(fields.squared(length), 0.5)
    asked = request(kernel, (steps,), 20, extra=[0.1234], converted=True)
    expansion, points = expand(asked), some(asked.points)
    assert "not quite positive definite" in expansion.warnings[0]
    np.testing.assert_allclose(covariance(expansion, points), correlation(kernel, points), atol=0.003)
    np.testing.assert_allclose(expansion.at(asked.points).variance(), 1, atol=1e-7)


def test_the_same_kernel_written_by_the_user_is_an_error():
    with pytest.raises(ModelError, match="not positive definite") as caught:
        expand(request(fields.lognormal(fields.squared(1), 0.5), (200,), 20))
    assert "gaussian_corr" not in str(caught.value)


@pytest.mark.parametrize(("kernel", "cov"), [(fields.squared(1), 5), (radial(np.cos), 0.5)])
def test_conversion_beyond_repair_suggests_gaussian_corr(kernel, cov):
    with pytest.raises(ModelError, match="gaussian_corr="):
        expand(request(fields.lognormal(kernel, cov), (200,), 20, converted=True))


@pytest.mark.parametrize(
    "asked",
    [
        request(fields.isotropic(0.5), (4, 4), points=np.random.default_rng(0).random((20_000, 2))),
        request(fields.exponential(1, 1, 1), (300, 300, 300), points=None),
        request(fields.isotropic(0.5), (4, 4), modes=2_000),
        request(fields.isotropic(1e-5, 1.5), modes=10),
        request(fields.isotropic(0.3, 0.8), variance=0.9999, method="kl"),
        request(fields.exponential(1), variance=1.0, method="kl"),
        request(fields.exponential(1), (100_000,), modes=10_000),
    ],
)
def test_too_large(asked):
    with pytest.raises(ModelError, match="too large") as caught:
        expand(asked)
    assert "modes" in caught.value.hint


@pytest.mark.parametrize("options", [{"modes": 0}, {"variance": 0.0}, {"variance": 99.0}])
def test_senseless_truncation(options):
    with pytest.raises(ModelError, match=f"{next(iter(options))}="):
        expand(request(fields.exponential(1), **options))


def test_eigenfunctions_are_not_read_outside_their_domain():
    expansion = expand(request(fields.exponential(1), modes=4, points=None))
    with pytest.raises(ModelError, match=r"at \(1.5\), outside its domain \[0, 1\]"):
        expansion.at(np.array([[0.5], [1.5]]))
