"""The examples' decks against their closed forms."""

import math
import re
import shutil

import numpy as np
import pytest
from support.solvers import ROOT, call, column, evaluate

from rareflow.solvers import command

pytestmark = pytest.mark.slow


def declared(example, **settings):
    """The solver with the command line and the pattern that the example itself has."""
    path = ROOT / "examples" / example
    line, pattern = re.search(r'command\("(.*?)".*pattern="(.*?)"', path.read_text(), re.DOTALL).groups()
    return command(line, pattern=pattern, directory=path.parent, **settings)


@pytest.mark.skipif(not shutil.which("ccx"), reason="needs CalculiX: apt install calculix-ccx")
def test_the_cantilever_converges_to_beam_theory():
    meshes = [f"mesh{level}.inp" for level in range(4)]
    solver = declared("calculix/beam.rare", template="beam.inp", output="beam.dat", files=meshes)
    point = {"load": 1812.3456789, "E": 1.98765e11, "width": 0.0391, "height": 0.0587}
    solver.check_call(0, [*point, "level"])
    theory = 4 * point["load"] * 2**3 / (point["E"] * point["width"] * point["height"] ** 3)
    ratios = np.array(column(evaluate(solver, call(level=[0, 1, 2, 3], **point)))) / theory
    steps = np.diff(ratios)
    assert steps[:-1] / steps[1:] == pytest.approx(4, rel=0.02)  # second order
    assert ratios[-1] == pytest.approx(1, abs=3e-4)


@pytest.mark.skipif(not shutil.which("ngspice"), reason="needs ngspice: apt install ngspice")
def test_the_filter_has_its_cutoff():
    solver = declared("ngspice/filter.rare", template="filter.cir")
    solver.check_call(0, ["R", "C"])
    resistances, capacitances = [9.7e3, 10e3, 10.3e3], [14.1e-9, 15.9e-9, 17.7e-9]
    theory = 1 / (2 * math.pi * np.array(resistances) * capacitances)
    assert column(evaluate(solver, call(R=resistances, C=capacitances))) == pytest.approx(theory, rel=2e-5)
