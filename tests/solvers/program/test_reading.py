"""Numbers out of what programs write."""

import math
import re

import pytest
from support.solvers import call, column, evaluate, rareflow, write

from rareflow.solvers import command
from rareflow.solvers.program.output import read_text, read_values

pytestmark = pytest.mark.usefixtures("scratch")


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


def read(text, pattern, decimal=None):
    return read_values(text, pattern and re.compile(pattern, re.M), "last", "out", decimal)


@pytest.mark.parametrize(
    ("text", "pattern", "hint"),
    [
        ("s 1,75", r"s ([\d.E+-]+)", 'decimal=","'),
        ("s 1,75 MPa", r"s ([\d.]+).*MPa", 'decimal=","'),
        ("s, MPa: 1,75", r"s, MPa: (\d{1,3})", 'decimal=","'),
        ("s 1,75", r"([\d.]+)$", 'decimal=","'),
        ("s 1,75", r"s (\S+)", 'decimal=","'),
        ("s 1,75", None, 'decimal=","'),
        ("s -0,5E-03", r"s ([-\d.E]+)", 'decimal=","'),
        ("s 1,234.5", r"s ([\d.]+)", "decimal="),
        ("s 1,234.5", None, "decimal="),
        ("s 1.234,5", r"s ([\d.]+)", "decimal="),
        ("s 1'234.5", r"s ([\d.]+)", "plain numbers"),
        ("s 1\u202f234.5", None, "plain numbers"),
        ("s 1.5×10³", r"s ([\d.]+)", "plain numbers"),
        ("s 1.5 * 10^-3", r"s ([\d.]+)", "plain numbers"),
        ("s 1.5- MPa", r"s ([\d.]+)", "plain numbers"),
        ("s 1.75", r"s (\d+)", "whole number"),
        ("s 1.00E+03", r"s (\d+)", "whole number"),
        ("s 1.00E+03", r"s (\d\.\d)", "whole number"),
        ("s 1.75", r"s (\d\.\d+?)", "whole number"),
        ("s 1500", r"s (\d\d)", "whole number"),
        ("s 1.5E+12", r"s (\d\.\dE.\d)", "whole number"),
        ("s 12.5", r"s.*(\d+\.\d+)", "whole number"),
        ("s 12.5", r"(\d+)$", "whole number"),
        ("s .5", r"(\d+)", "whole number"),
        ("s 1.5e-03", r"([\d.]+)$", "whole number"),
        ("s 1.5e-03", r"([-\d.]+)$", "whole number"),
        ("s = -1.5", r"s\D*([\d.]+)", "sign"),
        ("s = -1.5", r"s.*?([\d.]+)", "sign"),
        ("s = -inf", r"s.*(inf)", "sign"),
        ("s = \u22121.5", r"s.*?([-\d.]+)", "sign"),
        ("s = \u20131.5", r"(-?[\d.]+)", "sign"),
        ("u = - 10.0", None, "is a sign"),
        ("u =-\t  10.0", None, "is a sign"),
        ("u = -" + 60 * " " + "10.0", None, "is a sign"),
        ("- 10.0", None, "is a sign"),
        ("u = \u2212\u200910.0", None, "is a sign"),
        ("stress - 10.0", None, "separates"),
        ("u = - 10.0", r"(\S+)$", "is a sign"),
        ("u = - 10.0", r"u\D*([\d.]+)", "is a sign"),
        ("u = - 10.0", r"u.*?(-?[\d.]+)", "is a sign"),
        ("u = - 10.0", r"u = (.+)", "is a sign"),
    ],
)
def test_a_part_of_a_number_is_a_failed_call(text, pattern, hint):
    assert hint in read(text, pattern).details


