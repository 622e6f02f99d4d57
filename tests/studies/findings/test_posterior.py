"""`posterior` in a result, its table and plot, draws from it, and the warnings of a conflict."""

import json

import numpy as np
import pytest
from scipy import stats
from support.calibration import fewest_covering

import rareflow as rf
from rareflow.cli import main

NORMAL = "R ~ Normal(10, 2)\nS ~ Normal(0, 1)\nobserve [12, 13] ~ Normal(R, 1)\nfailure when R < S + 9"
GAMMA = "R ~ Gamma(shape=2, scale=1)\nobserve [3, 1, 4] ~ Poisson(rate=R)\nfailure when R > 6"
CUT = "R ~ Normal(0, 1)\nobserve R > 1\nfailure when R > 4"
LAWS = [
    (NORMAL, stats.norm(10, 2), stats.norm(27.5 / 2.25, 1 / 1.5)),
    (GAMMA, stats.gamma(2), stats.gamma(10, scale=1 / 4)),
    (CUT, stats.norm(), stats.truncnorm(1, np.inf)),
]
NAMES = ["linear", "weighed", "a condition"]
FIELD = (
    "space x in [0, 8], steps=16\nc(x) ~ Field(Normal(30, 5), corr=exp(-lag(x) / 4))\n"
    "observe 35 ~ Normal(c(2), 1)\nfailure when integral(c, x) < 180"
)
PLANE = (
    "space x in [0, 4], steps=8\nspace z in [0, 2], steps=4\n"
    "c(x, z) ~ Field(Normal(30, 5), corr=exp(-lag(x) / 4 - lag(z) / 2))\n"
    "observe c([1, 3], [0.5, 2]) == [35, 24]\nfailure when c(0, 0) < 20"
)


def estimate(text, seed=1, **keywords):
    return rf.estimate(rf.parse(text), **{"seed": seed, "workers": 1, "sensitivities": False} | keywords)


@pytest.mark.parametrize(("text", "prior", "posterior"), LAWS, ids=NAMES)
def test_it_is_the_exact_one_beside_the_prior(text, prior, posterior, tmp_path):
    result = estimate(text)
    record = result.posterior["R"]
    assert abs(record["mean"] - posterior.mean()) < 5 * record["mean_error"] + 1e-9
    for own, law in ((record, posterior), (record["prior"], prior)):
        # Some 500 independent draws at the least, which give a spread to 4%, and a tail's end to 0.2 of it.
        assert own["std"] == pytest.approx(law.std(), rel=0.2)
        assert own["interval"] == pytest.approx(law.interval(0.95), abs=law.std())
    assert "posterior mean" in str(result)
    result.save(tmp_path / "result.json")
    assert rf.load_result(tmp_path / "result.json").posterior == result.posterior


@pytest.mark.slow
def test_the_error_of_a_mean_covers():
    records = [estimate(GAMMA, seed, cov=0.1).posterior["R"] for seed in range(30)]
    assert sum(abs(each["mean"] - 2.5) < 1.96 * each["mean_error"] for each in records) >= fewest_covering(30)


def test_there_is_none_without_evidence():
    result = estimate("R ~ Normal(0, 1)\nfailure when R > 2")
    assert result.posterior is None
    with pytest.raises(rf.ModelError, match="no posterior"):
        result.plot_posterior()


def test_a_field_has_the_kriged_mean_and_band_and_is_drawn_with_its_readings(tmp_path):
    result = estimate(FIELD)
    record = result.posterior["c"]
    links = 25 * np.exp(-np.abs(np.array(record["grid"]["x"]) - 2) / 4)
    assert record["mean"] == pytest.approx(30 + 5 * links / 26, abs=0.1)
    assert record["std"] == pytest.approx(np.sqrt(25 - links**2 / 26), rel=0.05)
    assert record["readings"] == {"positions": [[2]], "values": [35]}
    (axes,) = result.plot_posterior().axes
    drawn = {line.get_label(): line.get_ydata() for line in axes.lines}
    assert list(drawn["readings"]) == [35] and list(drawn["mean"]) == record["mean"]
    result.report(tmp_path / "report.html")
    assert "Plot: Given the evidence" in (tmp_path / "report.html").read_text("utf-8")


def test_a_plane_has_its_last_coordinate_running_fastest():
    result = estimate(PLANE)
    means = np.reshape(result.posterior["c"]["mean"], (9, 5))
    assert [means[2, 1], means[6, 4]] == pytest.approx([35, 24], abs=1e-3)
    readings = next(line for line in result.plot_posterior().axes[0].lines if line.get_label() == "readings")
    assert readings.get_xydata().tolist() == [[1, 0.5], [3, 2]]


def test_a_vector_lists_the_components_that_are_read():
    result = estimate("u[4] ~ Normal(0, 1)\nobserve 2 ~ Normal(u[1], 1)\nfailure when u[1] + u[2] > 5")
    assert result.posterior["u"]["mean"] == [None, pytest.approx(1), pytest.approx(0, abs=1e-9), None]
    labels = [label.get_text() for label in result.plot_posterior().axes[0].get_yticklabels()]
    assert labels == ["u[1]", "u[2]"]


@pytest.mark.parametrize(("text", "prior", "posterior"), LAWS, ids=NAMES)
def test_draws(text, prior, posterior):
    for law, given in ((prior, False), (posterior, True)):
        drawn = rf.sample(rf.parse(text), 1000, seed=1, posterior=given)["R"]
        assert stats.kstest(drawn, law.cdf).pvalue > 1e-4


def test_the_command_line(tmp_path, capsys):
    (model := tmp_path / "model.rare").write_text(CUT)
    assert main(["sample", str(model), "-n", "50", "--seed", "1", "--posterior"]) == 0
    assert min(map(float, capsys.readouterr().out.split()[1:])) > 1
    assert main(["run", str(model), "--json", "--seed", "1"]) == 0
    assert json.loads(capsys.readouterr().out)["posterior"]["R"]["interval"][0] > 1
    model.write_text("R ~ Normal(0, 1)")
    assert main(["sample", str(model), "--posterior"]) == 2


@pytest.mark.parametrize("reading", ["R", "R + R^3 / 1000"])
@pytest.mark.parametrize(
    ("values", "warning"),
    [([0.9, 1.1], None), ([5.0, 5.1], "contradicts the prior"), ([-1.0, 1.0], "contradict the model")],
)
def test_conflicts(reading, values, warning):
    inputs = "R ~ Normal(0, 1)\nS ~ Normal(0, 1)"
    text = f"{inputs}\nobserve {values} ~ Normal({reading}, 0.1)\nfailure when R + S > 6"
    found = [each for each in estimate(text, cov=0.2).warnings if "contradict" in each]
    assert [warning in each for each in found] == [True] * bool(warning)
