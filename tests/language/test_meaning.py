"""A text builds the graph that it says, and no other."""

import ast
import math
import operator

import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from rareflow import Gumbel, LogNormal
from rareflow.errors import ModelError
from rareflow.language import load, parse
from rareflow.model.builder import Model, declarations
from rareflow.model.expressions import functions
from rareflow.model.places import Link, place_of

PRELUDE = """
time t in [0, 20]
space x in [0, 1]
R ~ Normal(3, 1)
v[3] ~ Normal(0, 1)
F(t) ~ Process(Normal(0, 1), corr=exp(-lag(t)))
Z(x) ~ Field(Normal(0, 1), corr=exp(-lag(x)))
"""
PYTHON = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: math.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}


def value_in_python(node):
    if isinstance(node, ast.Constant):
        return float(node.value)
    operands = [node.operand] if isinstance(node, ast.UnaryOp) else [node.left, node.right]
    value = PYTHON[type(node.op)](*map(value_in_python, operands))
    if not 1e-100 < abs(value) < 1e100:
        raise OverflowError
    return value


ARITHMETIC = st.recursive(
    st.sampled_from(["2", "3", "0.5", "1.25", "7."]),
    lambda inner: st.one_of(
        st.tuples(inner, st.sampled_from([" + ", " - ", "*", "/", "^", "**"]), inner).map("".join),
        st.tuples(st.sampled_from("-+"), inner).map("".join),
        inner.map("({})".format),
    ),
    max_leaves=8,
)


@settings(max_examples=200, derandomize=True, deadline=None, database=None)
@given(ARITHMETIC)
def test_arithmetic_binds_as_in_python(text):
    try:
        expected = value_in_python(ast.parse(text.replace("^", "**"), mode="eval").body)
    except (ArithmeticError, ValueError):
        assume(False)
    assert declarations(parse(f"a = {text}")).definitions["a"].value == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize(
    ("setup", "written", "meant"),
    [
        ("", "R > 1 or R > 2 and not R > 3", "(R > 1) or ((R > 2) and (not (R > 3)))"),
        ("", "1 < R <= 2", "1 < R and R <= 2"),
        ("", "-v[0]^2", "-((v[0])^2)"),
        ("", "R^-R^2", "R^(-(R^2))"),
        ("", "max(1,5)", "5"),
        ("", "at_least(2, v[i] > i for i in 0..2)", "at_least(2, v[0] > 0, v[1] > 1, v[2] > 2)"),
        ("", "[i^2 for i in -1..1]", "[1, 0, 1]"),
        ("f(R) = 2 * R", "f(v[0])", "2 * v[0]"),
        ("f(s) = exp(s)\nexp = 3", "f(0) + exp", "4"),
        ("k = 2\nf(s) = k * s\ng(k) = f(k)", "g(R)", "2 * R"),
        ("", "F(t)", "F"),
        ("", "F(t - 1)", "at(F, t=t - 1)"),
        ("g(t) = R - F", "g(5)", "at(R - F, t=5)"),
        ("g(t) = R - F", "g", "R - F"),
        ("g(t) = t * F", "g(t)", "t * F"),
        ("g = R - F", "g(5)", "at(R - F, t=5)"),
        ("h(s) = s * F\ng(t) = h(2)", "g(5)", "at(2 * F, t=5)"),
        ("h(t) = 2 * t\ng(t) = h + 1", "g(5)", "at(2 * t + 1, t=5)"),
        ("g(t) = cumulative(t^2, t)", "g(5)", "at(cumulative(t^2, t), t=5)"),
        ("g(s) = s * F", "g(5)", "5 * F"),
        ("g(t, x) = F * Z", "g(5, x)", "at(F * Z, t=5)"),
        ("square(x) = x^2\nfourth(x) = square(square(x))", "fourth(v)", "(v^2)^2"),
        ("µ = 2\né = 3", "\u03bc * e\u0301", "6"),
    ],
)
def test_two_spellings_build_one_node(setup, written, meant):
    definitions = declarations(parse(f"{PRELUDE}{setup}\na = {written}\nb = {meant}")).definitions
    assert definitions["a"] is definitions["b"]


def test_a_text_and_python_build_the_same_model():
    text = """
        model "Bar"
        R ~ LogNormal(mean=300, cov=0.1)
        S[2] ~ Gumbel(mean=[150, 100], std=20)
        param area = 1.5
        corr(R, S[0]) = 0.3
        failure yielding when R * area <= sum(S[i]^2 for i in 0..1)
    """
    model = Model("Bar")
    R = model.random("R", LogNormal(mean=300, cov=0.1))
    S = model.random("S", Gumbel(mean=[150, 100], std=20), size=2)
    area = model.param("area", 1.5)
    model.corr(R, S[0], value=0.3)
    model.failure(R * area <= functions.sum(lambda i: S[i] ** 2, 0, 1), name="yielding")
    assert repr(parse(text)) == repr(model)


def test_estimate_gets_plain_values():
    text = (
        'n = 1e6\nestimate cov=0.02, max_calls=2 * n, method="subset", sensitivities=false, during=[49, 50]'
    )
    expected = {"cov": 0.02, "max_calls": 2_000_000, "method": "subset", "sensitivities": False}
    assert repr(declarations(parse(text)).defaults) == repr(expected | {"during": [49, 50]})


def test_later_stages_can_point_at_a_subexpression():
    text = "R ~ Normal(3, 1)\nroot(a) = 1 + sqrt(a)\nfailure when root(R) < 0"
    declared = declarations(parse(text, "bar.rare"))
    (failure,) = declared.failures
    call = failure.condition.args[0]
    route = [Link(node, None) for node in (failure.condition, call, call.args[1])]
    span = place_of(declared, failure.span, route).span
    assert (span.path, span.line, span.column, span.length) == ("bar.rare", 2, 15, 7)
    assert (declared.source, declared.path, declared.span) == (text, "bar.rare", None)
    assert (declared.inputs[0].span.line, declared.failures[0].span.line) == (1, 3)


def test_a_solver_is_found_beside_the_model_and_is_not_run(tmp_path):
    (tmp_path / "solver.py").write_text("raise SystemExit\ndef tip(a, load): return a")
    (tmp_path / "beam.rare").write_text(
        'R ~ Normal(3, 1)\nextern f = python("solver.py", "tip", vectorized=false)\nout = f(R, load=2)[1]'
    )
    assert "out = f(R, load=2)[1]" in repr(load(tmp_path / "beam.rare"))


def test_a_coordinate_parameter_beside_a_solver_is_refused(tmp_path):
    (tmp_path / "solver.py").write_text("def tip(field, x): return x")
    text = f'{PRELUDE}extern f = python("solver.py", "tip")\ntip(x) = f(Z, x)\na = tip(0.5)'
    with pytest.raises(ModelError, match="whole field or its value"):
        parse(text, tmp_path / "beam.rare")
