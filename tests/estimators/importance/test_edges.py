"""Design points by bisection, on regions whose nearest points are known."""

import numpy as np
import pytest
from scipy import stats
from support.partly_learnt import pass_or_fail

from rareflow.estimators.importance import edges

START = np.array([14.0, 11.0, -7.0, 5.0])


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
    found = edges.search(pass_or_fail(lambda u: fails(u @ turn.T)), START @ turn)
    assert found.points[0] @ turn.T == pytest.approx(nearest, abs=tolerance)
    assert len(found.planes(0)[1]) == faces


def test_one_input():
    found = edges.search(pass_or_fail(lambda u: u[:, 0] < -5), np.array([-8.0]))
    assert found.points[0] == pytest.approx([-5], abs=0.01)


def test_a_region_that_holds_the_origin_has_no_design_point():
    assert edges.search(pass_or_fail(lambda u: u[:, 0] > -1), START) is None
