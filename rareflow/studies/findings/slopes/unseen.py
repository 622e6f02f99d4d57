"""What a failing sample may have missed, and so what a sensitivity's error must hold beyond its scatter."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from rareflow.problem import Array, Estimate, Quantity
from rareflow.studies.findings.boundary import Mean

# A mean that rests on fewer values than this may have missed far larger ones.
_FEWEST_CARRYING = 8
# A difference is unresolved within so many standard errors of 0. It may then have missed so many samples:
# those of a mode that lie near its limit state count several times each.
_UNRESOLVED, _MISSED_SAMPLES = 3, 3


def usual_elasticity(probability: float) -> float:
    """A mode has an elasticity of about β² to its own numbers, unless its inputs have tiny scatter."""
    return 1 - 2 * math.log(probability)


def resolution(estimate: Estimate, quantity: Quantity) -> float:
    """What one more failing sample could add to the derivative of ln P, if this number ruled its mode."""
    assert estimate.failures is not None and estimate.probability is not None
    shares = estimate.failures.shares
    return float(shares @ shares) * usual_elasticity(estimate.probability) / quantity.scale


def unseen_variance(
    weights: Array, values: Array, errors: Array, one_sample: float, thinning: float = 1.0
) -> float:
    """For a weighted mean of values, to whose error each independent group adds its entry in `errors`.

    `one_sample` is the `resolution` of the failing samples, and each value stands for `thinning` of those.
    """
    # A minor mode that happens to have few samples gets too low a share and too small an error, both at
    # once. So allow for one more group like the most telling one.
    variance = float(np.max(errors**2))
    # Values that all agree do not make their mean exact. Allow for half a value that is 0.
    variance += float(weights @ values / (2 * len(values))) ** 2
    terms = np.abs(weights * values)
    size, mean_square = terms.sum(), np.abs(weights) @ values**2
    # 1 if few values carry the mean. Their count is a matter of chance, so it fades out up to twice as many.
    few = float(np.clip(2 - size**2 / (terms @ terms) / _FEWEST_CARRYING, 0.0, 1.0))
    faint_and_uneven = size < one_sample and mean_square > 2 * size**2
    # Such a number may matter most where no sample lies, as one of the lighter part of a mixture does.
    return variance + (one_sample * max(few * thinning, float(faint_and_uneven))) ** 2


def widened_if_unresolved(difference: Mean, one_sample: float) -> Mean:
    """A minor mode with no sample near its limit state gives a difference near 0, and a small error."""
    if difference.value**2 >= _UNRESOLVED**2 * difference.variance:
        return difference
    return replace(difference, variance=difference.variance + (_MISSED_SAMPLES * one_sample) ** 2)
