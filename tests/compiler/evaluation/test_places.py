"""An error points at the use that is at fault, and not at an equal expression elsewhere.

In each model, @ stands before the expression to blame, and $ before each call that the hint must name.
"""

import re

import numpy as np
import pytest

import rareflow as rf
from rareflow.model import places
from tests.support.compiling import compile_model

INPUTS = "x ~ Normal(0, 1)\nv[3] ~ Normal(0, 1)\nparam k = 3\nparam one = 1\n"
FIELD = "space s in [0, 10], steps=10\nZ(s) ~ Field(Normal(0, 1), corr=exp(-lag(s)))\n"

NOT_A_NUMBER = {
    "unused part": "unused = sqrt(x)\ny = @sqrt(x) + 1\nfailure when y > 3",
    "unused whole": "a = sqrt(x)\nb = @sqrt(x)\nfailure when b > 3",
    "alias": "a = sqrt(x)\nb = (@sqrt(x))\nc = +b\nfailure when c > 3",
    "shared parent": "a = 2 * (sqrt(x) + 1) > 3\nb = 2 * (@sqrt(x) + 1) > 3\nfailure when b",
    "chosen event": 'failure a when sqrt(x) > 3\nfailure b when @sqrt(x) > 3\nestimate event="b"',
    "second failure": "failure when where(x > 0, sqrt(x), 0) > 3\nfailure when @sqrt(x) > 3",
    "guarded": "a = where(x > 0, sqrt(x), 0)\nb = @sqrt(x)\nfailure when a + b > 3",
    "guarded on one line": "failure when where(x > 0, sqrt(x), 0) + @sqrt(x) > 3",
    "equal branches": "failure when where(x > 0, sqrt(x), @sqrt(x)) > 3",
    "branch by a param": "failure when where(k < 0, sqrt(x), @sqrt(x)) > 3",
    "guarded condition": "failure when where(x > 0, sqrt(x) > 3, x < -9) or @sqrt(x) > 3",
    "guarded by an index": "failure when sum(where(i < 0, sqrt(v[i]), @sqrt(v[i])) for i in 0..2) > 9",
    "split maximum": "u = max(sqrt(x), v[0], 1)\nfailure when max(v[0], 1, @sqrt(x)) > 3",
    "chained comparison": "u = sqrt(x)\nfailure when 2 < v[0] < @sqrt(x)",
    "counted": "u = sqrt(x) > 1\nfailure when at_least(2, v[0] > 1, @sqrt(x) > 1, v[1] > 1)",
    "observed": "failure when where(x > 0, sqrt(x), 0) > 1\nobserve @sqrt(x) > 0.1",
    "not observed": "observe where(x > 0, sqrt(x), 1) > 0.1\nfailure when @sqrt(x) > 1",
    "observed vector": "u = sqrt(v) > 0.1\nobserve @sqrt(v) > 0.1\nfailure when x > 3",
    "measured": "u = sqrt(x)\nobserve [1, 2] ~ Normal(@sqrt(x), 1)\nfailure when x > 3",
    "distribution": "u ~ Normal(sqrt(x), 1)\nw ~ Normal(@sqrt(x), 1)\nfailure when w > 3",
    "named distribution": "u = sqrt(x)\nD = Normal(@sqrt(x), 1)\nw ~ Truncated(D, lower=0)\n"
    "failure when w > 3",
    "distribution of a function": "D(m) = Normal(@sqrt(m), 1)\nu ~ D(x)\nw ~ $D(x)\nfailure when w > 3",
    "marginal": "time t in [0, 1]\nu = sqrt(x)\nQ(t) ~ Pulses(each=Normal(@sqrt(x), 1), duration=1)\n"
    "failure when Q > 3",
    "argument out of range": "u ~ Normal(0, x)\n@w ~ Normal(0, x)\nfailure when w > 3",
    "measurement out of range": "failure when x > 3\n@observe 1 ~ Normal(0, x)",
    "body": "f(a) = 1 + @sqrt(a)\nu = f(x)\ny = $f(x)\nfailure when y > 3",
    "equal bodies": "f(a) = sqrt(a)\ng(a) = @sqrt(a)\nu = f(x)\nfailure when $g(x) > 3",
    "guarded call": "f(a) = @sqrt(a)\nfailure when where(x > 0, f(x), 0) + $f(x) > 3",
    "nested calls": "f(a) = @sqrt(a)\ng(a) = f(a^2) + $f(a)\nu = g(x)\nfailure when $g(x) > 3",
    "argument": "f(a) = 1 + a\nu = f(sqrt(x))\nfailure when f(@sqrt(x)) > 3",
    "equal arguments": "f(a, b) = where(x > 0, a, b)\nfailure when f(sqrt(x), @sqrt(x)) > 3",
    "argument handed on": "f(a) = a\nu = f(sqrt(x))\nfailure when f(f(@sqrt(x))) > 3",
    "function of time": "time t in [0, 1]\nf(t) = @sqrt(x - t)\nu = f(t)\nfailure when $f > 3",
    "one instant": "time t in [0, 1], steps=4\nfailure when where(t < 0.5, 0 * t, @sqrt(x)) > 3 + sqrt(t)",
    "term of a loop": "failure when where(x > 9, sum(sqrt(v[i]) for i in 0..0), @sqrt(v[0])) > 3",
    "term of an index": "failure when where(x > 9, sqrt(v[one - 1]), @sqrt(v[0])) > 3",
    "mirrored comparison": "a = exp(1e3 + x)\nb = exp(2e3 + x)\nfailure when where(x > 9, a > b, @b < a)",
    "item of a list": "list = [sqrt(x), @sqrt(x)]\nfailure when list[1] > 3",
    "item by a param": "list = [sqrt(x), @sqrt(x)]\nfailure when list[one] > 3",
    "item by chance": "list = [sqrt(x), @sqrt(x)]\nfailure when list[where(x > 0, 0, 1)] > 3",
    "item of a table": "rows = [[sqrt(x), 1], [@sqrt(x), 1]]\nfailure when rows[1][0] > 3",
    "row by a param": "u = sqrt(x)\nrows = [[1, 1], [@sqrt(x), 1]]\nfailure when rows[one][0] > 3",
    "written-out loop": "u = sqrt(v[0])\nfailure when sum([@sqrt(v[i]) for i in 0..2]) > 9",
    "random index": "n ~ Poisson(rate=3)\nu = v[n]\nfailure when @v[n] > 3",
    "folded root": "u = sqrt(-1)\ny = 2 * @sqrt(-1) + 1\nfailure when x > y",
    "folded quotient": "u = sqrt(-1)\nw = 0 / 0\ny = @0 / 0\nfailure when x > y",
    "folded list": "u = 0 / 0\ny = sum([1, @log(-1), 2])\nfailure when x > y",
    "folded item": "y = [0 / 0, @sqrt(-1)][1]\nfailure when x > y",
    "folded call": "f(a) = @sqrt(a)\nu = f(-1)\nfailure when x > $f(-1)",
    "folded param": "failure when x > where(x > 9, log(-k), 1 + @sqrt(-k))",
}

