"""One outcome of each kind that a report or a plot must handle."""

import functools
import sys
from pathlib import Path

import pytest

import rareflow as rf

EXAMPLES = Path(__file__).parents[2] / "examples"
BAR = """model "Bar"
R ~ Normal(mean=10, std=1)   # kN
S ~ Normal(mean=5, std=1)
param area = 1
failure when R * area < S
"""
QUICK = {"seed": 1, "cov": 0.2, "workers": 1}


def loaded(name):
    return rf.load(EXAMPLES / f"{name}.rare")


def example(name, **keywords):
    return rf.estimate(loaded(name), **QUICK | keywords)


def with_solver():
    model = rf.Model("With a solver")
    load = model.random("load", rf.Normal(0, 1))
    model.failure(model.extern(lambda x: 2 * x, "double")(load) > 4)
    return rf.estimate(model, **QUICK)


RUNS = {
    "converged": lambda: example("roof_truss"),
    "form": lambda: example("redundant_system", method="form"),
    "evidence": lambda: example("proof_load"),
    "time": lambda: example("corroding_pipe", sensitivities=False),
    "levels": lambda: example("heat_source", sensitivities=False),
    "solver": with_solver,
    "bound": lambda: rf.estimate(rf.parse(BAR), method="monte-carlo", max_calls=200, set={"area": 3}, seed=1),
    "budget": lambda: example("roof_truss", method="subset", max_calls=5),
    "sweep": lambda: rf.sweep(rf.parse(BAR), "area", [0.8, 0.9, 1.0], **QUICK),
    "solution": lambda: rf.solve(rf.parse(BAR), "area", beta=3, **QUICK),
    "grid": lambda: rf.sweep(loaded("two_members"), grid={"a": [2, 2.5, 3], "b": [3, 4]}, **QUICK),
    "optimum": lambda: rf.optimize(loaded("two_members"), **QUICK),
    "calibration": lambda: rf.calibrate(loaded("partial_factors"), "gQ", cases={"chi": [0.2, 0.7]}, **QUICK),
}


@pytest.fixture(scope="session")
def outcome():
    return functools.cache(lambda kind: RUNS[kind]())


@pytest.fixture(params=RUNS)
def each_outcome(request, outcome):
    return outcome(request.param)


@pytest.fixture(scope="session")
def page_of(tmp_path_factory):
    """The report of a shared outcome, written once."""
    pages = {}

    def page(found):
        if id(found) not in pages:
            path = tmp_path_factory.mktemp("report") / "report.html"
            found.report(path)
            pages[id(found)] = found, path.read_text(encoding="utf-8")
        return pages[id(found)][1]

    return page


@pytest.fixture
def bar_file(tmp_path):
    path = tmp_path / "the bar's $HOME.rare"
    path.write_text(BAR, encoding="utf-8")
    return path


@pytest.fixture
def no_matplotlib(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
