"""`every`: each window against quadrature. A comparison raises a false alarm about once in 100,000."""

import json
import math

import pytest
from scipy import integrate, special, stats
from support.exact_paths import LINK, MARKOV, run

import rareflow as rf
from benchmarks.problems.paths import markov_curve
from benchmarks.secondary import periods as walls
from rareflow.cli import main
from rareflow.estimators.time_variant import families, search, time_importance
from rareflow.report.html import page, reproduce

CRACK = """
time t in [0, 20], steps=20
param inspected = 14
rate ~ LogNormal(mean=0.15, cov=0.5)
observe 0 ~ Bernoulli(p=1 - exp(-at(rate * t, t=inspected) / 0.8))
failure when rate * t > 9
"""
DRIFT = "time t in [0, 4], steps=4\nX ~ Normal(0, 1)\nfailure when X + t / 2 > 4\n"
PROVEN = DRIFT + "observe at(X, t=2) < 2.75\n"


def drift(opens, closes, start=4.0, speed=0.5):
    """Of X + speed * t > start. The first window includes the first instant."""
    before = special.ndtr(speed * opens - start) if opens else 0.0
    return (special.ndtr(speed * closes - start) - before) / (1 - before)


def assert_agrees(period, truth):
    assert period["status"] == "converged"
    assert abs(math.log(period["probability"] / truth)) < 4.5 * period["cov"]
    assert period["interval"][0] < period["probability"] <= period["interval"][1]


def windows(result):
    return [(period["start"], period["end"]) for period in result.periods]


@pytest.mark.thorough
def test_the_years_before_an_inspection_do_not_know_it():
    result = run(CRACK, every=1)
    truths = {10: 1.7399355850e-05, 14: 1.9854527598e-04, 15: 4.9183827995e-08, 20: 3.5967444860e-06}
    for end, truth in truths.items():
        assert_agrees(result.periods[end - 1], truth)
    assert result.status == "converged" and max(period["cov"] for period in result.periods) <= 0.05
    assert result.hindsight == {"until": 14, "figures": ["curve"]}


def test_a_function_of_time_dates_an_inspection():
    text = CRACK.replace("at(rate * t, t=inspected)", "depth(14)")
    result = run(text.replace("observe", "depth(t) = rate * t\nobserve"), every=1, during=(12, 13), cov=0.1)
    spread = math.sqrt(math.log(1.25))
    before, after = (special.ndtr(-math.log(9 / 0.15 / year) / spread - spread / 2) for year in (12, 13))
    assert_agrees(result.periods[0], (after - before) / (1 - before))


def test_a_dated_call_moves_nothing_in_its_other_arguments():
    text = DRIFT.replace(
        "failure when X + t / 2", "shifted(a, t) = a + t\nfailure when shifted(X + t / 2, 1) - 1"
    )
    assert_agrees(run(text, every=2, cov=0.1).periods[1], drift(2, 4))


@pytest.mark.parametrize(
    ("seen", "hindsight", "lines"), [("X", False, [4, 6]), ("X", True, []), ("at(X, t=0)", False, [])]
)
def test_each_undated_observation_gets_a_warning(seen, hindsight, lines):
    evidence = f"observe {seen} < 5\nobserve at(X, t=2) < 6\nobserve 1 ~ Normal(mean={seen}, std=3)"
    result = run(DRIFT + evidence, every=2, hindsight=hindsight, cov=0.3)
    warnings = [warning for warning in result.warnings if "every window knows it" in warning]
    assert len(warnings) == len(lines)
    for line, warning in zip(lines, warnings):
        assert f"line {line} " in warning and "at(..., t=...)" in warning


@pytest.mark.parametrize("method", ["auto", "importance", "subset"])
def test_with_hindsight_every_window_knows_all_the_evidence(method):
    first, second = run(PROVEN, every=2.8, hindsight=True, method=method, cov=0.1).periods
    passed, early = special.ndtr(2.75), special.ndtr(2.6)
    assert_agrees(first, (passed - early) / passed)
    assert_agrees(second, (early - special.ndtr(2)) / early)


