"""Karhunen-Loève and EOLE against closed forms, dense eigenproblems and the published benchmarks."""

import tracemalloc

import numpy as np
import pytest
from support import fields
from support.fields import correlation, covariance, mesh, request, rows

from rareflow.fields import expand

LINE = np.linspace(0, 1, 201)[:, None]


def shares(expansion):
    return np.diff([expansion.kept(modes) for modes in range(expansion.size + 1)])


def test_exponential_eigenvalues():
    found = shares(expand(request(fields.exponential(1), modes=4)))
    np.testing.assert_allclose(found, [0.738811, 0.138004, 0.045088, 0.021329], atol=1e-6)
    assert "150 terms, 86.65%" in expand(request(fields.exponential(0.01), modes=150)).description


def test_closed_form_solves_the_integral_equation_on_any_interval():
    kernel = fields.exponential(2)
    expansion = expand(request(kernel, end=5, modes=6))
    x = (np.arange(1_000)[:, None] + 0.5) / 200
    modes = rows(expansion, x)
    np.testing.assert_allclose(correlation(kernel, x) @ modes / 1_000, modes * shares(expansion), atol=2e-6)
    np.testing.assert_allclose(modes.T @ modes / 1_000, np.diag(shares(expansion)), atol=2e-6)
    assert (modes[0] > 0).all()


@pytest.mark.parametrize(("length", "modes"), [(1, 4), (0.01, 150)])
def test_quadrature_matches_the_closed_form(length, modes):
    closed = expand(request(fields.exponential(length), modes=modes))
    # The closed form is only looked for among stationary kernels.
    general = expand(request(fields.exponential(length), modes=modes, stationary=False))
    np.testing.assert_allclose(shares(general), shares(closed), rtol=1e-3)
    np.testing.assert_allclose(general.at(LINE).variance(), closed.at(LINE).variance(), atol=5e-4)
    np.testing.assert_allclose(rows(general, LINE, 20), rows(closed, LINE, 20), atol=1e-5)


def test_isotropic_modes_match_a_fine_midpoint_rule():
    kernel, centres = fields.isotropic(0.5), (np.arange(30) + 0.5) / 30
    expansion, points = expand(request(kernel, (4, 4), modes=6)), mesh(centres, centres)
    values, vectors = (each[..., -6:] for each in np.linalg.eigh(correlation(kernel, points)))
    # The midpoint rule's own error is of order h^2 = 1e-3.
    np.testing.assert_allclose(shares(expansion), values[::-1] / 900, atol=5e-4)
    np.testing.assert_allclose(covariance(expansion, points), vectors * values @ vectors.T, atol=3e-3)


def test_modes_do_not_depend_on_the_grid_and_a_level_reads_a_prefix():
    coarse, fine = (expand(request(fields.matern(0.2), (steps,), modes=12)) for steps in (4, 512))
    np.testing.assert_array_equal(rows(coarse, LINE), rows(fine, LINE))
    np.testing.assert_allclose(rows(fine, LINE, 5), rows(fine, LINE)[:, :5], atol=1e-14)


@pytest.mark.parametrize("method", ["kl", "eole"])
@pytest.mark.parametrize(("kernel", "most"), [(fields.radial(np.cos), 2), (fields.squared(0.3), 20)])
def test_modes_beyond_the_rank(method, kernel, most):
    expansion = expand(request(kernel, modes=5_000, method=method))
    assert expansion.size <= most
    np.testing.assert_allclose(covariance(expansion, LINE, 5_000), correlation(kernel, LINE), atol=1e-7)


