import gc
import json
import math
import weakref

import numpy as np
import pytest
from scipy import optimize, stats
from support.calibration import deviation, fewest_covering, runs

import rareflow as rf
from rareflow.cli import main
from rareflow.compiler.transform import random_fields
from rareflow.studies.design import points
from rareflow.studies.run import leftovers, preparation

pytestmark = pytest.mark.slow

BAR = """
R ~ LogNormal(median=300, sigma_log=0.1)
S ~ LogNormal(median=150, sigma_log=0.2)
param area = 1
failure when R * area <= S
"""
SPREAD = math.hypot(0.1, 0.2)
# Each model, and β as a function of its param.
MODELS = {
    "a size": (BAR, lambda a: math.log(2 * a) / SPREAD),
    "a size from far too large": (BAR.replace("= 1\n", "= 30\n"), lambda a: math.log(2 * a) / SPREAD),
    "a mean from zero": (
        "param area = 0\nR ~ Normal(area, 1)\nS ~ Normal(0, 2)\nfailure when R <= S",
        lambda a: a / 5**0.5,
    ),
    "a threshold from certain failure": (
        "param area = 1\nS ~ Gumbel(loc=10, scale=2)\nfailure when S > area",
        lambda a: stats.norm.isf(stats.gumbel_r(10, 2).sf(a)),
    ),
    "a spread, with two modes": (
        "param area = 1\nS ~ Normal(0, area)\nx[5] ~ Normal(0, 1)\nfailure when abs(S + sum(x)) > 12",
        lambda a: stats.norm.isf(2 * stats.norm.sf(12 / math.hypot(a, 5**0.5))),
    ),
}


@pytest.mark.parametrize(("text", "beta"), MODELS.values(), ids=MODELS)
def test_solve_is_within_a_percent_in_five_times_the_calls_of_a_run(text, beta):
    model, truth = rf.parse(text), optimize.brentq(lambda a: beta(a) - 3.8, 0.6, 40)
    one_run = np.mean([rf.estimate(model, seed=seed, set={"area": truth}).calls for seed in range(3)])
    solutions = [rf.solve(model, "area", beta=3.8, seed=seed) for seed in range(10)]
    # The standard error is about 0.25%, so 1% is passed less than once in 10,000 runs.
    assert all(solved.value == pytest.approx(truth, rel=0.01) for solved in solutions)
    assert sum(solved.interval[0] <= truth <= solved.interval[1] for solved in solutions) >= fewest_covering(
        10
    )
    assert max(solved.result.calls for solved in solutions) <= 5 * one_run


def test_solve_by_form_is_exact_for_a_plane():
    solved = rf.solve(rf.parse(BAR), "area", probability=1e-5, method="form")
    assert solved.value == pytest.approx(math.exp(stats.norm.isf(1e-5) * SPREAD) / 2, rel=1e-4)
    assert solved.interval is None


@pytest.mark.parametrize(
    "text",
    [
        "param area = 1\nx ~ Normal(0, 1)\ny ~ Normal(0, 1)\nfailure when x > area or y > 2.5",
        "param area = 1\nx ~ Normal(0, 1)\nfailure when x > 3 - (area - 2)^2",
        "param area = 1\nx ~ Normal(0, 1)\nfailure when x > 2",
    ],
    ids=["another mode takes over", "a peak short of the target", "no effect"],
)
def test_solve_says_when_the_target_is_out_of_reach(text):
    solved = rf.solve(rf.parse(text), "area", beta=3.8, seed=0)
    assert (solved.value, solved.interval, solved.result.status) == (None, None, "doubtful")
    assert "out of reach" in solved.result.warnings[0]


def test_solve_stops_at_its_budget():
    solved = rf.solve(rf.parse(BAR), "area", beta=3.8, seed=0, max_calls=1000)
    assert (solved.value, solved.result.status) == (None, "budget")
    assert solved.result.calls <= 1000


def behind_a_solver():
    model = rf.Model()
    x, limit = model.random("x", rf.Normal(0, 1), size=3), model.param("limit", 2.0)
    model.failure(model.extern(lambda x, limit: limit - x.sum(axis=1) / 3**0.5)(x, limit) <= 0)
    return model


