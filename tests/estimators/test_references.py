"""The time-invariant examples. `agreement` states the false-alarm rate of one check."""

import pytest
from support.agreement import SAMPLERS, assert_derivative, assert_probability

import rareflow as rf
from benchmarks.problems.references import EXAMPLES, REFERENCES

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error")]


@pytest.mark.parametrize("method", SAMPLERS)
@pytest.mark.parametrize("name", ["roof_truss", "roof_truss_cov", "frame", "sum100", "sum100_correlated"])
def test_probabilities_and_derivatives(name, method):
    reference = REFERENCES[name]
    result = rf.estimate(rf.parse(reference["rare"]), method=method, seed=1)
    assert_probability(result, reference["probability"])
    for number, entry in reference["sensitivities"].items():
        assert_derivative(result, number, entry["derivative"])


@pytest.mark.parametrize(
    "name",
    [
        "roof_truss",
        "frame",
        "sum100",
        "sum100_correlated",
        "eurocode_member",
        "sea_state",
        "redundant_system",
        "floor_beam",
    ],
)
def test_example_files(name):
    result = rf.estimate(rf.load(EXAMPLES / f"{name}.rare"), cov=0.02, seed=1)
    assert_probability(result, REFERENCES[name]["probability"])
    assert not result.warnings
