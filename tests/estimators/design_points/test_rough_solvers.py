"""FORM and SORM behind solvers that round their output, or add noise to it."""

import re

import numpy as np
import pytest
from scipy import stats
from support.closed_forms import Phi

import rareflow as rf
from benchmarks.problems.public import BY_NAME
from benchmarks.rough import SPOILERS, Paraboloid, jitter, to_digits, trial
from rareflow.estimators.design_points import form_search

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error")]
# Beyond this error of β, FORM must warn of the noise. SORM warns from a tenth of P, which is 0.04 at β = 2.5.
UNWARNED = {"form": 0.02, "sorm": 0.04}
NOISE = "solver's (rounding or )?noise"


def of_noise(result):
    return [each for each in result.warnings if re.search(NOISE, each)]


def ratio_model(spoil):
    """A plane in the logarithms."""
    model = rf.Model()
    a = model.random("a", rf.LogNormal(mean=1, cov=0.2))
    b = model.random("b", rf.LogNormal(mean=1.1, cov=0.1))
    solver = model.extern(lambda a, b: spoil(a / b / 2, np.column_stack([a, b])), vectorized=True)
    model.failure(solver(a, b) > model.param("limit", 1.2))
    return model


SPREAD = np.sqrt(np.log(1.04) + np.log(1.01))
BETA = (np.log(2.4 * 1.1) + (np.log(1.04) - np.log(1.01)) / 2) / SPREAD
RATIO_SPOILERS = {
    **{f"{n}-digits": lambda y, u, n=n: to_digits(y, n) for n in range(3, 9)},
    "relative": lambda y, u: y * (1 + 1e-4 * np.sin(u @ [1e9, 7e8])),
    "absolute": lambda y, u: y + 1e-3 * jitter(u),
}


@pytest.mark.parametrize("method", ["form", "sorm"])
@pytest.mark.parametrize("spoiler", RATIO_SPOILERS)
def test_noise_is_neither_another_design_point_nor_a_curvature(method, spoiler):
    result = rf.estimate(ratio_model(RATIO_SPOILERS[spoiler]), method=method)
    assert result.beta == pytest.approx(BETA, abs=0.02)
    assert result.status == "approximate"
    assert result.calls < 600
    assert "more than one" not in " ".join(result.warnings)
    assert result.alpha["a"] == pytest.approx(np.sqrt(np.log(1.04)) / SPREAD, abs=0.02)
    slope = stats.norm.pdf(BETA) / Phi(-BETA) / SPREAD
    for name, sign in (("limit", -1), ("a.mean", 1), ("b.mean", -1)):
        if any(name in each and "noise" in each for each in result.warnings):
            assert spoiler in ("3-digits", "absolute")
        else:
            assert result.sensitivities[name].elasticity == pytest.approx(sign * slope, rel=0.05)


@pytest.mark.parametrize("method", ["form", "sorm"])
@pytest.mark.parametrize("spoiler", ["smooth", "6-digits", "4-digits", "noise-1e-4", "bisection-1e-3"])
def test_flat_and_curved_limit_states_in_up_to_ten_inputs(method, spoiler):
    for number in (3, 6, 8, 9):
        result, error = trial(method, spoiler, number)
        assert abs(error) < UNWARNED[method]
        assert not of_noise(result)


@pytest.mark.parametrize("spoiler", ["3-digits", "2-decimals", "noise-1e-3", "noise-1e-2"])
def test_a_warning_covers_what_coarse_outputs_cost(spoiler):
    for number in (0, 3, 7, 9):
        result, error = trial("form", spoiler, number)
        stated = [float(size) for size in re.findall(r"off by ([\d.]*\d)", " ".join(result.warnings))]
        assert abs(error) < max(stated, default=UNWARNED["form"])


