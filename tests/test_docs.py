"""Every complete example of the README and the manual runs, and prints what the page says."""

import math
import re
import runpy
import shlex
from pathlib import Path

import pytest

import rareflow as rf
from rareflow.cli import main

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(language):
    return [
        pytest.param(text, id=f"{page.stem}-{number}")
        for page in PAGES
        for number, text in enumerate(
            re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)
        )
    ]


@pytest.fixture(autouse=True)
def from_the_root(monkeypatch):
    monkeypatch.chdir(ROOT)


@pytest.mark.parametrize("text", blocks("rare"))
def test_a_model_converges(text):
    assert rf.estimate(rf.parse(text), seed=1, workers=1).status in ("converged", "approximate")


@pytest.mark.parametrize("text", blocks("python"))
def test_a_script_runs(text):
    names = {"__name__": "__main__"}
    exec(compile(text, "<manual>", "exec"), names)
    results = [value for value in names.values() if isinstance(value, rf.Result)]
    assert all(result.status in ("converged", "approximate") for result in results)


NUMBER = r"(?<![\w.])[-+]?\d(?:[\d,.]*\d)?(?:e[-+]?\d+)?"
# By what factor a printed number may differ from the page's. Another machine rounds differently, and a seeded
# run may then go its own way, so these allow for another seed: each command passes with all of 100 seeds.
SAME, ANY = 1, math.inf
# Two runs at a c.o.v. of 5% differ by 7%, and this is 4.8 times that.
PROBABILITY = 1.4
# What that factor does to β above 2.3, and to a param with an elasticity above 15.
BETA, SOLVED = 1.06, 1.03
# The noisiest derivative shown has a standard error of 13%.
DERIVATIVE = 2
# Error bars, calls and shares have no error bar of their own.
ROUGH = 3
# By the shape of a line, with # for a number: the factor for each.
FACTORS = {
    r"failure probability #": [PROBABILITY],
    r"#% interval # to # \(c.o.v. #%\)": [SAME, PROBABILITY, PROBABILITY, ROUGH],
    r"reliability index #": [BETA],
    r"were the fit of \w+ exact # \(#% interval # to #\)": [PROBABILITY, SAME, PROBABILITY, PROBABILITY],
    r"due to few data #% ± #% of P": [PROBABILITY, ROUGH],
    r"method \w+: # calls, # s, seed #": [ROUGH, ANY, SAME],
    # A sensitivity; an input's importance and its value at failure.
    r"\S+ # # # # # -": [SAME, DERIVATIVE, ROUGH, DERIVATIVE, ROUGH],
    r"\S+ # # # # # # ± #": [SAME, DERIVATIVE, ROUGH, DERIVATIVE, ROUGH, DERIVATIVE, ROUGH],
    r"\w+ #% #": [DERIVATIVE, PROBABILITY],
    # A target; a value of `show`.
    r"β ≥ #, P ≤ # any failure # # to # \w+": [SAME, SAME, BETA, BETA, BETA],
    r"\w+ # #": [SOLVED, PROBABILITY],
    # What `solve`, `optimize` and `calibrate` print, and a row of `sweep`.
    r"\w[\w ]* # ± #": [SOLVED, ROUGH],
    r"\w+ #": [SOLVED],
    r"#% interval # to #": [SAME, SOLVED, SOLVED],
    r"# # #% # # # # \w+": [SAME, PROBABILITY, ROUGH, PROBABILITY, PROBABILITY, BETA, ROUGH],
}


def shape(line):
    return " ".join(re.sub(NUMBER, "#", line).split())


def numbers(line):
    return [float(number.replace(",", "")) for number in re.findall(NUMBER, line)]


def agree(shown, printed):
    if shape(shown) != shape(printed):
        return False
    known = (factors for pattern, factors in FACTORS.items() if re.fullmatch(pattern, shape(shown)))
    factors = next(known, [SAME] * len(numbers(shown)))
    return all(
        factor == ANY or ours == theirs or (ours != 0 and 1 / factor <= theirs / ours <= factor)
        for ours, theirs, factor in zip(numbers(shown), numbers(printed), factors, strict=True)
    )


def stale(shown, output):
    """The lines of a transcript that the output does not bear out."""
    printed = [*output.splitlines(), "", "..."]
    return [line for line in shown if not any(agree(line, other) for other in printed)]


@pytest.mark.parametrize("text", blocks("console"))
def test_a_command_prints_what_the_page_shows(text, capsys):
    for transcript in re.split(r"^\$ ", text, flags=re.M)[1:]:
        command, *shown = transcript.splitlines()
        assert main(shlex.split(command)[1:]) == 0
        output = capsys.readouterr().out
        assert stale(shown, output) == [], f"`{command}` now prints:\n{output}"


@pytest.mark.parametrize(
    ("shown", "near", "far"),
    [
        ("failure probability 1.7e-04", "failure probability 1.9e-04", "failure probability 2.6e-04"),
        ("reliability index 3.57", "reliability index 3.62", "reliability index 3.20"),
        ("a 1 -16.4 0.7 -2.8 0.1 -", "a 1 -15.0 0.9 -2.5 0.2 -", "a 1 +16.4 0.7 +2.8 0.1 -"),
        ("target 7.2e-05 (3.8)", "target 7.2e-05 (3.8)", "target 7.3e-05 (3.8)"),
        (
            "method subset: 3,000 calls, 1 s, seed 1",
            "method subset: 4,100 calls, 90 s, seed 1",
            "method subset: 30,000 calls, 1 s, seed 1",
        ),
    ],
)
def test_a_stale_number_is_told_from_another_machine(shown, near, far):
    assert stale([shown], near) == []
    assert stale([shown], far) == [shown]


def table(page, heading):
    """The rows of the first table under a heading, as lists of cells."""
    section = (ROOT / page).read_text("utf-8").split(f"## {heading}\n")[1]
    header, _rule, *rows = re.search(r"(?:^\|.*\n)+", section, re.M)[0].splitlines()
    return [[cell.strip() for cell in row.strip("|").split("|")] for row in (header, *rows)]


def test_the_readme_repeats_the_figures_of_the_manual():
    measured = {name: figures for name, *figures in table("docs/performance.md", "Model calls")[1:]}
    measured["rareflow"] = measured["rareflow, formula"]
    _labels, *columns = zip(*table("README.md", "Figures"))
    assert columns
    for name, answered, wrong, coverage, calls in columns:
        full = measured[name]
        assert [answered, wrong, coverage] == [full[0], full[1], f"{float(full[2]):.2f}"]
        assert numbers(calls) == [round(numbers(full[3])[0], -2)]


def test_the_api_reference_has_exactly_the_public_names():
    hook = runpy.run_path(str(ROOT / "docs/api_reference.py"))
    page = hook["on_page_markdown"]((ROOT / "docs/api.md").read_text("utf-8"))
    assert sorted(re.findall(r"^::: rareflow\.(.+)", page, re.M)) == sorted(rf.__all__)


def test_the_manual_names_everything_public():
    manual = " ".join(page.read_text("utf-8") for page in PAGES)
    assert [name for name in rf.__all__ if not re.search(rf"\b{name}\b", manual)] == []
