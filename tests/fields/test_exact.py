"""An untruncated field has the kernel's correlations at its points, whichever basis serves it."""

from concurrent.futures import ThreadPoolExecutor

import cloudpickle
import numpy as np
import pytest
from support import fields
from support.fields import correlation, covariance, mesh, request, rows, some

from rareflow.fields import expand

SCATTERED = np.random.default_rng(0).random((6_000, 2))
UNEVEN = np.random.default_rng(0).random((20_000, 1))


def brownian(a, b):
    return np.sqrt(np.minimum(a[0] + 0.1, b[0] + 0.1) / np.maximum(a[0] + 0.1, b[0] + 0.1))


def mixed(a, b):
    return np.exp(-abs(a[0] - b[0]) / 0.2 - ((a[1] - b[1]) / 0.5) ** 2)


# The request, the method that should serve it, and the most dimensions that it may take.
CASES = {
    "one point": (request(fields.exponential(0.1), points=np.array([[0.3]])), "Cholesky", 1),
    "constant": (request(lambda a, b: 1.0), "low-rank", 1),
    "cosine": (request(fields.radial(np.cos), (640,), 20), "low-rank", 2),
    "smooth": (request(fields.squared(1), (6_400,), 20), "low-rank", 64),
    "rough and small": (request(fields.isotropic(0.3, 1.5)), "Cholesky", 65),
    "uneven Markov": (request(fields.exponential(0.1), points=UNEVEN), "Markov", 20_000),
    "non-stationary Markov": (request(brownian, stationary=False), "Markov", 65),
    "white": (request(fields.radial(lambda lag: 1.0 * (lag == 0))), "Markov", 65),
    "rough and long": (request(fields.matern(0.2), (6_400,), 20, extra=[0.1234, 7.7777]), "circulant", 8_200),
    "smooth and short": (request(fields.squared(0.02), (20_000,), 20), "circulant", 3_000),
    "invalid past the domain": (
        request(fields.radial(lambda lag: 1 - lag / 1.1), (2_000,)),
        "circulant",
        4_000,
    ),
    "isotropic": (request(fields.isotropic(0.1), (50, 40), extra=[0.111, 0.777]), "circulant", 8_001),
    "separable": (request(fields.exponential(0.1, 0.3), (100, 80)), "axis by axis", 101 * 81),
    "separable and mixed": (request(mixed, (100, 80)), "axis by axis", 101 * 13),
    "three axes": (request(fields.squared(0.5, 1, 2), (20, 21, 22)), "axis by axis", 300),
    "smooth and scattered": (
        request(fields.squared(0.5, 0.5), (4, 4), points=SCATTERED),
        "axis by axis",
        100,
    ),
    "rough and scattered": (request(fields.exponential(1, 1), (4, 4), points=SCATTERED[:90]), "Cholesky", 90),
}


@pytest.fixture(scope="module", params=CASES)
def case(request):
    asked, method, most = CASES[request.param]
    return asked, expand(asked), method, most


def test_correlations_are_exact_in_few_dimensions(case):
    asked, expansion, method, most = case
    points = some(asked.points)
    assert np.abs(covariance(expansion, points) - correlation(asked.kernel, points)).max() < 2e-8
    assert np.abs(expansion.at(asked.points).variance() - 1).max() < 1e-8
    assert method in expansion.description
    assert expansion.size <= most
    assert expansion.kept() == 1
    assert expansion.warnings == ()


@pytest.mark.parametrize("samples", [1, 260])
def test_maps_to_all_points_and_to_some_agree(case, samples):
    asked, expansion, *_ = case
    rng = np.random.default_rng(2)
    u, v = rng.standard_normal((expansion.size, samples)), rng.standard_normal((len(asked.points), samples))
    u.flags.writeable = v.flags.writeable = False
    whole = expansion.at(asked.points)
    values = whole.apply(u)
    assert np.sum(values * v) == pytest.approx(np.sum(u * whole.adjoint(v)), rel=1e-9)
    for count in (3, 50):
        chosen = rng.integers(len(asked.points), size=count)
        np.testing.assert_allclose(expansion.at(asked.points[chosen]).apply(u), values[chosen], atol=1e-8)


def test_a_copy_in_another_process_is_the_same_field(case):
    asked, expansion, *_ = case
    points = some(asked.points)
    original = rows(expansion, points)
    np.testing.assert_array_equal(rows(cloudpickle.loads(cloudpickle.dumps(expansion)), points), original)


def test_maps_are_cached_by_value_and_shared_between_threads():
    expansion = expand(request(fields.squared(0.3)))
    points = np.linspace(0, 1, 65)[:, None]
    with ThreadPoolExecutor(4) as pool:
        maps = list(pool.map(lambda _: expansion.at(points.copy()), range(8)))
    assert all(each is maps[0] for each in maps)
    assert expansion.at(points, 2) is not maps[0]


def test_points_that_differ_by_rounding_cost_no_dimension():
    assert expand(request(fields.exponential(1), (10,), extra=[0.3])).size == 11


def test_no_points_give_an_empty_map():
    expansion = expand(request(fields.exponential(1)))
    assert expansion.at(np.empty((0, 1))).apply(np.ones((65, 2))).shape == (0, 2)


@pytest.mark.parametrize(
    ("kernel", "steps"),
    [(fields.exponential(0.3), (8,)), (fields.isotropic(0.3), (6, 5)), (fields.exponential(0.3, 1), (6, 5))],
)
def test_between_nodes_a_solver_gets_the_conditional_mean(kernel, steps):
    asked = request(kernel, steps, points=None)
    nodes, points = mesh(*asked.grid), SCATTERED[:50, : len(steps)]
    cross = asked.between(points, nodes)
    expected = cross @ np.linalg.solve(correlation(kernel, nodes), cross.T)
    expansion = expand(asked)
    np.testing.assert_allclose(covariance(expansion, points), expected, atol=1e-10)
    np.testing.assert_allclose(expansion.at(points).variance(), np.diag(expected), atol=1e-10)


def test_an_embedded_field_reaches_all_centroids_of_a_large_mesh():
    kernel = fields.isotropic(0.1)
    expansion = expand(request(kernel, (80, 80), points=None))
    cells = np.arange(80)
    centroids = np.concatenate([mesh(cells + 2 / 3, cells + 1 / 3), mesh(cells + 1 / 3, cells + 2 / 3)]) / 80
    whole, chosen = expansion.at(centroids), [0, 77, 5_000, 12_799]
    u = np.random.default_rng(3).standard_normal((expansion.size, 2))
    few = expansion.at(centroids[chosen])
    np.testing.assert_allclose(whole.apply(u)[chosen], few.apply(u), atol=1e-7)
    np.testing.assert_allclose(whole.variance()[chosen], few.variance(), atol=1e-7)
    spikes = (np.arange(len(centroids))[:, None] == chosen).astype(float)
    node = np.array([[0.025, 0.0125]])
    found = rows(expansion, node) @ whole.adjoint(spikes)
    np.testing.assert_allclose(found[0], kernel(node.T, centroids[chosen].T), atol=1e-7)


def test_a_coarse_grid_is_named_with_the_variance_that_it_loses():
    coarse = expand(request(fields.exponential(0.5), (10,), points=None))
    # Midway along a step h, an exponential bridge has variance tanh(h / 2 length).
    assert f"{np.tanh(0.1):.2%} less" in coarse.description
    assert "too coarse" in coarse.warnings[0]
    assert expand(request(fields.exponential(0.5), (250,), points=None)).warnings == ()