@pytest.mark.parametrize(
    ("text", "pattern", "values"),
    [
        ("1,75", r"(\d+),(\d+)", [1, 75]),
        ("1,75", r"(\d+)\W(\d+)", [1, 75]),
        ("1,75,3", r"^([^,]+)", [1]),
        ("1,75,3", r"^\d+,(\d+)(?=,)", [75]),
        ("1,75,3", r"(?<=,)(\d+)$", [3]),
        ("1.5,2.5", r"^([\d.]+)", [1.5]),
        ("3,2.5", r"^([\d.]+)", [3]),
        ("1.5e-03,2", None, [2]),
        ("s 1, 75", r"s (\d+)", [1]),
        ("it took 12.", r"took (\d+)", [12]),
        ("s 12.000", r"s (\d+)", [12]),
        ("s -0.000", r"s\D*([\d.]+)", [0]),
        ("s -1.5", r"s -?([\d.]+)", [1.5]),
        ("node-12", r"node-(\d+)", [12]),
        ("steps.....12 No.5", r"steps\D+(\d+) \D+(\d+)", [12, 5]),
        ("1.5E+03", r"([\d.]+)E(\S+)", [1.5, 3]),
        ("1.75", r"(\d+(\.\d+)?)", [1.75, 0.75]),
        ("     1234.56789012", r"^.{6}(.{6})", [234.56]),
        (" 1.73691E-02-2.79856E-12", r"^ (\S{11})", [1.73691e-2]),
        ("s \u22121.5e\u221203", r"s (\S+)", [-1.5e-3]),
        ("s \u22121.5", None, [-1.5]),
        ("u = - 10.0", r"u = (-? *\S+)", [-10]),
        ("u = \u2212  1.0D+01", r"u = (\u2212? *\S+)", [-10]),
        ("u =   10.0", r"u = (-? *\S+)", [10]),
        ("u = + 10.0", r"u = ([-+] *\S+)", [10]),
        ("u = + 10.0", None, [10]),
        ("stress - 10.0", r"- +(\S+)", [10]),
        ("stress - -10.0", None, [-10]),
        ("stress ---- 10.0", None, [10]),
        ("stress -\n10.0", None, [10]),
        ("u = - 0.0", None, [0]),
    ],
)
def test_what_a_pattern_provides_for_is_read(text, pattern, values):
    assert read(text, pattern) == values


@pytest.mark.parametrize("pattern", [None, r"s (\S+)", r"s ([\d.E+-]+)", r"s ([-\d,]+)"])
def test_a_decimal_comma(pattern):
    assert read("so, s -1,75E+02", pattern, ",") == [-175]
    assert "no point" in read("s 1.234,5", pattern, ",").details
    assert "no point" in read("s 1.234", pattern, ",").details


def test_a_line_of_csv():
    assert read("1,75", r"^(\d+)", ".") == [1]
    assert read("1,75", None, ".") == [75]
    assert read("1,75;2,5", r"^([^;]+);(.+)", ",") == [1.75, 2.5]


@pytest.mark.parametrize("pattern", [None, re.compile(r"([\d.]+)")])
def test_a_comma_that_makes_two_numbers_of_one_gets_the_hint(pattern):
    assert 'decimal=","' in read_values("1,75", pattern, None, "out").details


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_output_as_windows_writes_it(tmp_path, encoding):
    (tmp_path / "out").write_bytes("Höhe \u20131.5\r\n".encode(encoding))
    assert read(read_text(tmp_path / "out"), r"^Höhe (\S+)$") == [-1.5]


def test_a_run_stops_at_a_decimal_comma_and_its_hint_mends_it(tmp_path, capsys):
    write(tmp_path / "in.awk", 'BEGIN { s = sprintf("%.6f", {x}); sub(/\\./, ",", s); print "RESULT " s }')
    text = r"""
        x ~ Normal(0, 1)
        extern g = command("awk -f in.awk", template="in.awk", pattern="RESULT ([\d.E+-]+)")
        failure when g(x=x) > 1.5
    """
    code, _, errors = rareflow(capsys, "run", write(tmp_path / "m.rare", text), "--cov", 0.15, "--seed", 1)
    assert code == 1
    assert 'set decimal=","' in errors
    settings = {"template": "in.awk", "pattern": r"RESULT ([\d.E+-]+)", "directory": tmp_path}
    solver = command("awk -f in.awk", decimal=",", **settings)
    assert column(evaluate(solver, call(x=[1.75, -0.25]))) == [1.75, -0.25]
