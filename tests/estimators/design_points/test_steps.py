"""FORM with inputs that act in steps."""

import pytest

import rareflow as rf

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error")]
BEAM = "R ~ LogNormal(mean=6, std=0.15)\nG ~ Normal(4.5, 0.2)\n{}\nfailure when R < G + {}"


def mostly_absent(name, share, mean=0.5):
    parts = f"Discrete(values=[0], probabilities=[1]), Gumbel(mean={mean}, std=0.2)"
    return f"{name} ~ Mixture([{parts}], weights=[{1 - share}, {share}])"


@pytest.mark.parametrize(
    ("loads", "total"),
    [
        (mostly_absent("Q", 0.1), "Q"),
        (mostly_absent("Q", 0.4), "Q"),
        (mostly_absent("Q", 0.001, mean=0.9), "Q"),
        (mostly_absent("Q", 0.1) + "\n" + mostly_absent("W", 0.05), "Q + W"),
    ],
)
def test_a_load_that_is_mostly_absent(loads, total):
    model = rf.parse(BEAM.format(loads, total))
    result = rf.estimate(model, method="form", sensitivities=False)
    sampled = rf.estimate(model, seed=1, sensitivities=False)
    # That is about FORM's own error on a curved limit state. Without the load, β is 6.
    assert result.beta == pytest.approx(sampled.beta, abs=0.1)
    assert result.status == "approximate"


def test_its_first_order_value():
    result = rf.estimate(rf.parse(BEAM.format(mostly_absent("Q", 0.1), "Q")), method="form")
    assert result.beta == pytest.approx(3.43, abs=0.005)
    assert result.failure_point["Q"] > 0.5


@pytest.mark.parametrize(
    "load",
    [
        "Q ~ Discrete(values=[0, 0.8], probabilities=[0.9, 0.1])",
        "Q ~ Mixture([Normal(0, 0.1), Discrete(values=[1.2], probabilities=[1])], weights=[0.999, 0.001])",
    ],
)
def test_a_step_that_no_slope_shows_is_still_a_doubt(load):
    result = rf.estimate(rf.parse(BEAM.format(load, "Q")), method="form", sensitivities=False)
    assert result.status == "doubtful"
