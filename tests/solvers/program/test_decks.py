"""Numbers into templates."""

import json
import math
import re
from statistics import NormalDist

import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.solvers import write

import rareflow as rf
from rareflow.errors import ModelError
from rareflow.solvers import command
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
        check({"the deck": text}, ["load"], "the deck")


def test_a_deck_may_use_braces_for_its_own_names():
    check({"main": ".param load2={load}", "part": "R1 a b {load2} {gain} ${loads}"}, ["load"], "the deck")


@pytest.mark.parametrize(
    ("number", "written"),
    [
        (1.2e-5, "1.2e-05"),
        (1.2345678901234e-05, "1.2345678901234e-05"),
        (1.234567890123456e-05, "1.234567890123456e-5"),
        (-1.2345678901234567e-05, "-1.23456789012346e-5"),
        (-0.00012345678901234567, "-0.00012345678901235"),
        (1.2345678901234568e20, "1.23456789012346e+20"),
        (-2.2250738585072014e-308, "-2.225073858507e-308"),
        (-(2**63), "-9223372036854775808"),
    ],
)
def test_a_bare_placeholder_has_as_many_digits_as_fit(number, written):
    assert fill("{x}", {"x": number}) == written


@given(st.floats(allow_nan=False, allow_infinity=False))
def test_any_number_fits_in_twenty_characters(number):
    written = fill("{x}", {"x": number})
    assert len(written) <= 20
    assert written == repr(number) or len(repr(number)) > 20
    assert ("e" in written) == ("e" in repr(number))
    # The worst case leaves 13 digits. JSON is the strictest of the common readers.
    assert json.loads(written) == pytest.approx(number, rel=5e-13, abs=0)


def test_a_format_is_followed_however_wide():
    assert fill("{x:.16e}", {"x": -1e-5 / 3}) == "-3.3333333333333337e-06"


def test_a_job_knows_its_bare_placeholders(tmp_path):
    write(tmp_path / "case/deck", "{a} {b:.3e} {c[0]}")
    write(tmp_path / "plain", "{g}")
    solver = command("solve {d} {e:d}", template="case", files=["plain"], env=["F={f}"], directory=tmp_path)
    assert solver.prepare().bare_placeholders == {"a", "c", "d", "f"}
    assert not command("solve {e:.5e}").prepare().bare_placeholders


@pytest.mark.slow
def test_a_program_that_reads_twenty_characters(tmp_path):
    write(tmp_path / "in.awk", 'BEGIN { printf "%.15g\\n", substr("{x}", 1, 20) + 0 }')
    text = """
        x ~ LogNormal(median=1.2e-5, sigma_log=0.1)
        extern g = command("awk -f in.awk", template="in.awk")
        failure when g(x=x) > 1.4e-5
    """
    result = rf.estimate(rf.load(write(tmp_path / "m.rare", text)), cov=0.15, seed=1, sensitivities=False)
    truth = NormalDist().cdf(-math.log(1.4 / 1.2) / 0.1)
    # Four standard errors: a false alarm about once in 10,000 seeds.
    assert result.probability == pytest.approx(truth, rel=4 * result.cov)
