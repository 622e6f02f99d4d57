"""The shape of each component, from weighted failing points.

In many dimensions a plain estimate is too noisy: an error e in a mean multiplies the variance of the
weights by exp(|e|²). So a component starts from a prior shape, is fitted along a few directions, and
elsewhere moves only as far as the data stand out from their noise.

Those directions are a component's *frame*, and their number is its *rank*. Its *support* is the number of
independent points that it is fitted to. Arrays run over points n, components k, inputs d and the frame r.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from rareflow.estimators.common.numerics import TINY
from rareflow.estimators.importance.density.mixture import Mixture
from rareflow.problem import Array

# Up to this dimension, a component has a full covariance matrix.
FULL = 8
# Tails that are too wide cost a little; tails that are too thin cost a lot. So fitted variances grow by
# this over √(rank + 2), as the cost is paid along each direction.
_INFLATION = 0.35

# With less support than this a component has no points, and keeps its prior.
_NO_SUPPORT = 1e-9
# Floors that keep densities finite where points coincide: within the frame, where a band can be very thin;
# across it; and under a squared difference of variances.
_LEAST_VARIANCE, _LEAST_REST, _LEAST_SQUARED_EXCESS = 1e-16, 1e-6, 1e-30

# A few points lie near some plane by chance. They show a thin band only if there are two for each direction,
# and so many more.
_SPARE_POINTS = 6
# However thin a band is beside the prior, its component has at most this many times its variance.
_THICKEST_OVER_BAND = 4
# Eigenvalues within this multiple of the range that noise gives them are taken as one. The range is
# a limit for many points, and a few stray beyond it.
_BULK_WIDTH = 1.15
# With fewer points than this for each direction, the median eigenvalue lies well below the true one.
_POINTS_FOR_MEDIAN = 4
# In the common variance of the bulk, the prior counts as so many points for each direction.
_BULK_PRIOR_POINTS = 6

# The variance across the frame leaves its prior only by more than so many standard errors, and on more than
# so many points. An error in it is paid in every direction.
_REST_ERRORS, _POINTS_FOR_REST = 2, 3
# The largest of n squared standard normals is about 2 ln n. A coordinate stands out if it exceeds that by
# so much, which noise does in about one fit of a hundred.
_STANDS_OUT = 6
# The noise of a centre is only estimated. A diffuse shift must exceed this multiple of what it explains,
# by so many standard deviations.
_NOISE_ALLOWANCE, _DIFFUSE_ERRORS = 1.2, 3


def effective(credit: Array) -> Array:
    """The effective number of points in each column of weights."""
    squares = np.einsum("nk,nk->k", credit, credit)
    return np.divide(credit.sum(axis=0) ** 2, squares, out=np.zeros(len(squares)), where=squares > 0)


def fit(prior: Mixture, guides: Array, points: Array, credit: Array, drawn: int) -> Mixture:
    """The prior's components, moved and shaped to the points. `guides` are directions that all are fitted in.

    `credit[n, k]` says how many independent points of component k the point n is worth.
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
    """The fit of components of one rank: the mean within the frame, all across it, then the covariance."""
    support = credit.sum(axis=0)
    shares = credit / np.maximum(support, TINY)
    centres = np.where(support[:, None] > _NO_SUPPORT, shares.T @ points, prior.means)
    frames = _frames(prior.means, prior, guides)
    _, dimension, rank = frames.shape
    scatter = _scatter(points, shares, centres, frames)

    shift = centres - prior.means
    inside = np.einsum("kdr,kd->kr", frames, shift)
    held = _held_back(inside, scatter, support)
    means, rest = prior.means + np.einsum("kdr,kr->kd", frames, inside - held), prior.rest

    if rank == dimension:
        # The scatter about the new mean, which lies off the centre by what was held back.
        scatter = scatter + held[:, :, None] * held[:, None]
    else:
        freedom, outside = dimension - rank, shift - np.einsum("kdr,kr->kd", frames, inside)
        across = _variance_across(points, shares, centres, scatter)
        noise = _noise_of_centres(prior.rest, across, support, shares[drawn:].sum(axis=0))
        moved = significant(outside, noise, freedom)
        about_mean = across + ((outside - moved) ** 2).sum(axis=1) / freedom
        means, rest = means + moved, _fitted_rest(prior.rest, about_mean, noise, support, freedom)
        frames = _frames(means, prior, guides)
        scatter = _scatter(points, shares, means, frames)

    variances, rotation = np.linalg.eigh(_covariance(prior, frames, scatter, support))
    variances = (1 + _INFLATION / math.sqrt(rank + 2)) * np.maximum(variances, _LEAST_VARIANCE)
    return Mixture(prior.weights, means, frames @ rotation, variances, rest)


def _frames(leads: Array, prior: Mixture, guides: Array) -> Array:
    """Orthonormal columns for each component: all of space, or its own directions and the guides."""
    count, dimension = leads.shape
    if dimension <= max(FULL, 1 + prior.axes.shape[2] + len(guides)):
        return np.broadcast_to(np.eye(dimension), (count, dimension, dimension))
    columns = [prior.axes, np.broadcast_to(guides.T, (count, *guides.T.shape)), leads[:, :, None]]
    return np.linalg.qr(np.concatenate(columns, axis=2))[0]


def _scatter(points: Array, shares: Array, centres: Array, frames: Array) -> Array:
    """The weighted second moments of the points about each centre, within its frame."""
    along = points @ frames - centres[:, None] @ frames
    return (along * shares.T[:, :, None]).transpose(0, 2, 1) @ along


def _shows_thinness(support: Array, rank: int) -> Array:
    """Whether there are so many points that a small eigenvalue of their scatter is no accident."""
    return (support > 2 * rank + _SPARE_POINTS)[:, None]


