"""Verdicts, and the other figures that a decision rests on."""

import math

import pytest
from scipy import stats
from support.calibration import runs

import rareflow as rf
from rareflow.cli import main

# β is 4 by the first mode, 3.5 by the second, and 3.466 by either.
MODES = (
    "a ~ Normal(0, 1)\nb ~ Normal(0, 1)\nparam c = 3.5\nfailure first when a > 4\nfailure second when b > c\n"
)
SYSTEM = stats.norm.isf(stats.norm.sf(4) + stats.norm.sf(3.5))
# β is 4 in each year but the second, which has 3.
YEARS = """
time t in [0, 4], steps=32, unit="year"
Q(t) ~ Pulses(each=Normal(0, 1), duration=1)
param c = 4
failure when Q + where(1.2 < t < 1.8, 1, 0) > c
"""


def verdicts(text, **keywords):
    return [each["verdict"] for each in rf.estimate(rf.parse(text), seed=1, **keywords).targets]


@pytest.mark.parametrize(
    "keywords", [{}, {"method": "form"}, {"event": "first"}, {"method": "subset", "cov": 0.15}]
)
def test_each_target_is_judged_on_its_own_event(keywords):
    targets = 'target beta=3.2\ntarget beta=3.8\ntarget beta=3.8, event="first"\n'
    targets += 'target probability=5e-5, event="second"'
    assert verdicts(MODES + targets, **keywords) == ["met", "missed", "met", "missed"]


@pytest.mark.parametrize("keywords", [{}, {"during": (3, 4)}, {"every": 2}])
def test_a_target_for_each_period(keywords):
    model = rf.parse(YEARS + "target beta=3.3, every=1\ntarget beta=2.7, every=1\ntarget beta=2.7")
    result = rf.estimate(model, seed=1, cov=0.1, sensitivities=False, **keywords)
    assert [each["verdict"] for each in result.targets] == ["missed", "met", "met"]
    assert (result.targets[0]["found"]["start"], result.targets[0]["found"]["end"]) == (1, 2)
    assert len(result.periods or ()) == {(): 4, ("during",): 0, ("every",): 2}[tuple(keywords)]


@pytest.mark.slow
def test_a_run_goes_on_to_decide_within_four_times_its_calls():
    seeds, close = range(12), f"target beta={SYSTEM - 0.025}"
    plain, decided, tied = (
        runs(rf.parse(MODES + line), seeds) for line in ("", close, f"target beta={SYSTEM}")
    )
    for own, *others in zip(plain, decided, tied):
        assert all(other.calls <= 4 * own.calls and other.status == "converged" for other in others)
    is_open = [each.interval[1] > stats.norm.sf(SYSTEM - 0.025) for each in plain]
    words = [each.targets[0]["verdict"] for each in decided]
    assert "missed" not in words
    assert words.count("undecided") < sum(is_open)
    undecided = [each for each in tied if each.targets[0]["verdict"] == "undecided"]
    assert len(undecided) >= 8
    assert all(each.cov < 0.035 and "is undecided" in each.warnings[-1] for each in undecided)


def test_a_run_that_has_gone_on_is_repeated_by_its_settings():
    model = rf.parse(f"{MODES}target beta={SYSTEM}")
    result = rf.estimate(model, seed=1)
    assert rf.estimate(model, seed=1, **result.settings).probability == result.probability


def test_the_bias_of_a_grid_keeps_a_verdict_open():
    """On the grid β is about 3.2, and in continuous time 3."""
    text = (
        "time t in [0, 1], steps=16\nW(t) ~ WhiteNoise(intensity=1)\nstate x(t), start=0\nrate x = W\n"
        f"failure when x > {stats.norm.isf(stats.norm.sf(3) / 2)}\ntarget beta=3.07"
    )
    result = rf.estimate(rf.parse(text), seed=1, sensitivities=False)
    assert result.interval[1] < result.targets[0]["probability"]
    assert result.targets[0]["verdict"] == "undecided"


NORMALS = "x ~ Normal(0, 1)\ny ~ Normal(0, 1)\n"
TIME = "time t in [0, 10], steps=10\n"


@pytest.mark.parametrize(
    ("lines", "keywords"),
    [
        (
            "level l in 0..2, cost=2^l\nfailure a when y > 3\nfailure b when x > 3.6 + 1.2 * 2^(-l)\n"
            'target beta=3.85, event="b"',
            {},
        ),
        ("level l in 0..5, cost=2^l\nfailure when x > 3.5 + 2^(-l)\ntarget beta=3.8", {"level": 0}),
        (TIME + "failure when y > 4.5 - 1.5 * exp(-((t - 4.42) / 0.5)^2)\ntarget beta=3.5", {}),
        (
            TIME + "g(t) = 4 - 0.15 * t - x\nfailure when g < 0\nobserve 2 ~ Normal(g(10), 0.5)\n"
            "target beta=3.2, every=5",
            {"hindsight": True},
        ),
    ],
    ids=["the bias of a minor mode", "a coarse level", "a peak between instants", "hindsight"],
)
def test_a_target_that_is_truly_missed_is_never_met(lines, keywords):
    assert verdicts(NORMALS + lines, sensitivities=False, **keywords) != ["met"]


