"""For correlated normals and a linear margin, each measure has its own closed form."""

import numpy as np
import pytest

import rareflow as rf

CORRELATION = np.array([[1, -0.3, 0.2], [-0.3, 1, 0.5], [0.2, 0.5, 1]])
SPREADS, COEFFICIENTS = np.array([2, 1, 0.5]), np.array([0.5, 3, -2])
EFFECTS = SPREADS * COEFFICIENTS
SHARES = (CORRELATION @ EFFECTS) ** 2 / np.sum((CORRELATION @ EFFECTS) ** 2)


def run(order, **keywords):
    model = rf.Model()
    inputs = {k: model.random(f"x{k}", rf.Normal(0, SPREADS[k])) for k in order}
    model.corr(inputs[0], inputs[1], inputs[2], value=CORRELATION)
    model.failure(sum(COEFFICIENTS[k] * inputs[k] for k in order) > 9)
    return rf.estimate(model, seed=1, sensitivities=False, **keywords)


def listed(by_name):
    return [by_name[f"x{k}"] for k in range(3)]


@pytest.mark.parametrize("order", [(0, 1, 2), (2, 0, 1)])
def test_alpha_is_the_own_effect_and_importance_the_correlation_with_the_margin(order):
    found = run(order, method="form")
    assert listed(found.alpha) == pytest.approx(EFFECTS / np.linalg.norm(EFFECTS), abs=1e-5)
    assert listed(found.importance) == pytest.approx(SHARES, abs=1e-5)


def test_samples_give_the_same_importance_as_the_design_point():
    # With 10,000 effective samples, a share has a standard error of about 0.003: 1 false alarm in 100,000.
    assert listed(run((0, 1, 2), cov=0.01).importance) == pytest.approx(SHARES, abs=0.015)
