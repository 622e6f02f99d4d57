"""What a study gets from the compiler, against answers that can be read off each model."""

import numpy as np
import pytest
from scipy import stats

import rareflow as rf
from rareflow.compiler import Resources
from rareflow.problem import Weighing, is_defined
from rareflow.studies.explanation import checked


def problems_of(text, **resources):
    return checked(rf.parse(text), {}).compiled.problems(Resources(**resources))


def test_the_outline_names_inputs_grids_and_statements():
    outline = (
        problems_of("""
time t in [0, 10], steps=20
space s in [0, 1]
F(t) ~ Process(Normal(0, 1), corr=exp(-lag(t)))
x[3] ~ Normal(0, 1)
spare ~ Normal(0, 1)
failure high when F + x[1] > 4
failure when integral(s * x[2], s) > 2
""")
        .problem()
        .outline
    )
    places = {name: (place.kind, place.is_read.tolist()) for name, place in outline.inputs.items()}
    assert places == {
        "x": ("vector", [False, True, True]),
        "spare": ("scalar", [False]),
        "F": ("field", [True] * 21),
    }
    assert outline.dimensions == (23,) and outline.statements == ("high", "")
    grids = [(axis.name, axis.is_time, axis.free, axis.integrated) for axis in outline.grids]
    assert grids == [("t", True, False, False), ("s", False, True, True)]
    assert outline.in_time and outline.has_continuous_process
    assert not outline.has_pulses and not outline.has_evidence


def test_scores_and_perturbed_problems_keep_the_meaning_of_a_point():
    problem = problems_of("param c = 16\nx ~ Normal(mean=10, std=2)\nfailure when x > c").problem()
    numbers = {quantity.name: quantity for quantity in problem.quantities()}
    u = np.array([[-1.0], [0.5], [3.0]])
    assert problem.input_values().at(u)["x"][0] == pytest.approx([8, 11, 16])
    by_mean, by_std = problem.scores([numbers["x.mean"], numbers["x.std"]], u)
    assert by_mean == pytest.approx(u[:, 0] / 2) and by_std == pytest.approx((u[:, 0] ** 2 - 1) / 2)
    assert problem.perturbed(numbers["c"], 0.5).margin(u) == pytest.approx([8.5, 5.5, 0.5])
    assert problem.margin(u) == pytest.approx([8, 5, 0])


def test_a_coarsened_integral_has_the_error_of_the_trapezoidal_rule():
    text = "space s in [0, 1], steps=8\nx ~ Normal(1, 1)\nfailure when integral(x * s^2, s) > 1"
    problem = problems_of(text).problem()
    for stride in (1, 2, 4):
        integral = 1 / 3 + (stride / 8) ** 2 / 6
        assert problem.coarsened(stride).margin(np.zeros((1, 1))) == pytest.approx([1 - integral])


def test_failed_calls_are_recorded_apart_when_reversed_or_looked_at_again():
    problems = problems_of("x ~ Normal(0, 1)\nfailure when sqrt(x) > 2", on_error="fail")
    reversal, u = problems.reversing_failed_calls(), np.array([[-2.0], [-3.0]])
    assert not is_defined(problems.problem().margin(u)).any()
    assert reversal.problem().margin(u[1:]) > 0
    problems.problem().second_look().margin(u)
    records = [family.failed_calls() for family in (problems, reversal)]
    assert [(calls.count, calls.nearest, calls.as_failure) for calls in records] == [
        (2, 2, True),
        (1, 3, False),
    ]


def test_a_point_carries_the_weight_above_the_ceiling():
    problems = problems_of("x ~ Normal(0, 1)\nobserve 1 ~ Normal(mean=x^3, std=0.5)\nfailure when x > 3")
    misfit = problems.misfit().problem
    origin, likelihood = np.zeros((1, misfit.dimension)), stats.norm.logpdf(1, 0, 0.5)
    assert misfit.margin(origin) == pytest.approx([-likelihood])
    for shift, excess in ((-1, np.e), (1, 1)):
        problems.weigh(Weighing(None, likelihood + shift, origin, np.zeros(1), ""))
        evidence = problems.problem("evidence")
        evidence.margin(origin)
        assert evidence.excess_weights(origin) == pytest.approx([excess])
