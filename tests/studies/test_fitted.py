"""`Fitted` in a model, and `rareflow fit`."""

import json

import numpy as np
import pytest
from scipy import special, stats
from support.calibration import assert_unbiased, covered, deviation, fewest_covering, runs

import rareflow as rf
from rareflow.cli import main
from rareflow.distributions.fitting.fit import Fit
from rareflow.studies.fitting import _record

CORES = [39.4, 30.4, 33.8, 38.5, 31.3, 33.5, 34.5, 34.3, 28.6, 34.4, 41.1, 27.4]
LOGS = np.log(CORES)
NEW_LOG = stats.t(11, LOGS.mean(), LOGS.std(ddof=1) * np.sqrt(13 / 12))
TRUTH = NEW_LOG.cdf(np.log(20))
FITTED = f"Fitted(LogNormal, data={CORES})"


def cores(failure="fc < limit", more=""):
    return rf.parse(f"param limit = 20\nfc ~ {FITTED}\n{more}\nfailure when {failure}")


@pytest.mark.slow
def test_it_is_unbiased_and_covers():
    results = runs(cores(), range(30))
    assert_unbiased(results, TRUTH)
    assert covered(results, TRUTH) >= fewest_covering(30)


def test_the_result_says_how_much_is_due_to_few_data(tmp_path):
    result = rf.estimate(cores(), seed=1)
    fit, plug_in = result.fits["fc"], special.ndtr((np.log(20) - LOGS.mean()) / LOGS.std())
    assert (fit["family"], fit["n"]) == ("LogNormal", 12)
    assert fit["parameters"]["mu_log"] == pytest.approx(
        {"value": LOGS.mean(), "std_error": LOGS.std() / 12**0.5}, rel=2e-3
    )
    assert fit["plug_in_probability"] == pytest.approx(plug_in, rel=0.2)
    assert "due to few data" in repr(result)
    assert set(result.sensitivities) == {"limit", "fc.mu_log", "fc.sigma_log"}
    by_limit, by_mean = result.sensitivities["limit"], result.sensitivities["fc.mu_log"]
    slope = NEW_LOG.pdf(np.log(20)) / TRUTH
    assert abs(by_limit.elasticity - slope) < 4.5 * by_limit.elasticity_error
    assert abs(by_mean.elasticity + slope * LOGS.mean()) < 4.5 * by_mean.elasticity_error
    result.save(tmp_path / "saved.json")
    assert rf.load_result(tmp_path / "saved.json") == result


def test_a_known_fit_that_rules_failure_out_does_not_hold_up_the_run():
    model = rf.parse(f"x ~ Fitted(Uniform, data={CORES})\nfailure when x > 50")
    result = rf.estimate(model, seed=1)
    assert deviation(result, (13.7 / 22.6) ** 11 / 13) < 4.5
    assert result.status == "converged" and result.fits["x"]["plug_in_probability"] is None
    assert result.calls < 60_000


@pytest.mark.parametrize(
    "statements",
    [
        f"fc[4] ~ {FITTED}\nweakest = min(fc)",
        f"weakest ~ Minimum({FITTED}, n=4)",
        f"time t in [0, 4]\nweakest(t) ~ Pulses(each={FITTED}, duration=1)",
        f"a[2] ~ {FITTED}\nb[2] ~ {FITTED}\nweakest = min(min(a), min(b))",
    ],
)
def test_all_draws_share_one_unknown_law(statements):
    """Given the spread, each logarithm is the unknown mean plus a normal of its own."""
    spreads = LOGS.std(ddof=1) * np.sqrt(11 / stats.chi2(11).ppf((np.arange(2000) + 0.5) / 2000))[:, None]
    means = LOGS.mean() + spreads / 12**0.5 * special.ndtri((np.arange(500) + 0.5) / 500)
    truth = 1 - np.mean(special.ndtr((means - np.log(29)) / spreads) ** 4)
    result = rf.estimate(
        rf.parse(f"{statements}\nfailure when weakest < 29"), cov=0.005, seed=1, sensitivities=False
    )
    assert deviation(result, truth) < 4.5
    assert (1 - NEW_LOG.sf(np.log(29)) ** 4) / truth - 1 > 6 * result.cov


def test_a_quantile_is_that_of_a_new_value():
    model = cores("x > quantile(fc, 0.05) - 24", "x ~ Normal(0, 1)")
    assert rf.estimate(model, method="form", seed=1).beta == pytest.approx(
        np.exp(NEW_LOG.ppf(0.05)) - 24, rel=1e-3
    )


def test_samples_have_only_the_written_inputs_and_keep_a_rank_correlation():
    samples = rf.sample(cores(more="x ~ Normal(0, 1)\nspearman(fc, x) = 0.6"), 4000, seed=1)
    assert list(samples) == ["fc", "x"]
    assert stats.kstest(np.log(samples["fc"]), NEW_LOG.cdf).pvalue > 1e-4
    assert 0.5 < stats.spearmanr(samples["fc"], samples["x"]).statistic < 0.63


@pytest.mark.slow
def test_solve_and_a_surrogate():
    solved = rf.solve(cores(), "limit", probability=1e-4, seed=1)
    assert solved.value == pytest.approx(np.exp(NEW_LOG.ppf(1e-4)), rel=0.02)
    model = rf.Model()
    strength = model.random("fc", rf.Fitted(rf.LogNormal, data=np.array(CORES)))
    model.failure(model.extern(np.sqrt, seconds=60)(strength) < 20**0.5)
    result = rf.estimate(model, seed=1)
    assert deviation(result, TRUTH) < 4.5 and result.calls < 1000


