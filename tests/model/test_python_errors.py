"""Slips with handles in Python, where there is no text to point into."""

import math

import numpy as np
import pytest

from rareflow import Normal
from rareflow.errors import ModelError
from rareflow.model.builder import Model
from rareflow.model.expressions import functions

SLIPS = {
    "and": (lambda m, R: R > 1 and R < 2, "python-truth"),
    "chain": (lambda m, R: 1 < R < 2, "python-truth"),
    "builtin max": (lambda m, R: max(R, 1), "python-truth"),
    "& without brackets": (lambda m, R: R > 1 & R < 2, "number-as-condition"),
    "^": (lambda m, R: R ^ 2, "python-xor"),
    "math": (lambda m, R: math.exp(R), "python-float"),
    "numpy": (lambda m, R: np.log2(R), "numpy-function"),
    "nan": (lambda m, R: R + math.nan, "not-a-number"),
    "huge integer": (lambda m, R: R + 10**400, "too-large"),
    "name for handle": (lambda m, R: m.failure("R > 1"), "wrong-type"),
    "distribution for handle": (lambda m, R: R + Normal(0, 1), "wrong-type"),
    "margin for condition": (lambda m, R: m.failure(R - 1), "number-as-condition"),
    "equality": (lambda m, R: R == 1, "continuous-equality"),
    "second name": (lambda m, R: m.param("R", 1), "duplicate"),
    "other model": (lambda m, R: Model().failure(R > 1), "other-model"),
    "two models": (lambda m, R: R + Model().param("a", 1), "other-model"),
    "maximum for max": (lambda m, R: functions.maximum(R, 1), "not-a-coordinate"),
    "called input": (lambda m, R: R(1), "not-callable"),
}


@pytest.mark.parametrize("slip", SLIPS)
def test_a_slip_gets_its_own_error(slip):
    model, (attempt, code) = Model(), SLIPS[slip]
    handle = model.random("R", Normal(0, 1))
    with pytest.raises(ModelError) as caught:
        attempt(model, handle)
    assert caught.value.code == code
