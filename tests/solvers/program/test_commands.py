import os
import shlex
import sys

import pytest
from support.solvers import all_ended, call, column, evaluate, lines, wait_until, write

from rareflow.errors import ModelError, RunError
from rareflow.solvers import Runner, command
from rareflow.solvers.program.program_job import MOST_KEPT_FOLDERS

pytestmark = pytest.mark.usefixtures("scratch")


def test_a_deck_keeps_every_byte_and_success_leaves_no_folder(tmp_path, scratch):
    home = tmp_path / "mon modèle"
    write(
        home / "my solver", "#!/bin/sh\ncmp deck.inp expected && cmp decks/deck.inp data/same && echo $1 > o"
    )
    write(home / "decks/deck.inp", "").write_bytes(b"\xe9 {a}\r\n{E} {l}\r\n")
    for name in ("expected", "data/same"):
        write(home / name, "").write_bytes(b"\xe9 {a}\r\n2.5 3\r\n")
    solver = command(
        "'./my solver' {E}", template="decks/deck.inp", files=["expected", "data"], output="o", directory=home
    )
    solver.check_call(0, ["E", "l"])
    assert column(evaluate(solver, call(E=[2.5] * 24, l=3), workers=8)) == [2.5] * 24
    assert not list(scratch.iterdir())


def test_a_script_beside_the_model_comes_with_its_imports(tmp_path):
    write(tmp_path / "solve.py", "import sys, helper; print(helper.k * float(sys.argv[1]))")
    write(tmp_path / "helper.py", "k = 2")
    solver = command(f"{shlex.quote(sys.executable)} -S solve.py {{x}}", directory=tmp_path)
    assert column(evaluate(solver, call(x=[1.5]))) == [3]


@pytest.mark.parametrize(
    ("script", "output", "message"),
    [
        ("echo 1; echo singular >&2; exit 3", None, "exit code 3"),
        ("echo singular; kill -KILL $$", None, "signal 9"),
        ("echo singular >&2", None, "wrote nothing to standard output"),
        ("echo singular", "out.txt", "wrote no file out.txt"),
        ("echo singular NaN", None, "returned NaN"),
        ("echo singular 1 2", None, "2 numbers"),
    ],
)
def test_a_failure_says_why_and_keeps_its_folder(tmp_path, scratch, script, output, message):
    write(tmp_path / "solve", f"#!/bin/sh\n{script}")
    write(tmp_path / "out.txt", "1.0")  # Left from a trial by hand.
    error = evaluate(command("solve {x} out.txt", output=output, directory=tmp_path), call(x=[0.25])).errors[
        0
    ]
    (folder,) = scratch.iterdir()
    for part in (message, "inputs: x=0.25", str(folder), "singular"):
        assert part in str(error)


def test_kept_folders_are_bounded(scratch):
    assert len(evaluate(command("false {x}"), call(x=[1.0] * 30), workers=2).errors) == 30
    assert len(list(scratch.iterdir())) == MOST_KEPT_FOLDERS


def test_a_timeout_ends_the_whole_group_and_a_fatal_one_the_batch(tmp_path):
    write(tmp_path / "hang", f"#!/bin/sh\nsleep 600 &\necho $! >> '{tmp_path}/pids'\nwait")
    solver = command("./hang {x}", timeout=0.5, directory=tmp_path)
    with Runner(workers=2) as runner:
        with pytest.raises(RunError, match="did not finish in 0.5 s"):
            runner.evaluate(solver, call(x=[1.0] * 100), fatal=lambda row: True)
        assert column(runner.evaluate(command("echo {x}"), call(x=[1.0]))) == [1]
    assert len(lines(tmp_path / "pids")) <= 2
    wait_until(lambda: all_ended(lines(tmp_path / "pids")))


def test_a_program_that_cannot_start_stops_even_a_tolerant_run(tmp_path, monkeypatch, scratch):
    write(tmp_path / "plain", "echo 1")
    monkeypatch.setenv("PATH", str(scratch))
    for line, remedy in [("ccx", "apt install calculix-ccx"), ("./plain", "chmod"), ("./gone", "its path")]:
        with pytest.raises(RunError, match=remedy):
            evaluate(command(line + " {x}", directory=tmp_path), call(x=[1.0, 2.0]), tolerant=True, workers=2)
    assert not list(scratch.iterdir())


