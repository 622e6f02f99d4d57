"""Probabilities of corners and of unions, against one-dimensional integrals and closed forms."""

import numpy as np
import pytest
from scipy import integrate, stats

from rareflow.estimators.design_points import half_spaces
from rareflow.estimators.design_points.half_spaces import Cell


def cell(normals, offsets):
    normals, offsets = np.array(normals, float), np.array(offsets, float)
    point = np.linalg.lstsq(normals, offsets)[0]
    return Cell(point, normals, offsets, np.tile(point, (len(offsets), 1)), np.ones(len(offsets)))


def corner(correlation, first, second):
    return cell([[1, 0, 0], [correlation, np.sqrt(1 - correlation**2), 0]], [first, second])


def second_given_first(x, correlation, second):
    return stats.norm.sf(second, correlation * x, np.sqrt(1 - correlation**2))


def both_exceed(correlation, first, second):
    def density(x):
        return stats.norm.pdf(x) * second_given_first(x, correlation, second)

    return integrate.quad(density, first, first + 10, epsabs=0)[0]


@pytest.mark.parametrize("case", [(0.0, 2, 3), (0.8, 3, 3), (-0.5, 1, 2), (0.5, 9, 9)])
def test_the_probability_of_a_corner(case):
    assert half_spaces.probability(corner(*case)) == pytest.approx(both_exceed(*case), rel=2e-3, abs=0)


def test_of_parallel_planes_the_farther_counts():
    parallel = cell([[1, 0], [1, 0]], [1, 1.5])
    assert half_spaces.probability(parallel) == pytest.approx(stats.norm.sf(1.5), rel=2e-3)


def test_the_slope_by_an_offset_is_the_density_on_its_face():
    faces = [stats.norm.pdf(own) * second_given_first(own, 0.6, other) for own, other in [(2, 2.5), (2.5, 2)]]
    assert -half_spaces.slopes(corner(0.6, 2, 2.5)) == pytest.approx(faces, rel=2e-3)


def test_draws_are_truncated_along_the_normal_and_free_across_it():
    normal, free = np.array([0.6, 0.8]), np.array([0.8, -0.6])
    points, _ = half_spaces.draw(normal[None], np.array([4.0]), 2000, np.random.default_rng(0))
    assert stats.kstest(points @ normal, stats.truncnorm(4, np.inf).cdf).pvalue > 1e-4
    assert stats.kstest(points @ free, "norm").pvalue > 1e-4


def test_a_union_counts_its_overlap_once():
    cells = [cell([[1, 0, 0]], [2]), cell([[0.8, 0.6, 0]], [2.2])]
    shares, exposed = half_spaces.overlaps(cells, np.random.default_rng(0))
    alone = stats.norm.sf([2, 2.2])
    # From 32,768 points each, the shares have standard errors below 0.002 and 0.003. These are five of them.
    assert shares == pytest.approx(1 - both_exceed(0.8, 2, 2.2) / 2 / alone, abs=0.01)
    covered = [second_given_first(2, 0.8, 2.2), second_given_first(2.2, 0.8, 2)]
    assert 1 - exposed == pytest.approx(covered, abs=0.015)
