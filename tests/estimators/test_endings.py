"""Runs that end without a converged number: degenerate events, budgets, Ctrl-C and NaN."""

import json

import numpy as np
import pytest
from support.agreement import SAMPLERS, assert_probability
from support.closed_forms import NODES, WEIGHTS, Phi

import rareflow as rf

pytestmark = pytest.mark.filterwarnings("error")
METHODS = [*SAMPLERS, "form", "sorm"]
PLANE = "x ~ Normal(0, 1)\ny ~ Normal(0, 1)\n"


def run(text, **keywords):
    result = rf.estimate(rf.parse(text) if isinstance(text, str) else text, seed=1, **keywords)
    json.dumps(result.to_dict(), allow_nan=False)
    assert repr(result)
    return result


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("condition", ["u > 2", "c > 2", "c > 2 and u > 0.5"])
def test_impossible(method, condition):
    budget = {"max_calls": 10**6} if method == "monte-carlo" else {}
    result = run(f"u ~ Uniform(0, 1)\nparam c = 1\nfailure when {condition}", method=method, **budget)
    assert result.probability is None
    assert result.status == ("bound" if method in SAMPLERS else "doubtful")


@pytest.mark.parametrize("method", SAMPLERS)
@pytest.mark.parametrize("text", ["u ~ Uniform(0, 1)\nfailure when u < 2", "failure when 1 <= 1"])
def test_certain(method, text):
    result = run(text, method=method)
    assert (result.status, result.probability) == ("converged", 1)


@pytest.mark.parametrize("method", METHODS)
def test_budgets_are_kept(method):
    model = rf.parse(PLANE + "param c = 3\nfailure a when x > c\nfailure b when x * y > 7")
    for calls in (1, 2, 3, 10, 33, 100, 300, 1000):
        result = run(model, method=method, max_calls=calls, cov=0.01)
        assert result.calls <= calls
        assert result.status != "converged"
        assert result.warnings
    assert run(model, method=method, max_seconds=1e-9).status == "budget"


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("batches", [1, 8])
def test_ctrl_c_gives_a_partial_result(method, batches):
    seen = []

    def solver(x):
        seen.append(len(x))
        if len(seen) == batches:
            raise KeyboardInterrupt
        return x[:, 0] - 0.1 * x[:, 1] ** 2 + 0.3 * x[:, 1]

    model = rf.Model()
    model.failure(model.extern(solver)(model.random("x", rf.Normal(0, 1), size=2)) > 3)
    result = run(model, method=method, cov=0.001)
    assert len(seen) == batches
    assert result.status in ("budget", "bound", "doubtful")


@pytest.mark.parametrize("method", METHODS)
def test_nan_shows_the_sample_and_the_subexpression(method):
    with pytest.raises(rf.RunError, match=r"sqrt\(x \+ 1\) is not a number(.|\n)*in the sample x = -"):
        run(PLANE + "failure when where(y > -9, sqrt(x + 1), log(-1 - x^2)) + y > 5", method=method)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("z ~ Normal(0, x + 1)\nfailure when z > 8", "'z' has left its range"),
        ("failure when [1, 2, 3][floor(x + 2)] + y > 8", "is not one of 0 to 2"),
        ("failure when where(log(x) > 1, 1, y) > 3", r"log\(x\) is not a number"),
        ("failure when at_least(2, sqrt(x) > 1, y > 1, y > 2)", r"sqrt\(x\) is not a number"),
    ],
)
def test_other_causes_of_nan(text, words):
    with pytest.raises(rf.RunError, match=words):
        run(PLANE + text)


@pytest.mark.parametrize("method", SAMPLERS)
@pytest.mark.parametrize("meaning", ["fail", "safe"])
def test_on_error(method, meaning):
    result = run(PLANE + "failure when 0 * sqrt(x + 2.5) + y > 3", method=method, on_error=meaning, cov=0.1)
    truths = Phi(2.5) * Phi(-3) + np.array([0, Phi(-2.5)])
    assert_probability(result, truths[int(meaning == "fail")])
    assert result.failed_calls["count"] > 0
    # The other bound is a rough estimate, with a c.o.v. of up to 0.25.
    np.testing.assert_allclose(np.log(result.failed_calls["bounds"]), np.log(truths), atol=1.25)


def test_absurd_points_do_not_stop_a_run():
    truth = WEIGHTS @ Phi(np.sqrt(np.maximum(NODES + 8, 0)) - 6.5)
    assert_probability(run(PLANE + "failure when sqrt(x + 8) + y > 6.5"), truth)