NOT_COMPILED = {
    "unused index": ("index-range", "a = v[k]\nb = @v[k]\nfailure when b > 3"),
    "shared parent": ("index-range", "a = v[k] + 1 > 3\nfailure when @v[k] + 1 > 3"),
    "chosen event": (
        "index-range",
        'failure a when v[k] > 3\nfailure b when @v[k] > 3\nestimate event="b"',
    ),
    "guard on a param": ("index-range", "failure when where(k < 3, v[k], 0) + @v[k] > 3"),
    "guard on an index": (
        "index-range",
        "failure when sum(where(i > 0, v[i - 1], 0) + @v[i - 1] for i in 0..2) > 3",
    ),
    "equal branches": (
        "index-range",
        "failure when sum(where(i > 0, v[i - 1], @v[i - 1]) for i in 0..2) > 3",
    ),
    "item of a list": ("index-range", "failure when [v[k], @v[k]][one] > 3"),
    "body": ("index-range", "f(n) = @v[n]\nu = f(k)\nfailure when f(one) + $f(k) > 3"),
    "observed": ("index-range", "failure when where(k < 3, v[k], x) > 3\nobserve @v[k] > 0"),
    "measured": ("index-range", "u = v[k]\nobserve 1 ~ Normal(@v[k], 1)\nfailure when x > 3"),
    "distribution": ("index-range", "u = v[k]\nw ~ Normal(@v[k], 1)\nfailure when w > 3"),
    "unused distribution": ("index-range", "u = v[k]\nw ~ Normal(@v[k], 1)\nfailure when x > 3"),
    "quantile": (
        "index-range",
        "u = [1, 2][k]\nw[2] ~ Normal(@[1, 2][k], 1)\nfailure when x > quantile(w[0], 0.9)",
    ),
    "kernel": (
        "index-range",
        "space s in [0, 1], steps=4\nU(s) ~ Field(Normal(0, 1), corr=exp(-lag(s) / [1, 2][k]))\n"
        "W(s) ~ Field(Normal(0, 1), corr=exp(-lag(s) / @[1, 2][k]))\nfailure when W(0) > 3",
    ),
    "modes": (
        "index-range",
        "space s in [0, 1], steps=4\nU(s) ~ Field(Normal(0, 1), corr=exp(-lag(s)), modes=[1, 2][k])\n"
        "W(s) ~ Field(Normal(0, 1), corr=exp(-lag(s)), modes=@[1, 2][k])\nfailure when W(0) > 3",
    ),
    "steps": ("index-range", "u = [4, 8][k]\ntime t in [0, 1], steps=@[4, 8][k]\nfailure when x > 3 + t"),
    "cost": ("index-range", "u = [4, 8][k]\nlevel l in 0..1, cost=@[4, 8][k]\nfailure when x > 3 + l"),
    "correlation": ("index-range", "u = [0, 0.5][k]\ncorr(v) = @[0, 0.5][k]\nfailure when sum(v) > 3"),
    "matrix": (
        "index-range",
        "r = [0, 0.5]\nfailure when where(k < 2, r[k], x) > 3\ncorr(x, v[0]) = [[1, @r[k]], [r[k], 1]]",
    ),
    "position": ("out-of-range", f"{FIELD}u = Z(12)\nfailure when Z(1) + @Z(12) > 3"),
    "position of a definition": (
        "out-of-range",
        f"{FIELD}g = @Z + 1\nu = g(12)\nfailure when g(1) + $g(12) > 3",
    ),
    "position of a function": (
        "out-of-range",
        f"{FIELD}g(s) = @Z + s\nu = g(12)\nfailure when g(1) + $g(12) > 3",
    ),
    "empty range": ("range", "f(n) = @max(x for i in n..1)\nu = f(k)\nfailure when $f(k) > 3"),
    "too large": (
        "too-large",
        "f(n) = sum(sum(@i * j * x for i in 1..n) for j in 1..n)\nu = f(1e4)\nfailure when $f(1e4) > 3",
    ),
    "count": ("out-of-range", "u = at_least(k + 1, v > 1)\nfailure when @at_least(k + 1, v > 1)"),
}

