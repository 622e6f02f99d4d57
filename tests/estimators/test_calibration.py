import math

import pytest
from scipy import stats
from support.calibration import assert_unbiased, covered, fewest_covering, runs, thorough

import rareflow as rf

pytestmark = pytest.mark.slow

RARE = 1e-6
LINEAR = f"x[10] ~ Normal(0, 1)\nfailure when sum(x) > {float(stats.norm.isf(RARE)) * math.sqrt(10)!r}"


@pytest.mark.parametrize(
    ("method", "cov"), [("auto", 0.05), *thorough(("moving-particles", 0.1), ("subset", 0.1))]
)
def test_no_bias_and_a_covering_interval_at_one_in_a_million(method, cov):
    results = runs(rf.parse(LINEAR), range(200), method=method, cov=cov)
    assert all(result.status == "converged" and result.cov <= cov for result in results)
    assert_unbiased(results, RARE)
    # A true 95% interval falls below 180 of 200 about once in 900 tries.
    assert covered(results, RARE) >= 180


def test_monte_carlo_on_inputs_that_it_draws_without_normals():
    model = rf.parse(
        "a ~ Exponential(rate=1)\nb ~ Uniform(0, 1)\nc ~ Exponential(rate=1)\n"
        "failure when a + c > 6 and b < 0.5"
    )
    truth = stats.gamma.sf(6, 2) / 2
    results = runs(model, range(100), method="monte-carlo")
    assert_unbiased(results, truth)
    assert covered(results, truth) >= fewest_covering(100)


@pytest.mark.thorough
def test_moving_one_particle_at_a_time_gives_a_power_of_the_papers_factor():
    model = rf.parse("x ~ Normal(0, 1)\nfailure when x > 2")
    options = {"particles": 40, "batch": 1, "runs": 1, "burn_in": 20}
    results = runs(model, range(20), method="moving-particles", options=options)
    assert_unbiased(results, stats.norm.sf(2))
    for result in results:
        # Each move takes the burn-in's calls, and multiplies P by 39 / 40; the last one need not be made.
        moves = (result.calls - 40) / 20
        assert round(math.log(result.probability) / math.log(39 / 40)) in (moves, moves + 1)


@pytest.mark.parametrize("method", ["auto", "moving-particles", "subset"])
def test_a_margin_with_atoms_is_unbiased(method):
    model = rf.parse("hits ~ Poisson(rate=2)\nfailure when hits >= 9")
    truth = stats.poisson.sf(8, 2)
    results = runs(model, range(40), method=method, cov=0.1)
    assert_unbiased(results, truth)
    assert covered(results, truth) >= fewest_covering(40)


def test_auto_takes_a_hundredth_of_the_calls_of_moving_particles():
    (sampled,), (split,) = (
        runs(rf.parse(LINEAR), [0], method=method) for method in ("auto", "moving-particles")
    )
    assert sampled.method == "importance"
    assert sampled.calls < split.calls / 100


def test_auto_takes_crude_monte_carlo_where_failures_are_common():
    (result,) = runs(rf.parse("x ~ Normal(0, 1)\nfailure when x > 0.5"), [0])
    assert (result.method, result.status) == ("monte-carlo", "converged")
    assert result.calls < 2000
