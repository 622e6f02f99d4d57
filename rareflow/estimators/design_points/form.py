"""FORM and SORM: every design point that several starts find, with the limit state linearised at each."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.random import Generator
from scipy import special

from rareflow.estimators.common.numerics import TINY
from rareflow.estimators.design_points import half_spaces
from rareflow.estimators.design_points.descent import Slopes
from rareflow.estimators.design_points.form_checks import ADVICE, contradictions, overstated
from rareflow.estimators.design_points.form_search import FormSearch
from rareflow.estimators.design_points.half_spaces import Cell
from rareflow.estimators.method import Method
from rareflow.estimators.options import Option, whole
from rareflow.problem import Array, Design, Estimate, Failures, Goal, Problem

# A design point whose half-space is less probable than this, relative to the main one, is not reported.
_RELEVANT = 1e-4
# The warning of several design points gives the β of so many.
_MOST_LISTED = 8
# The curvatures need a dense matrix of the inputs, so they are left out above so many.
_LARGEST_HESSIAN = 2000
# SORM's factor has a pole where a term 1 + κ φ(β) / Φ(-β) reaches 0, as on a sphere round the origin. It
# means nothing this close to it.
_LEAST_CURVATURE_TERM = 0.02
# That casts doubt on P only at a design point with this share of the main one's probability.
_WEIGHTY = 0.01
# The union of more design points than this takes too long to find twice.
_MOST_INTERIM = 20
# As measured for one mode behind a solver: the calls of the search, and those that each input adds.
_CALLS, _CALLS_AN_INPUT = 80.0, 7
STARTS = Option("starts", whole(1, 1000))


def run(problem: Problem, goal: Goal, rng: Generator, second_order: bool = False) -> Iterator[Estimate]:
    # The starts are the same for every seed: FORM is not a random method.
    method, rng = "sorm" if second_order else "form", np.random.default_rng(0)
    problem.calibrate(rng)
    search = FormSearch(problem, rng)
    search.from_origin()
    if 0 < len(search.cells) <= _MOST_INTERIM:
        doubt = "The run stopped early: this is the first-order value of the search from the origin alone."
        yield replace(_estimate("form", search, rng), finished=False, doubts=(doubt,))
    complete = search.from_elsewhere(goal.options.get("starts"))
    yield _conclusion(method, search, complete, rng)


def _conclusion(method: str, search: FormSearch, complete: bool, rng: Generator) -> Estimate:
    """The final estimate, with all that speaks against it."""
    if not search.cells:
        cause = (
            "the limit state is not smooth where the search met it"
            if search.met
            else f"the event may be {'impossible' if search.sign > 0 else 'certain'}, "
            "or its margin has no slope to follow"
        )
        doubt = f"{method.upper()} found no design point: {cause}. {ADVICE}"
        return Estimate(method, finished=True, doubts=(doubt,))
    estimate = _estimate(method, search, rng)
    unfinished = ("The last starts still found new design points, so there may be more, and P too low.",)
    return replace(
        estimate,
        warnings=estimate.warnings + (() if complete else unfinished) + overstated(search, estimate, rng),
        doubts=estimate.doubts + contradictions(search, estimate, rng),
    )


def _estimate(method: str, search: FormSearch, rng: Generator) -> Estimate:
    """The probability of the union of the cells found so far."""
    modes, found = zip(*search.cells)
    first_order = np.array([half_spaces.probability(cell) for cell in found])
    order = np.argsort(-first_order, kind="stable")
    order = order[first_order[order] >= _RELEVANT * first_order.max()]
    curvatures = _Curvatures(np.ones(len(found)))
    if method == "sorm":
        curvatures = _curvatures(search, order, first_order)
    alone, cells = first_order * curvatures.factors, [found[k] for k in order]
    by_mode = dict.fromkeys(modes, 0.0)
    for mode, mass in zip(modes, alone):
        by_mode[mode] += float(mass)

    shares, exposed = half_spaces.overlaps(cells, rng)
    masses = alone[order] * shares
    total = min(float(masses.sum()), 1.0)
    probability = total if search.sign > 0 else 1 - total
    influences = _influences(cells, curvatures.factors[order], exposed) / max(probability, TINY)
    contacts = np.concatenate([cell.contacts for cell in cells])
    points = np.array([cell.point for cell in cells])
    return Estimate(
        method,
        probability,
        failures=Failures(points, np.zeros(len(cells)), masses + TINY, np.arange(len(cells))),
        design=Design(search.sign * _direction(cells[0]), contacts, influences, by_mode),
        finished=True,
        warnings=curvatures.warnings + _several_points(cells, search.sign),
        doubts=curvatures.doubts,
    )


def _direction(cell: Cell) -> Array:
    """The unit vector towards a design point. A single plane gives it even where β is 0."""
    return cell.normals[0] if len(cell.offsets) == 1 else cell.point / np.linalg.norm(cell.point)


def _influences(cells: list[Cell], factors: Array, exposed: Array) -> Array:
    """The derivative of the union's probability by the margin at each plane's contact."""
    parts = zip(cells, factors, exposed)
    return np.concatenate(
        [half_spaces.slopes(cell) / cell.steepness * factor * share for cell, factor, share in parts]
    )


def _several_points(cells: list[Cell], sign: float) -> tuple[str, ...]:
    """The warning that there is more than one design point, if so."""
    if len(cells) == 1:
        return ()
    betas = [f"{sign * np.linalg.norm(cell.point):.3f}" for cell in cells[:_MOST_LISTED]]
    if len(cells) > _MOST_LISTED:
        betas.append("...")
    return (
        f"There is more than one design point: {len(cells)}, at β = {', '.join(betas)}. "
        "P is that of their union; α and the failure point are the first one's.",
    )


@dataclass(frozen=True)
class _Curvatures:
    """SORM's factor on the probability of each cell, which stays 1 where there is none."""

    factors: Array
    warnings: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()