def test_a_doubtful_run_decides_nothing():
    text = "time t in [0, 1], steps=2\nstate a(t), start=1\nrate a = (3 + 0.3 * x) * a\nfailure when a > 50\n"
    result = rf.estimate(rf.parse(f"{NORMALS}{text}target beta=2"), seed=1, sensitivities=False)
    assert (result.status, result.targets[0]["verdict"]) == ("doubtful", "undecided")


def test_a_probability_in_the_place_of_beta_is_refused():
    with pytest.raises(rf.ModelError, match="write probability=0.0001"):
        rf.parse(MODES + "target beta=1e-4")


def test_shown_values_agree_with_the_failure_point_where_each_path_peaks_elsewhere():
    model = rf.parse(
        "time t in [0, 20], steps=20\nR ~ Normal(8, 1)\nQ(t) ~ Pulses(each=Normal(0, 2), duration=1)\n"
        "left = R - 0.02 * t\nfailure when Q > left\nshow R, Q, left"
    )
    for seed, during in ((1, None), (2, None), (3, (5, 15))):
        result = rf.estimate(model, seed=seed, during=during, sensitivities=False)
        assert result.shown["left"]["at_medians"] == pytest.approx(7.7 if during else 7.6)
        # A median of 100 has a standard error of 0.12 here.
        for name in ("R", "Q"):
            assert result.shown[name]["at_failure"] == pytest.approx(result.failure_point[name], abs=0.5)


def test_a_bound_can_meet_a_target_and_a_run_cut_short_cannot():
    assert verdicts("a ~ Uniform(0, 1)\nfailure when a > 2\ntarget beta=4") == ["met"]
    assert verdicts(MODES + "target beta=3", max_calls=300) == ["undecided"]


@pytest.mark.parametrize(("beta", "plain", "required"), [(3, 0, 0), (4, 0, 4), (None, 0, 2)])
def test_exit_codes(tmp_path, beta, plain, required):
    (tmp_path / "m.rare").write_text(MODES + (f"target beta={beta}" if beta else ""))
    words = ["run", str(tmp_path / "m.rare"), "--seed", "1"]
    assert (main(words), main([*words, "--require-targets"])) == (plain, required)


def test_solve_takes_the_one_target_of_the_model():
    model = rf.parse(MODES + 'target beta=3, event="second"')
    assert rf.solve(model, "c", method="form", seed=1).value == pytest.approx(3, abs=1e-3)
    with pytest.raises(rf.ModelError, match="the model has 2"):
        rf.solve(rf.parse(MODES + "target beta=3\ntarget beta=2"), "c")


@pytest.mark.slow
def test_solve_finds_the_worst_period():
    solved = rf.solve(rf.parse(YEARS + "target beta=3.5, every=1"), "c", seed=1, cov=0.1, sensitivities=False)
    assert solved.value == pytest.approx(4.5, abs=0.08)
    assert solved.result.status == "converged"


def test_shown_values_are_those_of_the_medians_and_of_the_failure_point():
    model = rf.parse(
        "R ~ LogNormal(median=300, sigma_log=0.1)\nS[2] ~ Normal([60, 90], 20)\nspare ~ Normal(5, 1)\n"
        "stress = sum(S)\nother = 2 * spare\nfailure when stress > R\nshow stress, S, other"
    )
    result = rf.estimate(model, seed=1)
    assert result.shown == {
        "stress": pytest.approx({"at_medians": 150, "at_failure": sum(result.failure_point["S"])}),
        "S": {"at_medians": [60, 90], "at_failure": pytest.approx(result.failure_point["S"])},
        "other": {"at_medians": 10, "at_failure": 10},
    }


def test_in_time_they_are_those_of_the_worst_instant():
    model = rf.parse(
        YEARS
        + "load = Q + where(1.2 < t < 1.8, 1, 0)\nU(t) ~ Pulses(each=Normal(0, 1), duration=1)\nshow load, U"
    )
    result = rf.estimate(model, seed=1, sensitivities=False)
    assert result.shown["load"]["at_medians"] == 1
    assert 4 < result.shown["load"]["at_failure"] < 4.7
    assert result.shown["U"] == {"at_medians": None, "at_failure": None}
    assert any("U cannot be shown" in warning for warning in result.warnings)


