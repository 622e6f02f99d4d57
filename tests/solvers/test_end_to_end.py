"""Solvers through the `rareflow` command, in a folder whose name has a space and an accent."""

import json
import os
import shutil
import signal
import subprocess
import sys

import pytest
from support.calibration import thorough
from support.solvers import ROOT, all_ended, essence, lines, rareflow, wait_until, write

pytestmark = pytest.mark.slow

QUICK = ["--method", "monte-carlo", "--cov", "0.1", "--json"]
PROGRAM = 'command("\'./mon calcul\'", template="entrée 1.txt"{})'


@pytest.fixture
def home(tmp_path, scratch):
    return tmp_path / "modèle à moi"


def program_model(home, before="", settings=""):
    """The program logs its process and echoes its input. `before` may use that, `$x`, and `$log`."""
    write(home / "entrée 1.txt", "{x}\n")
    script = f"log='{home}/log'\nread x < 'entrée 1.txt'\necho $$ >> \"$log\"\n{before}\necho $x"
    write(home / "mon calcul", f"#!/bin/sh\n{script}\n")
    return model_of(home, PROGRAM.format(settings))


def model_of(home, extern):
    text = f"x ~ Normal(0, 1)\nparam limit = 0.2\nextern f = {extern}\nfailure when f(x=x) > limit\n"
    return write(home / "le modèle.rare", text)


def hang_after(calls):
    """While the file `log.hang` exists."""
    hang = 'sleep 600 & echo $$ $! >> "$log.hung"; wait'
    return f'if [ -e "$log.hang" ] && [ $(wc -l < "$log") -gt {calls} ]; then {hang}; fi'


def start(*words):
    return subprocess.Popen(
        [sys.executable, "-m", "rareflow", *map(str, words)],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        cwd=ROOT,
        # A test run in the background inherits an ignored Ctrl-C.
        preexec_fn=lambda: [signal.signal(s, signal.SIG_DFL) for s in (signal.SIGINT, signal.SIGHUP)],
    )


@pytest.mark.parametrize("seed", [[], *thorough(["--seed", "7"])])
def test_after_kill_a_rerun_repeats_only_the_calls_in_flight(home, capsys, seed):
    words = ["run", program_model(home, hang_after(100)), *QUICK, "--workers", "2"]
    stored = [*words, *seed, "--store", home / "mes appels"]
    (home / "log.hang").touch()
    process = start(*stored)
    wait_until(lambda: len(lines(home / "log.hung")) == 4)
    finished = len(lines(home / "log")) - 2
    wait_until(lambda: f" {finished} calls" in rareflow(capsys, "store", home / "mes appels")[1])
    process.kill()
    process.communicate()
    wait_until(lambda: all_ended(lines(home / "log.hung")))
    (home / "log.hang").unlink()
    resumed = essence(rareflow(capsys, *stored)[1])
    assert len(lines(home / "log")) == resumed["calls"] + 2
    assert essence(rareflow(capsys, *words[:-2], "--seed", resumed["seed"])[1]) == resumed


@pytest.mark.parametrize(("how", "workers"), [(signal.SIGINT, 1), (signal.SIGTERM, 2), (signal.SIGHUP, 1)])
def test_a_signal_gives_a_partial_result_and_leaves_nothing(home, scratch, how, workers):
    model = program_model(home, hang_after(270))
    (home / "log.hang").touch()
    process = start("run", model, *QUICK, "--cov", "0.01", "--workers", workers)
    wait_until(lambda: len(lines(home / "log.hung")) == 2 * workers)
    process.send_signal(how)
    result = json.loads(process.communicate()[0])
    assert (process.returncode, result["status"]) == (3, "budget") and result["probability"]
    assert result["calls"] == len(lines(home / "log")) - workers
    wait_until(lambda: all_ended(lines(home / "log.hung")))
    assert not list(scratch.iterdir())


def test_a_time_limit_ends_a_call_that_hangs(home, capsys):
    code, output, _ = rareflow(capsys, "run", program_model(home, "sleep 600"), "--max-seconds", 0.5, *QUICK)
    assert code == 3 and "time limit" in json.loads(output)["warnings"][0]
    assert all_ended(lines(home / "log"))


@pytest.mark.parametrize(
    ("before", "settings", "message"),
    [
        ("sleep 600", ", timeout=0.2", "timed out"),
        ("echo 'singular matrix' >&2; exit 3", "", "singular matrix"),
        ("kill -s KILL $$", "", "killed by signal 9"),
        ("exit", "", "wrote nothing"),
        ("", ', output="out.dat"', "wrote no file out.dat"),
    ],
)
def test_each_fault_has_its_message(home, scratch, capsys, before, settings, message):
    code, output, errors = rareflow(capsys, "run", program_model(home, before, settings))
    (kept,) = scratch.iterdir()
    assert (code, output, len(lines(home / "log"))) == (1, "", 1)
    for part in (message, "inputs: x=", str(kept), "le modèle.rare:3"):
        assert part in errors