def _held_back(shift: Array, scatter: Array, support: Array) -> Array:
    """The part of the shift from the prior's mean to the points' centre that the mean does not follow.

    The prior counts as rank / 2 + 1 points, but as fewer where the points are narrow. Across a thin band
    their centre is sharp, and a mean held back would miss the band.
    """
    rank = shift.shape[1]
    widths, axes = np.linalg.eigh(scatter)
    prior_points = np.where(_shows_thinness(support, rank), np.clip(widths, 0, 1), 1.0) * (rank / 2 + 1)
    held = np.einsum("kij,ki->kj", axes, shift) * prior_points / (support[:, None] + prior_points + TINY)
    return np.einsum("kij,kj->ki", axes, held)


def _variance_across(points: Array, shares: Array, centres: Array, scatter: Array) -> Array:
    """The mean variance of the points about each centre, over the directions outside its frame."""
    total = shares.T @ np.einsum("nd,nd->n", points, points) - np.einsum("kd,kd->k", centres, centres)
    return (total - np.einsum("kii->k", scatter)) / (points.shape[1] - scatter.shape[1])


def _noise_of_centres(rest: Array, across: Array, support: Array, chained_share: Array) -> Array:
    """The variance of one coordinate of each centre, outside the frame.

    Points of chains that share ancestors lie close together, and their centre is as far off as they are
    close: it has the variance that they lack.
    """
    return np.maximum(rest / np.maximum(support, _NO_SUPPORT), chained_share**2 * (rest - across))


def significant(shift: Array, noise: Array, freedom: int) -> Array:
    """The part of each row of shifts that noise of this variance, in so many directions, does not explain.

    Single coordinates that stand out are kept whole, as where a few of many inputs matter. The rest is
    shrunk after James and Stein, which keeps a shift that is spread over all, as that of a long sum.
    """
    single = np.where(shift**2 > (2 * np.log(freedom + 1) + _STANDS_OUT) * noise[:, None], shift, 0.0)
    diffuse = shift - single
    expected = (_NOISE_ALLOWANCE * freedom + _DIFFUSE_ERRORS * np.sqrt(2 * freedom)) * noise
    size = np.maximum(np.einsum("kd,kd->k", diffuse, diffuse), expected)
    return single + diffuse * (1 - expected / size)[:, None]


def _fitted_rest(rest: Array, observed: Array, noise: Array, support: Array, freedom: int) -> Array:
    """The variance across the frame: the prior's, moved to the observed one as far as that stands out."""
    excess = observed - rest
    squared_error = 2 * noise * rest / freedom
    belief = np.maximum(0, 1 - _REST_ERRORS**2 * squared_error / np.maximum(excess**2, _LEAST_SQUARED_EXCESS))
    return np.maximum(rest + np.where(support > _POINTS_FOR_REST, excess * belief, 0.0), _LEAST_REST)


def _covariance(prior: Mixture, frames: Array, scatter: Array, support: Array) -> Array:
    """The scatter within the frames, shrunk towards the prior's covariance.

    Its eigenvalues are taken in units in which the prior is N(0, I).
    """
    root = _root_of_covariance(prior, frames)
    whitening = np.linalg.inv(root)
    observed, rotation = np.linalg.eigh(whitening @ scatter @ whitening)
    observed = np.maximum(observed, _LEAST_VARIANCE)
    in_bulk, common = _bulk(observed, support)
    variances = np.where(in_bulk, common, _shrunk(observed, support))
    factor = root @ rotation * np.sqrt(variances)[:, None]
    return factor @ factor.transpose(0, 2, 1)


def _root_of_covariance(prior: Mixture, frames: Array) -> Array:
    """The symmetric square root of each component's covariance, within its frame."""
    overlap, across = frames.transpose(0, 2, 1) @ prior.axes, np.sqrt(prior.rest)
    along = (overlap * (np.sqrt(prior.variances) - across[:, None])[:, None]) @ overlap.transpose(0, 2, 1)
    return along + across[:, None, None] * np.eye(frames.shape[2])


def _shrunk(observed: Array, support: Array) -> Array:
    """Each eigenvalue, shrunk towards 1 by a prior that counts as rank + 2 points.

    With enough points, a small one is shrunk in its logarithm: a thin band then gets as thin a component as
    it needs.
    """
    rank, count = observed.shape[1], support[:, None]
    trust = count / (count + rank + 2)
    thin = np.minimum(observed**trust, _THICKEST_OVER_BAND * observed)
    return np.where(_shows_thinness(support, rank) & (observed < 1), thin, trust * observed + 1 - trust)


def _bulk(observed: Array, support: Array) -> tuple[Array, Array]:
    """Which eigenvalues lie as close together as noise would put equal ones, and their common value.

    Noise spreads their roots by √(rank / points) either way (Marchenko and Pastur). Fitted one by one, the
    directions that do not matter would each be a little wrong, and their errors would multiply.
    """
    rank, count = observed.shape[1], support[:, None]
    median, mean = np.median(observed, axis=1)[:, None], observed.mean(axis=1)[:, None]
    middle = np.where(count > _POINTS_FOR_MEDIAN * rank, median, mean)
    reach = _BULK_WIDTH * np.sqrt(rank / np.maximum(count, _NO_SUPPORT))
    close = np.abs(np.sqrt(observed / middle) - 1) < reach
    size, total = close.sum(axis=1, keepdims=True), (observed * close).sum(axis=1, keepdims=True)
    freedom, prior_points = np.maximum(count - 1, 0), _BULK_PRIOR_POINTS * rank
    return close & (size > 1), (total * freedom + prior_points) / (size * freedom + prior_points)
