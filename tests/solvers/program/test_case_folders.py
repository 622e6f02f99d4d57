"""Several templates, and whole folders with their links."""

import pickle
import shutil
from pathlib import Path

import pytest
from support.solvers import call, column, evaluate, write

import rareflow as rf
from rareflow.errors import ModelError, RunError
from rareflow.solvers import command, system
from rareflow.solvers.program.scratch import ScratchFiles

pytestmark = pytest.mark.usefixtures("scratch")
BINARY = b"\x89PNG\0\0{x}\xff"


@pytest.fixture
def home(tmp_path):
    """A model's folder, laid out as OpenFOAM's cases are."""
    home = tmp_path / "home"
    write(home / "case/system/control", "load {x};")
    write(home / "case/run", "#!/bin/sh\ncd case && cp 0/control logs/out && cat logs/out")
    write(home / "case/mesh.bin", "").write_bytes(BINARY)
    write(home / "a.inp", "{y}")
    write(tmp_path / "library/steel", "E {y}")
    (home / "case/logs").mkdir()
    (home / "case/0").symlink_to("system")
    (home / "case/system/same").symlink_to(home / "case/system/control")
    (home / "case/materials").symlink_to("../../library")
    (home / "case/latest").symlink_to("logs/out")
    return home


def test_an_old_output_is_left_out_also_under_its_folders_bare_name(home):
    write(home / "sub/deck/in", "{x}")
    write(home / "sub/deck/out", "10")
    folder = unpacked(home, template="sub/deck", output="deck/out")
    assert (folder / "deck/in").exists() and not (folder / "deck/out").exists()


def test_a_shells_variable_in_a_folder_is_not_taken_for_a_placeholder(home):
    write(home / "job/run.sh", 'x=$(cat job/load); echo "${x}"')
    write(home / "job/load", "{x}")
    with pytest.raises(ModelError, match=r"\$\{x\} in job/run.sh looks like a shell's variable"):
        command("sh job/run.sh", template="job", directory=home).check_call(0, ["x"])
    command("sh job/run.sh", template="job/run.sh", directory=home).check_call(0, ["x"])


def unpacked(home, **settings):
    folder = home.parent / "unpacked"
    folder.mkdir()
    ScratchFiles(command("solve", directory=home, **settings).command).unpack(folder, {"x": 1.5, "y": 2.5})
    return folder


def identity(home, **settings):
    return command("retired-solver {x}", directory=home, **settings).prepare().identity()


def test_text_is_filled_and_binary_files_are_left_alone(home):
    (home / "case/notepad.txt").write_bytes("θ = {x}\r\n".encode("utf-16"))
    write(home / "plain", "{x}")
    folder = unpacked(home, template=["a.inp", "case"], files=["plain"])
    assert (folder / "a.inp").read_text() == "2.5"
    assert (folder / "case/system/control").read_text() == "load 1.5;"
    assert (folder / "case/notepad.txt").read_bytes() == "θ = 1.5\r\n".encode("utf-16")
    assert (folder / "case/mesh.bin").read_bytes() == BINARY
    assert (folder / "plain").read_text() == "{x}"


def test_the_one_template_is_filled_though_it_holds_binary_data(home):
    folder = unpacked(home, template="case/mesh.bin", files=["case"])
    assert (folder / "case/mesh.bin").read_bytes() == BINARY.replace(b"{x}", b"1.5")
    assert (folder / "case/system/control").read_text() == "load {x};"


def test_links_stay_links_and_none_leads_out_of_the_scratch_folder(home):
    folder = unpacked(home, template="case")
    links = {path.name: str(path.readlink()) for path in folder.rglob("*") if path.is_symlink()}
    assert links == {"0": "system", "same": "control", "latest": "logs/out"}
    assert (folder / "case/materials/steel").read_text() == "E 2.5"
    assert not list((folder / "case/logs").iterdir())


@pytest.mark.parametrize("windows", [False, True])
def test_where_no_link_can_be_made_it_is_a_copy(home, monkeypatch, windows):
    def refuse(*arguments, **keywords):
        raise OSError("Operation not permitted")

    (home / "case/system/up").symlink_to("..")
    monkeypatch.setattr(system, "WINDOWS", windows)
    if not windows:
        monkeypatch.setattr(Path, "symlink_to", refuse)
    folder = unpacked(home, template=["case", "case/system/control"])
    assert not any(path.is_symlink() for path in folder.rglob("*"))
    for name in ("case/0/control", "case/0/same", "control"):
        assert (folder / name).read_text() == "load 1.5;"


