"""The search for design points, on limit states whose design points are known."""

import numpy as np
import pytest

from rareflow.estimators.design_points import descent
from rareflow.estimators.design_points.differences import Differences


@pytest.mark.parametrize(
    ("margin", "expected"),
    [
        (lambda u: 1e9 * (5 - 0.6 * u[:, 0] - 0.8 * u[:, 1]), [3, 4]),
        (lambda u: 4 + 5 * u[:, 1] ** 2 - u[:, 0], [4, 0]),
        (lambda u: np.maximum(2 - u[:, 0], 300 * (3 - u[:, 1])), [2, 3]),
        (lambda u: np.exp(6) - np.exp(u[:, 1]), [0, 6]),
    ],
    ids=["plane", "sharp curve", "corner", "exponential"],
)
def test_the_search_reaches_the_design_point(margin, expected):
    slopes = Differences(lambda points, rows: margin(points), 2)
    found = descent.search(slopes, np.random.default_rng(0).standard_normal((5, 2)))
    assert found.converged.all()
    assert np.abs(found.points - expected).max() < 0.15


def two_sided(points, rows):
    """Failure beyond 2 on the right, and beyond 5 on the left."""
    return np.minimum(2 - points[:, 0], 5 + points[:, 0])


def test_a_start_that_heads_for_a_known_point_is_given_up():
    starts, known = np.array([[1.0, 1.0], [-4.0, 1.0]]), np.array([[2.0, 0.0]])
    found = descent.search(Differences(two_sided, 2), starts, known=known)
    assert found.reached.tolist() == [False, True]
    assert found.points[1] == pytest.approx([-5, 0])


def test_a_step_onto_a_plateau_is_taken_back():
    """The first tangent plane lies at 4.5, where the margin has no slope."""
    slopes = Differences(lambda u, rows: np.maximum(np.exp(1.7) - np.exp(u[:, 0]), -4), 1)
    assert descent.search(slopes, np.zeros((1, 1))).points[0] == pytest.approx([1.7], abs=0.05)


def test_a_corner_keeps_its_planes():
    slopes = Differences(lambda u, rows: np.maximum(2 - u[:, 0], 3 - u[:, 1]), 2)
    normals, offsets = descent.search(slopes, np.array([[0.3, 0.1]])).planes(0)
    assert sorted(np.column_stack([normals, offsets]).round(6).tolist()) == [[0, 1, 3], [1, 0, 2]]


def test_noise_does_not_end_a_search_deep_inside_a_steep_margin():
    """As for a heavy tail. Newton's steps are a seventh long, which is less than so much tilt excuses."""

    def slopes(points, rows):
        steep = np.exp(7 * (points[:, 0] - 7))
        return 1 - steep, np.column_stack([-7 * steep, 0 * steep])

    found = descent.search(
        slopes, np.array([[8.5, 0.0]]), tilts=lambda points, rows: np.full(len(rows), 0.02)
    )
    assert found.converged[0]
    assert found.points[0] == pytest.approx([7, 0], abs=0.02)
