"""A closed pipe or a full disk takes neither the result nor the report with it."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from support.solvers import ROOT, essence, lines, rareflow, threshold_model, write

import rareflow as rf

pytestmark = [pytest.mark.slow, pytest.mark.skipif(os.name != "posix", reason="needs pipes and limits")]

MODEL = "x ~ Normal(0, 1)\nparam k = 2\nfailure when x > k\n"
SOLVED = 'extern f = python("solver.py", "f")\n' + MODEL.replace("x > k", "f(x) > k")
SOLVER = """
    def f(x):
        print("solving", flush=True)
        with open(__file__ + ".log", "a") as log:
            print(len(x), file=log)
        return x
"""
VERBS = {"run": [], "sweep": ["k=2,3", "--csv"], "solve": ["k", "--beta", "3"]}
needs_full_device = pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs /dev/full")


@pytest.fixture(autouse=True)
def home(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTHONPATH", os.environ.get("PYTHONPATH", str(ROOT)))
    write(tmp_path / "model.rare", MODEL)
    write(tmp_path / "solved.rare", SOLVED)
    write(tmp_path / "solver.py", SOLVER)


@pytest.fixture
def unread():
    """A pipe whose reader has gone, as `head` does."""
    reader, writer = os.pipe()
    os.close(reader)
    yield writer
    os.close(writer)


def command(*words, **streams):
    streams = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE} | streams
    return subprocess.run([sys.executable, "-m", "rareflow", *words, "--seed", "1"], text=True, **streams)


def has_report():
    return Path("r.html").read_text("utf-8").rstrip().endswith("</html>")


@pytest.mark.parametrize("verb", VERBS)
def test_a_closed_pipe_keeps_the_report_the_warnings_and_the_exit_code(verb, unread):
    done = command(
        verb, "model.rare", *VERBS[verb], "--max-calls", "300", "--report", "r.html", stdout=unread
    )
    assert has_report()
    assert done.returncode == 3 and "warning:" in done.stderr and "Broken" not in done.stderr


@pytest.mark.parametrize("workers", ["1", "2"])
@pytest.mark.parametrize("how", ["unread", "closed"])
def test_nothing_depends_on_standard_error(how, workers, unread):
    streams = {"stderr": unread} if how == "unread" else {"preexec_fn": lambda: os.close(2)}
    done = command("run", "solved.rare", "--max-calls", "300", "--workers", workers, "--json", **streams)
    result = json.loads(done.stdout)
    assert (done.returncode, result["calls"], result["failed_calls"]) == (3, 300, None)


def test_both_streams_may_be_closed():
    done = command("run", "model.rare", "--report", "r.html", preexec_fn=lambda: os.closerange(1, 3))
    assert done.returncode == 0 and has_report()


@needs_full_device
def test_a_result_that_cannot_be_printed_goes_to_standard_error():
    with open("/dev/full", "w") as full:
        done = command("run", "model.rare", "--report", "r.html", stdout=full)
    assert done.returncode == 1 and has_report()
    assert "No space left" in done.stderr and "failure probability" in done.stderr


@needs_full_device
def test_a_report_that_does_not_fit_leaves_the_result(capsys):
    code, out, err = rareflow(capsys, "run", "model.rare", "--report", "/dev/full")
    assert code == 2 and "failure probability" in out and "No space left" in err


@needs_full_device
@pytest.mark.parametrize("verb", VERBS)
def test_python_returns_the_result_without_its_report(verb, caplog):
    model, keywords = rf.parse(MODEL), {"seed": 1, "report": "/dev/full"}
    result = {
        "run": lambda: rf.estimate(model, **keywords),
        "sweep": lambda: rf.sweep(model, "k", [2, 3], **keywords)[-1],
        "solve": lambda: rf.solve(model, "k", beta=3, **keywords).result,
    }[verb]()
    assert result.status == "converged"
    assert "No space left" in result.warnings[-1] and result.warnings[-1] in caplog.text


@needs_full_device
@pytest.mark.parametrize("on_error", ["stop", "safe"])
def test_a_python_solver_meets_a_full_disk(on_error):
    counts = []

    def solver(a, b):
        counts.append(len(a))
        Path("/dev/full" if sum(counts) > 1000 else "deck").write_text("mesh")
        return a

    result = rf.estimate(threshold_model(solver, 2), method="monte-carlo", on_error=on_error, seed=1)
    assert (result.status, result.failed_calls) == ("budget", None) and result.probability
    assert any("No space left" in warning for warning in result.warnings)


# No file may grow past the limit, which stands in for a full disk on any system.
LIMITED = """
    import json, resource, sys
    import rareflow as rf
    from rareflow.solvers.cache import store

    verb, store.COMMIT_SECONDS = sys.argv[1], float(sys.argv[2])
    model, keywords = rf.load("solved.rare"), {"seed": 1, "store": "store"}
    resource.setrlimit(resource.RLIMIT_FSIZE, (150_000,) * 2)
    result = {
        "run": lambda: rf.estimate(model, method="monte-carlo", **keywords),
        "sweep": lambda: rf.sweep(model, "k", [2, 3, 4], **keywords)[-1],
        "solve": lambda: rf.solve(model, "k", beta=3, **keywords).result,
    }[verb]()
    print(json.dumps(result.to_dict()))
