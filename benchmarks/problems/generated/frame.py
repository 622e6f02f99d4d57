"""Disguise a problem that is stated in a few standard normals z0, z1, ...: rotate it and give it units."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.random import Generator

from ..inputs import Input
from ..quadrature import Array
from .draft import Draft, constants, log_uniform, pick, short, whole

# Up to this many inputs the text spells out a list for each direction and for the units.
LISTED = 12


def disguise(
    rng: Generator,
    directions: int,
    lines: Sequence[str],
    margin: Callable[[Array], Array],
    truth: float,
    most_inputs: int = 1000,
) -> Draft:
    """Hide `directions` normals among up to `most_inputs` inputs.

    `lines` name them z0, z1, ..., and `margin` gets them as the rows of its argument.
    """
    size = pick(rng, directions, *(whole(rng, directions, max(directions, most_inputs)) for _ in range(3)))
    vector, unit_lines, score, to_scores = _units(rng, size)
    rotation, rotation_lines = _rotation(rng, size, directions, score)
    return Draft(
        inputs=[vector],
        lines=[*unit_lines, *rotation_lines, *lines],
        limit_state=lambda x: margin(rotation @ to_scores(x).T),
        truth=truth,
    )


def _units(rng: Generator, size: int) -> tuple[Input, list[str], str, Callable[[Array], Array]]:
    """The input, the constants that its text needs, and the normal score of x[i] as text and in NumPy."""
    family = pick(rng, "standard", "Normal", "LogNormal")
    if family == "standard":
        return Input("x", "Normal", {"mean": 0, "std": 1}, size), [], "x[{i}]", lambda x: x
    count, index = (size, "[{i}]") if 1 < size <= LISTED else (None, "")
    centre, spread = log_uniform(rng, 1e-6, 1e9, count), log_uniform(rng, 0.02, 0.5, count)
    if family == "Normal":
        spread = short(centre * spread)
        return (
            Input("x", family, {"mean": centre, "std": spread}, size),
            constants(centre=centre, spread=spread),
            f"(x[{{i}}] - centre{index}) / spread{index}",
            lambda x: (x - centre) / spread,
        )
    return (
        Input("x", family, {"median": centre, "sigma_log": spread}, size),
        constants(centre=centre, spread=spread),
        f"log(x[{{i}}] / centre{index}) / spread{index}",
        lambda x: np.log(x / centre) / spread,
    )


def _rotation(rng: Generator, size: int, directions: int, score: str) -> tuple[Array, list[str]]:
    """Orthonormal rows, and the lines that define z0, z1, ... by them."""
    chosen = rng.permutation(size)[:directions]
    if size == 1 or rng.random() < 0.2:
        return np.eye(size)[chosen], [f"z{j} = {score.format(i=i)}" for j, i in enumerate(chosen)]
    term = f"{score.format(i='i')} for i in 0..{size - 1}"
    if size <= LISTED:
        rows = np.linalg.qr(rng.standard_normal((size, size)))[0][chosen].round(9)
        lists = constants(**{f"axis{j}": row for j, row in enumerate(rows)})
        return rows, lists + [f"z{j} = sum(axis{j}[i] * {term})" for j in range(directions)]
    # The rows of the type IV cosine transform are dense and orthonormal, and take one line each.
    rows = np.sqrt(2 / size) * np.cos(np.pi / size * np.outer(chosen + 0.5, np.arange(size) + 0.5))
    return rows, [
        f"z{j} = sqrt(2 / {size}) * sum(cos(pi / {size} * {k + 0.5} * (i + 0.5)) * {term})"
        for j, k in enumerate(chosen)
    ]
