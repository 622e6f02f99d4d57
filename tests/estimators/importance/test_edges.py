"""Design points by bisection, on regions whose nearest points are known."""

import numpy as np
import pytest
from scipy import stats
from support.partly_learnt import pass_or_fail

from rareflow.estimators.importance import edges

START = np.array([14.0, 11.0, -7.0, 5.0])


def nowhere(points):
    return np.zeros(len(points), bool)


@pytest.mark.parametrize(
    ("fails", "nearest", "faces", "tolerance"),
    [
        (lambda u: u[:, 0] > 9, [9, 0, 0, 0], 1, 0.05),
        (lambda u: u[:, :2].min(axis=1) > 6, [6, 6, 0, 0], 2, 0.05),
        (lambda u: np.minimum(u[:, :2].min(axis=1), -u[:, 2]) > 4, [4, 4, -4, 0], 3, 0.05),
        # Along a curved edge, the distance from the origin hardly changes.
        (lambda u: u[:, 0] > 9 - 0.01 * u[:, 1] ** 2, [9, 0, 0, 0], 1, 1.0),
    ],
    ids=["face", "corner", "corner of three", "concave"],
)
@pytest.mark.parametrize("seed", range(3))
def test_the_nearest_point_of_a_turned_region(fails, nearest, faces, tolerance, seed):
    turn = stats.special_ortho_group.rvs(4, random_state=seed)
    found = edges.search(pass_or_fail(lambda u: fails(u @ turn.T)), START @ turn, nowhere)
    assert found.points[0] @ turn.T == pytest.approx(nearest, abs=tolerance)
    assert len(found.planes(0)[1]) == faces


def test_one_input():
    found = edges.search(pass_or_fail(lambda u: u[:, 0] < -5), np.array([-8.0]), nowhere)
    assert found.points[0] == pytest.approx([-5], abs=0.01)


def test_a_region_that_holds_the_origin_has_no_design_point():
    assert edges.search(pass_or_fail(lambda u: u[:, 0] > -1), START, nowhere) is None


def test_the_search_keeps_out_of_a_known_region_that_lies_behind_its_own():
    margin = pass_or_fail(lambda u: (u[:, 0] > 4) | ((u[:, 0] > 3) & (u[:, 1] > 2.5)))
    found = edges.search(margin, np.array([3.5, 9.0, 2.0]), lambda u: u[:, 0] > 3.8)
    assert found.points[0] == pytest.approx([3, 2.5, 0], abs=0.05)


@pytest.mark.parametrize(
    ("margin", "expected"),
    [
        (lambda x: 1 - 0.01 * x - 1.5 * (x > 2.7), True),
        (lambda x: -np.tanh(40 * (x - 2.7)), True),
        (lambda x: 1 - x**2, False),
        (lambda x: 2 - np.exp(2 * x), False),
        (lambda x: np.minimum(1, 20 * (7 - x)), False),
        (lambda x: np.where(x > 2.7, -np.inf, 1), False),
    ],
    ids=["step", "steep ramp", "parabola", "exponential", "kink", "no number"],
)
def test_a_step_is_told_from_a_slope(margin, expected):
    ends = np.array([[8.0]])
    assert edges.has_step(lambda u: margin(u[:, 0]), 0 * ends, ends, margin(ends[:, 0])) == [expected]
