"""Agreement within an estimate's own error bar."""

import math

import rareflow as rf

# A normal error passes 5 standard errors once in 1.7 million tries. Ours are estimated, often from a few
# dozen families of particles: as Student's t with 30 degrees of freedom, once in 40,000.
ERRORS = 5
SAMPLERS = ["auto", "importance", "monte-carlo", "moving-particles", "subset"]


def assert_probability(result: rf.Result, truth: float) -> None:
    assert result.status == "converged", result.warnings
    assert abs(math.log(result.probability / truth)) <= ERRORS * result.cov


def assert_derivative(result: rf.Result, name: str, truth: float) -> None:
    entry = result.sensitivities[name]
    assert abs(entry.derivative - truth) <= ERRORS * entry.std_error, name


def assert_contains(today, released, place=""):
    """Today's JSON may have more keys than a release wrote, at any depth, and changes none."""
    if isinstance(released, dict):
        for key, value in released.items():
            assert key in today, f"{place}.{key} is lost"
            assert_contains(today[key], value, f"{place}.{key}")
    else:
        assert today == released, place
