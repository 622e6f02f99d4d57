"""The Gaussian process, on functions that are known."""

import numpy as np
import pytest
from scipy import optimize

from rareflow.estimators.surrogate import likelihood
from rareflow.estimators.surrogate.outputs import OutputModel
from rareflow.estimators.surrogate.process import Features


def features(count, columns, seed):
    scores = 2 * np.random.default_rng(seed).standard_normal((count, columns))
    return Features(scores, np.expm1(0.2 * scores) / 0.2)


def learnt(function, count, columns, limit=0.0):
    """The model, and its errors and standard deviations at fresh points, on its own scale."""
    known, fresh, model = features(count, columns, 1), features(500, columns, 2), OutputModel()
    model.learn(known, function(known.scores), limit)
    means, spreads = model.process.predict(fresh, with_spread=True)
    return model, model.scale.forward(function(fresh.scores)) - means, spreads


def test_the_gradient_of_the_likelihood_is_that_of_its_values():
    known, rng = features(25, 3, 0), np.random.default_rng(0)
    misfit = likelihood._Likelihood(known, np.sin(known.scores @ [1, 0.5, 0]))._misfit
    numbers = np.concatenate([rng.uniform(-3, 0, 8), rng.uniform(0, 1, 3), rng.normal(0, 0.3, 6)])
    by_differences = optimize.approx_fprime(numbers, lambda numbers: misfit(numbers)[0], 1e-6)
    assert misfit(numbers)[1] == pytest.approx(by_differences, rel=1e-3, abs=1e-4)


def test_a_power_law_of_lognormals_is_exact_after_a_few_calls():
    model, errors, _ = learnt(lambda z: 7 * np.exp(z @ [0.5, -0.3, 0.9, 0.1]), 14, 4, limit=100.0)
    assert model.scale.kind == "log"
    assert np.abs(errors).max() < 1e-4


def test_a_ridge_along_no_axis_is_found():
    across = np.array([1, -1, 1, -1, 1, 1]) / 6**0.5
    model, errors, _ = learnt(lambda z: np.sin(1.5 * z @ across) + 0.1 * z[:, 0], 120, 6)
    found = model.process.kernel.directions
    longest = found[:, np.linalg.norm(found, axis=0).argmax()]
    assert abs(longest @ across) / np.linalg.norm(longest) > 0.99
    assert np.median(np.abs(errors)) < 0.01


def test_rounding_is_taken_for_noise_of_its_own_size():
    """Rounding errors are uniform, so nearly all lie within two of their standard deviations."""
    _, errors, spreads = learnt(lambda z: np.round(z @ [1, 2], 1), 80, 2)
    assert 0.7 < np.sqrt(np.mean((errors / spreads) ** 2)) < 1.4