@pytest.mark.parametrize(
    ("kernel", "end", "terms"),
    [
        (fields.squared(1), 20, 25),
        (fields.exponential(4), 5, 26),
        (fields.exponential(1), 5, 100),
        (fields.squared(0.5), 5, 13),
        (fields.exponential(0.25), 5, 320),
    ],
)
def test_terms_of_the_beam_and_the_tube(kernel, end, terms):
    asked = request(kernel, (640,), end, variance=0.99)
    expansion = expand(asked)
    assert expansion.size == terms
    assert expansion.kept(terms - 1) < 0.99 <= expansion.kept()
    # The field is not rescaled.
    assert expansion.at(asked.points).variance().mean() == pytest.approx(expansion.kept())


@pytest.mark.parametrize(
    ("kernel", "steps", "tolerance"),
    [
        (fields.exponential(0.2), (100,), 1e-9),
        (fields.exponential(0.2), (1_510,), 1e-8),
        (fields.squared(0.1), (100,), 1e-9),
        (fields.isotropic(0.2, 1.5), (100,), 1e-9),
        (fields.isotropic(0.3), (39, 38), 1e-4),
        (fields.exponential(0.2, 0.7), (12, 9), 1e-9),
    ],
)
def test_eole_is_its_definition(kernel, steps, tolerance):
    from scipy.linalg import eigh

    asked = request(kernel, steps, modes=10, method="eole")
    nodes = asked.points
    points = np.concatenate([nodes[::50], np.random.default_rng(0).random((40, len(steps)))])
    values, vectors = eigh(correlation(kernel, nodes), subset_by_index=(len(nodes) - 10, len(nodes) - 1))
    expected = asked.between(points, nodes) @ vectors / np.sqrt(values)
    np.testing.assert_allclose(covariance(expand(asked), points), expected @ expected.T, atol=tolerance)


@pytest.mark.parametrize("kernel", [fields.exponential(0.1), fields.isotropic(0.3, 1.2)])
def test_variance_takes_the_fewest_kl_modes_and_modes_caps_them(kernel):
    expansion = expand(request(kernel, variance=0.995, method="kl"))
    assert expansion.kept(expansion.size - 1) < 0.995 <= expansion.kept()
    assert expand(request(kernel, variance=0.995, modes=7)).size == 7


def test_all_of_the_variance_is_every_node():
    assert expand(request(fields.exponential(1), variance=1.0)).size == 65


def test_products_are_sorted_and_a_tie_goes_to_the_lower_index_in_x():
    line = expand(request(fields.exponential(0.05), modes=200))
    plane = expand(request(fields.exponential(0.05, 0.05), (4, 4), modes=200))
    products = np.outer(shares(line), shares(line))
    i, j = np.unravel_index(np.argsort(-products, axis=None, kind="stable")[:200], products.shape)
    points = np.random.default_rng(0).random((50, 2))
    expected = rows(line, points[:, :1])[:, i] * rows(line, points[:, 1:])[:, j]
    np.testing.assert_allclose(rows(plane, points), expected, atol=1e-13)


@pytest.mark.parametrize("layout", ["centroids", "scattered"])
def test_many_modes_at_many_points_need_no_dense_basis(layout):
    rng, cells = np.random.default_rng(0), np.arange(256)
    points = np.concatenate([mesh(cells + 2 / 3, cells + 1 / 3), mesh(cells + 1 / 3, cells + 2 / 3)]) / 256
    points = points if layout == "centroids" else rng.random((12_000, 2))
    u, v = rng.standard_normal((1_024, 2)), rng.standard_normal((len(points), 2))
    tracemalloc.start()
    expansion = expand(request(fields.exponential(0.05, 0.05), (256, 256), points=None, modes=1_024))
    whole = expansion.at(points)
    values, back, variance = whole.apply(u), whole.adjoint(v), whole.variance()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 90e6
    assert expansion.kept() == pytest.approx(0.800, abs=5e-4)
    few = rows(expansion, points[::5_001])
    np.testing.assert_allclose(values[::5_001], few @ u, atol=1e-12)
    np.testing.assert_allclose(variance[::5_001], (few**2).sum(axis=1))
    assert np.sum(values * v) == pytest.approx(np.sum(u * back))