def test_evidence_is_known_to_the_window_that_opens_at_its_date_and_not_before():
    periods = run(PROVEN, every=1).periods
    assert_agrees(periods[1], drift(1, 2))
    assert_agrees(periods[2], 1 - special.ndtr(2.5) / special.ndtr(2.75))


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({"every": 1.5}, [(0, 1.5), (1.5, 3), (3, 4)]),
        ({"every": 100}, [(0, 4)]),
        ({"every": 0.1, "during": (2.1, 2.4)}, [(2.1, 2.2), (2.2, 2.3), (2.3, 2.4)]),
    ],
)
def test_windows_lie_end_to_end_whatever_the_grid(settings, expected):
    result = run(DRIFT, cov=0.1, **settings)
    assert windows(result) == expected
    for period in result.periods:
        assert_agrees(period, drift(period["start"], period["end"]))


def test_the_first_window_holds_failure_at_the_first_instant_and_survival_may_grow_rare():
    result = run(DRIFT.replace("t / 2 > 4", "t > 0.5"), every=1)
    for period in result.periods:
        assert_agrees(period, drift(period["start"], period["end"], start=0.5, speed=1))


def test_periods_leave_the_rest_of_the_result_as_it_is():
    alone, result = run(PROVEN), run(PROVEN, every=2)
    assert alone.periods is None
    assert (alone.probability, alone.curve) == (result.probability, result.curve)
    assert result.calls > alone.calls


def test_with_an_event_only_that_failure_counts():
    text = DRIFT.replace("failure", "failure drift") + "Y ~ Normal(0, 1)\nfailure static when Y > 1"
    assert_agrees(run(text, every=2, event="drift").periods[1], drift(2, 4))
    assert_agrees(run(text, every=2).periods[1], drift(2, 4))


@pytest.mark.slow
def test_a_window_with_no_failure_has_a_bound():
    result = run(DRIFT.replace("Normal(0, 1)", "Uniform(0, 2.5)"), every=2)
    empty, last = result.periods
    assert (empty["probability"], empty["status"], empty["interval"][0]) == (None, "bound", 0)
    assert 0 < empty["interval"][1] < 1e-6
    assert_agrees(last, 0.2)
    assert result.status == "converged" and "In the period from 0 to 2: No failure" in result.warnings[0]
    assert "below" in repr(result)


@pytest.mark.slow
def test_a_window_that_nothing_survives_to_reach_makes_the_run_doubtful():
    result = run(DRIFT.replace("Normal(0, 1)", "Uniform(3.2, 4.1)"), every=1)
    assert [period["status"] for period in result.periods] == ["converged"] * 2 + ["doubtful"] * 2
    assert result.status == "doubtful"
    assert any(warning.startswith("In the periods from 2 to 4: No sample") for warning in result.warnings)


@pytest.mark.parametrize("method", ["auto", "monte-carlo"])
def test_a_window_that_the_budget_cuts_short_shows_in_the_status_and_the_exit_code(method, tmp_path, capsys):
    path = tmp_path / "drift.rare"
    path.write_text(DRIFT)
    most = run(DRIFT, method=method).calls + 12_000
    flags = f"--every 1 --seed 1 --no-sensitivities --json --method {method} --max-calls {most}"
    assert main(["run", str(path), *flags.split()]) == 3
    result = json.loads(capsys.readouterr().out)
    assert result["status"] == "budget" and result["cov"] <= 0.05 and result["calls"] <= most
    assert len(result["periods"]) == 4 and "In the period" in result["warnings"][0]


@pytest.mark.parametrize(
    ("text", "every", "words"),
    [
        (DRIFT, 0, "positive"),
        (DRIFT, -1, "positive"),
        (DRIFT, math.inf, "positive"),
        (DRIFT, math.nan, "positive"),
        (DRIFT, True, "positive"),
        (DRIFT, 4e-6, "too many windows"),
        (DRIFT, 5e-324, "too many windows"),
        ("X ~ Normal(0, 1)\nfailure when X > 3", 1, "does not depend on time"),
    ],
)
@pytest.mark.parametrize("verb", [rf.estimate, rf.explain])
def test_windows_that_make_no_sense_are_refused(verb, text, every, words):
    with pytest.raises(rf.ModelError, match=words):
        verb(rf.parse(text), every=every)


def test_explain_dates_the_evidence():
    explained = rf.explain(rf.parse(CRACK + "observe rate < 1"), every=1, set={"inspected": 9})
    assert "20 windows from 0 to 20" in explained
    assert "line 5 is known to the windows that open at 9 or later" in explained
    assert "line 7 reads no time" in explained


def test_evidence_that_no_window_knows_gets_a_warning():
    result = run(DRIFT + "observe maximum(X * t, t) < 12", every=2, cov=0.2)
    assert any("no period uses it" in warning for warning in result.warnings)


