"""Bias, coverage, rates and savings. Single runs are judged as `support.agreement` says."""

import math

import numpy as np
import pytest
from scipy.special import ndtr
from support.agreement import ERRORS, assert_probability
from support.ladders import METHODS, NAMED, PROBLEMS, TAIL, assert_calibrated, ladder, run, warns

pytestmark = pytest.mark.slow

# Each level reads one more input, and turns the limit state.
GROWING = "failure when sum(u[i] / 3^i for i in 0..l) > 3.3 + e"
ON_LEVEL = [
    float(ndtr(-(3.3 + 0.2 / 4**l) / math.sqrt(sum(9.0**-i for i in range(l + 1))))) for l in range(3)
]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.thorough
def test_unbiased_and_covering_as_the_dimension_grows(method):
    model = ladder(GROWING)
    assert_calibrated(
        [run(model, method, seed=seed, cov=0.05 if method == "auto" else 0.25) for seed in range(60)],
        ON_LEVEL[2],
    )


@pytest.mark.thorough
def test_bifidelity_is_unbiased_on_levels_that_hardly_overlap():
    case = PROBLEMS["two-fidelities-4.3"]
    model = case.formula()
    assert_calibrated([run(model, "bifidelity", seed=seed, cov=0.3) for seed in range(60)], case.truth)


@pytest.mark.parametrize("name", [name for name in PROBLEMS if name != "diffusion"])
def test_auto_on_the_benchmark_problems(name):
    assert_probability(run(PROBLEMS[name].formula(), "auto"), PROBLEMS[name].truth)


@pytest.mark.parametrize("method", NAMED)
@pytest.mark.parametrize(
    "name",
    [
        "coarse-too-rare",
        "coarse-too-common",
        "coarsest-misses-region",
        "only-finest-sees-region",
        "small-missed-region",
        "strongly-curved",
        "fragile-solver",
    ],
)
def test_named_methods_on_misleading_levels(name, method):
    assert_probability(run(PROBLEMS[name].formula(), method, cov=0.25), PROBLEMS[name].truth)


def test_auto_finds_a_missed_region_that_matters_only_at_a_tight_target():
    model = ladder("failure when u[0] > 3 + e or (l > 1 and u[1] > 3.9)")
    second = float(ndtr(-3.9))
    assert_probability(run(model, "auto", cov=0.004), TAIL + second - TAIL * second)


def test_a_missed_region_is_reported():
    model = PROBLEMS["coarsest-misses-region"].formula()
    results = [run(model, "auto", seed=seed) for seed in range(20)]
    # The level is dropped in over 99% of runs, and the region named in about 90%. At those rates each
    # check fails less than once in 10,000 tries.
    assert sum("learnt on level 0" in " ".join(result.checks) for result in results) <= 3
    assert sum(warns(result, "Level 0 misses a region") for result in results) >= 11


@pytest.mark.parametrize(
    ("method", "options"), [("mlmp", {"levels": [0]}), ("bifidelity", {"cheap_level": 0})]
)
def test_a_chosen_level_that_misses_a_region_is_kept_with_a_warning(method, options):
    model = ladder("failure when u[0] > 3 + e or (l > 0 and (abs(u[1]) > 3 or abs(u[2]) > 3))")
    assert warns(run(model, method, options=options, cov=0.5), "may miss a region")


def test_the_variance_of_the_corrections_falls_with_the_level():
    result = run(PROBLEMS["rate4-cost4"].formula(), "mlmp", options={"particles": 600})
    variances = [row["variance"] for row in result.levels]
    # Each is some 5 to 30 times the next, and known to 30%: a halving is missed once in 10,000 tries.
    assert all(finer < coarser / 2 for coarser, finer in zip(variances, variances[1:]))
    assert not warns(result, "does not fall")


def test_the_table_holds_the_true_corrections():
    result = run(ladder(GROWING), "mlmp", cov=0.05)
    for row, truth in zip(result.levels, np.diff(np.log(ON_LEVEL), prepend=0), strict=True):
        assert abs(row["mean"] - truth) <= ERRORS * math.sqrt(row["variance"] / row["samples"])


@pytest.mark.parametrize("method", METHODS)
def test_the_table_adds_up(method):
    result = run(ladder(), method)
    assert sum(row["calls"] for row in result.levels) == result.calls
    assert sum(row["calls"] * 4 ** row["level"] for row in result.levels) == result.cost


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("unit", ["1", "10^l"])
def test_the_bias_of_the_finest_level(method, unit):
    result = run(ladder(f"failure when {unit} * (3 + e - u[0]) < 0", levels="0..3, cost=4^l"), method)
    truth = ndtr(-3 - 0.2 / 64) / ndtr(-3) - 1
    # An extrapolation, with a depth from at least 40 points: a factor of 2 is over 4 standard errors.
    assert 0.5 < result.discretization_bias / truth < 2
    assert not warns(result, "converge")


def test_the_reported_saving_is_the_real_one():
    model = PROBLEMS["rate4-cost8"].formula()
    leveled, single = (run(model, method, cov=0.1) for method in ("mlmp", "moving-particles"))
    real = single.cov**2 * single.cost / (leveled.cov**2 * leveled.cost)
    # The single run knows its own variance to about 20%, so a factor of 2.5 is over 4 standard errors.
    assert 0.4 < leveled.saving / real < 2.5
    assert leveled.saving > 2 and not leveled.warnings
