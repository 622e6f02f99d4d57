"""The table of settings, the typed keywords and the flags name the same things."""

from dataclasses import fields
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest

import rareflow as rf
from rareflow.cli.arguments import parser
from rareflow.studies.run.settings import Keywords, Settings

NAMES = {entry.name for entry in fields(Settings)}
DRIFT = "time t in [0, 4], steps=4\nparam c = 4\nx ~ Normal(0, 1)\nfailure when x + t / 2 > c"


def test_every_setting_is_a_typed_keyword():
    assert Keywords.__annotations__.keys() == NAMES


def test_every_setting_that_text_can_hold_is_a_flag():
    flags = vars(parser().parse_args(["run", "model.rare"]))
    assert NAMES - flags.keys() == {"executor", "options"}
    assert "option" in flags


@pytest.mark.parametrize("name", sorted(NAMES - {"executor"}))
def test_a_value_of_the_wrong_kind_is_refused_by_name(name):
    with pytest.raises(rf.ModelError, match=f"{name} must be"):
        rf.explain(rf.parse("x ~ Normal(0, 1)\nfailure when x > 3"), **{name: [[1j]]})


@pytest.mark.parametrize("huge", [10**400, -(10**5000), Fraction(10**400, 3)], ids=["400", "5000", "third"])
def test_a_number_past_the_largest_float_is_refused(huge):
    model = rf.parse(DRIFT)
    given = dict.fromkeys(["cov", "every", "max_calls", "max_seconds", "level", "workers"], huge)
    given |= {"during": (0, huge), "set": {"c": huge}, "options": {"runs": huge}}
    for name, value in given.items():
        with pytest.raises(rf.ModelError, match="1.8e308"):
            rf.estimate(model, **{name: value})
    with pytest.raises(rf.ModelError, match="1.8e308"):
        rf.sweep(model, "c", [1, huge])
    with pytest.raises(rf.ModelError, match="1.8e308"):
        rf.solve(model, "c", beta=huge)


def test_pandas_and_numpy_serve_as_settings():
    model = rf.parse(DRIFT)
    given = rf.explain(model, during=pd.Series([1, 3], index=[1, 0]), every=np.array(0.5))
    assert given == rf.explain(model, during=(1, 3), every=0.5)
