"""What must not change the answer, and models that are deep or wide."""

import pytest
from scipy import stats
from support.agreement import SAMPLERS, assert_probability
from support.closed_forms import Phi

import rareflow as rf

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error")]
BAR = """
R ~ LogNormal(mean=300, cov=0.1)
S ~ Gumbel(mean=150, std=20)
param area = 0.9
corr(R, S) = 0.3
failure when R * area <= S
"""


def numbers(result):
    return result.to_dict() | {"seconds": 0}


@pytest.mark.parametrize("method", SAMPLERS)
def test_both_front_ends_and_any_number_of_threads(method):
    model = rf.Model()
    R, S = model.random("R", rf.LogNormal(mean=300, cov=0.1)), model.random("S", rf.Gumbel(mean=150, std=20))
    area = model.param("area", 0.9)
    model.corr(R, S, value=0.3)
    model.failure(R * area <= S)
    runs = [
        numbers(rf.estimate(each, method=method, seed=1, workers=workers))
        for each, workers in ((model, 1), (rf.parse(BAR), 1), (model, 2))
    ]
    assert runs[0] == runs[1] == runs[2]


@pytest.mark.parametrize("method", SAMPLERS)
def test_units_and_the_side_of_a_comparison(method):
    # A power of two changes no digit.
    plain, scaled = (
        rf.estimate(
            rf.parse(f"x[2] ~ Normal(0, 1)\nfailure when {condition}"), method=method, seed=1, cov=0.1
        )
        for condition in ("x[0] > 3 or x[1] > 3.2", "3 - x[0] < 0 or not 2^30 * x[1] <= 2^30 * 3.2")
    )
    assert scaled.probability == pytest.approx(plain.probability, rel=1e-9)


def test_the_order_of_declarations():
    lines = BAR.strip().split("\n")
    first, second = (
        rf.estimate(rf.parse("\n".join(order)), method="form")
        for order in (lines, [*lines[2::-1], *lines[3:]])
    )
    assert first.beta == pytest.approx(second.beta, rel=1e-6)
    assert first.alpha == pytest.approx(second.alpha, rel=1e-3)
    assert first.importance == pytest.approx(second.importance, rel=1e-3)


@pytest.mark.parametrize("step", ["({0} + {0} + {0}) / 3", "where({0} > 1, {0}, max({0}, -abs({0})))"])
def test_a_chain_of_definitions(step):
    chain = "".join(f"a{k + 1} = {step.format(f'a{k}')}\n" for k in range(300))
    assert_probability(
        rf.estimate(rf.parse(f"a0 ~ Normal(0, 1)\n{chain}failure when a300 > 3"), seed=1), Phi(-3)
    )


def test_a_long_vector():
    result = rf.estimate(rf.parse("x[10000] ~ Normal(0, 1)\nfailure when sum(x) > 300"), method="form")
    assert result.beta == pytest.approx(3)


@pytest.mark.thorough
def test_thousands_of_inputs():
    names = [f"x{k}" for k in range(2000)]
    inputs = "".join(f"{name} ~ Gamma(shape=2, scale=1)\n" for name in names)
    model = rf.parse(f"{inputs}failure when {' + '.join(names)} > 4000")
    result = rf.estimate(model, method="monte-carlo", cov=0.1, seed=1, sensitivities=False)
    assert_probability(result, stats.gamma.sf(4000, 4000))


def test_hundreds_of_correlated_inputs():
    families = ["Gumbel", "Weibull", "LogNormal", "Gamma"]
    inputs = "".join(f"x{k} ~ {families[k % 4]}(mean=1, cov={0.1 + k / 1000})\n" for k in range(200))
    names = ", ".join(f"x{k}" for k in range(200))
    assert "dimension 200" in rf.explain(
        rf.parse(f"{inputs}corr({names}) = 0.3\nfailure when sum({names}) > 290")
    )


@pytest.mark.parametrize(
    "text",
    [
        "x[10000] ~ Normal(0, 1)\nfailure when sum(sum(x[i] * x[j] for j in 0..9999) for i in 0..9999) > 3",
        "x[5000] ~ Normal(0, 1)\ncorr(x) = 0.1\nfailure when sum(x) > 3",
        "param n = 1e12\nx ~ Normal(0, 1)\nfailure when sum(x * i for i in 1..n) > 3",
    ],
)
def test_past_a_limit(text):
    with pytest.raises(rf.ModelError, match="past the limit"):
        rf.estimate(rf.parse(text))
