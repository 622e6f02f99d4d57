"""Measurements that are conditioned on exactly, against kriging. A false alarm comes once in 40,000."""

import numpy as np
import pytest
from support.agreement import assert_derivative, assert_probability
from support.calibration import assert_unbiased, covered, fewest_covering, runs
from support.exact_paths import LINK, MARKOV, Phi, markov_curve, slope

import rareflow as rf
from benchmarks.data.problems import generate

GRID, SHARES = np.linspace(0, 20, 41), np.r_[0.5, np.ones(39), 0.5] / 40
PLACES, VALUES = [2.0, 6.3, 10.0, 14.0, 17.7], [31.7, 28.8, 27.5, 32.7, 28.7]
FIELD = "space x in [0, 20], steps=40\nc(x) ~ Field(Normal(30, 5), corr=exp(-lag(x) / length))\n"
READINGS = f"observe {VALUES} ~ Normal(mean=c({PLACES}), std=noise)\n"
PARAMS = "param length = 4\nparam limit = 27\n"
MEASURED = f"{PARAMS}param noise = 1\n{FIELD}{READINGS}failure when integral(c, x) / 20 < limit"


def kriged(places=PLACES, values=VALUES, noise=1.0, length=4.0, mean=30.0, std=5.0, grid=GRID):
    def kernel(a, b):
        return std**2 * np.exp(-np.abs(np.subtract.outer(a, b)) / length)

    gain = np.linalg.solve(kernel(places, places) + noise**2 * np.eye(len(places)), kernel(places, grid)).T
    return mean + gain @ (np.array(values) - mean), kernel(grid, grid) - gain @ kernel(places, grid)


def exact(limit=27.0, **settings):
    means, covariance = kriged(**settings)
    return Phi((limit - SHARES @ means) / np.sqrt(SHARES @ covariance @ SHARES))


def form(text):
    return rf.estimate(rf.parse(text), method="form", sensitivities=False, seed=1).probability


def test_form_is_exact():
    assert form(MEASURED) == pytest.approx(exact(), rel=1e-4)


@pytest.mark.parametrize(
    "readings",
    [
        f"observe c({PLACES}) == {VALUES}\n",
        "".join(f"observe c({x}) == {v}\n" for x, v in zip(PLACES, VALUES)),
    ],
)
def test_exact_readings(readings):
    text = f"{PARAMS}{FIELD}{readings}failure when integral(c, x) / 20 < limit"
    assert form(text) == pytest.approx(exact(noise=0), rel=1e-4)


def test_an_exact_reading_of_any_marginal_fixes_the_field_there():
    text = (
        "space x in [0, 4], steps=4\nc(x) ~ Field(Gumbel(mean=30, std=5), gaussian_corr=exp(-lag(x)))\n"
        "observe c(2) == 41"
    )
    drawn = rf.sample(rf.parse(text), 200, seed=1, posterior=True)["c"]
    assert drawn[:, 2] == pytest.approx(41, rel=1e-6)
    assert drawn[:, 0].std() > 3


def test_exact_readings_that_contradict_each_other():
    with pytest.raises(rf.ModelError) as caught:
        form(f"{PARAMS}{FIELD}observe c([5, 5]) == [31, 35]\nfailure when c(1) < limit")
    assert caught.value.code == "impossible-evidence"


@pytest.mark.parametrize(
    ("statements", "value", "centre", "error"),
    [
        ("observe 1.5 ~ LogNormal(median=a * b, sigma_log=0.2)", np.log(1.5), [1, 1], 0.2),
        ("observe 1.5 ~ LogNormal(median=2 * sqrt(a) / b^2, sigma_log=0.2)", np.log(0.75), [0.5, -2], 0.2),
        ("observe 0.4 ~ Normal(log(a) - 3 * log(b), 0.5)", 0.4, [1, -3], 0.5),
        (
            "observe 1.5 ~ LogNormal(mean=a, cov=0.3)",
            np.log(1.5) + np.log(1.09) / 2,
            [1, 0],
            np.sqrt(np.log(1.09)),
        ),
    ],
)
def test_products_of_lognormals_are_linear(statements, value, centre, error):
    prior, centre = np.array([[1, 0.3], [0.3, 1]]), np.array(centre)
    gain = prior @ centre / (centre @ prior @ centre + error**2)
    mean, variance = gain[0] * value, (prior - np.outer(gain, centre @ prior))[0, 0]
    text = (
        "a ~ LogNormal(median=1, sigma_log=1)\nb ~ LogNormal(median=1, sigma_log=1)\n"
        f"gaussian_corr(a, b) = 0.3\n{statements}\nfailure when log(a) > {mean + 3 * variance**0.5}"
    )
    assert form(text) == pytest.approx(Phi(-3), rel=1e-4)


@pytest.mark.parametrize(
    "statement",
    [
        "observe 1 ~ Normal(a * b, 1)",
        "observe 1 ~ Normal(abs(a), 1)",
        "observe 1 ~ Normal(a, exp(b))",
        "observe 1 ~ Normal(mean=a + 9, cov=0.1)",
        "observe 1 ~ Normal(where(b > 0, a, 2 * a), 1)",
        "observe 1 ~ LogNormal(median=exp(a) + 1, sigma_log=1)",
        "observe [1, 2] ~ Normal(a, 1), censored=[1, 2] > 1",
        "copula(a, b) = Clayton(theta=2)\nobserve 1 ~ Normal(b, 1)",
    ],
)
def test_what_only_looks_linear_is_weighed(statement):
    with pytest.raises(rf.ModelError, match="cannot condition"):
        form(f"a ~ Normal(0, 1)\nb ~ Normal(0, 1)\n{statement}\nfailure when a + b > 4")