def system(kind, spoil, dimension, limit):
    """Two planes at right angles, and their probability."""
    axes = stats.ortho_group.rvs(dimension, random_state=dimension)
    first, second = (2.2, 2.6) if "parallel" in kind else (3.2, 3.4)
    model = rf.Model()
    u = model.random("u", rf.Normal(0, 1), size=dimension)

    def one(u):
        return limit * np.exp(0.2 * (u @ axes[0] - first))

    def other(u):
        return limit * np.exp(0.3 * (u @ axes[1] - second))

    def fails(output, name="solver"):
        return model.extern(lambda u: spoil(output(u), u), name=name, vectorized=True)(u) > limit

    events = {
        "series": lambda: fails(one) | fails(other, "other"),
        "parallel": lambda: fails(one) & fails(other, "other"),
        "hidden series": lambda: fails(lambda u: np.maximum(one(u), other(u))),
        "hidden parallel": lambda: fails(lambda u: np.minimum(one(u), other(u))),
        "either sign": lambda: fails(lambda u: np.maximum(one(u), one(-u))),
    }
    model.failure(events[kind]())
    if kind == "either sign":
        return model, 2 * Phi(-first)
    return model, Phi(-first) * Phi(-second) if "parallel" in kind else 1 - Phi(first) * Phi(second)


# At a limit of 1, the rounding grows tenfold just where the model fails.
@pytest.mark.parametrize(("dimension", "limit"), [(2, 1.0), (3, 1.05), (6, 6.4)])
@pytest.mark.parametrize("spoiler", ["4-digits", "3-digits"])
@pytest.mark.parametrize("kind", ["series", "parallel", "hidden series", "hidden parallel", "either sign"])
def test_systems(kind, spoiler, dimension, limit):
    model, truth = system(kind, SPOILERS[spoiler], dimension, limit)
    result = rf.estimate(model, method="form", sensitivities=False)
    # The loss of either part would move β by over 0.1.
    assert result.beta == pytest.approx(stats.norm.isf(truth), abs=0.05 if of_noise(result) else 0.02)
    counts = re.findall(r"more than one design point: (\d+)", " ".join(result.warnings))
    assert counts == ([] if "parallel" in kind else ["2"])
    assert all(result.probability >= each for each in result.failure_modes.values())


@pytest.mark.parametrize("name", ["RP25", "RP53", "damped-oscillator-21.5"])
def test_a_smooth_solver_with_a_corner_or_a_sharp_curve_has_its_formulas_design_point(name):
    case = BY_NAME[name]
    formula, solver = (
        rf.estimate(model, method="form", sensitivities=False) for model in (case.formula(), case.hidden())
    )
    assert solver.failure_point == pytest.approx(formula.failure_point, rel=0.02)
    assert solver.status == "approximate"


@pytest.mark.parametrize("distance", [0.02, 0.07, 0.2])
def test_a_small_jump_beside_the_design_point_is_no_curvature(distance):
    plane = Paraboloid(4.0, np.zeros(1), np.eye(3), 2.0)
    model = plane.model(lambda y, u: y + 1e-3 * (u[:, 1] > distance))
    assert rf.estimate(model, method="sorm", sensitivities=False).beta == pytest.approx(4, abs=0.02)


@pytest.mark.parametrize("step", [0.25, 0.5, 1.0, 100.0])
@pytest.mark.parametrize("dimension", [2, 3])
def test_an_output_in_a_few_levels_is_doubtful(step, dimension):
    plane = Paraboloid(3.5, np.zeros(1), stats.ortho_group.rvs(dimension, random_state=0), 1.0)
    model = plane.model(lambda y, u: 1 + step * np.ceil(5 * np.log(y) / step))
    result = rf.estimate(model, method="form", sensitivities=False)
    assert result.status == "doubtful"


def test_a_part_that_noise_hides_is_a_doubt(monkeypatch):
    def only_the_nearer(slopes, margin, point, *rest):
        return confirmed(slopes, margin, point, *rest) if np.linalg.norm(point) < 3.3 else None

    confirmed = form_search.confirmed
    monkeypatch.setattr(form_search, "confirmed", only_the_nearer)
    result = rf.estimate(system("series", SPOILERS["4-digits"], 2, 1.0)[0], method="form")
    assert result.status == "doubtful"
    assert "also passes at β = 3.40, but its slope there is lost" in " ".join(result.warnings)


def test_a_curvature_lost_in_noise_is_named():
    faint = Paraboloid(4.0, np.array([0.02]), np.eye(3), 2.0).model(SPOILERS["noise-1e-2"])
    first, second = (rf.estimate(faint, method=method, sensitivities=False) for method in ("form", "sorm"))
    assert second.beta == first.beta
    assert "any curvature is lost in the solver's noise" in " ".join(second.warnings)


def test_gross_noise_is_doubtful():
    result = rf.estimate(ratio_model(lambda y, u: y * (1 + 0.1 * jitter(u))), method="form")
    assert result.status == "doubtful"
    assert of_noise(result)
