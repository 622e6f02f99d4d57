"""Numbers into templates, and out of what programs write."""

import math
import re

import pytest

from rareflow.errors import ModelError
from rareflow.solvers.program.output import read_values
from rareflow.solvers.program.template import check, fill, fill_word

VALUES = {"E": 0.1 + 0.2, "l": 3, "n": 8.0, "x": [1.5, 2.5], "σ": 1e-7}


@pytest.mark.parametrize(
    ("text", "filled"),
    [
        ("{E} {σ}", "0.30000000000000004 1e-07"),
        ("|{E:12.5e}|", "| 3.00000e-01|"),
        ("mesh{l} {n} {n:3d}", "mesh3 8.0   8"),
        ("{x}; {x[1]:.2f}", "1.5 2.5; 2.50"),
        ('{other} {2*E} {} {"E": {l}} {{l}}', '{other} {2*E} {} {"E": 3} {3}'),
    ],
)
def test_filling(text, filled):
    assert fill(text, VALUES) == filled


def test_a_vector_becomes_words():
    assert fill_word("{x}", VALUES) == ["1.5", "2.5"]
    assert fill_word("--x={x}", VALUES) == ["--x=1.5 2.5"]


@pytest.mark.parametrize("text", ["{x[2]}", "{E[0]}", "{E:d}"])
def test_what_cannot_be_filled(text):
    with pytest.raises(ModelError, match=re.escape(text)):
        fill(text, VALUES)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("{lod}", "did you mean 'lod'"),
        ("{load} laod = {laod}", "did you mean {load}"),
        ("{load} {LOAD}", "did you mean {load}"),
        ("{load:12,5e}", "formats are"),
    ],
)
def test_mismatched_placeholders(text, message):
    with pytest.raises(ModelError, match=message):
        check(text, ["load"], "the deck")


def test_a_deck_may_use_braces_for_its_own_names():
    check(".param load2={load}\nR1 a b {load2} {gain} ${loads}", ["load"], "the deck")


@pytest.mark.parametrize(
    ("text", "pattern", "choice", "values"),
    [
        ("S11 of v2.20.1, info: -1.5e3 MPa.", None, None, [-1500]),
        ("1.0D+03", None, None, [1000]),
        ("it is 2.5.", None, None, [2.5]),
        (" 0.1-100", None, None, [1e-101]),
        ("-Infinity", None, None, [-math.inf]),
        ("1.0E+00-2.0E+00", None, "last", [-2]),
        ("u 1 2\nu 3 4", r"^u (\S+) (\S+)$", "first", [1, 2]),
        ("u 1 2\nu 3 4", r"^u (\S+) (\S+)$", "last", [3, 4]),
        ("s = 1.0D+03", r"s = ([-+.\dE]+)", None, [1000]),
        ("12345678", r"(.{4})(.{4})", None, [1234, 5678]),
    ],
)
def test_reading(text, pattern, choice, values):
    assert read_values(text, pattern and re.compile(pattern, re.M), choice, "out") == values


@pytest.mark.parametrize(
    ("text", "pattern", "cause"),
    [
        ("\n", None, "wrote nothing"),
        ("done", None, "no number"),
        ("3.5 in 0.2 s", None, "2 numbers"),
        ("s=1 s=2", r"s=(\d)", "2 matches"),
        ("s=*****", r"s=(\S+)", "'*****'"),
        ("s=1,5", r"s=(\S+)", "'1,5'"),
    ],
)
def test_what_cannot_be_read(text, pattern, cause):
    assert cause in read_values(text, pattern and re.compile(pattern), None, "out").cause
