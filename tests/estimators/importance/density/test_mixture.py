"""The sampling density, and the forms of a component that insure against a poor fit."""

import numpy as np
import pytest
from scipy import stats

from rareflow.estimators.importance.density.mixture import Mixture, log_sum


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


def on_a_line(mean, variance):
    return Mixture(np.ones(1), np.array([[mean]]), np.ones((1, 1, 1)), np.array([[variance]]), np.ones(1))


def relative_variance(mixture, points, masses):
    """Of one draw, by quadrature over failing points that have these normal probabilities."""
    return masses @ np.exp(-mixture.log_ratio(points)) / masses.sum() ** 2 - 1


@pytest.mark.parametrize("variance", [1e-6, 0.1, 1.0])
def test_the_twin_bounds_the_weights(variance):
    """Under a density no wider than N(0, 1), they would grow without end on the far side of the origin."""
    logs = -on_a_line(3.0, variance).log_ratio(np.linspace(-100, 100, 2001)[:, None])
    assert max(logs[0], logs[-1]) < logs.max() - 100


def test_the_twin_is_not_narrow_across_its_axes():
    narrow = Mixture.around(np.zeros((1, 20)), np.ones(1), 0.5)
    weights = np.exp(-narrow.log_ratio(np.linspace(0, 10, 101)[:, None] * np.ones(20)))
    assert weights.max() < 5


def test_a_band_that_is_wider_than_its_component_still_gets_moderate_weights():
    """The band reaches five of the component's standard deviations to either side."""
    points = np.linspace(3 - 5e-3, 3 + 5e-3, 1001)
    masses = stats.norm.pdf(points) * (points[1] - points[0])
    assert relative_variance(on_a_line(3.0, 1e-6), points[:, None], masses) < 20


def test_a_shell_beyond_a_fitted_variance_gets_better_weights_than_from_the_fit():
    """A sum of 100 squares exceeds 180, and the variance was fitted as 1.4, not 1.8."""
    squares = np.linspace(180, 260, 801)
    masses = stats.chi2.pdf(squares, 100) * (squares[1] - squares[0])
    points = np.sqrt(squares / 100)[:, None] * np.ones(100)
    weights = stats.chi2.pdf(squares, 100) / stats.chi2.pdf(squares, 100, scale=1.4)
    as_fitted = masses @ weights / masses.sum() ** 2 - 1
    mixture = Mixture.around(np.zeros((1, 100)), np.ones(1), 1.4)
    assert relative_variance(mixture, points, masses) < as_fitted / 2


def test_inputs_that_do_not_matter_add_nothing_to_the_weights():
    points = np.random.default_rng(0).standard_normal((10, 200))
    shifted = Mixture.around(3 * np.eye(200)[:1], np.ones(1))
    exact = stats.norm.logpdf(points[:, 0], 3) - stats.norm.logpdf(points[:, 0])
    assert shifted.log_ratio(points) == pytest.approx(exact)


def test_a_sum_of_logarithms_at_its_extremes():
    with np.errstate(divide="ignore"):
        sums = log_sum(np.array([[1000.0, 1000.0], [-np.inf, -np.inf]]))
    assert sums == pytest.approx([1000 + np.log(2), -np.inf])
