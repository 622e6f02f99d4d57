"""The shape of each component, from weighted failing points.

In many dimensions a plain estimate is too noisy: an error e in a mean multiplies the variance of the
weights by exp(|e|²). So a component starts from a prior shape, is fitted along a few directions, and
elsewhere moves only as far as the data stand out from their noise.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from rareflow.estimators.importance.mixture import Mixture
from rareflow.problem import Array

# Up to this dimension, a component has a full covariance matrix.
FULL = 8
# Tails that are too wide cost a little; tails that are too thin cost a lot.
_INFLATION = 0.35


def effective(credit: Array) -> Array:
    """The effective number of points in each column of weights."""
    squares = np.einsum("nk,nk->k", credit, credit)
    return np.divide(credit.sum(axis=0) ** 2, squares, out=np.zeros(len(squares)), where=squares > 0)


def fit(prior: Mixture, guides: Array, points: Array, credit: Array, drawn: int) -> Mixture:
    """`credit[n, k]` says how many independent points of component k the point n is worth.

    The first `drawn` points are independent draws, and the others come from Markov chains.
    """
    ranks = prior.axes.any(axis=1).sum(axis=1)
    if points.shape[1] <= FULL or ranks.min() == prior.axes.shape[2]:
        return _fit_alike(prior, guides, points, credit, drawn)
    # Rank by rank, so that no component is fitted along directions that only pad it.
    groups, parts = [np.flatnonzero(ranks == rank) for rank in np.unique(ranks)], []
    for rows in groups:
        own, rank = prior.take(rows), ranks[rows[0]]
        own = replace(own, axes=own.axes[:, :, :rank], variances=own.variances[:, :rank])
        parts.append(_fit_alike(own, guides, points, credit[:, rows], drawn))
    return Mixture.join(parts).take(np.argsort(np.concatenate(groups)))


def _fit_alike(prior: Mixture, guides: Array, points: Array, credit: Array, drawn: int) -> Mixture:
    dimension, support = points.shape[1], credit.sum(axis=0)
    shares = credit / np.maximum(support, 1e-300)
    centres = np.where(support[:, None] > 1e-9, shares.T @ points, prior.means)
    frames = _frames(prior.means, prior, guides)
    rank = frames.shape[2]
    shift = centres - prior.means
    inside = np.einsum("kdr,kd->kr", frames, shift)
    scatter = _scatter(points, shares, centres, frames)
    # The prior holds a mean back by as much as the points are wide, so not at all across a thin band.
    widths, axes = np.linalg.eigh(scatter)
    widths = np.where(_enough(support, rank), np.clip(widths, 0, 1), 1.0) * (rank / 2 + 1)
    held = np.einsum(
        "kij,kj->ki",
        axes,
        np.einsum("kij,ki->kj", axes, inside) * widths / (support[:, None] + widths + 1e-300),
    )
    means, rest = prior.means + np.einsum("kdr,kr->kd", frames, inside - held), prior.rest
    if rank < dimension:
        freedom, outside = dimension - rank, shift - np.einsum("kdr,kr->kd", frames, inside)
        squares = shares.T @ np.einsum("nd,nd->n", points, points) - np.einsum("kd,kd->k", centres, centres)
        across = (squares - np.einsum("kii->k", scatter)) / freedom
        # Points that share ancestors lie close together, and their centre is as far off as they are close.
        chained = shares[drawn:].sum(axis=0) ** 2 * (prior.rest - across)
        noise = np.maximum(prior.rest / np.maximum(support, 1e-9), chained)
        moved = significant(outside, noise, freedom)
        excess = across + ((outside - moved) ** 2).sum(axis=1) / freedom - prior.rest
        belief = np.maximum(0, 1 - 8 * noise * prior.rest / freedom / np.maximum(excess**2, 1e-30))
        means, rest = means + moved, np.maximum(rest + np.where(support > 3, excess * belief, 0.0), 1e-6)
        frames = _frames(means, prior, guides)
        scatter = _scatter(points, shares, means, frames)
    else:
        scatter = scatter + held[:, :, None] * held[:, None]
    variances, rotation = np.linalg.eigh(_covariance(prior, frames, scatter, support))
    inflation = 1 + _INFLATION / math.sqrt(rank + 2)
    return Mixture(prior.weights, means, frames @ rotation, inflation * np.maximum(variances, 1e-16), rest)


def _enough(support: Array, rank: int) -> Array:
    """Whether there are so many points that a small eigenvalue of their scatter is no accident."""
    return (support > 2 * rank + 6)[:, None]


def _scatter(points: Array, shares: Array, centres: Array, frames: Array) -> Array:
    along = points @ frames - centres[:, None] @ frames
    return (along * shares.T[:, :, None]).transpose(0, 2, 1) @ along


def _covariance(prior: Mixture, frames: Array, scatter: Array, support: Array) -> Array:
    """The scatter within the frames, shrunk towards the prior's covariance."""
    rank, overlap, across = frames.shape[2], frames.transpose(0, 2, 1) @ prior.axes, np.sqrt(prior.rest)
    root = (overlap * (np.sqrt(prior.variances) - across[:, None])[:, None]) @ overlap.transpose(0, 2, 1)
    root += across[:, None, None] * np.eye(rank)
    whitening = np.linalg.inv(root)
    observed, rotation = np.linalg.eigh(whitening @ scatter @ whitening)
    observed, count = np.maximum(observed, 1e-16), support[:, None]
    trust = count / (count + rank + 2)
    # With enough points, shrink the logarithm: a thin band then gets as thin a component as it needs.
    thinned = np.minimum(observed**trust, 4 * observed)
    shrunk = np.where(_enough(support, rank) & (observed < 1), thinned, trust * observed + 1 - trust)
    # Eigenvalues as close together as noise would put them (Marchenko and Pastur) are taken as one.
    middle = np.where(count > 4 * rank, np.median(observed, axis=1)[:, None], observed.mean(axis=1)[:, None])
    bulk = np.abs(np.sqrt(observed / middle) - 1) < 1.15 * np.sqrt(rank / np.maximum(count, 1e-9))
    size = bulk.sum(axis=1, keepdims=True)
    freedom, weight = np.maximum(count - 1, 0), 6 * rank
    pooled = ((observed * bulk).sum(axis=1, keepdims=True) * freedom + weight) / (size * freedom + weight)
    factor = root @ rotation * np.sqrt(np.where(bulk & (size > 1), pooled, shrunk))[:, None]
    return factor @ factor.transpose(0, 2, 1)


def _frames(leads: Array, prior: Mixture, guides: Array) -> Array:
    """Orthonormal columns for each component: all of space, or its own directions and the guides."""
    count, dimension = leads.shape
    if dimension <= max(FULL, 1 + prior.axes.shape[2] + len(guides)):
        return np.broadcast_to(np.eye(dimension), (count, dimension, dimension))
    columns = [prior.axes, np.broadcast_to(guides.T, (count, *guides.T.shape)), leads[:, :, None]]
    return np.linalg.qr(np.concatenate(columns, axis=2))[0]


def significant(shift: Array, noise: Array, freedom: int) -> Array:
    """Single coordinates that stand out are kept whole; the rest is shrunk after James and Stein."""
    single = np.where(shift**2 > (2 * np.log(freedom + 1) + 6) * noise[:, None], shift, 0.0)
    diffuse = shift - single
    expected = (1.2 * freedom + 3 * np.sqrt(2 * freedom)) * noise
    size = np.maximum(np.einsum("kd,kd->k", diffuse, diffuse), expected)
    return single + diffuse * (1 - expected / size)[:, None]
