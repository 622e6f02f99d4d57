"""What every method must have. A new one is tested here as soon as its record exists."""

import importlib
import math
import pkgutil
import re
import subprocess
import sys
import typing
from pathlib import Path

import pytest
from scipy import special
from support.function_problem import FunctionProblem, last_estimate

import rareflow as rf
from rareflow import estimators
from rareflow.estimators import METHODS, OPTIONS, MethodName
from rareflow.estimators.method import Method

TABLE = "rareflow/estimators/__init__.py"
DOCS = Path(__file__).parents[2] / "docs"
MANUAL = (DOCS / "methods.md").read_text("utf-8")


def records():
    """Every `Method` below `rareflow.estimators`, whether the table lists it or not."""
    found = {}
    for module in pkgutil.walk_packages(estimators.__path__, "rareflow.estimators."):
        for name, value in vars(importlib.import_module(module.name)).items():
            if isinstance(value, Method):
                found.setdefault(value, f"{module.name.removeprefix('rareflow.estimators.')}:{name}")
    return found


RECORDS = records()
every_record = pytest.mark.parametrize("method", RECORDS, ids=lambda method: method.name)


@every_record
def test_a_method_is_in_the_table(method):
    assert METHODS.get(method.name) is method, f'add "{RECORDS[method]}" to _RECORDS in {TABLE}'


@every_record
def test_editors_know_its_name(method):
    assert method.name in typing.get_args(MethodName), f'add "{method.name}" to MethodName in {TABLE}'


def test_editors_know_no_other_name():
    assert set(typing.get_args(MethodName)) <= {method.name for method in RECORDS}


@every_record
def test_the_manual_lists_it_with_its_options(method):
    rows = re.findall(rf"^\|[^|]*`{method.name}`[^|]*\|.*", MANUAL, re.M)
    assert rows, f"add a row for `{method.name}` to the table in docs/methods.md"
    missing = [option.name for option in method.options if f"`{option.name}`" not in rows[0]]
    assert not missing, f"name these options in its row of docs/methods.md: {missing}"


def test_methods_that_share_an_option_share_its_range():
    others = [
        option.name
        for each in METHODS.values()
        for option in each.options
        if OPTIONS[option.name] is not option
    ]
    assert not others, "take these from estimators/options.py, or choose another name"


MODEL = "x ~ Normal(0, 1)\ny ~ Normal(0, 1)\n"
MODELS = {
    "levels": MODEL + "level l in 0..2, cost=4^l\nfailure when x + y > 3 + (2 - l) / 20",
    "time": MODEL + "time t in [0, 1], steps=20\nfailure when x + y > 4 - t",
}


def plane(method):
    """x + y + shift > 3, in the form that the method needs."""
    if method.needs != "solver":
        text = MODELS.get(method.needs, MODEL + "failure when x + y > 3").replace("x + y", "x + y + shift")
        return rf.parse("param shift = 0\n" + text)
    model = rf.Model()
    x, y = (model.random(name, rf.Normal(0, 1)) for name in "xy")
    model.failure(model.extern(lambda x, y: x + y)(x, y) + model.param("shift", 0) > 3)
    return model


@pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)
def test_it_finds_a_plane_and_keeps_to_a_budget(method):
    """Fails a right method about once in two million tries."""
    model = plane(method)
    result = rf.estimate(model, method=method.name, cov=0.2, seed=1, workers=1)
    assert result.status == ("approximate" if method.approximate else "converged")
    assert abs(math.log(result.probability / special.ndtr(-3 / math.sqrt(2)))) < 5 * (result.cov or 0.01)
    assert rf.estimate(model, method=method.name, cov=0.01, seed=1, max_calls=300, workers=1).calls <= 300


@pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)
def test_its_failing_points_give_the_right_sensitivities(method):
    """By the score, and from the margins. Each fails a right method about once in two million tries."""
    result = rf.estimate(plane(method), method=method.name, seed=1, workers=1)
    density = math.exp(-9 / 4) / math.sqrt(4 * math.pi)
    for name, exact in {"shift": density, "x.std": 1.5 * density}.items():
        found = result.sensitivities.get(name)
        assert found and abs(found.derivative - exact) < 5 * (found.std_error or 0.002 * exact), (
            "the failing points must sample the whole region of failure, with their own margins"
        )


def test_no_method_or_family_slows_the_start():
    script = "import sys, rareflow; print(*{'scipy.stats', 'scipy.optimize', 'sympy'} & sys.modules.keys())"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert not loaded.split(), f"import {loaded.strip()} only inside the functions that need it"


def test_auto_names_the_method_that_it_falls_back_on():
    for text in MODELS.values():
        assert "falls back on moving particles" in rf.explain(rf.parse(text))


@pytest.mark.parametrize(
    "text", [MODEL + "failure when x + y > 6", *MODELS.values()], ids=["static", *MODELS]
)
def test_auto_claims_no_error_below_what_its_checks_let_pass(text):
    model = rf.parse(text.replace("> 3", "> 6").replace("> 4", "> 7"))
    result = rf.estimate(model, cov=0.3, seed=1, sensitivities=False)
    assert (result.method, result.cov) == ("importance", 0.15)


def test_the_manuals_worked_method_is_right():
    """Fails it about once in 100,000 tries."""
    page, names = (DOCS / "architecture.md").read_text("utf-8"), {}
    exec(re.search(r"## Add a method.*?```python\n(.*?)```", page, re.S)[1], names)
    found = last_estimate(names["METHOD"], FunctionProblem(lambda u: 3 - u[:, 0], 2), seed=0)
    assert found.finished and abs(found.probability / special.ndtr(-3) - 1) < 4.4 * found.cov
