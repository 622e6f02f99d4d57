"""FORM and SORM: every design point that several starts find, with the limit state linearised at each."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from numpy.random import Generator

from rareflow.estimators.common.numerics import TINY
from rareflow.estimators.design_points import curvature, half_spaces
from rareflow.estimators.design_points.form_checks import (
    ADVICE,
    blurred,
    contradictions,
    left_out,
    overstated,
)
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
# A curvature that is too strong, or lost in noise, casts doubt on P only at a design point with this share
# of the main one's probability.
_WEIGHTY = 0.01
# Noise that could move the logarithm of SORM's factor by so much is worth a warning.
_NOTABLE_DOUBT = 0.1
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
    if 0 < len(search.cells) <= _MOST_INTERIM and not search.misled:
        doubt = "The run stopped early: this is the first-order value of the search from the origin alone."
        yield replace(_estimate("form", search, rng), finished=False, doubts=(doubt,))
    complete = search.from_elsewhere(goal.options.get("starts"))
    if search.misled:
        # The solver's gradient has been given up, so this time the search goes by differences.
        yield from run(problem, goal, rng, second_order)
    else:
        yield _conclusion(method, search, complete, rng)


def _conclusion(method: str, search: FormSearch, complete: bool, rng: Generator) -> Estimate:
    """The final estimate, with all that speaks against it."""
    if not search.cells:
        doubt = f"{method.upper()} found no design point: {_why_none(search)}. {ADVICE}"
        return Estimate(method, finished=True, doubts=(doubt,))
    estimate = _estimate(method, search, rng)
    unfinished = ("The last starts still found new design points, so there may be more, and P too low.",)
    noise_warnings, noise_doubts = blurred(search)
    warnings = (() if complete else unfinished) + noise_warnings + overstated(search, estimate, rng)
    return replace(
        estimate,
        warnings=estimate.warnings + warnings,
        doubts=estimate.doubts + noise_doubts + left_out(search) + contradictions(search, estimate, rng),
    )


def _why_none(search: FormSearch) -> str:
    if any(search.is_noisy(mode, point) for mode, point in search.unconfirmed):
        return "the slope of the limit state is lost in the solver's noise, or it jumps"
    if search.met:
        return "the limit state is not smooth where the search met it"
    event = "impossible" if search.sign > 0 else "certain"
    return f"the event may be {event}, or its margin has no slope to follow"


def _estimate(method: str, search: FormSearch, rng: Generator) -> Estimate:
    """The probability of the union of the cells found so far."""
    found = [cell for _, cell in search.cells]
    first_order = np.array([half_spaces.probability(cell) for cell in found])
    order = np.argsort(-first_order, kind="stable")
    order = order[first_order[order] >= _RELEVANT * first_order.max()]
    curvatures = _Curvatures(np.ones(len(found)))
    if method == "sorm":
        curvatures = _curvatures(search, order, first_order, rng)
    alone, cells = first_order * curvatures.factors, [found[k] for k in order]
    shares, exposed = half_spaces.overlaps(cells, rng)
    masses = alone[order] * shares
    by_mode = _by_mode(search, alone, order, masses, rng)
    total = min(max(float(masses.sum()), *by_mode.values()), 1.0)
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


def _by_mode(
    search: FormSearch, alone: Array, relevant: Array, masses: Array, rng: Generator
) -> dict[int, float]:
    """The union of each mode's cells, which is never less than one of them.

    Overlaps are counted by sampling, and without SORM's factors, so their sum alone could be.
    """
    modes, by_mode = np.array([mode for mode, _ in search.cells]), {}
    for mode in dict.fromkeys(modes.tolist()):
        own = np.flatnonzero(modes == mode)
        if np.isin(relevant, own).all():
            union = masses.sum()
        else:
            union = alone[own] @ half_spaces.overlaps([search.cells[k][1] for k in own], rng)[0]
        by_mode[mode] = float(max(union, alone[own].max()))
    return by_mode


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


def _curvatures(search: FormSearch, relevant: Array, first_order: Array, rng: Generator) -> _Curvatures:
    factors, warnings, doubts = np.ones(len(first_order)), [], []
    if search.problem.dimension == 1:
        return _Curvatures(factors)
    for k in relevant:
        (mode, cell), weighty = search.cells[k], first_order[k] > _WEIGHTY * first_order.max()
        if len(cell.offsets) > 1 or search.problem.dimension > _LARGEST_HESSIAN:
            warnings.append(
                "SORM has no curvature at a corner, or in so many dimensions, "
                "and keeps the first-order value there."
            )
            continue
        if search.problem.exact:
            found = curvature.of_formula(search.slopes(np.array([mode])), cell)
        else:
            blur = search.noise.stencil(cell.point, mode).blur
            slopes = search.slopes(np.array([mode])) if search.problem.offers_gradient() else None
            found = curvature.of_solver(search.margin(mode), cell, blur, rng, slopes)
        if found and (correction := curvature.correction(found, float(cell.offsets[0]))):
            factors[k] = correction.factor
            if weighty and correction.doubt > _NOTABLE_DOUBT:
                warnings.append(_lost_in_noise(found, correction, search.sign * float(cell.offsets[0])))
        elif weighty:
            cause = (
                "The limit state bends round the origin so much that SORM's formula does not hold"
                if found
                else "The model gives no number beside the design point, so SORM has no curvature"
            )
            doubts.append(f"{cause}; this is the first-order value.")
    return _Curvatures(factors, tuple(dict.fromkeys(warnings)), tuple(dict.fromkeys(doubts)))


def _lost_in_noise(found: curvature.Curvatures, correction: curvature.Correction, beta: float) -> str:
    effect = f"P by a factor of {math.exp(correction.doubt):.2g}"
    if found.values.any():
        return f"At β = {beta:.2f}, the solver's noise blurs the curvatures, which could change {effect}."
    return (
        f"At β = {beta:.2f}, any curvature is lost in the solver's noise, so SORM keeps the first-order "
        f"value. One too faint to be seen could change {effect}."
    )


def _first_order_calls(problem: Problem, cov: float) -> float:
    return problem.modes * (_CALLS + _CALLS_AN_INPUT * problem.dimension)


def _second_order_calls(problem: Problem, cov: float) -> float:
    """The curvatures take two calls for each pair of inputs, and a few for each input."""
    return _first_order_calls(problem, cov) + problem.modes * problem.dimension * (problem.dimension + 3)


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
