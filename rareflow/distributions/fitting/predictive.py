"""Fractiles of a new value, over the uncertainty of the fitted arguments."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import special

from rareflow.distributions.law import Law
from rareflow.distributions.numerics.normal_rule import normal_rule
from rareflow.problem import Array


@np.errstate(all="ignore")
def predictive_quantile(law_at: Callable[[Array], Law], size: int, probability: float) -> float:
    """`law_at` takes so many standard normals, which stand for the posterior."""
    from scipy import optimize

    scores, weights = normal_rule(size)
    law, wanted = law_at(scores), special.ndtri(probability)
    own = np.sort(np.broadcast_to(law.from_normal(wanted), weights.shape))
    own, side = own[np.isfinite(own)], np.copysign(1.0, -wanted)

    def excess(place: float) -> float:
        tail = weights @ special.ndtr(side * law.normal_score(value_at(place)))
        return float(side * (tail - special.ndtr(side * wanted)))

    # The laws' own fractiles enclose the answer, but may span hundreds of decades. Their ranks do not.
    def value_at(place: float) -> float:
        return float(np.interp(place, np.arange(len(own)), own))

    return own[0] if own[0] == own[-1] else value_at(optimize.brentq(excess, 0, len(own) - 1))