@pytest.mark.parametrize(
    ("settings", "figures"),
    [
        ({}, ["curve"]),
        ({"during": (1, 3)}, ["probability", "curve"]),
        ({"during": (2, 3)}, None),
        ({"every": 3, "hindsight": True}, ["curve", "periods"]),
    ],
)
def test_hindsight_is_said_wherever_it_is_used(settings, figures, tmp_path):
    run(PROVEN, cov=0.2, **settings).save(tmp_path / "result.json")
    result = rf.load_result(tmp_path / "result.json")
    assert result.hindsight == (figures and {"until": 2, "figures": figures})
    for shown in (repr(result), result._repr_html_(), result.plot_curve().get_supxlabel()):
        assert ("evidence from as late as 2" in shown and "--every" in shown) == bool(figures)


@pytest.mark.slow
def test_the_settings_repeat_the_run_and_the_report_shows_it():
    result = run(PROVEN, every=3, hindsight=True, cov=0.2)
    assert rf.estimate(rf.parse(PROVEN), seed=1, **result.settings).periods == result.periods
    assert "--every 3 --hindsight" in reproduce.run(result.settings, 1, "m.rare", spell_out=False)
    assert "hindsight" not in reproduce.run(run(DRIFT).settings, 1, "m.rare", spell_out=True)
    assert "Plot: Periods" in page.render(result) and "Hindsight: the periods" in page.render(result)
    assert result.plot_periods().axes[0].get_yscale() == "log"


@pytest.mark.slow
def test_a_sweep_over_the_date_of_an_inspection_shows_the_worst_period_of_each():
    model = rf.parse("param inspected = 1\n" + DRIFT + "observe at(X, t=inspected) < 2.01")
    swept = rf.sweep(model, "inspected", [2, 3], every=1, during=(1, 4), cov=0.2, seed=1)
    tables = repr(swept).partition("warning:")[0]
    worst = [line.split()[:4] for line in tables.splitlines() if line.count(" to ") == 2]
    assert worst == [["2", "1", "to", "2"], ["3", "2", "to", "3"]]
    assert list(swept.to_pandas()["worst_end"]) == [2, 3]
    assert "as late as 3" in repr(swept) and "worst period" in page.render(swept)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_window_late_in_a_train_of_pulses_counts_only_the_survivors(seed):
    """About a third of the paths that fail in these windows have failed before."""
    wall = walls.Wall(40, 40, 0.4, [walls.burst(16, 0.12, 1)], [], [])
    for period in run(wall.text, every=1, during=(37, 40), cov=0.03, seed=seed).periods:
        assert_agrees(period, wall.truth(period["start"], period["end"]))


@pytest.mark.slow
@pytest.mark.parametrize("level", [2.0, 4.0])
def test_the_periods_of_a_process_are_those_of_its_grid_and_its_bias_is_named(level):
    result = run(MARKOV + f"failure when F > {level}", every=2.5)
    by_then = [0.0, *markov_curve([level] * 41, LINK)[10::10]]
    for period, before, after in zip(result.periods, by_then[:-1], by_then[1:], strict=True):
        assert_agrees(period, (after - before) / (1 - before))
    assert any(warning.startswith("In the period") and "too coarse" in warning for warning in result.warnings)


# From 2 to 2.5 no pulse begins, so the wall bursts only by what it loses meanwhile.
THIN_LAYER = walls.Wall(10, 2, 0.5, [walls.burst(11, 0.06, 2.5), walls.wear(5.25, 0.1)], [], [])


@pytest.mark.slow
def test_a_window_within_a_pulse_finds_the_thin_layer_of_first_failures():
    result = run(THIN_LAYER.text, during=(2, 2.5), every=0.5, cov=0.1)
    for found in (result.to_dict(), *result.periods):
        assert_agrees(found, THIN_LAYER.truth(2, 2.5))


@pytest.mark.slow
def test_a_fallback_that_misses_the_thin_layer_is_doubted(monkeypatch):
    monkeypatch.setattr(time_importance, "_PATIENCE_AFTER_SURVIVAL", 0)
    monkeypatch.setattr(families, "EVEN_AFTER_SURVIVAL", 0.0)
    monkeypatch.setattr(search, "SUBMERGED", 0.0)
    monkeypatch.setattr(search, "BRIEF_STARTS", 0)
    results = (run(THIN_LAYER.text, during=(2, 2.5), seed=seed) for seed in range(10, 0, -1))
    missed = next(result for result in results if result.probability < THIN_LAYER.truth(2, 2.5) / 2)
    assert missed.status == "doubtful" and "thin layer" in missed.warnings[0]