def test_only_a_run_that_may_do_so_runs_code(home, capsys):
    write(home / "solver.py", f"open({str(home / 'log')!r}, 'w').write('imported')\nf = lambda x: x")
    program_model(home)
    for extern in (PROGRAM.format(""), 'python("solver.py", "f")'):
        model = model_of(home, extern)
        for words in (["check"], ["explain"], ["sample"]):
            assert rareflow(capsys, *words, model)[0] == 0
        for verb, *words in (["run"], ["sweep", "limit=1:2:2"], ["solve", "limit", "--beta", "2"]):
            code, _, errors = rareflow(capsys, verb, model, *words, "--no-extern")
            assert code == 2 and "would run code" in errors
    assert not (home / "log").exists()


def python_model(home):
    text = f"""
        def f(x):
            with open({str(home / "log")!r}, "a") as log:
                log.write("call\\n" * len(x))
            return x
    """
    write(home / "solver.py", text)
    return model_of(home, 'python("solver.py", "f")')


@pytest.mark.parametrize("method", ["auto", *thorough("monte-carlo")])
def test_a_store_serves_a_tighter_target_and_another_threshold(home, capsys, method):
    words = ["run", python_model(home), "--method", method, "--json", "--store", home / "store"]

    def run(limit, cov):
        before = len(lines(home / "log"))
        result = json.loads(rareflow(capsys, *words, "--set", f"limit={limit}", "--cov", cov, "--seed", 1)[1])
        return result["calls"], len(lines(home / "log")) - before

    first, fresh = run(2.5, 0.1)
    assert first == fresh
    tighter, fresh = run(2.5, 0.04)
    assert tighter > first and fresh <= tighter - 0.9 * first
    moved, fresh = run(2.4, 0.1)
    # Importance sampling follows the threshold, so only its pilot recurs.
    assert fresh <= (moved - 256 if method == "auto" else 0)
    write(home / "solver.py", (home / "solver.py").read_text().replace("return x", "return 1.0 * x"))
    assert run(2.5, 0.1) == (first, first)


def test_two_runs_share_a_store_and_its_seed(home):
    words = ["run", program_model(home), *QUICK, "--store", home / "store"]
    first, second = (essence(run.communicate()[0]) for run in [start(*words), start(*words)])
    assert first == second


@pytest.mark.parametrize(
    ("example", "package"), [("calculix/beam", "calculix-ccx"), ("ngspice/filter", "ngspice")]
)
def test_an_example_says_what_to_install(capsys, monkeypatch, scratch, example, package):
    monkeypatch.setenv("PATH", os.devnull)
    code, _, errors = rareflow(capsys, "run", ROOT / f"examples/{example}.rare")
    assert code == 1 and f"apt install {package}" in errors
    assert not list(scratch.iterdir())


@pytest.mark.parametrize(
    ("example", "program", "truth"),
    [("calculix/beam", "ccx", 5.05e-4), ("ngspice/filter", "ngspice", 5.65e-4)],
)
def test_an_example_agrees_with_its_closed_form(capsys, example, program, truth):
    if not shutil.which(program):
        pytest.skip(f"needs {program}")
    words = ["run", ROOT / f"examples/{example}.rare", "--method", "form", "--seed", 1, "--json"]
    code, output, _ = rareflow(capsys, *words)
    # FORM is exact for a product of lognormals. The beam's finest mesh adds 0.3%.
    assert code == 0 and json.loads(output)["probability"] == pytest.approx(truth, rel=0.01)


def test_fields_and_paths_reach_workers_and_the_store(home, capsys):
    solver = """
        import numpy as np
        def f(field, history, level):
            return field(np.linspace(0, 1, 2 + level)).mean(axis=1) + history.max(axis=1)
    """
    text = """
        level l in 0..1
        space x in [0, 1]
        time t in [0, 1], steps=4
        Z(x) ~ Field(Normal(0, 1), corr=exp(-lag(x)), modes=3 + 3 * l)
        F(t) ~ Process(Normal(0, 1), corr=exp(-lag(t)^2))
        extern f = python("solver.py", "f")
        failure when f(exp(Z / 4), path(F), l) > 4.5
    """
    write(home / "solver.py", solver)
    words = ["run", write(home / "field.rare", text), "--cov", 0.2, "--seed", 1, "--json"]
    alone = json.loads(rareflow(capsys, *words)[1])
    spread = rareflow(capsys, *words, "--workers", 2, "--store", home / "store")[1]
    # The field is a matrix product, whose last bits follow the batch's shape.
    assert json.loads(spread)["probability"] == pytest.approx(alone["probability"], rel=1e-6)
    resumed = rareflow(capsys, *words, "--store", home / "store")[1]
    assert essence(resumed) == essence(spread)
    assert f"{alone['calls']:,} of the solver's answers came from the store" in resumed