def _curvatures(search: FormSearch, relevant: Array, first_order: Array) -> _Curvatures:
    factors = np.ones(len(first_order))
    warnings: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()
    for k in relevant:
        mode, cell = search.cells[k]
        slopes = search.slopes(np.array([mode]))
        if len(cell.offsets) > 1 or search.problem.dimension > _LARGEST_HESSIAN:
            warnings = (
                "SORM has no curvature at a corner, or in so many dimensions, "
                "and keeps the first-order value there.",
            )
        elif (factor := _curvature_factor(slopes, cell, search.precision.curvature_step)) is not None:
            factors[k] = factor
        elif first_order[k] > _WEIGHTY * first_order.max():
            doubts = (
                "The limit state bends round the origin so much that SORM's formula does not hold; "
                "this is the first-order value.",
            )
    return _Curvatures(factors, warnings, doubts)


def _curvature_factor(slopes: Slopes, cell: Cell, step: float) -> float | None:
    """The factor of Hohenbichler and Rackwitz (1988). None if the surface bends too far round the origin."""
    dimension, beta = len(cell.point), float(cell.offsets[0])
    if dimension == 1:
        return 1.0
    across = np.linalg.qr(cell.normals.T, mode="complete")[0][:, 1:].T
    gradients = slopes(cell.point + step * np.vstack([across, -across]), np.zeros(2 * len(across), int))[1]
    ahead, behind = np.split(gradients, 2)
    hessian = (ahead - behind) @ across.T / (2 * step * cell.steepness[0])
    if not np.isfinite(hessian).all():
        return None
    curvatures = np.linalg.eigvalsh((hessian + hessian.T) / 2)
    # Each curvature times φ(β) / Φ(-β), in a form that does not underflow.
    terms = 1 + curvatures * math.sqrt(2 / math.pi) / special.erfcx(beta / math.sqrt(2))
    return float(np.exp(-np.log(terms).sum() / 2)) if terms.min() > _LEAST_CURVATURE_TERM else None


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