"""


def limited(verb, commit_seconds):
    script = write(Path("limited.py"), LIMITED)
    done = subprocess.run([sys.executable, script, verb, str(commit_seconds)], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def test_a_full_store_gives_the_partial_result_and_resumes():
    partial = limited("run", 0)
    assert partial["status"] == "budget" and partial["interval"][0] < 0.02275 < partial["interval"][1]
    assert "fault of the disk" in partial["warnings"][0] and "may be full" in partial["warnings"][-2]
    resumed = rf.estimate(rf.load("solved.rare"), method="monte-carlo", store="store")
    # Only the batch that did not fit is made twice.
    assert sum(map(int, lines(Path("solver.py.log")))) <= resumed.calls + 2 * 256
    assert essence(resumed) == essence(rf.estimate(rf.load("solved.rare"), method="monte-carlo", seed=1))


@pytest.mark.parametrize("verb", ["sweep", "solve"])
def test_a_full_store_ends_a_study(verb):
    result = limited(verb, 0)
    assert result["status"] == "budget" and "fault of the disk" in " ".join(result["warnings"])
    assert "time limit" not in " ".join(result["warnings"])


def test_a_last_commit_that_fails_leaves_the_finished_result():
    result = limited("run", 1000)
    assert result["status"] == "converged" and "were not stored" in result["warnings"][-1]


def on_small_disk(kilobytes, *words):
    """The command, with a real file system of that size at ./small which no other process sees."""
    Path("small").mkdir()
    mounted = ["unshare", "-rm", "sh", "-c", f'mount -t tmpfs -o size={kilobytes}k none small && "$@"', "sh"]
    if not shutil.which("unshare") or subprocess.run([*mounted, "true"], capture_output=True).returncode:
        pytest.skip("cannot mount a small file system")
    words = [*mounted, sys.executable, "-m", "rareflow", *words, "--seed", "1", "--json"]
    environment = os.environ | {"TMPDIR": str(Path("small").absolute())}
    return subprocess.run(words, capture_output=True, text=True, env=environment)


def test_the_store_fills_a_real_disk():
    flags = ["--method", "monte-carlo", "--cov", "1e-4", "--store", "small/store", "--report", "r.html"]
    done = on_small_disk(128, "run", "solved.rare", *flags)
    assert done.returncode == 3 and json.loads(done.stdout)["probability"] > 0 and has_report()
    assert "the disk is full" in done.stderr


# Call 270 fills the disk for good. Its answer is then lost, though the program exits with 0.
FILLER = """
    #!/bin/sh
    echo >> "$2"
    test "$(wc -l < "$2")" -eq 270 && cat /dev/zero > ../ballast
    echo "$1"
    exit 0
"""


@pytest.mark.parametrize("on_error", ["stop", "safe"])
def test_the_scratch_folder_fills_a_real_disk(on_error, tmp_path):
    """Calls that fail for want of room say nothing of the model, and so are not failed calls."""
    write(Path("filler.sh"), FILLER)
    extern = f"extern f = command(\"./filler.sh {{x}} '{tmp_path}/count'\")\n"
    write(Path("program.rare"), extern + MODEL.replace("x > k", "f(x=x) > k"))
    done = on_small_disk(128, "run", "program.rare", "--method", "monte-carlo", "--on-error", on_error)
    result = json.loads(done.stdout)
    assert (done.returncode, result["failed_calls"]) == (3, None) and result["probability"] > 0
    assert "free some space" in done.stderr
