"""Differences on the same normals need a basis that moves smoothly with the kernel."""

import numpy as np
import pytest
from support import fields
from support.fields import covariance, request, rows, some

from rareflow.fields import expand

STEP = 1e-4
FAMILIES = {
    "Markov": lambda s: request(fields.exponential(s)),
    "low rank": lambda s: request(fields.squared(s), (640,), 20),
    "dense": lambda s: request(fields.isotropic(0.3 * s), (8, 8)),
    "circulant": lambda s: request(fields.matern(0.1 * s), (2_000,), 20, extra=[0.1234]),
    "product": lambda s: request(fields.squared(0.3 * s, 0.3), (20, 20)),
    "repaired": lambda s: request(fields.lognormal(fields.squared(s), 0.3), (100,), 10, converted=True),
    "closed form": lambda s: request(fields.exponential(0.1 * s), modes=30),
    "quadrature": lambda s: request(fields.matern(0.1 * s), modes=30),
    "equal eigenvalues": lambda s: request(fields.isotropic(0.5 * s), (8, 8), modes=3),
    "EOLE": lambda s: request(fields.exponential(s), variance=0.99),
    "smooth EOLE": lambda s: request(fields.squared(s), (640,), 20, variance=0.99),
    "truncated product": lambda s: request(fields.exponential(0.5 * s, 0.5), (8, 8), modes=14),
    "moving point": lambda s: request(fields.exponential(1), extra=[0.123 * s]),
    "moving point, dense": lambda s: request(fields.isotropic(1, 1.5), extra=[0.123 * s]),
    "moving end": lambda s: request(fields.squared(0.2), end=s),
    "leaves Markov": lambda s: request(fields.isotropic(0.3, s)),
    "leaves the closed form": lambda s: request(fields.isotropic(0.3, s), modes=8),
}


@pytest.mark.parametrize("name", FAMILIES)
def test_basis_moves_smoothly_to_the_new_covariance(name):
    requests = [FAMILIES[name](1 + step) for step in (-STEP, 0, STEP)]
    centre = expand(requests[1])
    expansions = [centre.perturbed(requests[0]), centre, centre.perturbed(requests[2])]
    points = [some(each.points) for each in requests]
    below, middle, above = map(rows, expansions, points)
    slope = np.linalg.norm(above - below) / 2
    assert 0 < slope < 10 * STEP * np.linalg.norm(middle)
    assert np.linalg.norm(above - 2 * middle + below) < 0.05 * slope

    fresh = covariance(expand(requests[2]), points[2]) - covariance(expand(requests[0]), points[0])
    assert np.abs(above @ above.T - below @ below.T - fresh).max() < 0.01 * np.abs(fresh).max()


@pytest.mark.parametrize("name", ["quadrature", "EOLE", "truncated product"])
def test_a_prefix_is_still_the_leading_modes(name):
    moved = FAMILIES[name](1 + STEP)
    perturbed = expand(FAMILIES[name](1)).perturbed(moved)
    expected = covariance(expand(moved), moved.points, 3)
    np.testing.assert_allclose(covariance(perturbed, moved.points, 3), expected, atol=1e-10)


def test_a_cut_through_equal_eigenvalues_keeps_the_same_mode():
    def stretched(s):
        return request(lambda a, b: np.exp(-np.hypot(s * (a[0] - b[0]), a[1] - b[1])), (4, 4), modes=2)

    centre, points = expand(stretched(1)), stretched(1).points
    for step in (-STEP, STEP):
        assert np.abs(rows(centre.perturbed(stretched(1 + step)), points) - rows(centre, points)).max() < STEP


def test_size_stays_when_a_point_leaves_the_grid():
    centre = expand(request(fields.isotropic(1, 1.5), (4,)))
    moved = centre.perturbed(request(fields.isotropic(1, 1.5), (4,), extra=[0.50005]))
    assert np.abs(rows(moved, np.array([[0.50005]])) - rows(centre, np.array([[0.5]]))).max() < 1e-3
