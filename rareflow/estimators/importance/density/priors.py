"""First shapes for components: from tangent planes, from many design points, or from failing points."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from scipy import special

from rareflow.estimators.common.numerics import TINY
from rareflow.estimators.design_points.descent import SearchEnds, distinct, squared_distances
from rareflow.estimators.design_points.half_spaces import conditioned
from rareflow.estimators.importance.density.fitting import FULL, significant
from rareflow.estimators.importance.density.mixture import Mixture
from rareflow.problem import Array

# The real limit state is no plane, so a prior is this much wider than the planes make it.
_CAUTION = 1.5
# A floor for a point absurdly far out, where the formula for the variance cancels to rounding noise.
_LEAST_VARIANCE = 1e-6
# A corner's moments come from so many weighted points: good to about a tenth, which the fit then improves.
_CORNER_POINTS = 256
# The squares of smaller weights underflow.
_LEAST_WEIGHT = 1e-150

# Any n points span n - 1 directions. They show a subspace only if they outnumber its directions by more.
_SPARE_SITES = 3
# A shell in more directions gets a round component, since each draw pays for every axis.
_MOST_SHELL_AXES = 64
# Failing points lie beyond a ring's design points, so its component has this much more variance than they.
_BEYOND_RING = 0.5
# Searches for one design point end about so far apart, in standard deviations. That is no extent.
_SEARCH_IMPRECISION = 0.15
# Nor is a spread below this share of the typical one: a wide ring makes the searches' errors larger too.
_LEAST_RELATIVE_EXTENT = 0.2
# Directions that differ by less than about this angle are one. Gradients by differences differ so.
_SAME_DIRECTION = 0.04

# The points of a group come from chains, and about so many are worth one independent point.
_POINTS_WORTH_ONE = 3
# What a group's variance lacks of 1 is the noise of its centre. Counting from a little above 1 errs
# towards noise, as a false shift costs far more than a missed one.
_FULL_VARIANCE = 1.2
# Groups whose centres lie closer than this once noise is dropped are one region. Two unit normals so close
# have a single peak.
_SAME_REGION = 2.0

# A component beside another must reach both its point and that neighbour. It takes so many times the
# neighbour's variances, and at least the second number, since one point does not locate a thin band.
_BESIDE_WIDENING, _BESIDE_LEAST_VARIANCE = 3, 0.1

# A point joins a cluster if it reaches this share as far in the cluster's direction as its centre does (41°
# at equal radii), or, in many dimensions, as its fellows do. Higher shares split a region; lower ones merge.
_REACH_OF_CENTRE, _REACH_OF_FELLOWS = 0.75, 0.5
# The fellows are the points that reach farthest: one in so many of those left.
_FELLOWS_ONE_IN = 8
# A cluster starts from one point, which may lie at its edge, and is centred anew so many times.
_CENTRINGS = 3


def beyond_planes(found: SearchEnds, rows: Array, rng: np.random.Generator) -> Mixture:
    """For each design point: the probability, mean and covariance of N(0, I) beyond its tangent planes."""
    smooth = np.array([row not in found.corners for row in rows], bool)
    parts = [_beyond_one_plane(found.points[rows[smooth]])]
    parts += [_beyond_corner(*found.corners[row], rng) for row in rows[~smooth]]
    order_of_parts = np.argsort(~smooth, kind="stable")
    return Mixture.join(parts).take(np.argsort(order_of_parts))


def _beyond_one_plane(points: Array) -> Mixture:
    """A component for the half-space behind each point, from the moments of a truncated normal."""
    radii = np.linalg.norm(points, axis=1)
    normals = points / np.maximum(radii, TINY)[:, None]
    depths = math.sqrt(2 / math.pi) / special.erfcx(radii / math.sqrt(2))
    variances = np.clip(_CAUTION * (1 - depths * (depths - radii)), _LEAST_VARIANCE, 1.0)
    means = normals * depths[:, None]
    return Mixture(special.ndtr(-radii), means, normals[:, :, None], variances[:, None], np.ones(len(points)))


def _beyond_corner(normals: Array, offsets: Array, rng: np.random.Generator) -> Mixture:
    """One component for the set beyond several planes, from the moments of weighted points in it."""
    inside, weights = conditioned(normals, offsets, 1 - rng.random((_CORNER_POINTS, len(offsets))))
    weights = weights + TINY
    mean, basis = np.average(inside, axis=0, weights=weights), np.linalg.qr(normals.T)[0]
    spread = (inside - mean) @ basis * np.sqrt(weights / weights.sum())[:, None]
    variances, rotation = np.linalg.eigh(spread.T @ spread)
    variances = np.clip(_CAUTION * variances + _unseen_variance(weights), _LEAST_VARIANCE, 1.0)
    axes = basis @ rotation
    return Mixture(weights.mean(keepdims=True), mean[None], axes[None], variances[None], np.ones(1))


def _unseen_variance(weights: Array) -> float:
    """One over the effective number of points. In a sharp wedge they are few, and give too thin a shape."""
    return weights @ weights / weights.sum() ** 2 if weights.max() > _LEAST_WEIGHT else 1.0


def spanned_by(sites: Array, mass: float) -> Mixture:
    """One wide component over design points that go on without end: a ring or a shell in some subspace."""
    count, dimension = sites.shape
    basis = extent(sites)
    if len(basis) >= count - _SPARE_SITES or len(basis) > _MOST_SHELL_AXES:
        return Mixture.around(np.zeros((1, dimension)), np.array([mass]), max(1.0, float(np.mean(sites**2))))
    centre = _centre_of_sphere(sites, basis)
    variance = float(((sites - centre) ** 2).sum()) / (count * len(basis))
    variances = np.full((1, len(basis)), variance + _BEYOND_RING)
    return Mixture(np.array([mass]), centre[None], basis.T[None], variances, np.ones(1))


def _centre_of_sphere(sites: Array, basis: Array) -> Array:
    """The centre of the sphere that fits the sites, since few of them may all lie to one side of it.

    Sites on a nearly flat ridge put it far beyond them all. Their mean then serves instead.
    """
    mean = sites.mean(axis=0)
    within = (sites - mean) @ basis.T
    fitted = np.linalg.lstsq(np.column_stack([2 * within, np.ones(len(sites))]), (within**2).sum(axis=1))[0]
    centre = mean + fitted[:-1] @ basis
    return centre if np.linalg.norm(centre) <= np.linalg.norm(sites, axis=1).max() else mean


def centred_on(groups: list[Array], known: Array, mass_each: float) -> Mixture:
    """A component for each group. In many dimensions, noise outside the known directions is dropped."""
    centres = np.array([group.mean(axis=0) for group in groups])
    masses, dimension = mass_each * np.array([len(group) for group in groups]), centres.shape[1]
    if dimension <= FULL or not 0 < len(known) < dimension / 2:
        return Mixture.around(centres, masses)
    basis = subspace(known)
    within = centres @ basis.T @ basis
    noise = np.array([_noise_of_centre(group) for group in groups])
    centres = within + significant(centres - within, noise, dimension - len(basis))
    rest = np.array([np.mean((group - centre) ** 2) for group, centre in zip(groups, centres)])
    rows = distinct(centres, _SAME_REGION)
    nearest = squared_distances(centres, centres[rows]).argmin(axis=1)
    merged = np.bincount(nearest, masses)
    return replace(Mixture.around(centres[rows], merged), rest=np.bincount(nearest, masses * rest) / merged)


def _noise_of_centre(group: Array) -> float:
    """The variance of one coordinate of a group's mean: large if its points are few, or close relatives."""
    return max(_POINTS_WORTH_ONE / len(group), _FULL_VARIANCE - group.var(axis=0).mean())