# In each, β equals the param, or follows from it as given.
KINDS = {
    "levels": (
        lambda: rf.parse(
            "level l in 0..3, cost=4^l\nparam limit = 2\nx ~ Normal(0, 1)\n"
            "failure when x > limit + (3 - l) / 4^(l + 1)"
        ),
        stats.norm.sf,
    ),
    "time": (
        lambda: rf.parse(
            "time t in [0, 8], steps=8\nparam limit = 2\n"
            "Q(t) ~ Pulses(each=Normal(0, 1), duration=1)\nfailure when Q > limit"
        ),
        lambda limit: -np.expm1(8 * stats.norm.logcdf(limit)),
    ),
    "a solver": (behind_a_solver, stats.norm.sf),
    "evidence": (
        lambda: rf.parse("param limit = 2\nx ~ Normal(0, 1)\nobserve x > 1\nfailure when x > limit"),
        lambda limit: stats.norm.sf(limit) / stats.norm.sf(1),
    ),
}


@pytest.mark.parametrize(("build", "exact"), KINDS.values(), ids=KINDS)
def test_both_work_with_every_kind_of_model(build, exact):
    solved = rf.solve(build(), "limit", probability=1e-4, seed=0)
    assert solved.value == pytest.approx(optimize.brentq(lambda a: exact(a) - 1e-4, 2, 8), rel=0.01)
    values = np.linspace(3, 4.5, 6)
    swept = rf.sweep(build(), "limit", values, seed=0)
    assert all(
        run.status == "converged" and deviation(run, exact(value)) < 4.5 for value, run in zip(values, swept)
    )
    apart = sum(runs(build(), [0], set={"limit": value})[0].calls for value in values)
    assert sum(run.calls for run in swept) < apart


@pytest.mark.parametrize("name", ["a size", "a spread, with two modes"])
def test_a_sweep_takes_half_the_calls_of_its_runs_and_covers(name):
    (text, beta), values = MODELS[name], np.linspace(1, 1.5, 11)
    model = rf.parse(text)
    apart = sum(runs(model, [0], set={"area": value})[0].calls for value in values)
    sweeps = [rf.sweep(model, "area", values, seed=seed) for seed in range(10)]
    assert max(sum(run.calls for run in swept) for swept in sweeps) <= apart / 2
    hits = [
        run.interval[0] <= stats.norm.sf(beta(v)) <= run.interval[1]
        for swept in sweeps
        for v, run in zip(values, swept)
    ]
    assert sum(hits) >= fewest_covering(len(hits))


@pytest.mark.parametrize("hide", [False, True], ids=["visible", "behind a solver"])
def test_a_sweep_notices_a_mode_that_takes_over(hide):
    model = rf.Model()
    x, limit = model.random("x", rf.Normal(0, 1), size=2), model.param("limit", 3.0)
    margin = model.extern(lambda x, a: np.minimum(a - x[:, 0], 900 * (10 - a - x[:, 1])))(x, limit)
    model.failure(margin <= 0 if hide else (x[0] > limit) | (x[1] > 10 - limit))
    values = np.linspace(2.5, 7.5, 6)
    for seed in range(5):
        for value, run in zip(values, rf.sweep(model, "limit", values, seed=seed)):
            assert deviation(run, stats.norm.sf(value) + stats.norm.sf(10 - value)) < 5


@pytest.mark.parametrize("study", [rf.sweep, rf.solve])
def test_earlier_runs_are_freed(study, monkeypatch):
    compiled, alive, prepare = [], [], preparation.prepare

    def watched(*arguments, **keywords):
        alive.append(sum(reference() is not None for reference in compiled))
        prepared = prepare(*arguments, **keywords)
        compiled.append(weakref.ref(prepared.compiled._compiled))
        return prepared

    monkeypatch.setattr(preparation, "prepare", watched)
    monkeypatch.setattr(leftovers, "_WORK_PER_COLLECTION", 0)
    model = rf.parse("param k = 1\nx ~ Normal(0, 1)\ny ~ Normal(0, 1)\nfailure when x > k or y > 2.5")
    gc.disable()
    # Then a collection visits only new objects, and is quick.
    gc.freeze()
    try:
        if study is rf.sweep:
            rf.sweep(model, "k", np.linspace(3, 4, 6), seed=0, cov=0.2)
        else:
            rf.solve(model, "k", beta=3.8, seed=0, method="subset", cov=0.2)
    finally:
        gc.unfreeze()
        gc.enable()
    assert len(alive) >= 12
    # The latest run, and for `solve` the nearest one.
    assert max(alive) <= (1 if study is rf.sweep else 2)


