"""A solver's own gradient: in the chain rule, counted, and never believed when it is wrong."""

import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import stats
from support.solvers import Counter, essence, rareflow, write

import rareflow as rf
from rareflow.errors import ModelError, RunError

FORM = {"method": "form", "seed": 1, "sensitivities": False}


def bowl(x, v):
    """Failure lies beyond 3, at x = 3 and v = 0, with the curvature 0.04 in every direction."""
    return x - 0.02 * (v**2).sum(axis=-1)


def bowl_slopes(x, v):
    return 1.0, -0.04 * v


def model(solver=bowl, size=20, limit=3.0, **settings):
    m = rf.Model()
    x, v = m.random("x", rf.Normal(0, 1)), m.random("v", rf.Normal(0, 1), size=size)
    m.failure(m.extern(solver, **settings)(x, v) > limit)
    return m


def about_gradients(result):
    return [text for text in result.warnings if "gradient" in text]


@pytest.mark.parametrize("vectorized", [True, False])
@pytest.mark.parametrize("method", ["form", "sorm"])
def test_it_saves_most_calls_and_all_are_counted(method, vectorized):
    counts = []

    def counting(function):
        return lambda x, v: counts.append(np.size(x)) or function(x, v)

    settings = {**FORM, "method": method}
    own = rf.estimate(
        model(counting(bowl), gradient=counting(bowl_slopes), vectorized=vectorized), **settings
    )
    assert own.calls == sum(counts) and not own.warnings
    assert own.calls < 0.6 * rf.estimate(model(vectorized=vectorized), **settings).calls
    factor = (1 + 0.04 * stats.norm.pdf(3) / stats.norm.sf(3)) ** -10 if method == "sorm" else 1
    assert own.probability == pytest.approx(stats.norm.sf(3) * factor, rel=2e-3)


@pytest.mark.slow
def test_auto_takes_fewer_calls_and_stays_right():
    def plane(x, v):
        return (x + v.sum(axis=1)) / 10

    def runs(**settings):
        m = model(plane, size=99, limit=4.0, **settings)
        return [rf.estimate(m, cov=0.1, seed=seed, sensitivities=False) for seed in range(10)]

    own = runs(gradient=lambda x, v: (0.1, np.full(99, 0.1)))
    assert sum(run.calls for run in own) < sum(run.calls for run in runs())
    # Four standard errors of the mean.
    assert np.mean([run.probability for run in own]) == pytest.approx(stats.norm.sf(4), rel=0.4 / np.sqrt(10))


def pair(a, v, c, *, b):
    return a * b + c * v[..., 0], np.sin(a) + v[..., 1] * v[..., 2] * b


def pair_blocks(a, v, c, b):
    """By a, v and b, with the outputs after the samples."""
    zero = 0 * a
    by_v = [np.stack([c + zero, zero, zero], -1), np.stack([zero, v[..., 2] * b, v[..., 1] * b], -1)]
    return np.stack([b, np.cos(a)], -1), np.stack(by_v, -2), np.stack([a, v[..., 1] * v[..., 2]], -1)


def with_constant(a, v, c, *, b):
    by_a, by_v, by_b = pair_blocks(a, v, c, b)
    return by_a, by_v, None, by_b


def as_one_array(a, v, c, *, b):
    by_a, by_v, by_b = pair_blocks(a, v, c, b)
    return np.concatenate([by_a[..., None], by_v, by_b[..., None]], axis=-1)


def as_tuples(a, v, c, *, b):
    return [tuple(np.moveaxis(block, np.ndim(a), 0)) for block in pair_blocks(a, v, c, b)]


def two_outputs(call):
    m = rf.Model()
    a, b = m.random("a", rf.LogNormal(mean=1, cov=0.2)), m.random("b", rf.Gumbel(mean=1, cov=0.2))
    first, second = call(m, a, m.random("v", rf.Normal(1, 0.2), size=3), 0.5, b**2)
    m.failure(first + 0.1 * second > 6, name="one")
    m.failure(second > 6, name="two")
    return m


@pytest.mark.parametrize("vectorized", [True, False])
@pytest.mark.parametrize("gradient", [pair_blocks, with_constant, as_one_array, as_tuples])
def test_vectors_outputs_and_keywords_in_every_form_agree_with_the_formula(gradient, vectorized):
    def by_solver(m, a, v, c, b):
        out = m.extern(pair, gradient=gradient, vectorized=vectorized)(a, v, c, b=b)
        return out[0], out[1]

    own = rf.estimate(two_outputs(by_solver), **FORM)
    exact = rf.estimate(
        two_outputs(lambda m, a, v, c, b: (a * b + c * v[0], rf.sin(a) + v[1] * v[2] * b)), **FORM
    )
    assert not about_gradients(own)
    assert own.probability == pytest.approx(exact.probability, rel=1e-3)


def test_keywords_go_by_the_order_of_the_gradients_parameters():
    m = rf.Model()
    a, b = (m.random(name, rf.Normal(0, 1)) for name in "ab")
    m.failure(m.extern(lambda a, b: 3 * a + 4 * b, gradient=lambda a, b: (3.0, 4.0))(b=b, a=a) > 15)
    result = rf.estimate(m, **FORM)
    assert result.beta == pytest.approx(3) and not result.warnings


