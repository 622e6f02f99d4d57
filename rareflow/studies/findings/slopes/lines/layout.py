"""Which failing samples get a line, in which direction, and within which region."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from rareflow.problem import Array, Failures, ReviewProblem

# A minor mode's region gets so many lines, however small its share.
_FEWEST_IN_REGION = 10
# How many tangent planes are tried, and the cosine above which two of them can share their lines' direction.
_MOST_PLANES, ALIKE = 16, 0.9
# A line's direction is fitted to the lines in the other folds. Its own normal would bias it, by 16% for a
# sum of 100 skewed inputs.
_FOLDS = 5
# Distances are in standard deviations. A plane accounts for failing samples up to this far before it.
_SLACK = 0.3
# A longer step could pass over a safe gap.
STRIDE = 1.0
# A line grazes the limit state below this cosine to its normal. More than a few make the variance infinite.
_GRAZING, _GRAZING_SHARE = 0.2, 0.04
# A direction is fitted in so many steps of this length, as whole ones swing from face to face.
_TURNS, _TURN = 20, 0.3


class Unsuited(Exception):
    """The limit state is not one that lines can measure."""


def unit(vectors: Array) -> Array:
    """Each row at length 1, or 0 if it has no direction."""
    return np.nan_to_num(vectors / np.linalg.norm(vectors, axis=1, keepdims=True), posinf=0.0, neginf=0.0)


@dataclass(frozen=True)
class _Regions:
    """A point belongs to the plane that it lies farthest behind. The unit normals point towards failure."""

    normals: Array
    offsets: Array

    @staticmethod
    def of(problem: ReviewProblem, points: Array) -> _Regions:
        """Take the tangent plane at the likeliest point that no plane accounts for, until none is left."""
        normals: list[Array] = []
        offsets: list[float] = []
        left = np.argsort(np.einsum("nd,nd->n", points, points))
        for _ in range(_MOST_PLANES):
            if not len(left):
                break
            point, left = points[left[0]], left[1:]
            (margin,), (gradient,) = problem.gradient(point[None])
            size = float(np.linalg.norm(gradient))
            if not 0 < size < math.inf:
                continue
            normal = -gradient / size
            offset = float(normal @ point) - min(-margin / size, STRIDE)
            left = left[(points @ normal)[left] < offset - _SLACK]
            if all(normal @ known < ALIKE for known in normals):
                normals.append(normal)
                offsets.append(offset)
        if not normals:
            raise Unsuited
        return _Regions(np.array(normals), np.array(offsets))

    def depths(self, points: Array) -> Array:
        return points @ self.normals.T - self.offsets

    def reach(self, points: Array, directions: Array) -> tuple[Array, Array]:
        """How far each point can go backwards, and how far forwards, without leaving its region."""
        depths, rates = self.depths(points), directions @ self.normals.T
        own = depths.argmax(axis=1)[:, None]
        leads = np.take_along_axis(depths, own, 1) - depths
        gains = np.take_along_axis(rates, own, 1) - rates
        backwards = np.where(gains > 0, leads / gains, np.inf).min(axis=1)
        forwards = np.where(gains < 0, -leads / gains, np.inf).min(axis=1)
        return backwards, forwards

    def are_endless(self, points: Array) -> Array:
        """Whether the way from each point back to its plane leaves its region, where that meets another."""
        depths = self.depths(points)
        return self.reach(points, self.normals[depths.argmax(axis=1)])[0] < depths.max(axis=1) + _SLACK


@dataclass(frozen=True)
class Lines:
    """Some of the failing samples, each with the direction of its region."""

    regions: _Regions
    # The region of every failing sample, and the rows of those that have a line.
    region_of: Array
    rows: Array
    # For each line: its share of its region, its sample, and there the margin and its slope along the line.
    weights: Array
    points: Array
    directions: Array
    margins: Array
    slopes: Array

    @staticmethod
    def through(problem: ReviewProblem, failures: Failures, count: int) -> Lines:
        regions = _Regions.of(problem, failures.points)
        region_of = regions.depths(failures.points).argmax(axis=1)
        rows, weights = _stratified(failures.shares, region_of, count)
        points = failures.points[rows]
        margins, gradients = problem.gradient(points)
        # A margin with no slope, as on an atom, gives no normal, and so its line counts as grazing.
        normals = -unit(gradients)
        directions = np.empty(points.shape)
        folds = failures.groups[rows] % _FOLDS
        for region, fold in set(zip(region_of[rows].tolist(), folds.tolist())):
            own = region_of[rows] == region
            others = own & (folds != fold)
            fitted = _steepest_direction(normals[others], weights[others], regions.normals[region])
            directions[own & (folds == fold)] = fitted
        cosines = np.einsum("nd,nd->n", normals, directions)
        if np.mean(np.abs(cosines) < _GRAZING) > _GRAZING_SHARE or (margins > 0).any():
            raise Unsuited
        slopes = np.einsum("nd,nd->n", gradients, directions)
        return Lines(regions, region_of, rows, weights, points, directions, margins, slopes)

    def at(self, lines: Array, distances: Array) -> Array:
        return self.points[lines] + distances[:, None] * self.directions[lines]


def _stratified(shares: Array, region_of: Array, count: int) -> tuple[Array, Array]:
    """About so many rows, picked by weight within each region, and their shares of that region."""
    regions = np.unique(region_of)
    # The square root is a compromise between the numbers of the main mode and those of a minor one.
    claims = np.sqrt(np.bincount(region_of, shares)[regions])
    rows, weights = [], []
    for region, claim in zip(regions, claims / claims.sum()):
        own = np.flatnonzero(region_of == region)
        # A sample's group is its row here, which thinning keeps.
        listed = Failures(np.empty((len(own), 0)), np.zeros(len(own)), shares[own], own)
        picked = listed.thinned(max(_FEWEST_IN_REGION, round(claim * count)))
        rows.append(picked.groups)
        weights.append(picked.shares)
    return np.concatenate(rows), np.concatenate(weights)


def _steepest_direction(normals: Array, weights: Array, direction: Array) -> Array:
    """The direction with the least mean of 1 / |cosine| to these normals, which is what the variance follows.

    In a parallel system it leans towards a face that few samples lie near, so that lines cross that one too.
    """
    for _ in range(_TURNS):
        cosines = normals @ direction
        # The far side of a band faces backwards, and is crossed just as well.
        sides = np.where(cosines < -ALIKE, -1.0, 1.0)
        pull = (weights * sides / np.maximum(sides * cosines, _GRAZING) ** 2) @ normals
        direction = direction + _TURN * pull / max(float(np.linalg.norm(pull)), 1e-300)
        direction = direction / np.linalg.norm(direction)
    return direction
