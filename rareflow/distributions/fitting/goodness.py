"""Whether data bear out a fitted law: Anderson and Darling's test, allowing for the fitted arguments.

The statistic is Σ V_j² / (j (j + 1)), where V_j is the data's component along the j-th Legendre polynomial of
their probabilities. A fit takes the directions of its scores out of these (Durbin, Knott and Taylor 1975).
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.polynomial import legendre
from scipy import special

from rareflow.distributions.fitting.observations import Observations
from rareflow.distributions.law import Law
from rareflow.problem import Array

_COMPONENTS = 40
_SCORES = np.linspace(-6, 6, 601)


@np.errstate(all="ignore")
def p_value(law: Law, data: Observations, scores_at: Callable[[Array], Array]) -> float:
    """`scores_at` gives, for each fitted argument, the slope of the log-density by it at these values."""
    weights = _weights(scores_at(law.from_normal(_SCORES)))
    # Pearson's approximation: a chi-square with the same first three cumulants.
    mean = weights.sum() + 1 / (_COMPONENTS + 1)
    squares, cubes = (weights**2).sum(), (weights**3).sum()
    freedom = squares**3 / cubes**2
    reduced = (_statistic(law, data) - mean) * np.sqrt(freedom / squares) + freedom
    return float(special.chdtrc(freedom, max(reduced, 0.0)))


def _statistic(law: Law, data: Observations) -> float:
    scores = np.sort(np.concatenate([law.normal_score(_untied(data.measured.values)), _imputed(law, data)]))
    count = len(scores)
    # A fitted end of the support lies on a value.
    extreme = -special.ndtri(0.5 / count)
    scores = np.sort(np.where(np.abs(scores) > _SCORES[-1], _on_edge(law, scores, extreme), scores))
    ranks = 2 * np.arange(count) + 1
    return float(-count - ranks @ (special.log_ndtr(scores) + special.log_ndtr(-scores[::-1])) / count)


def _on_edge(law: Law, scores: Array, extreme: float) -> Array:
    ends = law.from_normal(np.sign(scores) * _SCORES[-1]), law.from_normal(np.sign(scores) * 2 * _SCORES[-1])
    is_bounded = np.abs(ends[1] - ends[0]) < 1e-3 * law.spread()
    return np.where(is_bounded, np.sign(scores) * extreme, scores)


def _untied(values: Array) -> Array:
    """Rounded values, spread evenly over what rounds to them. Their steps alone would reject any law."""
    distinct, counts = np.unique(values, return_counts=True)
    if len(distinct) in (1, len(values)):
        return values
    spread = values + np.diff(distinct).min() * (_evenly(counts) - 0.5)
    return np.clip(spread, values[0], values[-1])


def _imputed(law: Law, data: Observations) -> Array:
    """Scores for censored values, spread evenly over what is left to them. That errs towards a pass."""
    values = data.censored.values
    shares = _evenly(np.unique(values, return_counts=True)[1])
    if len(values) > 1 and len(np.unique(values)) == len(values):
        # With a limit each, the golden ratio spreads them.
        shares = (0.5 + np.arange(len(values)) * (np.sqrt(5) - 1) / 2) % 1
    return -special.ndtri_exp(law.log_survival(values) + np.log(shares))


def _evenly(counts: Array) -> Array:
    """For groups of these sizes, the middles of equal parts of [0, 1]."""
    return (np.arange(counts.sum()) - np.repeat(counts.cumsum() - counts, counts) + 0.5) / np.repeat(
        counts, counts
    )


def _weights(scores: Array) -> Array:
    """Of the independent squared normals whose sum the statistic is."""
    masses = np.exp(-(_SCORES**2) / 2)
    masses /= masses.sum()
    orders = np.arange(1, _COMPONENTS + 1)
    polynomials = legendre.legvander(2 * special.ndtr(_SCORES) - 1, _COMPONENTS)[:, 1:] * np.sqrt(
        2 * orders + 1
    )
    directions = np.linalg.qr((np.nan_to_num(scores, posinf=0.0, neginf=0.0) * np.sqrt(masses)).T)[0]
    overlaps = (polynomials.T * np.sqrt(masses)) @ directions
    roots = 1 / np.sqrt(orders * (orders + 1))
    return np.linalg.eigvalsh(np.outer(roots, roots) * (np.eye(_COMPONENTS) - overlaps @ overlaps.T))