SOLVER = """
import numpy as np

def root(x):
    return np.sqrt(x)

def other(x):
    return np.log(x)

def pair(x):
    return np.column_stack([x, x])

def middle(field):
    return field(0.5)[:, 0]
"""
SOLVED = {
    "unused call": '@extern f = python("s.py", "root")\nu = f(x)\ny = $f(x)\nfailure when y > 3',
    "guarded call": '@extern f = python("s.py", "root")\nfailure when where(x > 0, f(x), 0) + $f(x) > 3',
    "call in a body": '@extern f = python("s.py", "root")\ng(a) = $f(a)\nu = g(x)\nfailure when $g(x) > 3',
    "guarded solver": 'extern g = python("s.py", "other")\n@extern f = python("s.py", "root")\n'
    "failure when where(x > 0, g(x), 0) + $f(x) > 3",
    "argument": 'extern f = python("s.py", "root")\nu = f(sqrt(x))\nfailure when f(@sqrt(x)) > 3',
    "field argument": f'{FIELD}extern f = python("s.py", "middle")\nu = sqrt(x)\n'
    "failure when f(2 * Z * @sqrt(x)) > where(x > 0, 3, 4)",
    "too many outputs": 'extern f = python("s.py", "pair")\nu = f(x)\nfailure when f(x)[0] + @f(x) > 3',
    "too few outputs": 'extern f = python("s.py", "pair")\nu = f(x)\nfailure when f(x)[0] + @f(x)[2] > 3',
}


def marked(text, mark):
    """The line and column of each such mark, in the text without any marks."""
    return [
        (number, len(re.sub("[@$]", "", line[: found.start()])) + 1)
        for number, line in enumerate(text.splitlines(), 1)
        for found in re.finditer(re.escape(mark), line)
    ]


def error_of(text, path=None):
    model = rf.parse(re.sub("[@$]", "", INPUTS + text), path)
    with pytest.raises(rf.RareflowError) as caught:
        rf.estimate(model, seed=1)
    return caught.value


def assert_placed(error, text):
    assert [(error.span.line, error.span.column)] == marked(INPUTS + text, "@"), str(error)
    calls = re.findall(r"line (\d+), column (\d+)", error.hint or "")
    assert sorted((int(line), int(column)) for line, column in calls) == marked(INPUTS + text, "$")


