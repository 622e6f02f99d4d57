"""Exit codes, streams and formats."""

import json
import math
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from support.agreement import ERRORS

from rareflow.cli import main

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error")]
PITFALLS = {
    case["id"]: case
    for case in json.loads((Path(__file__).parents[1] / "data" / "pitfalls.json").read_text(encoding="utf-8"))
    if not case["model"].startswith(("time", "space"))
}
MODEL = "R ~ LogNormal(mean=5, cov=0.1)\nS[2] ~ Normal(1, 0.3)\nparam k = 1\nfailure when k * R < sum(S)\n"


@pytest.fixture
def command(tmp_path, capsys):
    def run(verb, *flags, model=MODEL):
        path = tmp_path / "model.rare"
        path.write_text(model, encoding="utf-8")
        handler = signal.getsignal(signal.SIGTERM)
        try:
            code = main([verb, str(path), *flags])
        except SystemExit as stop:
            code = stop.code
        finally:
            signal.signal(signal.SIGTERM, handler)
        return code, *capsys.readouterr()

    return run


def strict(text):
    return json.loads(text, parse_constant=pytest.fail)


@pytest.mark.parametrize("name", PITFALLS)
def test_pitfalls(command, name):
    case = PITFALLS[name]
    expected, flags = case["expect"], case.get("flags", [])
    # Subset simulation in 400 dimensions is dear at the default target.
    target = "0.15" if "subset" in flags else "0.05"
    code, out, err = command("run", *flags, "--json", "--seed", "1", "--cov", target, model=case["model"])
    assert code == expected.get("exit", 0)
    assert all(word in err for word in expected.get("mention", []))
    if "probability" in expected:
        result = strict(out)
        assert abs(math.log(result["probability"] / expected["probability"])) <= ERRORS * result["cov"]


@pytest.mark.parametrize(
    ("flags", "code", "status"),
    [([], 0, "converged"), (["--method", "sorm"], 0, "approximate"), (["--max-calls", "1e1"], 3, "bound")],
)
def test_results_go_to_standard_output(command, flags, code, status):
    returned, out, err = command("run", "--json", "--seed", "1", *flags)
    assert (returned, strict(out)["status"]) == (code, status)
    assert err.startswith("warning:") if code else not err


def test_a_drawn_seed_repeats_the_run(command):
    first = strict(command("run", "--json")[1])
    assert (
        strict(command("run", "--json", "--seed", str(first["seed"]))[1])["probability"]
        == first["probability"]
    )


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--cov 5%", "0.05"),
        ("--cov 5", "between 0 and 1"),
        ("--cov nan", "between 0 and 1"),
        ("--seed -1", "whole number"),
        ("--seed ²", "not a number"),
        ("--max-calls 0", "at least 1"),
        ("--max-calls inf", "whole number"),
        ("--method subsett", "did you mean 'subset'"),
        ("--method mlmp", "these methods fit"),
        ("--set R.mean=3", "only a param"),
        ("--set k=inf", "finite"),
        (f"--set k={'9' * 400}", "finite"),
        ("--set k=1,5", "decimal mark"),
        ("--option p0=0.1", "subset"),
        ("--event shear", "no failure named"),
        ("--level 2", "no levels"),
        ("--during 1:2", "does not depend on time"),
        ("--on-error ignore", "stop, fail or safe"),
    ],
    ids=lambda value: value[:20],
)
def test_bad_flags(command, flags, words):
    code, out, err = command("run", *flags.split())
    assert (code, out) == (2, "")
    assert words in err


def test_check_and_explain_run_no_solver(command, tmp_path):
    (tmp_path / "solver.py").write_text("raise SystemExit('the solver was loaded')\ndef f(x): ...\n")
    model = 'extern f = python("solver.py", "f")\nx ~ Gumbel(mean=1, std=1)\nfailure when f(x) > 3\n'
    assert command("check", model=model)[0] == 0
    code, out, _ = command("explain", model=model)
    assert code == 0
    assert all(word in out for word in ("Transform", "moving-particles", "x.mean"))
    assert command("run", "--no-extern", model=model)[0] == 2


def test_sample_prints_csv(command):
    code, out, err = command("sample", "-n", "5", "--seed", "1")
    assert (code, err) == (0, "")
    assert out.splitlines()[0] == "R,S[0],S[1]"
    assert len(out.splitlines()) == 6
    assert command("sample", "-n", "nan")[0] == 2


@pytest.mark.skipif(os.name != "posix", reason="needs a pseudo-terminal")
def test_progress_bar_and_ctrl_c(tmp_path):
    path = tmp_path / "model.rare"
    path.write_text("x ~ Normal(0, 1)\nfailure when x > 3\n")
    screen, terminal = os.openpty()
    flags = ["--method", "monte-carlo", "--cov", "1e-5", "--max-seconds", "60", "--workers", "1", "--json"]
    with subprocess.Popen(
        [sys.executable, "-m", "rareflow", "run", str(path), *flags],
        stdout=subprocess.PIPE,
        stderr=terminal,
        # A shell's background job inherits Ctrl-C as ignored.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        os.close(terminal)
        shown = b""
        while b"P about" not in shown:
            shown += os.read(screen, 1024)
        process.send_signal(signal.SIGINT)
        result = strict(process.communicate()[0])
    os.close(screen)
    assert (process.returncode, result["status"]) == (3, "budget")
    assert "interrupted" in result["warnings"][0]
