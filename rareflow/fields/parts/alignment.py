"""Removing the freedom in eigenvectors: their signs, and rotations among equal eigenvalues."""

from __future__ import annotations

import numpy as np

from rareflow.problem import Array

SPARE = 8
"""Modes to compute past a truncation, which may fall inside a group of equal eigenvalues."""
CLOSE = 1e-3
"""Eigenvalues within this relative gap may swap or mix when a parameter moves by a small step."""


def groups(values: Array, gap: float) -> Array:
    """Label descending eigenvalues so that neighbours within a relative gap share a label."""
    return np.cumsum(np.concatenate([[False], values[1:] < values[:-1] * (1 - gap)]))


def canonical(values: Array, vectors: Array) -> Array:
    """The same eigenvectors whichever library found them: each starts out positive."""
    vectors = vectors.copy()
    labels = groups(values, 1e-9)
    # Any weight without the symmetries of the domain singles out one basis of an eigenspace.
    weight = np.linspace(0, 1, len(vectors))[:, None] ** 2
    for label in np.flatnonzero(np.bincount(labels) > 1):
        tied = vectors[:, labels == label]
        vectors[:, labels == label] = tied @ np.linalg.eigh(tied.T @ (weight * tied))[1]
    first = np.argmax(np.abs(vectors) > 1e-3 * np.abs(vectors).max(axis=0), axis=0)
    return vectors * np.sign(vectors[first, np.arange(len(values))])


def procrustes(new: Array, old: Array) -> Array:
    """The rotation R that brings new @ R closest to old."""
    left, _, right = np.linalg.svd(new.T @ old, full_matrices=False)
    return left @ right


def matching(shares: Array, new: Array, old: Array) -> Array:
    """Like `procrustes`, but mixing only modes of nearly equal share, so that prefixes keep their meaning.

    Old modes that have no counterpart, being at the edge of the kernel's rank, get a column of zeros.
    """
    rotation = np.zeros((new.shape[1], old.shape[1]))
    labels = groups(shares, CLOSE)
    for label in np.unique(labels[: old.shape[1]]):
        rows = np.flatnonzero(labels == label)
        columns = rows[rows < old.shape[1]]
        rotation[np.ix_(rows, columns)] = procrustes(new[:, rows], old[:, columns])
    return rotation
