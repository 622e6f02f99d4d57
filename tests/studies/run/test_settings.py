"""The table of settings, the typed keywords and the flags name the same things."""

from dataclasses import fields

import pytest

import rareflow as rf
from rareflow.cli.arguments import parser
from rareflow.studies.run.settings import Keywords, Settings

NAMES = {entry.name for entry in fields(Settings)}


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
