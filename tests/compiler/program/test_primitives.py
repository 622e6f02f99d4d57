"""The traits of terms, and what the compiler concludes from them."""

import pytest
from support.compiling import compile_model

import rareflow as rf
from rareflow.compiler.program.terms import Trait

STATIC = "a ~ Normal(0, 1)\nb ~ Normal(0, 1)\nk ~ Poisson(rate=2)\n"
IN_TIME = """
time t in [0, 1], steps=8
F(t) ~ Process(Normal(0, 1), corr=exp(-lag(t)^2))
G(t) ~ Process(Normal(0, 1), corr=exp(-lag(t)^2))
"""


@pytest.mark.parametrize(
    ("condition", "expected"),
    [
        ("max(a, b) + abs(a) > 3", Trait.NONE),
        ("sign(a) + b > 3", Trait.JUMPS),
        ("floor(a) + b > 3", Trait.JUMPS | Trait.STEPPED),
        ("k + b > 3", Trait.STEPPED),
        ("[a, b][min(k, 1)] > 3", Trait.JUMPS | Trait.STEPPED),
        ("exp(where(a > 0, b, 0)) > 3", Trait.JUMPS | Trait.BRANCHES),
        # Split into two modes, whose margins are continuous.
        ("where(a > 0, b, 2 * b) > 3", Trait.BRANCHES),
        # No sample can change the choice.
        ("sum(where(i > 1, a, b) for i in 0..3) > 3", Trait.BRANCHES),
    ],
)
def test_an_event_has_the_traits_of_its_terms(condition, expected):
    event = compile_model(f"{STATIC}failure when {condition}").compiled.finest
    assert {trait for trait in Trait if event.having(trait)} == set(expected)
    assert event.smooth == (not expected & (Trait.JUMPS | Trait.STEPPED))


@pytest.mark.parametrize(
    ("condition", "local"),
    [
        ("F + G > 3", True),
        ("F + F(0.5) > 3", False),
        ("F + cumulative(F, t) > 3", False),
        # G is never read at the current instant, so its normals count as static.
        ("F + cumulative(G, t) > 3", True),
    ],
)
def test_an_instant_has_a_small_space_unless_it_reads_its_processes_elsewhere(condition, local):
    problem = compile_model(f"{IN_TIME}failure when {condition}")
    assert (problem.timeline.local is not None) == local


@pytest.mark.parametrize(("argument", "local"), [("F", True), ("G(0.5)", False)])
def test_an_instant_has_a_small_space_only_if_it_makes_its_own_solver_call(tmp_path, argument, local):
    (tmp_path / "solver.py").write_text("def solve(x):\n    return x\n")
    solver = 'extern solve = python("solver.py", "solve")\n'
    (tmp_path / "model.rare").write_text(f"{IN_TIME}{solver}failure when F + solve({argument}) > 3\n")
    problem = compile_model(rf.load(tmp_path / "model.rare"))
    assert problem.compiled.has_solver
    assert (problem.timeline.local is not None) == local
