"""What a few samples can say against a value of FORM or SORM, which has no error bar."""

from __future__ import annotations

from numpy.random import Generator
from scipy import special

from rareflow.estimators.common.numerics import TINY
from rareflow.estimators.design_points import half_spaces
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


def contradictions(search: FormSearch, estimate: Estimate, rng: Generator) -> tuple[str, ...]:
    """Reasons to distrust the value. Plain samples show if the origin is no typical point."""
    problem, sign = search.problem, search.sign
    assert estimate.probability is not None
    if problem.stepped:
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