def beside(mixture: Mixture, points: Array, masses: Array) -> Mixture:
    """Components at points where the mixture is too thin, each within the directions of its nearest one."""
    if points.shape[1] <= FULL:
        return Mixture.around(points, masses)
    nearest = mixture.take(mixture.log_ratios(points).argmax(axis=1))
    along = np.einsum("kdr,kd->kr", nearest.axes, points - nearest.means)
    means = nearest.means + np.einsum("kdr,kr->kd", nearest.axes, along)
    variances = np.clip(_BESIDE_WIDENING * nearest.variances, _BESIDE_LEAST_VARIANCE, 1.0)
    return replace(nearest, weights=masses, means=means, variances=variances)


def extent(sites: Array) -> Array:
    """Orthonormal rows along which design points spread by more than a search's imprecision."""
    _, sizes, axes = np.linalg.svd(sites - sites.mean(axis=0), full_matrices=False)
    real = sizes > min(_SEARCH_IMPRECISION * math.sqrt(len(sites)), sizes[0] / 2)
    return axes[real & (sizes > _LEAST_RELATIVE_EXTENT * np.median(sizes[real]))]


def subspace(points: Array) -> Array:
    """Orthonormal rows that span the points, but for small errors."""
    _, sizes, directions = np.linalg.svd(points, full_matrices=False)
    return directions[sizes > _SAME_DIRECTION * sizes[0]]


def clusters(points: Array, most: int) -> list[Array]:
    """Groups of points that lie in about one direction, those nearest the origin first."""
    left = np.argsort(np.einsum("nd,nd->n", points, points))
    groups: list[Array] = []
    while len(left) and len(groups) < most:
        centre, members = points[left[0]], left[:1]
        for _ in range(_CENTRINGS):
            near = _in_direction_of(centre, points[left])
            members = left[near] if near.any() else members
            centre = points[members].mean(axis=0)
        groups.append(members)
        left = left[~np.isin(left, members)]
    return groups


def _in_direction_of(centre: Array, points: Array) -> Array:
    """Which points belong with a cluster's centre."""
    reach = points @ centre
    if points.shape[1] <= FULL:
        return reach >= _REACH_OF_CENTRE * (centre @ centre)
    # In many dimensions most of a single point is noise, so compare with its nearest fellows.
    fellows = np.sort(reach)[-max(2, len(points) // _FELLOWS_ONE_IN) :]
    return reach >= _REACH_OF_FELLOWS * max(fellows[0], 0)
