"""Windows' ways. The first tests follow its rules on any system; the last need Windows, or Wine."""

import os
import subprocess
import sys

import pytest
from support.solvers import all_ended, call, column, evaluate, lines, start_python, wait_until, write

from rareflow.errors import ModelError, RunError
from rareflow.solvers import command, system

pytestmark = pytest.mark.usefixtures("scratch")
on_windows = pytest.mark.skipif(sys.platform != "win32", reason="needs Windows")
PYTHON = f'"{sys.executable}" -S'


@pytest.fixture
def windows(monkeypatch):
    monkeypatch.setattr(system, "WINDOWS", True)


@pytest.mark.parametrize(
    ("line", "words"),
    [
        (r"C:\ccx\bin\ccx.exe decks\beam", [r"C:\ccx\bin\ccx.exe", r"decks\beam"]),
        (r'"C:\Program Files\a.exe" -o "out dir\" #1', [r"C:\Program Files\a.exe", "-o", "out dir\\", "#1"]),
        (r"'\\server\a b\run' job='a b'", [r"\\server\a b\run", "job=a b"]),
    ],
)
def test_backslashes_stay(windows, line, words):
    assert command(line).command.programs == (tuple(words),)


def test_a_backslash_hides_no_shell_operator(windows):
    with pytest.raises(ModelError, match="without a shell"):
        command(r'solve "a\" > "b"')


def test_elsewhere_a_backslash_escapes(monkeypatch):
    monkeypatch.setattr(system, "WINDOWS", False)
    assert command(r"my\ solver \>").command.programs == (("my solver", ">"),)


def test_a_program_is_found_without_its_ending_and_taken_along(windows, tmp_path):
    write(tmp_path / "solve.bat", "")
    write(tmp_path / "solve", "for another system")
    write(tmp_path / "bin/mesh.exe", "")
    solver = command(["mesh", "solve"], env=[f"Path={tmp_path / 'bin'}"], directory=tmp_path)
    identities = {solver.prepare().identity()}
    for name in ("solve.bat", "bin/mesh.exe"):
        write(tmp_path / name, "another version")
        identities.add(solver.prepare().identity())
    assert len(identities) == 3


def test_a_batch_file_gets_each_word_as_text():
    words = [r".\run.bat", "-1.5e+03", "a b", "job=a&b", "(1)|^!", "", "out\\"]
    expected = r'/d /v:off /s /c ".\run.bat -1.5e+03 "a b" "job=a&b" "(1)|^!" "" out\"'
    assert system.batch_line(words) == expected


@pytest.mark.parametrize("word", ["%TEMP%", "5%", 'say "a"', "two\nlines", "out dir\\"])
def test_what_cmd_would_act_on_is_refused(word):
    with pytest.raises(ModelError, match="batch file cannot be given"):
        system.batch_line(["run.bat", word])


def test_a_crash_is_given_in_hexadecimal():
    assert system.ending(3221225477) == "ended with exit code 0xC0000005"


def test_a_command_to_repeat_a_run_is_quoted_for_cmd(windows):
    assert system.join(["rareflow", r"C:\my models\a.rare", "a&b"]) == r'rareflow "C:\my models\a.rare" "a&b"'


@on_windows
@pytest.mark.parametrize("name", ["run", r"tools\run", r"'.\tools\run.bat'"])
def test_a_batch_file_hands_on_its_words(tmp_path, name):
    words = ["a b", "job=a&b", "(1)|<2>", "!TEMP!", "é", "", "out\\"]
    write(tmp_path / "check.py", f"import sys; print(sys.argv[1] if sys.argv[2:] == {words!a} else sys.argv)")
    for folder in (tmp_path, tmp_path / "tools"):
        write(folder / "run.bat", f"@{PYTHON} check.py %*")
    line = " ".join([name, "{x}", *(f"'{word}'" for word in words)])
    assert column(evaluate(command(line, files=["check.py"], directory=tmp_path), call(x=[-1.5]))) == [-1.5]


@on_windows
def test_a_batch_file_gives_its_exit_code(tmp_path):
    write(tmp_path / "run.cmd", "@echo %1\n@exit /b 3")
    assert "exit code 3" in str(evaluate(command("run {x}", directory=tmp_path), call(x=[1.5])).errors[0])
    with pytest.raises(RunError, match="'gone' was not found"):
        evaluate(command("gone {x}"), call(x=[1.5]))


@on_windows
def test_programs_in_turn_on_a_case_folder(tmp_path, scratch):
    write(tmp_path / "case/in/deck", "{x}")
    write(tmp_path / "case/out/answer", "99")
    write(tmp_path / "first.bat", "@copy deck case\\out\\copy")
    write(tmp_path / "second.bat", "@type case\\out\\copy >> case\\out\\answer")
    settings = {"template": ["case", r"case\in\deck"], "output": r"case\out\answer", "directory": tmp_path}
    assert column(evaluate(command(["first", "second"], **settings), call(x=[1.5, 2.5]), workers=2)) == [
        1.5,
        2.5,
    ]
    assert not list(scratch.iterdir())


def family(folder, then):
    """A script that starts a child which sleeps, and notes the child's id."""
    script = f"""
        import subprocess, sys, time
        child = subprocess.Popen([sys.executable, "-S", "-c", "import time; time.sleep(600)"])
        print(child.pid, file=open({str(folder / "pids")!a}, "a"), flush=True)
        {then}
    """
    write(folder / "family.py", script)
    return f"{PYTHON} family.py {{x}}"


@on_windows
@pytest.mark.parametrize("then", ["time.sleep(600)", "print(1)"])
def test_what_a_program_started_ends_with_the_call(tmp_path, then):
    outcome = evaluate(command(family(tmp_path, then), timeout=10, directory=tmp_path), call(x=[1.0]))
    assert [error.code for error in outcome.errors.values()] == ["solver-timeout"] * ("sleep" in then)
    (child,) = lines(tmp_path / "pids")
    wait_until(lambda: all_ended([child]))


@on_windows
def test_programs_end_when_rareflow_is_killed(tmp_path):
    script = f"""
        from support.solvers import call, evaluate
        from rareflow import command
        evaluate(command({family(tmp_path, "time.sleep(600)")!a}, directory={str(tmp_path)!a}), call(x=[1.0]))
    """
    with start_python(write(tmp_path / "run.py", script)) as process:
        wait_until(lambda: lines(tmp_path / "pids"))
        process.kill()
    wait_until(lambda: all_ended(lines(tmp_path / "pids")))


@on_windows
def test_a_worker_and_what_it_started_end_with_its_parent(tmp_path):
    family(tmp_path, "time.sleep(600)")
    with subprocess.Popen([sys.executable, "-S", "-c", "input()"], stdin=subprocess.PIPE) as parent:
        script = f"""
            from rareflow.solvers import system
            system.lead_group({parent.pid})
            exec(open({os.fspath(tmp_path / "family.py")!a}).read())
        """
        worker = start_python(write(tmp_path / "worker.py", script))
        wait_until(lambda: lines(tmp_path / "pids"))
        parent.kill()
    with worker:
        wait_until(lambda: all_ended([worker.pid, *lines(tmp_path / "pids")]))
