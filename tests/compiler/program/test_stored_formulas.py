"""Evaluation stores know a field argument by its formula's digest. If that changes, stored calls are lost."""

import numpy as np
import pytest
from support.compiling import compile_model

import rareflow as rf
from rareflow.compiler.program.steps import Step

DECLARATIONS = """
space x in [0, 1], steps=8
time t in [0, 2], steps=4
a ~ Normal(1, 0.1)
v[3] ~ Normal(0, 1)
Z(x) ~ Field(Normal(0, 1), corr=exp(-lag(x)^2))
E(x) ~ Field(Uniform(1, 5), gaussian_corr=exp(-lag(x)^2))
G(x) ~ Field(Gumbel(mean=a + x, std=1), gaussian_corr=exp(-lag(x)^2))
F(t) ~ Process(Normal(0, 1), corr=exp(-lag(t)^2))
extern solve = python("solver.py", "solve")
"""
# As release f993e9d computed them. Never update one: mend the change that moved it.
DIGESTS = {
    "x": "a50db110b4f7b2ad",
    "Z": "bab9c87b11c6a0de",
    "E": "5cb2035a8cb00e3f",
    "G": "9c014532525b1108",
    "a * x + 2": "40f0076f441ec28b",
    "Z^2 + Z^3 - Z^4 + E^1.5 + 2^Z": "886e9c9727574199",
    "max(sin(Z), floor(4 * x)) / sqrt(E)": "f770b02861ec6b46",
    "where(Z > a, Z, E)": "abc25846fa273e01",
    "where(not (x <= 0.5 and Z >= 0) or floor(2 * x) == 1, a, Z)": "09c79261ca377f3b",
    "where(floor(2 * x) != 1, a, 0)": "dc60b2daf7a2d518",
    "where(at_least(2, Z > 0, x > 0.5, E > 3), a, 0)": "c0a60b2b081cb4ae",
    "sum(v[k] * x^k for k in 0..2)": "6f0dd8b9c56cfd6c",
    "prod(v * x) + min(v + Z)": "187c3f6fd0e84cfc",
    "sum([x, Z, a] * v)": "a7257813fb80fb20",
    "(v * x)[1] + v[2] * Z": "8419d134ee25bca4",
    "[x, Z, a][floor(2 * x)]": "d385eef6b2c4ebe2",
    "Z(x / 2) * integral(Z, x)": "b01f8358afe4e620",
    "F * x + t * Z": "867c01b12cc3dfa8",
    "cumulative(F * Z, t)": "18f21786a00412e7",
    "maximum(F * x, t)": "e1fd1399be519097",
}


@pytest.fixture
def field_argument(tmp_path, monkeypatch):
    """What a solver is handed for an expression over space."""
    (tmp_path / "solver.py").write_text("def solve(field):\n    return field([0.5])[:, 0]\n")

    def argument(expression):
        (tmp_path / "model.rare").write_text(f"{DECLARATIONS}failure when solve({expression}) > 3\n")
        problem = compile_model(rf.load(tmp_path / "model.rare"))
        calls, evaluate = [], problem.runtime.runner.evaluate

        def recording(solver, call, **options):
            calls.append(call)
            return evaluate(solver, call, **options)

        monkeypatch.setattr(problem.runtime.runner, "evaluate", recording)
        problem.margin(np.zeros((1, problem.dimension)))
        return calls[0].positional[0]

    return argument


@pytest.mark.parametrize("expression", DIGESTS)
def test_a_formula_keeps_its_digest(field_argument, expression):
    digest, _ = field_argument(expression).fingerprint()
    assert digest.hex()[:16] == DIGESTS[expression]


def test_every_step_has_a_stored_name_of_its_own():
    def descendants(kind):
        return [found for child in kind.__subclasses__() for found in (child, *descendants(child))]

    steps = [kind for kind in descendants(Step) if not kind.__name__.startswith("_")]
    assert [kind for kind in steps if "stored_as" not in vars(kind)] == []
    # A quicker form of a step keeps that step's name.
    names = [kind.stored_as for kind in steps if kind.stored_as != getattr(kind.__base__, "stored_as", None)]
    assert len(set(names)) == len(names)
