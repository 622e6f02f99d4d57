"""First shapes of components, against truncated normals and plain geometry."""

import numpy as np
import pytest
from scipy import stats

from rareflow.estimators.design_points.descent import SearchEnds
from rareflow.estimators.importance.density import priors
from rareflow.estimators.importance.density.mixture import Mixture


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def variance_along(mixture, direction, k=0):
    return mixture.rest[k] + (direction @ mixture.axes[k]) ** 2 @ (mixture.variances[k] - mixture.rest[k])


def beyond_corner(normals, offsets, rng):
    point = np.linalg.lstsq(normals, offsets)[0]
    ends = SearchEnds(point[None], np.ones(1, bool), {0: (normals, offsets)})
    return priors.beyond_planes(ends, np.arange(1), rng)


@pytest.mark.parametrize("beta", [0.5, 3.0, 12.0])
def test_beyond_a_plane_lies_a_truncated_normal_made_a_little_wider(rng, beta):
    normal, law = np.array([0.6, 0.0, 0.8]), stats.truncnorm(beta, np.inf)
    prior = priors.beyond_planes(SearchEnds(beta * normal[None], np.ones(1, bool), {}), np.arange(1), rng)
    assert prior.weights[0] == pytest.approx(stats.norm.sf(beta), abs=0)
    assert prior.means[0] == pytest.approx(law.mean() * normal)
    assert 1.2 < variance_along(prior, normal) / law.var() < 2
    assert variance_along(prior, np.array([0.0, 1.0, 0.0])) == 1


def test_beyond_a_right_angle_lie_two_truncated_normals(rng):
    normals, offsets = np.eye(4)[:2], np.array([1.0, 3.0])
    repeats = Mixture.join([beyond_corner(normals, offsets, rng) for _ in range(50)])
    assert repeats.weights == pytest.approx(stats.norm.sf(offsets).prod())
    for normal, offset in zip(normals, offsets):
        law = stats.truncnorm(offset, np.inf)
        # 12,800 points give the mean to 0.004 and the variance to 2.5%. The limits are five times that.
        assert np.mean(repeats.means @ normal) == pytest.approx(law.mean(), abs=0.02)
        assert 1.2 < np.mean([variance_along(repeats, normal, k) for k in range(50)]) / law.var() < 2


@pytest.mark.parametrize("offset", [0.2, 3.0], ids=["few points count", "weights underflow"])
def test_a_sharp_wedge_gets_no_thinner_a_component_than_its_points_can_show(rng, offset):
    """Two nearly opposite planes. Of 256 points, a handful have any weight."""
    normals = np.array([[1.0, 0.0], [-np.cos(0.02), np.sin(0.02)]])
    assert beyond_corner(normals, np.full(2, offset), rng).variances.min() > 1 / 256


def test_components_come_in_the_order_of_their_design_points(rng):
    points = np.array([[2.0, 2.0], [-3.0, 0.0], [-2.0, -2.0], [0.0, 4.0]])
    corners = {0: (np.eye(2), np.full(2, 2.0)), 2: (-np.eye(2), np.full(2, 2.0))}
    prior = priors.beyond_planes(SearchEnds(points, np.ones(4, bool), corners), np.arange(4), rng)
    assert prior.means == pytest.approx(points, abs=0.6)


def ring(angles, radius=3.0, dimension=10):
    """Points of a circle in the first two inputs, at 2 on the third."""
    sites = np.zeros((len(angles), dimension))
    sites[:, 0], sites[:, 1], sites[:, 2] = radius * np.cos(angles), radius * np.sin(angles), 2.0
    return sites


@pytest.mark.parametrize("arc", [2 * np.pi, 2.5], ids=["whole", "one side"])
def test_a_ring_gets_one_component_round_its_centre(rng, arc):
    sites = ring(np.linspace(0, arc, 20, endpoint=False)) + 0.01 * rng.standard_normal((20, 10))
    prior = priors.spanned_by(sites, 1e-3)
    assert prior.axes.shape[2] == 2
    assert prior.means[0] == pytest.approx(2 * np.eye(10)[2], abs=0.1)
    # Beyond a circle of radius r, the squared radius is r² plus an exponential with mean 2.
    assert 9 / 2 + 0.25 < variance_along(prior, np.eye(10)[0]) < (9 + 2) / 2


def test_a_nearly_flat_ridge_is_not_taken_for_a_vast_ring():
    along = np.linspace(-3, 3, 21)
    sites = np.column_stack([along, 4 + 0.08 * along**2])
    assert np.linalg.norm(priors.spanned_by(sites, 1.0).means[0] - sites.mean(axis=0)) < 1