@pytest.mark.parametrize("seconds", [0.0, 60])
def test_a_shown_output_of_a_solver_is_its_own(seconds):
    m = rf.Model()
    load = m.random("load", rf.Normal(10, 1))
    outputs = m.extern(lambda load: [[each**2, each**3] for each in load], seconds=seconds)(load)
    m.failure(outputs[0] > 180)
    m.show(cube=outputs[1])
    result = rf.estimate(m, seed=1, sensitivities=False)
    assert result.shown["cube"] == pytest.approx(
        {"at_medians": 1000, "at_failure": result.failure_point["load"] ** 3}
    )


def test_partial_factors():
    """ln R - ln S is normal, with a standard deviation of 0.25 and α = -0.6 and 0.8."""
    model = rf.parse(
        "R ~ LogNormal(characteristic=300, fractile=0.05, cov=sqrt(exp(0.15^2) - 1))\n"
        "S ~ LogNormal(characteristic=200, fractile=0.98, cov=sqrt(exp(0.2^2) - 1))\nfailure when S > R"
    )
    result = rf.estimate(model, method="form")
    expected = {
        "R": math.exp(0.15 * (0.6 * result.beta - stats.norm.isf(0.05))),
        "S": math.exp(0.2 * (0.8 * result.beta - stats.norm.isf(0.02))),
    }
    assert result.partial_factors == pytest.approx(expected, rel=1e-4)
    assert rf.estimate(model, seed=1, sensitivities=False).partial_factors is None


@pytest.mark.parametrize("method", ["form", "auto"])
@pytest.mark.parametrize(
    "law",
    ["Normal(mean=10, std=3)", "Normal(mean=10, cov=0.3)", "Normal(characteristic=10, fractile=0.5, std=3)"],
)
def test_beta_per_std_is_the_direction_cosine_of_a_normal_input(method, law):
    result = rf.estimate(rf.parse(f"S ~ {law}\nR ~ Normal(27, 4)\nfailure when S > R"), method=method, seed=1)
    entry = result.sensitivities["R.mean"]
    assert entry.beta_per_std == pytest.approx(0.8, abs=5 * (entry.beta_per_std_error or 1e-4))
    assert result.sensitivities["R.std"].beta_per_std is None
    if "cov" not in law:
        own = next(
            each for name, each in result.sensitivities.items() if name in ("S.mean", "S.characteristic")
        )
        assert own.beta_per_std == pytest.approx(-0.6, abs=5 * (own.beta_per_std_error or 1e-4))


@pytest.mark.parametrize(
    ("lines", "name", "reason"),
    [
        ("C ~ LogNormal(mu_log=-29.3, sigma_log=0.3)\nwear = C * 5e12", "C.mu_log", "units"),
        ("param mu = -29.3\nC ~ LogNormal(mu_log=mu, sigma_log=0.3)\nwear = C * 5e12", "mu", "units"),
        ("T ~ Normal(600, 5)\nwear = exp((T - 600) / 20)", "T.mean", "zero"),
        ("T ~ Normal(600, 5)\nwear = exp(44 - 38400 / (T + 273.15))", "T.mean", "zero"),
        ("T ~ Normal(600, 5)  # °C\nwear = exp(T / 20 - 30)", "T.mean", "zero"),
        ("param T = 600  # degC\nwear = exp(T / 20 - 30)", "T", "zero"),
    ],
)
def test_an_elasticity_that_a_convention_sets_does_not_head_the_ranking(lines, name, reason):
    model = rf.parse(f"S ~ LogNormal(mean=1, cov=0.1)\n{lines}\nfailure when S^3 * wear > 4")
    result = rf.estimate(model, method="form")
    entries = result.sensitivities
    assert max(entries, key=lambda key: abs(entries[key].elasticity)) == name
    assert next(iter(entries)) == "S.mean"
    assert (entries[name].depends_on, entries["S.mean"].depends_on) == (reason, None)
    assert "An elasticity in brackets" in repr(result)


def test_all_of_it_is_saved(tmp_path):
    model = rf.parse(
        'model "Tie", project="Hall B", revision=2\nR ~ LogNormal(characteristic=3, fractile=0.05, cov=0.1)\n'
        "failure when R < 2.5\ntarget beta=3\nshow R"
    )
    result = rf.estimate(model, method="form")
    result.save(tmp_path / "result.json")
    loaded = rf.load_result(tmp_path / "result.json")
    assert loaded == result
    assert loaded.targets and loaded.shown and loaded.partial_factors
    assert loaded._details.heading.items() >= {"project": "Hall B", "revision": "2"}.items()


def test_the_new_words_are_still_free_as_names():
    model = rf.parse(
        "target ~ Normal(0, 1)\nshow = 1\nrequire(x) = x\nminimize = 1\nprobability = 1\n"
        "failure when require(target) > show + minimize + probability"
    )
    assert rf.estimate(model, method="form").beta == pytest.approx(3)
