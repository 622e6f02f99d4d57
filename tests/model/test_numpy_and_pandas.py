"""NumPy's functions on handles, and pandas's containers in place of lists."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import rareflow as rf

VALUES, MATRIX = np.array([0.5, 2.0, -1.5]), np.arange(9.0).reshape(3, 3)
SERIES = pd.Series([1.0, 2.0, 4.0], index=[2, 0, 1])


def value_of(formula):
    """With x = VALUES as params, read from the index of a model that fails above the formula."""
    model = rf.Model()
    x = rf.where(True, [model.param(f"x{k}", value) for k, value in enumerate(VALUES)], 0)
    model.failure(model.random("u", rf.Normal(0, 100)) > 300 + formula(x))
    return 100 * rf.estimate(model, method="form", sensitivities=False, seed=1).beta - 300


FORMULAS = [
    *(
        f"np.{name}(x)"
        for name in ["sum", "prod", "min", "max", "amin", "amax", "mean", "std", "var", "linalg.norm"]
    ),
    *(
        f"np.sum(np.{name}(x))"
        for name in ["square", "fabs", "degrees", "deg2rad", "reciprocal", "cumsum", "diff"]
    ),
    "np.sum(x, axis=0) + np.max(x, -1) + np.sum(x[0]) + np.std(x, ddof=1)",
    "np.where(np.any(x > 1), 1, 2) + np.where(np.all(x > 1), 10, 20)",
    "np.sum(np.where(np.logical_and(x > 0, np.logical_not(x > 1)), x, 7))",
    "np.sum(np.clip(x, 0, 1) + 2 * np.clip(x, None, 0) + 4 * np.clip(x, a_min=1, a_max=None))",
    "np.dot(x, x) + VALUES @ x + np.hypot(x[0], 2)",
    "(MATRIX @ x)[1] + 2 * (x @ MATRIX)[1]",
    "(SERIES * x).sum() + (2 * (SERIES * x)).iloc[0]",
    "np.mean(SERIES * x) + 2 * np.mean(SERIES - x[0]) + 4 * (SERIES * x).mean()",
    "np.average(SERIES * x) + np.std(SERIES * x) + np.linalg.norm(SERIES * x) + np.dot(SERIES * x, VALUES)",
    "(SERIES * x + SERIES.sort_index())[0]",
]


@pytest.mark.parametrize("text", FORMULAS)
def test_a_formula_means_on_handles_what_it_does_on_numbers(text):
    def formula(x):
        return eval(text, globals(), {"x": x})

    assert value_of(formula) == pytest.approx(float(formula(VALUES)), abs=1e-3)


@pytest.mark.parametrize(
    "text", ["median(x)", "sort(x)", "cbrt(x)", "sum(x, axis=1)", "sum(x, keepdims=True)"]
)
def test_a_refusal_names_the_function_that_was_called(text):
    x = rf.Model().random("x", rf.Normal(0, 1), size=3)
    with pytest.raises(rf.ModelError, match=f"NumPy's {text.split('(')[0]} cannot"):
        eval(f"np.{text}", globals(), {"x": x})


@pytest.mark.parametrize(
    "container", [SERIES, pd.Index(SERIES), SERIES.astype("Int64").set_axis(list("abc"))]
)
def test_pandas_serves_as_a_list(container):
    def built(items):
        model = rf.Model()
        x = model.random("x", rf.Normal(mean=items, std=items), size=3)
        model.random("d", rf.Discrete(values=items, probabilities=[0.5, 0.3, 0.2]))
        model.random("g", stats.gamma(items), size=3)
        model.observe(items, rf.Normal(mean=x, std=1))
        model.failure(rf.any((items - x > 0) & (x / items > items)) | rf.any(items > x[0]))
        return repr(model)

    assert built(container) == built([1, 2, 4])


def test_a_table_of_correlations_goes_by_the_names_of_the_inputs_if_it_has_them():
    def stated(table):
        model = rf.Model()
        model.corr(*(model.random(name, rf.Normal(0, 1)) for name in "abc"), value=table)
        return repr(model)

    matrix = [[1, 0.1, 0.2], [0.1, 1, 0.3], [0.2, 0.3, 1]]
    named = pd.DataFrame(matrix, index=list("abc"), columns=list("abc"))
    assert stated(named.loc[list("cab"), list("cab")]) == stated(pd.DataFrame(matrix)) == stated(matrix)


@pytest.mark.parametrize("name", ["sum", "mean", "max"])
def test_a_method_of_arrays_points_to_the_function(name):
    x = rf.Model().random("x", rf.Normal(0, 1), size=3)
    with pytest.raises(AttributeError, match=rf"write np.{name}\(x\)"):
        getattr(x, name)()