def frames(m, f):
    v = m.random("v", rf.Normal(0, 1), size=4)
    return rf.sum(lambda i: f(v[i], v[0] + i), 0, 3) > 12


def chained(m, f):
    a, b = (m.random(name, rf.Normal(0, 1)) for name in "ab")
    return f(f(a, b), b) + f(b, 2.0) > 9


def in_time(m, f):
    t, x = m.time("t", 0, 1, steps=6), m.random("x", rf.Normal(0, 1))
    return f(m.process("F", t, rf.Normal(0, 1), corr=rf.exp(-(rf.lag(t) ** 2))), t) + f(x, x) > 7


def at_each_instant(m, f):
    t, x = m.time("t", 0, 1, steps=6), m.random("x", rf.Normal(0, 1))
    return f(m.process("F", t, rf.Normal(0, 1), corr=rf.exp(-(rf.lag(t) ** 2))), x + t) > 4


def over_space(m, f):
    s, x = m.space("s", 0, 1, steps=4), m.random("x", rf.Normal(0, 1))
    return f(m.field("Z", s, rf.Normal(0, 1), corr=rf.exp(-rf.lag(s)))(0.5), x) > 4


def leveled(m, f):
    a, b = (m.random(name, rf.Normal(0, 1)) for name in "ab")
    return f(a + 0.1 * b, 0.5 ** m.level("l", 0, 2)) > 4


@pytest.mark.slow
@pytest.mark.parametrize("event", [frames, chained, in_time, at_each_instant, over_space, leveled])
def test_the_chain_rule_passes_through_it_in_every_kind_of_model(event):
    def run(solver):
        m = rf.Model()
        m.failure(event(m, solver(m)))
        return rf.estimate(m, cov=0.1, seed=1, sensitivities=False)

    slopes = Counter(lambda a, b: (1 + 0.1 * b + 0 * a, 0.5 + 0.1 * a + 0 * b))
    own = run(lambda m: m.extern(lambda a, b: a + 0.5 * b + 0.1 * a * b, gradient=slopes))
    exact = run(lambda m: lambda a, b: a + 0.5 * b + 0.1 * a * b)
    # A wrong rule would not pass the comparison with differences.
    assert slopes.samples and not about_gradients(own)
    assert own.probability == pytest.approx(exact.probability, rel=4 * np.hypot(own.cov, exact.cov))


def test_a_field_or_a_solver_without_one_leaves_the_model_to_differences():
    def never(*arguments):
        raise AssertionError

    m = rf.Model()
    s = m.space("s", 0, 1, steps=4)
    field = m.field("Z", s, rf.Normal(0, 1), corr=rf.exp(-rf.lag(s)))
    m.failure(m.extern(lambda Z: Z([0.5])[:, 0], gradient=never)(field) > 3)
    mixed = rf.Model()
    mixed.failure(
        mixed.extern(abs)(mixed.extern(np.exp, gradient=never)(mixed.random("x", rf.Normal(0, 1)))) > 20
    )
    for each, beta in ((m, 3), (mixed, np.log(20))):
        result = rf.estimate(each, **FORM)
        assert result.beta == pytest.approx(beta, abs=1e-2) and not about_gradients(result)
        assert "gradients by differences" in str(rf.explain(each))


def tilted(x, v):
    return x + 0.5 * v[:, 0] + 0.05 * v[:, 1] ** 2


def tilted_slopes(x, v):
    return np.ones(len(x)), np.column_stack([np.full(len(x), 0.5), 0.1 * v[:, 1]])


def raises(x, v):
    raise ArithmeticError("no adjoint")


WRONG = {
    "sign": (tilted, lambda x, v: (1.0, -tilted_slopes(x, v)[1])),
    "factor": (tilted, lambda x, v: tuple(2 * part for part in tilted_slopes(x, v))),
    "a tenth off in one input": (tilted, lambda x, v: (1.1, tilted_slopes(x, v)[1])),
    "no curvature": (tilted, lambda x, v: (1.0, np.array([0.5, 0.0]))),
    "zero": (tilted, lambda x, v: (0, 0)),
    "NaN": (tilted, lambda x, v: (np.nan * x, v)),
    "raises": (tilted, raises),
    "elastic only": (lambda x, v: tilted(x, v) + np.maximum(v[:, 0] + x - 3, 0) * v[:, 1], tilted_slopes),
    "one of two mechanisms": (lambda x, v: np.maximum(tilted(x, v), -3 * x - 6), tilted_slopes),
}


@pytest.mark.parametrize("name", WRONG)
@pytest.mark.parametrize("method", ["form", "sorm"])
def test_a_wrong_gradient_is_given_up_with_a_warning(name, method):
    solver, gradient = WRONG[name]
    own, plain = (
        rf.estimate(model(solver, 2, gradient=g), **{**FORM, "method": method}) for g in (gradient, None)
    )
    assert own.probability == pytest.approx(plain.probability, rel=1e-3)
    assert ["used differences instead" in text for text in about_gradients(own)] == [True]