def test_a_few_points_of_a_shell_give_a_round_component(rng):
    """Six points span five of the twenty directions in which the shell extends."""
    sites = rng.standard_normal((6, 20))
    prior = priors.spanned_by(8 * sites / np.linalg.norm(sites, axis=1, keepdims=True), 1.0)
    assert not prior.means.any()
    assert [variance_along(prior, axis) for axis in np.eye(20)] == pytest.approx([64 / 20] * 20)


@pytest.mark.parametrize(("radius", "error", "inputs"), [(0.6, 0.08, 7), (6.0, 0.3, 1)])
def test_the_errors_of_searches_are_no_extent(rng, radius, error, inputs):
    sites = ring(np.linspace(0, 2 * np.pi, 100, endpoint=False), radius)
    sites[:, 3 : 3 + inputs] += error * rng.standard_normal((100, inputs))
    assert len(priors.extent(sites)) == 2


def test_nearly_equal_directions_span_one():
    assert len(priors.subspace(np.array([[1.0, 0.0, 0.0], [1.0, 0.01, 0.0], [0.0, 0.0, 1.0]]))) == 2


@pytest.mark.parametrize(
    ("count", "shared", "own"),
    [(4, 0, 1), (60, 0, 1), (10, 0, 1.7), (60, 0.5, 0.5), (60, 0.15, 1)],
    ids=["few", "many", "wide", "related", "related and wide"],
)
def test_a_group_in_200_dimensions_is_centred_without_its_noise(rng, count, shared, own):
    """The points share a part of their variance. Their plain mean is off by |e|² = 3 to 100."""
    known, errors = np.eye(200)[:1], []
    for _ in range(21):
        noise = np.sqrt(shared) * rng.standard_normal(200) + np.sqrt(own) * rng.standard_normal((count, 200))
        errors.append((priors.centred_on([4 * known + noise], known, 1.0).means[0, 1:] ** 2).sum())
    # Noise passes in about one group of a hundred, so in the median all but never.
    assert np.median(errors) < 1e-20


def test_groups_that_differ_only_by_noise_become_one_component(rng):
    known = np.eye(200)[:1]
    groups = [side * 4 * known + rng.standard_normal((30, 200)) for side in (1, 1, -1)]
    prior = priors.centred_on(groups, known, 0.01)
    order = np.argsort(prior.means[:, 0])
    assert prior.means[order, 0] == pytest.approx([-4, 4], abs=0.8)
    assert prior.weights[order] == pytest.approx([0.3, 0.6])


@pytest.mark.parametrize("variance", [1e-6, 0.2])
def test_a_component_beside_another_is_wider_and_ignores_the_noise_of_its_point(rng, variance):
    axis = np.eye(50)[0]
    mixture = Mixture(np.ones(1), 3 * axis[None], axis[None, :, None], np.array([[variance]]), np.ones(1))
    point = np.concatenate([[4.0], rng.standard_normal(49)])
    added = priors.beside(mixture, point[None], np.ones(1))
    assert added.means[0] == pytest.approx(4 * axis)
    assert max(2 * variance, 0.05) < variance_along(added, axis) <= 1


def regions(rng, dimension, count=60):
    """Failing points beyond 4 on each of three inputs, and the region of each."""
    labels, points = np.arange(3 * count) % 3, rng.standard_normal((3 * count, dimension))
    points[np.arange(len(points)), labels] = stats.truncnorm(4, np.inf).rvs(len(points), random_state=rng)
    return points, labels


@pytest.mark.parametrize("dimension", [3, 50])
def test_the_largest_clusters_are_the_regions(rng, dimension):
    found = []
    for _ in range(40):
        points, labels = regions(rng, dimension)
        groups = sorted(priors.clusters(points, 12), key=len)[-3:]
        found.append(sum(np.bincount(labels[group]).max() for group in groups) / len(points))
    # In 50 dimensions the mean is about 0.97, with a standard error of 0.003.
    assert np.mean(found) > 0.95


def test_a_point_that_a_chain_repeats_is_no_cluster_of_its_own(rng):
    """Of 40 such samples, nearly all give a largest cluster that holds most of the region."""
    shares = []
    for _ in range(40):
        points = np.repeat(6 * np.eye(200)[0] + rng.standard_normal((40, 200)), 3, axis=0)
        shares.append(max(map(len, priors.clusters(points, 12))) / len(points))
    assert np.median(shares) > 0.5
