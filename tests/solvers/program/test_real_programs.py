"""The examples' decks against their closed forms, and the faults of the real programs."""

import math
import re
import shutil

import numpy as np
import pytest
from support.solvers import ROOT, call, column, evaluate, write

from rareflow.solvers import command

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("scratch")]
calculix = pytest.mark.skipif(not shutil.which("ccx"), reason="needs CalculiX: apt install calculix-ccx")
ngspice = pytest.mark.skipif(not shutil.which("ngspice"), reason="needs ngspice: apt install ngspice")
BEAM = {"load": 1812.3456789, "E": 1.98765e11, "width": 0.0391, "height": 0.0587}


def declared(example, **settings):
    """The solver with the command line and the texts that the example itself sets."""
    path = ROOT / "examples" / example
    line, rest = re.search(r'command\("(.*?)"(.*)', path.read_text(), re.DOTALL).groups()
    return command(line, **dict(re.findall(r'(\w+)="(.*?)"', rest)) | {"directory": path.parent} | settings)


def cantilever(**settings):
    meshes = [ROOT / f"examples/calculix/mesh{level}.inp" for level in range(4)]
    return declared("calculix/beam.rare", files=meshes, **settings)


@calculix
def test_the_cantilever_converges_to_beam_theory():
    solver, point = cantilever(), BEAM
    solver.check_call(0, [*point, "level"])
    theory = 4 * point["load"] * 2**3 / (point["E"] * point["width"] * point["height"] ** 3)
    ratios = np.array(column(evaluate(solver, call(level=[0, 1, 2, 3], **point)))) / theory
    steps = np.diff(ratios)
    assert steps[:-1] / steps[1:] == pytest.approx(4, rel=0.02)  # second order
    assert ratios[-1] == pytest.approx(1, abs=3e-4)


@calculix
def test_calculix_reads_the_exponent_of_a_long_number():
    """Cut to 20 characters, the first two read as 1.23 and -1.23, and the third is refused."""
    loads = [1.234567890123456e-05, -1.23456789012345e-05, 1.2345678901234568e-05, 1.0]
    deflections = np.array(column(evaluate(cantilever(), call(level=0, **BEAM | {"load": loads}))))
    assert deflections / deflections[-1] == pytest.approx(loads, rel=2e-6)  # It prints seven digits.


@calculix
def test_calculix_skips_a_misspelt_load_and_exits_with_0(tmp_path):
    write(
        tmp_path / "beam.inp", (ROOT / "examples/calculix/beam.inp").read_text().replace("*CLOAD", "*CLAOD")
    )
    batch = call(level=[0], **BEAM)
    assert column(evaluate(cantilever(directory=tmp_path, fail_pattern=None), batch)) == [0]
    error = evaluate(cantilever(directory=tmp_path), batch).errors[0]
    assert error.code == "solver-reported-failure"
    assert "*WARNING" in error.message


@ngspice
def test_the_filter_has_its_cutoff():
    solver = declared("ngspice/filter.rare")
    solver.check_call(0, ["R", "C"])
    resistances, capacitances = [9.7e3, 10e3, 10.3e3], [14.1e-9, 15.9e-9, 17.7e-9]
    theory = 1 / (2 * math.pi * np.array(resistances) * capacitances)
    assert column(evaluate(solver, call(R=resistances, C=capacitances))) == pytest.approx(theory, rel=2e-5)


@ngspice
def test_ngspice_aborts_prints_a_value_and_exits_with_0(tmp_path):
    deck = """
        A ramp, which the source B1 cannot follow beyond 1 V
        V1 in 0 PWL(0 0 1m {top})
        B1 out 0 V=sqrt(1-v(in))
        R1 out 0 1k
        .control
        tran 10u 1m
        meas tran peak max v(in)
        quit
        .endc
        .end
    """
    write(tmp_path / "filter.cir", deck)
    settings, batch = {"directory": tmp_path, "pattern": r"^peak\s*=\s*(\S+)"}, call(top=[0.5, 2.0])
    unguarded = evaluate(declared("ngspice/filter.rare", fail_pattern=None, **settings), batch)
    assert column(unguarded) == pytest.approx([0.5, 1], abs=0.02)  # The ramp's peak is 2.
    guarded = evaluate(declared("ngspice/filter.rare", **settings), batch)
    assert guarded.values[0, 0] == pytest.approx(0.5)
    assert guarded.errors[1].code == "solver-reported-failure"