@pytest.mark.parametrize("text", NOT_A_NUMBER.values(), ids=NOT_A_NUMBER)
def test_a_nan_is_blamed_on_the_use_that_made_it(text):
    error = error_of(text)
    assert error.code == "not-a-number"
    assert_placed(error, text)


@pytest.mark.parametrize(("code", "text"), NOT_COMPILED.values(), ids=NOT_COMPILED)
def test_an_error_in_compiling_is_blamed_on_the_use_that_was_compiled(code, text):
    error = error_of(text)
    assert error.code == code
    assert_placed(error, text)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("text", SOLVED.values(), ids=SOLVED)
def test_a_solvers_error_names_the_call(text, tmp_path):
    (tmp_path / "s.py").write_text(SOLVER)
    assert_placed(error_of(text, tmp_path / "model.rare"), text)


@pytest.mark.parametrize(
    "text",
    [
        "failure when sum(where(v > -1.5, where(v > 0, sqrt(v), 0), where(v > -1.5, sqrt(v), @log(v)))) > 9",
        "failure when sum(where(v > -1.5, 0, where(v > -1.5, sqrt(v), @sqrt(v)))) > 9",
        "failure when sum(sum(where(j < 1, sqrt(v[j]), @sqrt(v[j])) for j in (1 - i)..2) for i in 0..1) > 9",
        "failure when @sqrt(v)[where(v[2] > 0, 1, 0)] > 9",
    ],
)
def test_a_harmless_nan_in_another_component_is_not_followed(text):
    problem = compile_model(INPUTS + text.replace("@", ""))
    with pytest.raises(rf.RunError) as caught:
        problem.margin(np.array([[-1.0, -2.0, 1.0]]))
    assert_placed(caught.value, text)
    assert caught.value.message.endswith("(-2)")


@pytest.mark.parametrize(
    ("text", "start"),
    [
        ("a = x - 1\nb = x - 1\nfailure when sqrt(b) > 3", "sqrt(b) is not a number: sqrt(-"),
        ("a = x - 1\nfailure when sqrt(x - 1) > 3", "sqrt(x - 1) is not a number: sqrt(-"),
        ("a = 0 * x\nb = 0 * x\nfailure when b / a > 3", "b / a is not a number: divide("),
        ("u = sqrt(-1)\nfailure when x > 0 / 0", "0 / 0 is not a number"),
        ("failure when x > log(-k)", "log(-k) is not a number: log(-3)"),
        ("failure when sqrt(x +\n 1) > 3", "sqrt(x + ... is not a number: sqrt(-"),
        ("failure when sum(v[floor(i * exp(x / 99) + 0.5) * 2] for i in 0..2) > 9", "the index 4 is not one"),
    ],
)
def test_the_message_has_the_expression_as_it_is_written(text, start):
    assert error_of(text).message.startswith(start)


def test_the_hint_names_the_outer_call_and_then_the_inner():
    hint = error_of(NOT_A_NUMBER["nested calls"]).hint
    assert hint.startswith(
        "it is reached from the call on line 8, column 14, through that on line 6, column 17\n"
    )


def test_a_model_built_in_python_has_a_message_and_no_place():
    m = rf.Model()
    depth = m.define("depth", m.random("x", rf.Normal(0, 1)) + 1)
    m.failure(rf.sqrt(depth) > 3)
    with pytest.raises(rf.RunError, match=r"sqrt\(depth\) is not a number: sqrt\(-") as caught:
        rf.estimate(m, seed=1)
    assert caught.value.span is None


@pytest.mark.slow
def test_a_deep_fault_needs_no_stack():
    chain = "".join(f"f{n + 1}(a) = f{n}(a) + f{n}(a)\n" for n in range(1_500))
    text = f"f0(a) = @sqrt(a)\n{chain}failure when $f1500(x){' + x' * 3_000} > 3".replace("= f0", "= $f0")
    assert_placed(error_of(text), text)


def test_a_way_that_doubles_with_each_line_is_cut_short(monkeypatch):
    monkeypatch.setattr(places, "_LONGEST_WALK", 1_000)
    doubling = "".join(f"f{n + 1}(a) = f{n}(f{n}(a))\n" for n in range(60))
    error = error_of(f"f0(a) = a\n{doubling}failure when f60(sqrt(x)) > 3")
    assert "it is reached from the call on line 66, column 14" in error.hint
