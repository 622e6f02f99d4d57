"""Tangent planes of the limit state, and how to get sound ones from the differences of a solver."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from rareflow.estimators.design_points import descent
from rareflow.estimators.design_points.differences import Slopes, Stencil
from rareflow.problem import Array, Margin

# So many planes make an average, which has under half the tilt of one.
_AVERAGED_PLANES = 6
# The slopes ahead and behind a point differ by the step times the curvature, of which so much is allowed for;
# and by noise, allowed for so many times. A kink under the least angle makes no corner.
_SMOOTH_BEND, _NOISE_ALLOWED, _LEAST_KINK = 0.6, 2.0, 0.05
# A sharper curve shows the same bends at other steps, to this share. A kink's differ by about a half.
_SAME_BEND = 0.15
# On one face of a corner, the differences stay clear of the others at so many steps from them. Farther from
# the vertex than the second number, in standard deviations, a plane says little of it.
_STEPS_CLEAR, _FARTHEST_ON_FACE = 2.5, 2.0


class Tangents(NamedTuple):
    """Tangent planes, with the fields that a `Cell` has for them."""

    normals: Array
    offsets: Array
    contacts: Array
    steepness: Array

    @staticmethod
    def at(slopes: Slopes, points: Array) -> Tangents:
        """The planes at those of the points that have a slope."""
        margins, gradients = slopes(points, np.zeros(len(points), int))
        steepness = np.linalg.norm(gradients, axis=1)
        good = np.isfinite(margins) & np.isfinite(steepness) & (steepness > 0)
        normals = -gradients[good] / steepness[good, None]
        offsets = np.einsum("nd,nd->n", normals, points[good]) + margins[good] / steepness[good]
        return Tangents(normals, offsets, points[good], steepness[good])

    @staticmethod
    def join(*several: Tangents) -> Tangents:
        return Tangents(*map(np.concatenate, zip(*several)))

    def take(self, rows: Array) -> Tangents:
        return Tangents(*(part[rows] for part in self))

    def distinct(self, apart: float, earlier: Tangents | None = None) -> Tangents:
        """One plane for each normal, and those of the earlier planes that none of them replaces."""
        planes = self.take(descent.distinct(self.normals, apart))
        if earlier is None:
            return planes
        return Tangents.join(planes, earlier.take(descent.distinct(earlier.normals, apart, planes.normals)))


def averaged(slopes: Slopes, first: Tangents) -> tuple[Array, Tangents]:
    """A point and a plane with less noise. Each new plane is taken at the mean of the nearest points so far.

    That is the stochastic approximation of Robbins and Monro (1951). The first plane only shows the way.
    """
    point, plane, later = first.contacts[0], first, []
    for number in range(_AVERAGED_PLANES):
        point = point + (plane.offsets[0] * plane.normals[0] - point) / (number + 2)
        plane = Tangents.at(slopes, point[None])
        if not len(plane.offsets):
            return point, plane
        later.append(plane)
    normals, offsets, contacts, steepness = Tangents.join(*later)
    gaps = offsets - np.einsum("nd,nd->n", normals, contacts)
    gradient, contact = steepness @ normals / len(later), contacts.mean(axis=0, keepdims=True)
    length = np.linalg.norm(gradient, axis=0, keepdims=True)
    normal = gradient / length
    return point, Tangents(normal[None], contact @ normal + gaps.mean(), contact, length)


def straddles_kink(margin: Margin, plane: Tangents, stencil: Stencil) -> bool:
    """Whether the differences of one plane reach across a corner, and so blend its faces into a false one."""
    point, step, centre = plane.contacts[0], stencil.step, margin(plane.contacts)

    def bends(scale: float) -> Array:
        """From a multiple of the step. They are the same for all multiples if the limit state is smooth."""
        moves = scale * step * np.eye(len(point))
        ahead, behind = np.split(margin(point + np.vstack([moves, -moves])), 2)
        found = (ahead + behind - 2 * centre) / (scale**2 * step * plane.steepness[0])
        return np.where(np.isfinite(found), found, 0.0)

    noise = _NOISE_ALLOWED * math.sqrt(6 * len(point)) * stencil.blur / step
    size = np.linalg.norm(own := bends(1))
    if size <= max(_LEAST_KINK, math.hypot(_SMOOTH_BEND * step, noise)):
        return False
    # A kink at just the right distance mimics a sharp curve at one other step, but not at two.
    return bool(
        np.linalg.norm(bends(2) - own) > _SAME_BEND * size
        or np.linalg.norm(bends(0.5) - own) > _SAME_BEND * size + noise / 0.5**2
    )


def on_faces(slopes: Slopes, margin: Margin, vertex: Array, corner: Tangents, stencil: Stencil) -> Tangents:
    """The planes of a corner, each taken anew on its own face, where no difference reaches another."""
    # The row of each face holds the depth behind every plane. A steeper margin takes over sooner.
    ratios = np.maximum(corner.steepness[:, None] / corner.steepness, 1.0)
    depths = _STEPS_CLEAR * stencil.step * ratios * (1 - np.eye(len(ratios)))
    moves = depths @ np.linalg.pinv(corner.normals).T
    lengths = np.linalg.norm(moves, axis=1, keepdims=True)
    planes = Tangents.at(slopes, vertex + moves * np.minimum(1.0, _FARTHEST_ON_FACE / lengths))
    # The face of a blend is the edge between true ones.
    blends = [
        straddles_kink(margin, planes.take(row), stencil) for row in np.eye(len(planes.offsets), dtype=bool)
    ]
    return planes.take(~np.array(blends, bool))
