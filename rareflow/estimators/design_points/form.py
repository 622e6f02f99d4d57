"""FORM and SORM: every design point that several starts find, with the limit state linearised at each."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.random import Generator
from scipy import special

from rareflow.estimators.design_points import half_spaces
from rareflow.estimators.design_points.descent import Slopes
from rareflow.estimators.design_points.form_search import Search
from rareflow.estimators.design_points.half_spaces import Cell
from rareflow.estimators.method import Method
from rareflow.estimators.options import (
    Option,
    whole,
)
from rareflow.problem import Design, Estimate, Failures, Goal, Problem

# A design point whose half-space is less probable than this, relative to the main one, is not reported.
_RELEVANT = 1e-4
_LARGEST_HESSIAN = 2000
_SAMPLES = 16
# The union of more design points than this takes too long to find twice.
_MOST_INTERIM = 20
_ADVICE = "Use a sampling method."
# As measured for one mode behind a solver: the calls of the search, and those that each input adds.
_CALLS, _CALLS_AN_INPUT = 80.0, 7
STARTS = Option("starts", whole(1, 1000))


def run(problem: Problem, goal: Goal, rng: Generator, second_order: bool = False) -> Iterator[Estimate]:
    # The starts are the same for every seed: FORM is not a random method.
    method, rng = "sorm" if second_order else "form", np.random.default_rng(0)
    problem.calibrate(rng)
    search = Search(problem, rng)
    search.from_origin()
    if 0 < len(search.cells) <= _MOST_INTERIM:
        doubt = "The run stopped early: this is the first-order value of the search from the origin alone."
        yield replace(_estimate("form", search, rng), finished=False, doubts=(doubt,))
    complete = search.from_elsewhere(goal.options.get("starts"))
    yield _conclusion(method, search, complete, rng)


def _conclusion(method: str, search: Search, complete: bool, rng: Generator) -> Estimate:
    if not search.cells:
        cause = (
            "the limit state is not smooth where the search met it"
            if search.met
            else f"the event may be {'impossible' if search.sign > 0 else 'certain'}, "
            "or its margin has no slope to follow"
        )
        doubt = f"{method.upper()} found no design point: {cause}. {_ADVICE}"
        return Estimate(method, finished=True, doubts=(doubt,))
    estimate = _estimate(method, search, rng)
    unfinished = ("The last starts still found new design points, so there may be more, and P too low.",)
    return replace(
        estimate,
        warnings=estimate.warnings + (() if complete else unfinished) + _overstated(search, estimate, rng),
        doubts=estimate.doubts + _contradictions(search, estimate, rng),
    )


def _overstated(search: Search, estimate: Estimate, rng: Generator) -> tuple[str, ...]:
    """Points beyond the tangent planes should fail. Behind a thin or sharply curved region, few do."""
    assert estimate.probability is not None
    main = max((cell for _, cell in search.cells), key=half_spaces.probability)
    if search.sign < 0 or len(main.offsets) > 1:
        return ()
    points = half_spaces.draw(main.normals, main.offsets, _SAMPLES, rng)[0]
    failed = int((search.problem.margin(points) <= 0).sum())
    expected = min(1.0, estimate.probability / max(half_spaces.probability(main), 1e-300))
    if special.bdtr(failed, _SAMPLES, 0.6 * expected) > 0.02:
        return ()
    return (f"Only {failed} of {_SAMPLES} points beyond the tangent plane fail, so P is likely much lower.",)


def _contradictions(search: Search, estimate: Estimate, rng: Generator) -> tuple[str, ...]:
    """Reasons to distrust the value. Plain samples show if the origin is no typical point."""
    problem, sign = search.problem, search.sign
    assert estimate.probability is not None
    if problem.stepped:
        return (f"A discrete input or a rounded value has no slope, so its scatter is left out. {_ADVICE}",)
    if special.ndtr(-search.nearest_fault) > 0.1 * estimate.probability:
        return (f"The model gave no number at β = {search.nearest_fault:.2f}, which is left out. {_ADVICE}",)
    if estimate.probability == (1.0 if sign > 0 else 0.0):
        return ("The limit state is too curved, or has too many parts, for this value to mean much.",)
    if sign > 0 and not problem.cheap:
        return ()
    failed = int((problem.margin(rng.standard_normal((_SAMPLES, problem.dimension))) <= 0).sum())
    below = special.bdtr(failed, _SAMPLES, estimate.probability)
    above = special.bdtr(_SAMPLES - failed, _SAMPLES, 1 - estimate.probability)
    if min(below, above) > 1e-5:
        return ()
    return (f"{failed} of {_SAMPLES} plain samples failed, which contradicts this value. {_ADVICE}",)


def _curvature_factor(slopes: Slopes, cell: Cell, exact: bool) -> float | None:
    """Hohenbichler and Rackwitz (1988). None where the surface bends round the origin too much for it."""
    dimension, beta = len(cell.point), float(cell.offsets[0])
    if dimension == 1:
        return 1.0
    across = np.linalg.qr(cell.normals.T, mode="complete")[0][:, 1:].T
    step = 1e-4 if exact else 0.1
    gradients = slopes(cell.point + step * np.vstack([across, -across]), np.zeros(2 * len(across), int))[1]
    hessian = (
        (gradients[: len(across)] - gradients[len(across) :]) @ across.T / (2 * step * cell.steepness[0])
    )
    if not np.isfinite(hessian).all():
        return None
    terms = 1 + np.linalg.eigvalsh((hessian + hessian.T) / 2) * math.sqrt(2 / math.pi) / special.erfcx(
        beta / math.sqrt(2)
    )
    return float(np.exp(-np.log(terms).sum() / 2)) if terms.min() > 0.02 else None


def _estimate(method: str, search: Search, rng: Generator) -> Estimate:
    found, sign, problem = search.cells, search.sign, search.problem
    first_order = np.array([half_spaces.probability(cell) for _, cell in found])
    order = [
        k for k in np.argsort(-first_order, kind="stable") if first_order[k] >= _RELEVANT * first_order.max()
    ]
    factors, warnings, doubts = np.ones(len(found)), [], []
    for k in order if method == "sorm" else ():
        cell, slopes = found[k][1], search.slopes(np.array([found[k][0]]))
        if len(cell.offsets) > 1 or problem.dimension > _LARGEST_HESSIAN:
            warnings.append(
                "SORM has no curvature at a corner, or in so many dimensions, "
                "and keeps the first-order value there."
            )
        elif (factor := _curvature_factor(slopes, cell, problem.exact)) is not None:
            factors[k] = factor
        elif first_order[k] > 0.01 * first_order.max():
            doubts.append(
                "The limit state bends round the origin so much that SORM's formula does not hold; "
                "this is the first-order value."
            )
    cells = [found[k][1] for k in order]
    shares, exposed = half_spaces.overlaps(cells, rng)
    masses = (first_order * factors)[order] * shares
    total = min(float(masses.sum()), 1.0)
    probability = total if sign > 0 else 1 - total
    if len(cells) > 1:
        betas = ", ".join(f"{sign * np.linalg.norm(cell.point):.3f}" for cell in cells[:8]) + (
            ", ..." if len(cells) > 8 else ""
        )
        warnings.append(
            f"There is more than one design point: {len(cells)}, at β = {betas}. "
            "P is that of their union; α and the failure point are the first one's."
        )
    influences = np.concatenate(
        [
            half_spaces.slopes(cell) / cell.steepness * factors[k] * share
            for k, cell, share in zip(order, cells, exposed)
        ]
    )
    by_mode: dict[int, float] = {}
    for (mode, _), mass in zip(found, first_order * factors):
        by_mode[mode] = by_mode.get(mode, 0.0) + float(mass)
    main = cells[0]
    direction = main.normals[0] if len(main.offsets) == 1 else main.point / np.linalg.norm(main.point)
    contacts = np.concatenate([cell.contacts for cell in cells])
    points = np.array([cell.point for cell in cells])
    return Estimate(
        method,
        probability,
        failures=Failures(points, np.zeros(len(cells)), masses + 1e-300, np.arange(len(cells))),
        design=Design(sign * direction, contacts, influences / max(probability, 1e-300), by_mode),
        finished=True,
        warnings=tuple(dict.fromkeys(warnings)),
        doubts=tuple(dict.fromkeys(doubts)),
    )


def _first_order_calls(problem: Problem, cov: float) -> float:
    return problem.modes * (_CALLS + _CALLS_AN_INPUT * problem.dimension)


def _second_order_calls(problem: Problem, cov: float) -> float:
    """The curvatures take two gradients for each input."""
    return _first_order_calls(problem, cov) + problem.modes * 2 * problem.dimension**2


FORM = Method(
    name="form",
    run=run,
    summary="FORM replaces the limit state by a plane at each design point. Its error is not estimated.",
    expected_calls=_first_order_calls,
    options=(STARTS,),
    needs="static",
    approximate=True,
)
SORM = replace(
    FORM,
    name="sorm",
    run=partial(run, second_order=True),
    summary="SORM replaces the limit state by a paraboloid at each design point. Its error is not estimated.",
    expected_calls=_second_order_calls,
)
