"""First shapes for components: from tangent planes, from many design points, or from failing points."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from scipy import special

from rareflow.estimators.design_points.descent import Found, distinct, squared_distances
from rareflow.estimators.design_points.half_spaces import conditioned
from rareflow.estimators.importance.fitting import FULL, significant
from rareflow.estimators.importance.mixture import Mixture
from rareflow.problem import Array

# The real limit state is no plane, so a prior is this much wider than the planes make it.
_CAUTION = 1.5
_WIDEST = 64


def beyond_planes(found: Found, rows: Array, rng: np.random.Generator) -> Mixture:
    """For each design point: the probability, mean and covariance of N(0, I) beyond its tangent planes."""
    smooth = np.array([row not in found.corners for row in rows], bool)
    points = found.points[rows[smooth]]
    radii = np.linalg.norm(points, axis=1)
    normals = points / np.maximum(radii, 1e-300)[:, None]
    depths = math.sqrt(2 / math.pi) / special.erfcx(radii / math.sqrt(2))
    variances = np.clip(_CAUTION * (1 - depths * (depths - radii)), 1e-6, 1.0)
    parts = [
        Mixture(
            special.ndtr(-radii),
            normals * depths[:, None],
            normals[:, :, None],
            variances[:, None],
            np.ones(len(points)),
        )
    ]
    for row in rows[~smooth]:
        normals, offsets = found.corners[row]
        inside, weights = conditioned(normals, offsets, 1 - rng.random((256, len(offsets))))
        weights = weights + 1e-300
        mean, basis = np.average(inside, axis=0, weights=weights), np.linalg.qr(normals.T)[0]
        spread = (inside - mean) @ basis * np.sqrt(weights / weights.sum())[:, None]
        variances, rotation = np.linalg.eigh(spread.T @ spread)
        # Few effective points would give too thin a shape.
        variances = np.clip(
            _CAUTION * variances
            + (weights @ weights / weights.sum() ** 2 if weights.max() > 1e-150 else 1.0),
            1e-6,
            1.0,
        )
        parts.append(
            Mixture(
                weights.mean(keepdims=True), mean[None], (basis @ rotation)[None], variances[None], np.ones(1)
            )
        )
    return Mixture.join(parts).take(np.argsort(np.argsort(~smooth, kind="stable")))


def spanned_by(sites: Array, mass: float) -> Mixture:
    """One wide component over design points that go on without end: a ring or a shell in some subspace."""
    count, dimension = sites.shape
    centre = sites.mean(axis=0)
    basis = extent(sites)
    if len(basis) >= count - 3 or len(basis) > _WIDEST:
        return Mixture.around(np.zeros((1, dimension)), np.array([mass]), max(1.0, float(np.mean(sites**2))))
    # The centre of the sphere that fits them: few points may all lie to one side of it.
    within = (sites - centre) @ basis.T
    fitted = np.linalg.lstsq(np.column_stack([2 * within, np.ones(count)]), (within**2).sum(axis=1))[0]
    if np.linalg.norm(centre + fitted[:-1] @ basis) <= np.linalg.norm(sites, axis=1).max():
        centre = centre + fitted[:-1] @ basis
    variance = float(((sites - centre) ** 2).sum()) / (count * len(basis))
    return Mixture(
        np.array([mass]), centre[None], basis.T[None], np.full((1, len(basis)), variance + 0.5), np.ones(1)
    )


def centred_on(groups: list[Array], known: Array, mass_each: float) -> Mixture:
    """A component for each group. In many dimensions, noise outside the known directions is dropped."""
    centres = np.array([group.mean(axis=0) for group in groups])
    masses, dimension = mass_each * np.array([len(group) for group in groups]), centres.shape[1]
    if dimension <= FULL or not 0 < len(known) < dimension / 2:
        return Mixture.around(centres, masses)
    basis = subspace(known)
    within = centres @ basis.T @ basis
    noise = np.array([max(3 / len(group), 1.2 - group.var(axis=0).mean()) for group in groups])
    centres = within + significant(centres - within, noise, dimension - len(basis))
    rest = np.array([np.mean((group - centre) ** 2) for group, centre in zip(groups, centres)])
    rows = distinct(centres, 2.0)
    nearest = squared_distances(centres, centres[rows]).argmin(axis=1)
    merged = np.bincount(nearest, masses)
    return replace(Mixture.around(centres[rows], merged), rest=np.bincount(nearest, masses * rest) / merged)


def beside(mixture: Mixture, points: Array, masses: Array) -> Mixture:
    """Components at points where the mixture is too thin, each within the directions of its nearest one."""
    if points.shape[1] <= FULL:
        return Mixture.around(points, masses)
    nearest = mixture.take(mixture.log_ratios(points).argmax(axis=1))
    along = np.einsum("kdr,kd->kr", nearest.axes, points - nearest.means)
    means = nearest.means + np.einsum("kdr,kr->kd", nearest.axes, along)
    return replace(nearest, weights=masses, means=means, variances=np.clip(3 * nearest.variances, 0.1, 1.0))


def extent(sites: Array) -> Array:
    """Orthonormal rows along which design points spread by more than a search's imprecision."""
    _, sizes, axes = np.linalg.svd(sites - sites.mean(axis=0), full_matrices=False)
    real = sizes > min(0.15 * math.sqrt(len(sites)), sizes[0] / 2)
    return axes[real & (sizes > 0.2 * np.median(sizes[real]))]


def subspace(points: Array) -> Array:
    """Orthonormal rows that span the points, but for small errors."""
    _, sizes, directions = np.linalg.svd(points, full_matrices=False)
    return directions[sizes > 0.04 * sizes[0]]


def clusters(points: Array, most: int) -> list[Array]:
    """Groups of points that lie in about one direction, those nearest the origin first."""
    left = np.argsort(np.einsum("nd,nd->n", points, points))
    groups: list[Array] = []
    while len(left) and len(groups) < most:
        centre, members = points[left[0]], left[:1]
        for _ in range(3):
            reach = points[left] @ centre
            # In many dimensions most of a single point is noise, so compare with its nearest fellows.
            fellows = (
                np.sort(reach)[-max(2, len(left) // 8) :][0]
                if points.shape[1] > FULL and len(left) > 1
                else centre @ centre
            )
            near = reach >= (0.5 if points.shape[1] > FULL else 0.75) * max(fellows, 0)
            members = left[near] if near.any() else members
            centre = points[members].mean(axis=0)
        groups.append(members)
        left = left[~np.isin(left, members)]
    return groups
