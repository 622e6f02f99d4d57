"""The papers' leveled examples by each leveled method. `support.agreement` states the false-alarm rate."""

import math

import pytest
from support.agreement import ERRORS, assert_derivative, assert_probability
from support.calibration import thorough
from support.ladders import METHODS, run, warns

from benchmarks.papers import load
from benchmarks.problems.references import REFERENCES

pytestmark = pytest.mark.slow

FORMULAS = [
    "leveled_linear",
    "noisy_normal",
    "euler_ode",
    "heat_source",
    "heat_source_T1",
    "heat_source_no_sqrt2",
    "heat_source_euler",
    "diffusion_1d",
]
# The level on which each runs here.
SOLVERS = {"heat_conductivity": 2, "burgers": 2, "darcy_breakthrough": 1, "darcy_outflow": 1}


@pytest.mark.parametrize("method", [*(method for method in METHODS if method != "mlmp"), *thorough("mlmp")])
@pytest.mark.parametrize("name", FORMULAS)
def test_formula_matches_its_reference(name, method):
    assert_probability(run(load(name), method), REFERENCES[name]["probability"])


@pytest.mark.parametrize("method", ["auto", *thorough(*(method for method in METHODS if method != "auto"))])
@pytest.mark.parametrize(("name", "level"), SOLVERS.items())
def test_solver_matches_its_reference(name, level, method):
    reference = REFERENCES[name]["levels"][level]
    result = run(load(name), method, level=level, cov=0.1 if method == "auto" else 0.25)
    error = math.hypot(result.cov, reference["std_error"] / reference["probability"])
    assert result.status == "converged"
    assert abs(math.log(result.probability / reference["probability"])) <= ERRORS * error


@pytest.mark.parametrize("name", ["diffusion_1d_fixed_modes", "diffusion_1d_integral"])
def test_auto_survives_coarse_levels_that_alias_the_field(name):
    assert_probability(run(load(name), "auto"), REFERENCES[name]["probability"])


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", ["leveled_linear", "heat_source"])
def test_sensitivities_match_their_references(name, method):
    result = run(load(name), method, sensitivities=True)
    for quantity, reference in REFERENCES[name]["sensitivities"].items():
        assert_derivative(result, quantity, reference["derivative"])


@pytest.mark.parametrize("method", [method for method in METHODS if method != "auto"])
def test_score_sensitivities_cost_no_call(method):
    """On a formula, `auto` spends calls on lines instead."""
    with_them, without = (run(load("leveled_linear"), method, sensitivities=on) for on in (True, False))
    assert {entry.method for entry in with_them.sensitivities.values()} == {"score"}
    assert with_them.calls == without.calls


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.thorough
def test_errors_of_sensitivities_cover(method):
    model, reference = load("heat_source"), REFERENCES["heat_source"]["levels"][3]
    results = [run(model, method, level=3, seed=seed, cov=0.25, sensitivities=True) for seed in range(30)]
    for name, truth in (("z.mean", reference["d_mean"]), ("z.std", reference["d_std"])):
        entries = [result.sensitivities[name] for result in results]
        # Intervals that cover 92% fall below 21 of 30 once in 15,000 tries.
        assert sum(abs(entry.derivative - truth) <= 1.96 * entry.std_error for entry in entries) >= 21


@pytest.mark.parametrize("method", METHODS)
def test_levels_in_even_steps_are_said_not_to_converge(method):
    result = run(load("leveled_linear"), method)
    assert warns(result, "do not converge")
    assert method == "auto" or warns(result, "did not pay")


@pytest.mark.thorough
def test_a_loosely_correlated_level_is_not_said_to_miss_a_region():
    model = load("heat_source")
    alarms = sum(warns(run(model, "auto", level=4, seed=seed), "misses a region") for seed in range(30))
    # At a rate of 5%, more than 7 of 30 come once in 10,000 tries.
    assert alarms <= 7