@pytest.mark.parametrize(
    ("line", "settings", "message"),
    [
        ("", {}, "command line"),
        ("solve 'open", {}, "quotation"),
        ("solve > out", {}, "without a shell"),
        ("solve | tail", {}, "without a shell"),
        ("solve", {"template": "gone.inp"}, "gone.inp"),
        ("solve", {"files": "mesh"}, "list"),
        ("solve", {"output": "../out"}, "inside"),
        ("solve", {"pattern": "("}, "regular expression"),
        ("solve", {"match": "all"}, "first"),
        ("solve", {"timeout": 0}, "positive"),
        ([], {}, "command line"),
        (["mesh", 3], {}, "command line"),
        ("mesh && solve", {}, "list them"),
        ("THREADS=1 solve", {}, "write env="),
        ("solve", {"template": ["gone.inp"]}, "gone.inp"),
        ("solve", {"template": 3}, "file's name"),
        ("solve", {"fail_pattern": "*ERROR"}, "'fail_pattern' is not a regular expression"),
        ("solve", {"fail_pattern": "aborted|"}, "every call would fail"),
        ("solve", {"decimal": "comma"}, "decimal"),
        ("solve", {"env": "A=1"}, "a list such as"),
        ("solve", {"env": ["A = 1"]}, "a list such as"),
        ("solve", {"env": ["A=1", "A=2"]}, "twice"),
        ("solve", {"env": ["PATH=/opt/bin:$PATH"]}, "without a shell"),
        ("solve", {"env": ["PATH=C:/bin;%Path%"]}, "without a shell"),
    ],
)
def test_bad_declarations(line, settings, message):
    with pytest.raises(ModelError, match=message):
        command(line, **settings)


def test_a_command_takes_keywords_only():
    with pytest.raises(ModelError, match="keywords only"):
        command("solve '|' {x}").check_call(1, ["x"])


def test_programs_run_in_turn_and_the_last_one_answers(tmp_path):
    write(tmp_path / "mesh", "#!/bin/sh\necho 99 nodes; echo $1 > mesh.out")
    solver = command(["mesh {x}", "cat mesh.out"], directory=tmp_path)
    assert column(evaluate(solver, call(x=[1.5, 2.5]), workers=2)) == [1.5, 2.5]


def test_the_first_program_that_fails_ends_the_call(scratch):
    error = evaluate(command(["echo {x}", "false", "touch went-on"]), call(x=[1.5])).errors[0]
    assert 'exit code 1, in "false"' in str(error)
    (folder,) = scratch.iterdir()
    assert (folder / "rareflow.stdout.1").read_text() == "1.5\n"
    assert not (folder / "went-on").exists()


def test_the_timeout_is_for_all_programs_together():
    solver = command([*["sleep 0.2"] * 5, "echo {x}"], timeout=0.5)
    assert evaluate(solver, call(x=[1.0])).errors[0].code == "solver-timeout"


def test_a_list_of_words_is_told_from_a_list_of_programs():
    with pytest.raises(RunError, match="not one word of it"):
        evaluate(command(["echo", "{x}"]), call(x=[1.5]))


def test_the_environment_is_ours_with_the_settings(tmp_path, monkeypatch):
    monkeypatch.setenv("KEPT", "1")
    monkeypatch.setenv("CHANGED", "0")
    write(tmp_path / "bin/solve", '#!/bin/sh\necho "$KEPT $CHANGED $LOAD"')
    env = ["CHANGED=2", "LOAD=F={x}", f"PATH={tmp_path / 'bin'}"]
    solver = command("solve", env=env, pattern=r"(\S+) (\S+) F=(\S+)")
    solver.check_call(0, ["x"])
    assert evaluate(solver, call(x=[1.5])).values.tolist() == [[1, 2, 1.5]]
    assert os.environ["CHANGED"] == "0"
    before = solver.prepare().identity()
    write(tmp_path / "bin/solve", "#!/bin/sh\necho another version")
    assert solver.prepare().identity() != before


def test_each_setting_that_can_change_a_value_changes_the_identity():
    def identity(line="solve {x}", **settings):
        return command(line, **settings).prepare().identity()

    different = [
        identity(),
        identity(["mesh", "solve {x}"]),
        identity(["solve {x}", "mesh"]),
        identity(fail_pattern="aborted"),
        identity(decimal=","),
        identity(env=["A=1"]),
        identity(env=["A=2"]),
    ]
    assert len(set(different)) == len(different)
    assert identity(["solve {x}"], decimal=".", env=[], template=[], timeout=5) == identity()