def test_warnings():
    skewed = np.random.default_rng(1).lognormal(0, 1.5, 60).round(3).tolist()
    for family, mention in (
        ("Normal", "reject Normal for x"),
        ("GEV", "confined to ±0.5"),
        ("LogNormal", None),
    ):
        model = rf.parse(f"x ~ Fitted({family}, data={skewed}, uncertainty=false)\nfailure when x > 4")
        warnings = rf.estimate(model, method="form", seed=1).warnings
        assert mention in " ".join(warnings) if mention else not warnings


@pytest.mark.parametrize(
    ("arguments", "mention"),
    [
        ("Normal", "needs its values"),
        ("Normal(0, 1), data=[1, 2]", "without its arguments"),
        ("Maximum, data=[1, 2]", "name of a family"),
        ("Poisson, data=[1, 2]", "continuous"),
        ("Normal, data=3", "a list"),
        ("Normal, data=[1]", "only 1 value"),
        ("Normal, data=[2, 2, 2]", "all equal"),
        ("Normal, data=[2, 2, 2], mean=2", "all equal"),
        ("LogNormal, data=[2, 0, 3]", "value 2 is 0"),
        ("Normal, data=log([2, -1, 3])", "value 2 of data="),
        ("GeneralizedPareto, data=[2, 1, 3], loc=1.5", "value 2 is 1"),
        ("StudentT, data=[1, 2, 4, 7, 3]", "improper"),
        ("Normal, data=[1, 2, 3] * p", "plain numbers"),
        ("Normal, data=[1, 2, 3], std=p", "plain finite number"),
        ("Normal, data=[1, 2, 3], std=-1", "positive"),
        ("Normal, data=[1, 2, 3], sd=1", "did you mean 'std'"),
        ("Normal, data=[1, 2, 3], mean=1, std=1", "nothing"),
        ("Normal, data=[1, 2, 3], censored=[0, 0, 1]", "conditions"),
        ("Normal, data=[1, 2, 3], censored=[true, false]", "2 conditions, for 3"),
        ("Normal, data=[1, 2, 3], censored=[1, 2, 3] > 0", "all values are censored"),
        ("Normal, data=[1, 2, 3], uncertainty=0", "true or false"),
    ],
)
def test_what_cannot_be_fitted(arguments, mention):
    with pytest.raises(rf.ModelError) as caught:
        rf.parse(f"param p = 1\nx ~ Fitted({arguments})")
    assert mention in str(caught.value)
    assert caught.value.span.line == 2


@pytest.mark.slow
def test_the_command_ranks_families_and_its_lines_run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    lives = np.random.default_rng(1).lognormal(2, 0.8, 200)
    rows = (
        f"{min(life, 20):.2f};{'<b>stopped' if life > 20 else 'broke'}\n".replace(".", ",") for life in lives
    )
    (tmp_path / "lives.csv").write_text("<i>life;end\n" + "".join(rows))
    flags = ["fit", "lives.csv", "0", "--censored", "end=<b>stopped", "--decimal", ","]
    assert main([*flags, "--json", "--report", "fit.html"]) == 0
    record = json.loads(capsys.readouterr().out)
    best, by_family = record["fits"][0], {fit["family"]: fit for fit in record["fits"]}
    assert best["aic"] == min(fit["aic"] for fit in record["fits"])
    measured, stopped = lives[lives <= 20].round(2), (lives > 20).sum()
    for family, scipy_family in (("LogNormal", stats.lognorm), ("Gamma", stats.gamma)):
        law = scipy_family(*scipy_family.fit(stats.CensoredData(measured, right=[20] * stopped), floc=0))
        aic = 4 - 2 * (law.logpdf(measured).sum() + stopped * law.logsf(20))
        assert by_family[family]["aic"] == pytest.approx(aic, abs=0.01)
    page = (tmp_path / "fit.html").read_text("utf-8")
    assert page.count("<img") == 2 and "<b>" not in page and "<i>" not in page
    model = rf.parse("\n".join([*record["statements"], "failure when x > 100"]))
    assert rf.estimate(model, method="form", seed=1).fits["x"]["parameters"] == best["parameters"]
    assert main([*flags, "--report", "lives.csv"]) == main(["fit", "lives.csv", "age"]) == 2


def test_a_return_level_has_the_interval_of_the_noncentral_t():
    record = _record(Fit(rf.Normal, LOGS, LOGS < 0, {}))
    level = next(level for level in record["return_levels"] if level["period"] == 100)
    factors = stats.nct(11, special.ndtri(0.99) * 12**0.5).ppf([0.025, 0.975]) / 12**0.5
    assert (level["interval"] - LOGS.mean()) / LOGS.std(ddof=1) == pytest.approx(factors, rel=0.01)
    assert record["fractile"]["of_a_new_value"] == pytest.approx(NEW_LOG.ppf(0.05), rel=1e-4)


@pytest.mark.parametrize(
    ("censored", "warning"), [("> 50", "holds for none"), ("< 29", "limit of detection")]
)
def test_censoring_that_was_hardly_meant(censored, warning):
    text = f"v = {CORES}\nfc ~ Fitted(Normal, data=v, censored=v {censored})\nfailure when fc < 20"
    assert warning in " ".join(rf.estimate(rf.parse(text), method="form", seed=1).warnings)


def test_a_family_that_fitted_would_confine_is_not_ranked(tmp_path, capsys):
    values = stats.genextreme.ppf((np.arange(30) + 0.5) / 30, -1.2, 10)
    np.savetxt(tmp_path / "heavy.csv", values)
    assert main(["fit", str(tmp_path / "heavy.csv"), "0", "--json"]) == 0
    assert "xi" in json.loads(capsys.readouterr().out)["not_fitted"]["GEV"]
