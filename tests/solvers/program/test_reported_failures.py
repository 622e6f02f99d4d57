"""Programs that say that they have failed, and print a value all the same."""

import pytest
from support.solvers import call, evaluate, rareflow, write

from rareflow.solvers import command

pytestmark = pytest.mark.usefixtures("scratch")


@pytest.mark.parametrize("status", [0, 3])
@pytest.mark.parametrize(
    ("redirection", "place"), [("", "standard output"), (">&2", "standard error"), (">> out", "out")]
)
def test_a_match_anywhere_fails_the_call(tmp_path, redirection, place, status):
    script = f"echo $1 > out; [ $1 = 1.0 ] && exit; echo run aborted early {redirection}; exit {status}"
    write(tmp_path / "solve", f"#!/bin/sh\n{script}")
    outcome = evaluate(
        command("solve {x}", output="out", fail_pattern="aborted", directory=tmp_path), call(x=[1.0, 2.0])
    )
    assert outcome.values[0, 0] == 1
    assert outcome.errors[1].code == "solver-reported-failure"
    assert f"wrote 'run aborted early' to {place}, which matches fail_pattern" in str(outcome.errors[1])


def test_an_earlier_program_is_heard_too():
    solver = command(["echo mesh aborted", "echo {x}"], fail_pattern="aborted$")
    assert 'matches fail_pattern, in "echo mesh aborted"' in str(evaluate(solver, call(x=[1.0])).errors[0])


def test_an_abort_with_exit_code_0_stops_the_run(tmp_path, capsys):
    write(
        tmp_path / "in.awk", 'BEGIN { x = {x}; if (x > 1) { print "run aborted"; x = 1 }; print "peak = " x }'
    )
    text = r"""
        x ~ Normal(0, 1)
        extern g = command("awk -f in.awk", template="in.awk", pattern="peak = (\S+)", fail_pattern="aborted")
        failure when g(x=x) > 1.5
    """
    code, _, errors = rareflow(capsys, "run", write(tmp_path / "m.rare", text), "--cov", 0.15, "--seed", 1)
    assert code == 1
    assert "wrote 'run aborted'" in errors