@pytest.mark.slow
def test_it_is_unbiased_and_covers():
    results = runs(rf.parse(MEASURED), range(20))
    assert_unbiased(results, exact())
    assert covered(results, exact()) >= fewest_covering(20)


@pytest.mark.slow
def test_300_readings_cost_no_more_than_a_few():
    rng = np.random.default_rng(0)
    places = rng.uniform(0, 20, 300).round(3).tolist()
    values = (30 + 4 * np.sin(places) + rng.standard_normal(300)).round(2).tolist()
    means, covariance = kriged(places, values)
    limit = SHARES @ means - 4 * np.sqrt(SHARES @ covariance @ SHARES)
    text = MEASURED.replace(str(PLACES), str(places)).replace(str(VALUES), str(values))
    (result,) = runs(rf.parse(text), [1], set={"limit": limit})
    assert_probability(result, Phi(-4))
    assert result.calls <= 15_000


@pytest.mark.slow
@pytest.mark.parametrize("number", range(3))
def test_generated_lognormal_fields(number):
    case = generate("field", number)
    assert_probability(*runs(rf.parse(case.text), [number]), case.truth)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["auto", "subset"])
def test_sensitivities(method):
    result = rf.estimate(rf.parse(MEASURED), method=method, seed=1, workers=1)
    for name, key in {"limit": "limit", "noise": "noise", "length": "length", "c.std": "std"}.items():
        assert_derivative(result, name, slope(exact, key, result.sensitivities[name].value, step=1e-3))


@pytest.mark.slow
def test_solve_and_sweep():
    means, covariance = kriged()
    wanted = SHARES @ means - 3.5 * np.sqrt(SHARES @ covariance @ SHARES)
    solved = rf.solve(rf.parse(MEASURED), "limit", beta=3.5, seed=1, workers=1)
    assert abs(solved.value - wanted) < 1.3 * np.ptp(solved.interval)
    for noise, result in zip(
        (0.1, 1, 3), rf.sweep(rf.parse(MEASURED), "noise", [0.1, 1, 3], seed=1, workers=1)
    ):
        assert_probability(result, exact(noise=noise))


@pytest.mark.slow
def test_a_surrogate_learns_the_solver_on_the_posterior():
    model = rf.Model()
    x = model.random("x", rf.Normal(0, 1), size=3)
    model.observe([2.0, 2.4], rf.Normal(x[0] + x[1], 0.1))
    model.failure(model.extern(lambda x: np.exp(x.sum(axis=1) / 4), seconds=60)(x) > np.exp(1.5))
    result = rf.estimate(model, seed=1, workers=1)
    assert_probability(result, Phi((2.2 * 2 / 2.005 - 6) / np.sqrt(1 + 2 - 4 / 2.005)))
    assert result.method == "surrogate" and result.calls < 600


@pytest.mark.slow
def test_each_period_knows_only_the_readings_before_it():
    text = MARKOV + "observe 2 ~ Normal(F(0), 0.5)\nobserve 3.9 ~ Normal(F(10), 0.1)\nfailure when F > 4"
    curve = markov_curve(np.full(41, 4.0), LINK, start=(2 / 1.25, np.sqrt(0.2)))
    (result,) = runs(rf.parse(text), [1], every=5, cov=0.1)
    for period, truth in zip(
        result.periods, (curve[20], (curve[40] - curve[20]) / (1 - curve[20])), strict=True
    ):
        assert abs(np.log(period["probability"] / truth)) < 5 * period["cov"]


@pytest.mark.slow
def test_the_bias_of_an_integral_is_that_of_kriging_on_a_fine_grid():
    places, values, fine = (
        [2.0, 6.0, 10.0, 14.0, 18.0],
        [31.7, 28.8, 28.8, 32.7, 28.7],
        np.linspace(0, 20, 1281),
    )
    text = MEASURED.replace(str(PLACES), str(places)).replace(str(VALUES), str(values))
    means, covariance = kriged(places, values, 0.05, grid=fine)
    shares = np.r_[0.5, np.ones(1279), 0.5] / 1280
    limit = Phi((27 - shares @ means) / np.sqrt(shares @ covariance @ shares))
    bias = exact(places=places, values=values, noise=0.05) / limit - 1
    (result,) = runs(rf.parse(text), [1], set={"noise": 0.05})
    assert abs(result.discretization_bias - bias) < 4 * result.discretization_bias_error < 0.25


def test_readings_leave_less_of_the_variance_in_a_truncated_field():
    text = MEASURED.replace("/ length)", "/ 4), modes=5").replace("param length = 4\n", "")
    result = rf.estimate(rf.parse(text), method="form", seed=1, sensitivities=False, set={"noise": 0.05})
    assert "Given the readings, it keeps about 0%" in " ".join(result.warnings)