@pytest.mark.parametrize(("name", "expansions"), [("limit", 1), ("length", 6), ("spread", 6), ("span", 6)])
def test_a_field_is_expanded_anew_only_if_the_param_changes_it(name, expansions, monkeypatch):
    model = rf.parse(
        "param limit = 0.3\nparam length = 0.3\nparam spread = 0.3\nparam span = 0.3\n"
        "space x in [0, span], steps=20\n"
        "Z(x) ~ Field(LogNormal(mean=1, cov=spread), corr=exp(-(lag(x) / length)^2))\n"
        "failure when Z(0) + Z(0.25) < 3 * limit"
    )
    values, made, expand = [0.3, 0.35, 0.4], [], random_fields.expand
    alone = [rf.estimate(model, set={name: value}, method="form", seed=1).beta for value in values]
    monkeypatch.setattr(random_fields, "expand", lambda request: made.append(request) or expand(request))
    swept = rf.sweep(model, name, values, method="form", seed=1)
    assert [result.beta for result in swept] == pytest.approx(alone, abs=1e-4)
    assert len(made) == expansions


def test_the_samples_of_a_sweep_share_one_allowance(monkeypatch):
    monkeypatch.setattr(points, "_SAMPLE_NUMBERS", 8000)
    model = rf.parse("param k = 3\nx[10] ~ Normal(0, 1)\nfailure when sum(x) > 3 * k")
    swept = rf.sweep(model, "k", [3, 3.1, 3.2, 3.3], seed=0)
    held = [array for result in swept for array in (result._details.samples, result._details.plain_samples)]
    assert all(array.base is None for array in held)
    # Each table is rounded up to a whole row.
    assert sum(array.size - 10 for array in held) <= 8000
    for value, result in zip(swept.values, swept):
        samples = result.samples_to_pandas()
        assert samples.index.to_numpy().sum() == pytest.approx(1)
        assert (samples.sum(axis=1) > 3 * value).all()


def test_the_commands(tmp_path, capsys):
    path = tmp_path / "bar.rare"
    path.write_text(BAR)
    assert main(["solve", str(path), "area", "--beta", "3.8", "--seed", "1", "--json"]) == 0
    solved = json.loads(capsys.readouterr().out)
    assert solved["value"] == pytest.approx(math.exp(3.8 * SPREAD) / 2, rel=0.01)
    assert (solved["parameter"], solved["result"]["status"], len(solved["interval"])) == (
        "area",
        "converged",
        2,
    )
    assert main(["sweep", str(path), "area=1:2:3", "--seed", "1", "--json"]) == 0
    swept = json.loads(capsys.readouterr().out)
    assert [run["settings"]["set"]["area"] for run in swept] == [1, 1.5, 2]
    assert main(["sweep", str(path), "area=1:2:3", "--seed", "1", "--csv"]) == 0
    header, *rows = (line.split(",") for line in capsys.readouterr().out.splitlines())
    assert header[:2] == ["area", "probability"]
    assert [float(row[1]) for row in rows] == [run["probability"] for run in swept]
    assert main(["sweep", str(path), "aera=1:2:3"]) == 2
    assert "did you mean 'area'" in capsys.readouterr().err


@pytest.mark.parametrize("limit", [3, -9])
def test_solve_says_that_a_param_has_no_effect(limit):
    model = rf.parse(f"param idle = 1\nx ~ Normal(0, 1)\nfailure when x > {limit}")
    solved = rf.solve(model, "idle", beta=4, method="form", seed=1)
    assert solved.value is None and "has no effect" in solved.result.warnings[0]
