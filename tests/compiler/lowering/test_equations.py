"""`interp`, `root`, `linsolve` and `@` against NumPy and SciPy."""

import numpy as np
import pytest
from scipy import optimize
from support.compiling import compile_model, differences, points

import rareflow as rf

INPUTS = "a ~ Normal(0, 1)\nb ~ Normal(0, 1)\n"
XS, YS = np.array([0.01, 0.5, 2, 90]), np.array([5, 1, 3, 0.2])
TABLE = f"{XS.tolist()}, {YS.tolist()}"
CASES = {
    f"interp(exp(a), {TABLE}) + b": lambda a, b: np.interp(np.exp(a), XS, YS) + b,
    f'interp(exp(a), {TABLE}, scale="logx") + b': lambda a, b: np.interp(a, np.log(XS), YS) + b,
    f'interp(exp(a), {TABLE}, scale="logy") + b': lambda a, b: (
        np.exp(np.interp(np.exp(a), XS, np.log(YS))) + b
    ),
    f'interp(exp(a), {TABLE}, scale="loglog") + b': lambda a, b: (
        np.exp(np.interp(a, np.log(XS), np.log(YS))) + b
    ),
    'interp(a, [1, 0, -1], [2, b, 3], outside="hold")': lambda a, b: np.interp(a, [-1, 0, 1], [3, b, 2]),
    'interp(a, [0, exp(b)], [1, 2], outside="extend")': lambda a, b: 1 + a / np.exp(b),
    "sum(interp([a, b], [-9, 0, 9], [0, 1, 5]))": lambda a, b: np.interp([a, b], [-9, 0, 9], [0, 1, 5]).sum(),
    "root(x^3 + exp(b) * x - a for x in [-9, 9])": lambda a, b: optimize.brentq(
        lambda x: x**3 + np.exp(b) * x - a, -9, 9, xtol=1e-14
    ),
    "root((x^3 - exp(a)) * exp(-x^2) for x in [-10, 10]) + b": lambda a, b: np.exp(a / 3) + b,
    "sum(root(exp(x) - exp([a, b]) for x in [-9, 9]))": lambda a, b: a + b,
    "root(x - root(y^3 - exp(a) for y in [0, 9]) - b for x in [-20, 20])": lambda a, b: np.exp(a / 3) + b,
    "linsolve([[9, a], [b, 7]], [1, a])[1]": lambda a, b: np.linalg.solve([[9, a], [b, 7]], [1, a])[1],
    "linsolve([[0, exp(a)], [2, b]], [1, 1])[0]": lambda a, b: (1 - b / np.exp(a)) / 2,
    "([[1, a], [b, 2], [3, 4]] @ [a, b])[1]": lambda a, b: a * b + 2 * b,
}


@pytest.mark.parametrize("expression", CASES)
def test_values_and_slopes(expression):
    problem = compile_model(f"{INPUTS}failure when {expression} <= 0")
    u = points(problem, 20)
    margins, slopes = problem.gradient(u)
    ratios = margins / [CASES[expression](*row) for row in u]
    # A comparison has a scale of its own.
    assert ratios == pytest.approx(ratios[0], rel=1e-9)
    assert ratios[0] > 0
    assert slopes == pytest.approx(differences(problem, u), rel=1e-5, abs=1e-7)


@pytest.mark.parametrize(
    ("expression", "remedy"),
    [
        ("interp(a, [0, 1], [1, 2])", 'outside="hold"'),
        ("root(x^2 - a for x in [0, 9])", "no change of sign"),
        ("root(1 / (x - a) for x in [-9, 9])", "a pole"),
        ("linsolve([[a, a], [b, b]], [1, 2])[0]", "singular"),
    ],
)
def test_a_value_that_is_no_number_is_explained(expression, remedy):
    with pytest.raises(rf.RunError, match=remedy):
        rf.estimate(rf.parse(f"{INPUTS}failure when {expression} > 5"), seed=1)


@pytest.mark.parametrize(
    ("expression", "message"),
    [
        ("interp(a, [0, 2, 1], [1, 2, 3])", "2 is followed by 1"),
        ('interp(a, [0, 1], [1, 2], scale="logx")', "must be positive, not 0"),
    ],
)
def test_a_bad_table_is_refused(expression, message):
    with pytest.raises(rf.ModelError, match=message):
        compile_model(f"{INPUTS}failure when {expression} > 5")


def test_tables_may_come_from_data(tmp_path):
    (tmp_path / "site.csv").write_text("pga,chance,drift\n0.1,0.01,1\n0.2,0.001,3\n0.4,0.0001,4\n")
    (tmp_path / "model.rare").write_text(
        'data site = "site.csv"\npga ~ Tabulated(values=site["pga"], exceedance=site["chance"])\n'
        'failure when interp(pga, site["pga"], site["drift"], outside="extend") > 3.5'
    )
    result = rf.estimate(rf.load(tmp_path / "model.rare"), seed=1, sensitivities=False)
    assert abs(np.log(result.probability / 10**-3.5)) < 5 * result.cov
