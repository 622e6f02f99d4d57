"""The compiled margin against plain NumPy, and its gradient against differences."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats
from support.compiling import compile_model, differences, points

import rareflow as rf

pytestmark = pytest.mark.filterwarnings("error")

# Each keeps its argument inside the domain, so that any nesting is a number.
UNARY = {
    "-({})": np.negative,
    "sqrt(1 + ({})^2)": lambda a: np.sqrt(1 + a**2),
    "exp(sin({}))": lambda a: np.exp(np.sin(a)),
    "log(2 + cos({}))": lambda a: np.log(2 + np.cos(a)),
    "log10(2 + tanh({}))": lambda a: np.log10(2 + np.tanh(a)),
    "tan(erf({}))": lambda a: np.tan(special.erf(a)),
    "asin(sin({}) / 2)": lambda a: np.arcsin(np.sin(a) / 2),
    "acos(sin({}) / 2)": lambda a: np.arccos(np.sin(a) / 2),
    "sinh(atan({}))": lambda a: np.sinh(np.arctan(a)),
    "cosh(atan({}))": lambda a: np.cosh(np.arctan(a)),
    "abs({})": np.abs,
    "radians({})": np.radians,
    "gamma_function(2 + sin({}))": lambda a: special.gamma(2 + np.sin(a)),
    "sin({})^3": lambda a: np.sin(a) ** 3,
    "cos({})^4": lambda a: np.cos(a) ** 4,
    "matern(2 + sin({}), 0.5)": lambda a: np.exp(-2 - np.sin(a)),
    "floor(0.37 + {})": lambda a: np.floor(0.37 + a),
    "ceil(0.37 + {})": lambda a: np.ceil(0.37 + a),
    "sign(0.37 + {})": lambda a: np.sign(0.37 + a),
}
BINARY = {
    "({} + {})": np.add,
    "({} - {})": np.subtract,
    "({}) * ({})": np.multiply,
    "(({}) / (2 + sin({})))": lambda a, b: a / (2 + np.sin(b)),
    "((2 + sin({}))^cos({}))": lambda a, b: (2 + np.sin(a)) ** np.cos(b),
    "atan2({}, 2 + sin({}))": lambda a, b: np.arctan2(a, 2 + np.sin(b)),
    "min({}, {})": np.minimum,
    "max({}, {})": np.maximum,
    "where({0} > 0.123, log({0}), {1})": lambda a, b: np.where(a > 0.123, np.log(np.maximum(a, 0.1)), b),
    "sum([{}, {}] * [2, 3])": lambda a, b: 2 * a + 3 * b,
    "prod([{}, {}])": np.multiply,
    "max([{}, {}])": np.maximum,
}


def _node(table, *children):
    def build(form, *parts):
        return form.format(*(text for text, _ in parts)), lambda u: table[form](*(f(u) for _, f in parts))

    return st.builds(build, st.sampled_from(sorted(table)), *children)


LEAVES = [(f"x[{k}]", lambda u, k=k: u[:, k]) for k in range(3)] + [("0.7", lambda u: np.full(len(u), 0.7))]
EXPRESSIONS = st.recursive(
    st.sampled_from(LEAVES), lambda inner: _node(UNARY, inner) | _node(BINARY, inner, inner), max_leaves=6
)
JOINS = {
    "({} and {})": np.logical_and,
    "({} or {})": np.logical_or,
    "(not {} or {})": lambda a, b: ~a | b,
    "not ({} and {})": lambda a, b: ~(a & b),
    "not at_least(2, {0}, {1}, true, false)": lambda a, b: ~(a | b),
    "at_least(3, {0}, {1}, true, false)": np.logical_and,
    "where({0}, {1}, not {1})": np.equal,
    "not any([{}, {}])": lambda a, b: ~(a | b),
}
TIES = [
    (
        f"{form} {symbol} {limit}",
        lambda k, f=f, compare=compare, limit=limit: compare(f(k), limit),
    )
    for form, f in {
        "k[0]": lambda k: k[0],
        "abs(k[0] - k[1])": lambda k: abs(k[0] - k[1]),
        "2 - max(k)": lambda k: 2 - k.max(axis=0),
        "min(k[1], k[2]) / -2 + 2": lambda k: np.minimum(k[1], k[2]) / -2 + 2,
    }.items()
    for symbol, compare in {
        "<": np.less,
        "<=": np.less_equal,
        ">": np.greater,
        ">=": np.greater_equal,
        "==": np.equal,
        "!=": np.not_equal,
    }.items()
    for limit in (1, 2)
]
CONDITIONS = st.recursive(st.sampled_from(TIES), lambda inner: _node(JOINS, inner, inner), max_leaves=5)


def check(problem, expected):
    u = points(problem)
    margins, gradients = problem.gradient(u)
    np.testing.assert_allclose(problem.margin(u), expected(u), rtol=1e-9, atol=1e-9)
    np.testing.assert_allclose(margins, expected(u), rtol=1e-9, atol=1e-9)
    np.testing.assert_allclose(gradients, differences(problem, u), rtol=1e-4, atol=1e-5)


def check_value(declarations, text, expected):
    """Whole, under a power that hides it from the compiler; and split into modes, which keeps only signs."""
    whole = compile_model(f"{declarations}\nfailure when ({text} + sum(x))^1 <= 0")
    check(whole, lambda u: expected(u) + u.sum(axis=1))
    split = compile_model(f"{declarations}\nfailure when {text} + sum(x) <= 0")
    u = points(split)
    assert np.array_equal(split.pilot(u) <= 0, whole.margin(u) <= 0)
    np.testing.assert_allclose(split.gradient(u)[1], differences(split, u), rtol=1e-4, atol=1e-5)


@settings(max_examples=100, derandomize=True, deadline=None, database=None)
@given(EXPRESSIONS)
def test_random_expressions(expression):
    text, numpy_form = expression
    check_value("x[3] ~ Normal(0, 1)", text, numpy_form)


@settings(max_examples=100, derandomize=True, deadline=None, database=None)
@given(CONDITIONS)
def test_random_conditions_keep_their_ties(condition):
    text, numpy_form = condition
    problem = compile_model(f"k[3] ~ Binomial(n=3, p=0.5)\nfailure when {text} and sum(k) >= 0")
    u = points(problem, 200)
    counts = stats.binom(3, 0.5).ppf(special.ndtr(u)).T
    assert np.array_equal(problem.pilot(u) <= 0, numpy_form(counts))


TABLE = np.array([[1, 2, 3, 4], [5, 6, 7, 8], [0, -1, 2, 1]])
CONSTRUCTS = {
    "sum(x[i]^2 * i for i in 1..3)": lambda x: x[1] ** 2 + 2 * x[2] ** 2 + 3 * x[3] ** 2,
    "sum(sum(x[i] * x[j] for j in i + 1..3) for i in 0..3)": lambda x: (x.sum(0) ** 2 - (x**2).sum(0)) / 2,
    "sum(prod(x[j] for j in 0..i) for i in 0..3)": lambda x: x.cumprod(0).sum(0),
    "max(sum(x[j] for j in 0..i) for i in 0..3)": lambda x: x.cumsum(0).max(0),
    "sum(min(x[j] for j in i..3) for i in 0..3)": lambda x: np.minimum.accumulate(x[::-1]).sum(0),
    "sum(where(i > 0, x[i - 1] * x[i], 2) for i in 0..3)": lambda x: 2 + (x[1:] * x[:-1]).sum(0),
    "sum(where(i == 3, 0, [1, 2, 3][i] * x[i + 1]) for i in 0..3)": lambda x: x[1] + 2 * x[2] + 3 * x[3],
    "sum(sum(A[i] * x)^2 for i in 0..2)": lambda x: ((TABLE @ x) ** 2).sum(0),
    "sum(sum(A[i][j] * x[j] * x[i] for j in 0..3) for i in 0..2)": lambda x: ((TABLE @ x) * x[:3]).sum(0),
    "sum((x - sum(x) / 4)^2)": lambda x: 4 * x.var(0),
    "sum(x[3 - i] * (x - max(x))[i] for i in 0..3)": lambda x: (x[::-1] * (x - x.max(0))).sum(0),
    "max(x) - min(x)": lambda x: np.ptp(x, axis=0),
    "max(abs(x) * [1, 2, 3, 4])": lambda x: (abs(x) * TABLE[0][:, None]).max(0),
    "sum(where(x > 0, sqrt(x), x))": lambda x: np.where(x > 0, np.sqrt(abs(x)), x).sum(0),
    "prod(max(x, 0))": lambda x: np.maximum(x, 0).prod(0),
    "sqrt(max(x[0], 0)) + max(x[1], 0)^1.5": lambda x: (
        np.maximum(x[0], 0) ** 0.5 + np.maximum(x[1], 0) ** 1.5
    ),
    "max(x[0], 0)^(2 + sin(x[1]))": lambda x: np.maximum(x[0], 0) ** (2 + np.sin(x[1])),
    "x[where(x[0] > 0, 1, 2)]^2": lambda x: np.where(x[0] > 0, x[1], x[2]) ** 2,
    "A[where(x[0] > 0, 1, 2)][3] * x[1]": lambda x: np.where(x[0] > 0, 8, 1) * x[1],
    "sum(x[where(x[i] > 0, i, 0)] for i in 0..3)": lambda x: np.where(x > 0, x, x[0]).sum(0),
    "sum([x[0], 2, x[1]][i] * x[i] for i in 0..2)": lambda x: x[0] ** 2 + 2 * x[1] + x[1] * x[2],
    "sum(2 for i in 1..3) + sum(x[0] for i in 1..0)": lambda x: 6 + 0 * x[0],
    "sum(quantile(x, 0.05) * x)": lambda x: special.ndtri(0.05) * x.sum(0),
    "where(x[0] < inf, x[1], 0) + where(1 / 0 >= inf, 1, 0)": lambda x: x[1] + 1,
    "where(where(x[0] > 0, inf, 1) >= inf, 1, 0)": lambda x: 1.0 * (x[0] > 0),
}


@pytest.mark.parametrize("text", CONSTRUCTS)
def test_constructs(text):
    check_value(f"x[4] ~ Normal(0, 1)\nA = {TABLE.tolist()}", text, lambda u: CONSTRUCTS[text](u.T))


SYSTEMS = {
    "at_least(2, x > 0.5)": lambda x: (x > 0.5).sum(0) >= 2,
    "not at_least(3, x > 0)": lambda x: (x > 0).sum(0) < 3,
    "any(all(x[j] > 0 for j in i..i + 1) for i in 0..2)": lambda x: ((x[1:] > 0) & (x[:-1] > 0)).any(0),
    "any(any(x[i] + x[j] > 2 for j in i + 1..3) for i in 0..3)": lambda x: np.sort(x, 0)[2:].sum(0) > 2,
    "any(where(i < 3, x[i + 1] > x[i] + 1, false) for i in 0..3)": lambda x: (np.diff(x, axis=0) > 1).any(0),
    "not any(sum(x) > 1 for i in 0..2)": lambda x: x.sum(0) <= 1,
    "-1 < sum(x) <= 1": lambda x: abs(x.sum(0)) < 1,
    "where(sum(x) > 0, sqrt(sum(x)) > 1, log(-sum(x)) > 0)": lambda x: abs(x.sum(0)) > 1,
    "not where(sum(x) > 0, sqrt(sum(x)) > 1, false)": lambda x: x.sum(0) <= 1,
    "(x > 0)[where(x[0] > 1, 1, 2)]": lambda x: np.where(x[0] > 1, x[1], x[2]) > 0,
    "not (x > 0)[where(x[0] > 1, 1, 2)]": lambda x: np.where(x[0] > 1, x[1], x[2]) <= 0,
}


@pytest.mark.parametrize("text", SYSTEMS)
def test_systems(text):
    problem = compile_model(f"x[4] ~ Normal(0, 1)\nfailure when {text}")
    u = points(problem, 300)
    assert np.array_equal(problem.pilot(u) <= 0, SYSTEMS[text](u.T))
    np.testing.assert_allclose(problem.gradient(u)[1], differences(problem, u), atol=1e-5)


@pytest.mark.parametrize(
    "condition",
    [
        "switch > 1 or x > 5",
        "switch < 1 and x > 5",
        "any([switch > 1, x > 5])",
        "at_least(2, switch > 1, x > 5, true)",
        "any(where(i > 0, x > 5, false) for i in 0..1)",
        "any(any(x > 5 for j in 1..i) for i in 0..1)",
    ],
)
def test_a_settled_condition_leaves_no_plateau(condition):
    problem = compile_model(f"param switch = 0\nx ~ Normal(0, 1)\nfailure when {condition}")
    np.testing.assert_allclose(problem.margin(np.array([[-3.0], [0.0], [9.0]])), [8, 5, -4])


def test_conditional_inputs():
    problem = compile_model(
        "a ~ LogNormal(mu_log=0, sigma_log=0.3)\nb[2] ~ Normal(mean=[1, 2] * a, std=a)\n"
        "c ~ Uniform(0, a)\nfailure when sum(b) + c <= 0"
    )
    check(problem, lambda u: np.exp(0.3 * u[:, 0]) * (3 + u[:, 1] + u[:, 2] + special.ndtr(u[:, 3])))


def test_nataf_skips_an_input_that_the_event_does_not_read():
    problem = compile_model(
        "x[3] ~ LogNormal(mu_log=0, sigma_log=1)\ncorr(x) = 0.4\nfailure when x[0] - x[2] <= 0"
    )
    rho = np.log(1 + 0.4 * (np.e - 1))
    check(problem, lambda u: np.exp(u[:, 0]) - np.exp(u @ [rho, np.sqrt(1 - rho**2)]))


def test_clayton_copula():
    problem = compile_model(
        "a ~ Uniform(0, 1)\nb ~ Uniform(0, 1)\ncopula(b, a) = Clayton(theta=2)\nfailure when a + 2 * b <= 0"
    )

    def expected(u):
        a, level = special.ndtr(u.T)
        return a + 2 * (1 + (level ** (-2 / 3) - 1) / a**2) ** -0.5

    check(problem, expected)


@pytest.mark.parametrize("vectorized", [True, False])
def test_python_externs(vectorized):
    def both(vector, factor, offset):
        return np.stack([vector.sum(axis=-1) * factor, vector[..., 0] + offset], axis=-1)

    model = rf.Model()
    x = model.random("x", rf.Normal(0, 1), size=3)
    solver = model.extern(both, vectorized=vectorized)
    out = solver(x, x[1], offset=2)
    model.failure(out[0] + 3 * out[1] + rf.max(out) + rf.sum(lambda i: solver(x, i, x[i])[0], 0, 2) <= 0)
    problem = compile_model(model)
    u = points(problem)
    outputs = both(u, u[:, 1], 2)
    np.testing.assert_allclose(problem.margin(u), outputs @ [1, 3] + outputs.max(axis=1) + 3 * u.sum(axis=1))
