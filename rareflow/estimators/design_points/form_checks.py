"""What a few samples can say against a value of FORM or SORM, which has no error bar."""

from __future__ import annotations

import numpy as np
from numpy.random import Generator
from scipy import special

from rareflow.estimators.common.numerics import TINY
from rareflow.estimators.design_points import half_spaces, steps
from rareflow.estimators.design_points.form_search import FormSearch
from rareflow.problem import Estimate

ADVICE = "Use a sampling method."
# The samples of each check: enough to show a gross error, and few beside the calls of the search.
_SAMPLES = 16
# Mild curvature is no news. The warning comes only if so few points fail that it would have this chance,
# even were P just this share of the value.
_WARNING_CHANCE, _TOLERATED_SHARE = 0.02, 0.6
# A point at which the model gave no number matters if the half-space behind it holds this share of P.
_RELEVANT_FAULT = 0.1
# Plain samples contradict the value if their outcome has less chance than this. It is small, because a
# false alarm would make a sound result doubtful.
_DOUBT_CHANCE = 1e-5
# Noise that could move β by the first of these is worth a warning; by the second, which is a factor of 2 to
# 3 in P, it makes the value doubtful.
_NOTABLE_SHIFT, _GROSS_SHIFT = 0.02, 0.2
# One call's error seldom exceeds so many times the measured noise.
_BLURS = 3.0
# Design points with a smaller share of the main one's probability are not checked.
_WEIGHTY = 0.05
# A point so near to a design point's cell, in standard deviations, belongs to its part of the limit state.
_BESIDE_CELL = 0.5


def _weighty(search: FormSearch) -> list[tuple[int, half_spaces.Cell]]:
    masses = [half_spaces.probability(cell) for _, cell in search.cells]
    return [found for found, mass in zip(search.cells, masses) if mass >= _WEIGHTY * max(masses)]


def blurred(search: FormSearch) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """The warnings and the doubts about a solver's noise, which shifts each tangent plane and turns it."""
    shifts = []
    for mode, cell in _weighty(search):
        stencil = search.noise.stencil(cell.point, mode)
        shifts.append(_BLURS * stencil.blur + float(np.linalg.norm(cell.point)) * stencil.tilt**2)
    if max(shifts) < _NOTABLE_SHIFT:
        return (), ()
    text = (
        "The solver's rounding or noise blurs the limit state and its slope, so β may be off by "
        f"{max(shifts):.1g}. Let it print more digits or converge further, or use a sampling method."
    )
    return ((text,), ()) if max(shifts) < _GROSS_SHIFT else ((), (text,))


def left_out(search: FormSearch) -> tuple[str, ...]:
    """A doubt if a solver shows no steady slope at a weighty place that no design point accounts for."""
    cells = [cell for _, cell in search.cells]
    least = _WEIGHTY * max(map(half_spaces.probability, cells))
    betas = [
        beta
        for _, point in search.unconfirmed
        if special.ndtr(-(beta := float(np.linalg.norm(point)))) > least
        and not any((cell.normals @ point > cell.offsets - _BESIDE_CELL).all() for cell in cells)
    ]
    if search.problem.exact or not betas:
        return ()
    return (
        f"The limit state also passes at β = {search.sign * min(betas):.2f}, but its slope there is lost in "
        f"the solver's noise or in a jump, so that part is left out. {ADVICE}",
    )


def overstated(search: FormSearch, estimate: Estimate, rng: Generator) -> tuple[str, ...]:
    """A warning if few points beyond the tangent plane fail, as behind a thin or sharply curved region."""
    assert estimate.probability is not None
    main = max((cell for _, cell in search.cells), key=half_spaces.probability)
    if search.sign < 0 or len(main.offsets) > 1:
        return ()
    points = half_spaces.draw(main.normals, main.offsets, _SAMPLES, rng)[0]
    failed = int((search.problem.margin(points) <= 0).sum())
    expected = min(1.0, estimate.probability / max(half_spaces.probability(main), TINY))
    if special.bdtr(failed, _SAMPLES, _TOLERATED_SHARE * expected) > _WARNING_CHANCE:
        return ()
    return (f"Only {failed} of {_SAMPLES} points beyond the tangent plane fail, so P is likely much lower.",)


def _accounts_for_steps(search: FormSearch, probability: float) -> bool:
    union = probability if search.sign > 0 else 1 - probability
    return steps.all_have_slopes([cell for _, cell in search.cells]) and all(
        steps.axes_agree(search.margin(mode), cell, union, search.problem.cheap)
        for mode, cell in _weighty(search)
    )


def contradictions(search: FormSearch, estimate: Estimate, rng: Generator) -> tuple[str, ...]:
    """Reasons to distrust the value. Plain samples show if the origin is no typical point."""
    problem, sign = search.problem, search.sign
    assert estimate.probability is not None
    if problem.stepped and not _accounts_for_steps(search, estimate.probability):
        return (f"A discrete input or a rounded value has no slope, so its scatter is left out. {ADVICE}",)
    if special.ndtr(-search.nearest_fault) > _RELEVANT_FAULT * estimate.probability:
        return (f"The model gave no number at β = {search.nearest_fault:.2f}, which is left out. {ADVICE}",)
    if estimate.probability == (1.0 if sign > 0 else 0.0):
        return ("The limit state is too curved, or has too many parts, for this value to mean much.",)
    if sign > 0 and not problem.cheap:
        return ()
    failed = int((problem.margin(rng.standard_normal((_SAMPLES, problem.dimension))) <= 0).sum())
    below = special.bdtr(failed, _SAMPLES, estimate.probability)
    above = special.bdtr(_SAMPLES - failed, _SAMPLES, 1 - estimate.probability)
    if min(below, above) > _DOUBT_CHANCE:
        return ()
    return (f"{failed} of {_SAMPLES} plain samples failed, which contradicts this value. {ADVICE}",)
