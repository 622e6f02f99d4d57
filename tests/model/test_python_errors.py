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
    "numpy": (lambda m, R: np.cbrt(R), "numpy-function"),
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
    "remainder": (lambda m, R: R % 2, "python-float"),
    "round": (lambda m, R: round(R), "python-float"),
    "no correlation": (lambda m, R: m.corr(R, m.random("S", Normal(0, 1))), "arguments"),
    "missing argument": (lambda m, R: m.random(Normal(0, 1)), "arguments"),
    "surplus argument": (lambda m, R: functions.log(R, 10), "arguments"),
    "misspelt keyword": (lambda m, R: m.failure(R > 1, nmae="a"), "arguments"),
    "clear a declaration": (lambda m, R: m.clear("random"), "arguments"),
    "called input": (lambda m, R: R(1), "not-callable"),
}


@pytest.mark.parametrize("slip", SLIPS)
def test_a_slip_gets_its_own_error(slip):
    model, (attempt, code) = Model(), SLIPS[slip]
    handle = model.random("R", Normal(0, 1))
    with pytest.raises(ModelError) as caught:
        attempt(model, handle)
    assert caught.value.code == code


def test_a_wrong_call_shows_the_right_one_and_stays_a_type_error():
    with pytest.raises(
        TypeError, match=r"(?s)did you mean 'size'.*m.random\(name, distribution, size=None\)"
    ):
        Model().random("x", Normal(0, 1), sise=3)


@pytest.mark.parametrize("kind", ["corr", "spearman", "kendall", "gaussian_corr"])
def test_a_correlation_may_follow_its_inputs_without_the_keyword(kind):
    model = Model()
    a, b, v = (
        model.random("a", Normal(0, 1)),
        model.random("b", Normal(0, 1)),
        model.random("v", Normal(0, 1), 2),
    )
    getattr(model, kind)(a, b, 0.3)
    getattr(model, kind)(v, model.param("rho", 0.2))
    assert repr(model).splitlines()[-2:] == [f"{kind}(a,b) = 0.3", f"{kind}(v) = rho"]