def test_auto_is_right_with_a_wrong_gradient():
    result = rf.estimate(model(lambda x, v: x + v[:, 0], 2, 5.0, gradient=lambda x, v: (-1.0, 0)), seed=1)
    assert result.probability == pytest.approx(stats.norm.sf(5 / np.sqrt(2)), rel=4 * result.cov)
    assert about_gradients(result)


def test_where_it_fails_differences_stand_in():
    def near_the_origin(x, v):
        return np.where(x > 2, np.nan, 1.0), tilted_slopes(x, v)[1]

    result = rf.estimate(model(tilted, 2, gradient=near_the_origin), **FORM)
    assert result.beta == pytest.approx(3 / np.hypot(1, 0.5), abs=1e-3)
    assert ["Where it failed" in text for text in about_gradients(result)] == [True]


def corner(x, v):
    return np.minimum(x, v[:, 0])


@pytest.mark.parametrize(
    ("solver", "gradient", "probability"),
    [
        (lambda x, v: np.round(tilted(x, v), 3), tilted_slopes, stats.norm.sf(3 / np.hypot(1, 0.5))),
        (corner, lambda x, v: (1.0 * (x < v[:, 0]), np.outer(x >= v[:, 0], [1.0, 0])), stats.norm.sf(3) ** 2),
        (
            lambda x, v: x - np.abs(v[:, 0]) * 0.01,
            lambda x, v: (1.0, -0.01 * np.sign(v) * [1, 0]),
            stats.norm.sf(3),
        ),
    ],
    ids=["three decimals", "a corner", "a kink"],
)
def test_a_right_gradient_of_a_rough_solver_is_kept(solver, gradient, probability):
    result = rf.estimate(model(solver, 2, gradient=gradient), **FORM)
    assert not about_gradients(result)
    assert result.probability == pytest.approx(probability, rel=0.03)


def test_one_result_with_workers_and_on_resuming_and_a_new_gradient_keeps_the_values(tmp_path):
    def run(gradient=bowl_slopes, **keywords):
        solver, slopes = Counter(bowl), Counter(gradient)
        m = model(solver, 3, gradient=slopes, thread_safe=True)
        return essence(rf.estimate(m, cov=0.2, seed=1, **keywords)), len(solver.samples), len(slopes.samples)

    store, (alone, values, gradients) = tmp_path / "calls.store", run()
    assert gradients and alone["calls"] == values + gradients
    with ThreadPoolExecutor(2) as pool:
        assert run(executor=pool, workers=3, store=store) == (alone, values, gradients)
    assert run(store=store) == (alone, 0, 0)
    assert run(lambda x, v: (1.0, v * -0.04), store=store) == (alone, 0, gradients)


@pytest.mark.parametrize("budget", [5, 14, 19, 30, 60])
def test_no_budget_is_overrun(budget):
    solver, slopes = Counter(bowl), Counter(bowl_slopes)
    result = rf.estimate(model(solver, gradient=slopes), max_calls=budget, **FORM)
    assert result.calls == len(solver.samples) + len(slopes.samples) <= budget


def test_sensitivities_cost_a_solver_what_they_did():
    result = rf.estimate(model(size=3, gradient=bowl_slopes), cov=0.1, seed=1)
    assert {entry["method"] for entry in result.to_dict()["sensitivities"].values()} == {"score"}


@pytest.mark.parametrize("workers", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_a_gradient_in_the_solvers_file(tmp_path, capsys, workers):
    write(tmp_path / "s.py", "def f(x, y, k): return k * x + 4 * y\ndef slope(x, y, k): return k, 4")
    text = """
        x ~ Normal(0, 1)
        y ~ Normal(0, 1)
        param k = 3
        extern f = python("s.py", "f", gradient="%s")
        failure when f(x, y, k) > 15
    """
    words = ["run", write(tmp_path / "m.rare", text % "slope"), "--method", "form", "--workers", workers]
    result = json.loads(rareflow(capsys, *words, "--json")[1])
    assert result["beta"] == pytest.approx(3) and not result["warnings"]
    write(tmp_path / "m.rare", text % "slop")
    code, _, errors = rareflow(capsys, *words)
    assert code == 2 and "did you mean 'slope'" in errors


def test_bad_gradients_are_explained(tmp_path):
    with pytest.raises(RunError, match="a tuple with the derivative by each") as raised:
        rf.estimate(model(size=3, gradient=lambda x, v: (x, x)), **FORM)
    assert "(2, 3) for argument 2" in raised.value.hint
    with pytest.raises(ModelError, match="does not fit"):
        model(gradient=lambda x: x)
    with pytest.raises(ModelError, match="its own settings"):
        model(rf.python(write(tmp_path / "s.py", ""), "f"), gradient=bowl_slopes)
    with pytest.raises(ModelError, match="'gradient' must be a function's name"):
        rf.python(tmp_path / "s.py", "f", gradient="d f")