@pytest.mark.parametrize("name", ["case/0/control", "case/system/same"])
@pytest.mark.parametrize("whole", [True, False])
def test_a_template_that_is_named_by_way_of_a_link_is_filled(home, name, whole):
    write(home / "case/system/other", "")
    settings = {"template": "case"} if whole else {"template": name, "files": ["case"]}
    solver = command(["sh -c 'ls case/0/other'", f"cat {name}"], directory=home, **settings)
    assert column(evaluate(solver, call(x=[1.5]))) == [1.5]


def test_links_that_go_round_in_circles_end(home):
    (home / "case/loop").symlink_to("loop")
    (home / "case/above").symlink_to("../..")
    (home.parent / "library/again").symlink_to(".")
    assert {path.name for path in (unpacked(home, files=["case"]) / "case/materials").iterdir()} == {"steel"}


def test_the_model_folder_itself_can_be_the_template(home):
    assert (unpacked(home, template=".") / "a.inp").read_text() == "2.5"


def test_a_case_travels_whole_to_a_worker_with_no_shared_disk(home):
    packed = command("case/run", template="case", directory=home).prepare().pack()
    shutil.rmtree(home)
    job = pickle.loads(packed)
    assert job.run(call(x=[1.5], y=[2.5])).tolist() == [[1.5]]
    job.close()


@pytest.mark.parametrize("output", ["case/logs/out", "case/latest"])
def test_an_old_output_in_the_case_is_not_the_answer(home, output):
    write(home / "case/logs/out", "99")
    settings = {"template": "case", "output": output, "directory": home}
    assert "wrote no file" in str(evaluate(command("true", **settings), call(x=[1.5])).errors[0])
    assert column(evaluate(command("case/run", **settings), call(x=[1.5]))) == [1.5]


def test_a_misspelt_placeholder_is_named_with_its_file(home):
    write(home / "case/system/fault", "{X}")
    with pytest.raises(ModelError, match="{X} in case/system/fault"):
        command("solve", template="case", directory=home).check_call(0, ["x", "y"])


def test_a_model_file_takes_lists(home):
    text = """
        x ~ Normal(0, 1)
        extern g = command(["cat a.inp", "case/run"], template=["a.inp", "case"], env=["LC_ALL=C"])
        failure when g(x=x, y=2) > 3
    """
    assert rf.estimate(rf.load(write(home / "m.rare", text)), method="form", seed=1).beta == pytest.approx(3)


def test_the_identity_follows_links_and_what_is_filled(home):
    seen = [identity(home, files=["case"]), identity(home, template="case")]
    (home / "case/0").unlink()
    (home / "case/0").symlink_to("logs")
    seen.append(identity(home, template="case"))
    write(home.parent / "library/steel", "E 1")
    seen.append(identity(home, template="case"))
    assert len(set(seen)) == 4


def test_a_folder_keeps_the_identity_that_stores_of_format_1_know(home):
    for name in ("0", "materials", "latest"):
        (home / "case" / name).unlink()
    known = "d2054a48274d850bdf9eaa45e4e961f1fe089fe0258628f7637db529c06b9f3f"
    assert identity(home, template="a.inp", files=["case"], output="o", pattern="(.+)").hex() == known


@pytest.mark.parametrize(
    ("line", "start", "ending", "hint"),
    [
        ("sh run", "", "\r\n", "run has Windows line ends"),
        ("./run", "", "\r\n", "run has Windows line ends"),
        ("sh run", "", "\r", "run ends its lines with CR alone"),
        ("./run", "\ufeff", "\n", "run starts with a byte-order mark"),
    ],
)
def test_a_failure_names_a_script_that_was_saved_for_another_system(tmp_path, line, start, ending, hint):
    script = write(tmp_path / "run", "#!/bin/sh\necho $1 > answer\n")
    solver = command(line + " {x}", output="answer", directory=tmp_path)
    assert column(evaluate(solver, call(x=[1.5]))) == [1.5]
    script.write_text(start + script.read_text(), encoding="utf-8", newline=ending)
    with pytest.raises(RunError, match=hint):
        raise evaluate(solver, call(x=[1.5])).errors[0]