@pytest.mark.thorough
def test_twenty_windows_cost_at_most_half_of_twenty_runs():
    """The calls of the run for the whole twenty years count against the windows."""
    model, settings = rf.load("examples/corroding_pipe.rare"), {"seed": 1, "sensitivities": False}
    together = rf.estimate(model, every=1, during=(0, 20), **settings)
    apart = [rf.estimate(model, during=window, **settings) for window in windows(together)]
    assert together.status == "converged" and len(apart) == 20
    assert together.calls <= sum(result.calls for result in apart) / 2


def test_a_formula_is_extrapolated_to_a_date_before_the_time_axis():
    """The evidence is X < 2.5, and every window knows it."""
    (period,) = run(DRIFT + "observe at(X + t / 2, t=-5) < 0", every=4, cov=0.1).periods
    exact = 1 - special.ndtr(2) / special.ndtr(2.5)
    assert period["probability"] == pytest.approx(exact, rel=4.5 * period["cov"])


def test_with_periods_the_curve_points_to_them():
    text = repr(run(PROVEN, every=3, cov=0.3))
    assert "To plan by, read the periods." in text and "use --every" not in text


def test_hindsight_without_periods_is_refused():
    with pytest.raises(rf.ModelError, match="hindsight is for periods"):
        run(PROVEN, hindsight=True)


def test_a_model_can_ask_for_periods_itself():
    assert windows(run(DRIFT + "estimate every=2, cov=0.2")) == [(0, 2), (2, 4)]


@pytest.mark.slow
def test_periods_are_those_of_the_level_that_is_asked_for():
    text = "level l in 1..3\n" + DRIFT.replace("> 4", "> 4 - 2^(-l)")
    for level, start in ((None, 3.875), (1, 3.5)):
        result = run(text, every=2, level=level, cov=0.1)
        assert_agrees(result.periods[1], drift(2, 4, start))
        assert sum(row["calls"] for row in result.levels) == result.calls


@pytest.mark.slow
def test_a_solver_serves_and_each_of_its_calls_is_counted():
    seen = []

    def drifted(x, time):
        seen.append(x)
        return x + time / 2

    m = rf.Model()
    t = m.time("t", 0, 4, steps=4)
    m.failure(m.extern(drifted)(m.random("X", rf.Normal(0, 1)), t) > 4)
    result = rf.estimate(m, every=2, cov=0.15, seed=1, sensitivities=False)
    assert_agrees(result.periods[1], drift(2, 4))
    assert len(seen) <= result.calls


@pytest.mark.slow
def test_solve_aims_at_the_whole_time_and_says_so():
    model = rf.parse("param limit = 4\n" + DRIFT.replace("> 4", "> limit"))
    solved = rf.solve(model, "limit", beta=2.5, every=2, cov=0.1, seed=1, sensitivities=False)
    assert_agrees(solved.result.periods[0], drift(0, 2, solved.result.settings["set"]["limit"]))
    assert "NOT for each period" in repr(solved)


@pytest.mark.slow
def test_a_failure_long_before_the_window_is_not_forecast_away():
    """The margin just before the window says nothing of the early one, which takes a third of the paths."""
    text = DRIFT.replace("steps=4", "steps=16") + "Y ~ Normal(0, 1)\nfailure when t < 1 and X + Y > 2.6"
    alive, failing = (
        integrate.quad(lambda x: stats.norm.pdf(x) * special.ndtr(2.6 - x), low, 2.5)[0] for low in (-9, 2)
    )
    assert_agrees(run(text, every=1, during=(3, 4), cov=0.03).periods[0], failing / alive)


@pytest.mark.parametrize(
    "damage", [{"periods": []}, {"periods": [{"start": 0, "end": 1, "status": "bound"}]}, {"hindsight": {}}]
)
def test_damaged_periods_are_found_as_the_file_opens(damage, tmp_path):
    path = tmp_path / "result.json"
    path.write_text(json.dumps(run(DRIFT, cov=0.3).to_dict() | damage))
    with pytest.raises(rf.ModelError, match=next(iter(damage))):
        rf.load_result(path)
