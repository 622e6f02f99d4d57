"""Streams in Windows' code pages, which have no θ or β."""

import contextlib
import io
import json

import pytest
from support.solvers import rareflow, start_python

import rareflow as rf

MODEL = 'model "Träger 梁"\nσ ~ Normal(0, 1)\nparam λ = 3\nfailure when σ > λ\n'
CODE_PAGES = ["cp1252", "cp437", "ascii"]


@pytest.fixture
def path(tmp_path):
    (tmp_path / "m.rare").write_text(MODEL, encoding="utf-8")
    return tmp_path / "m.rare"


@contextlib.contextmanager
def console(encoding):
    """Both streams, as strict as Python makes a redirected standard output. Yields a way to read them."""
    stream = io.TextIOWrapper(io.BytesIO(), encoding=encoding, newline="\n", write_through=True)
    with contextlib.redirect_stdout(stream), contextlib.redirect_stderr(stream):
        yield lambda: stream.buffer.getvalue().decode(encoding)


@pytest.mark.parametrize("encoding", CODE_PAGES)
def test_all_that_python_users_print(path, encoding):
    model = rf.load(path)
    with console(encoding) as printed:
        print(rf.estimate(model, method="form", seed=1))
        print(rf.sweep(model, "λ", [2, 3], method="form", seed=1))
        print(rf.solve(model, "λ", beta=2, method="form", seed=1))
        print(rf.explain(model), model)
    assert "dP/dtheta" in printed()
    assert "\\u6881" in printed()
    assert "\\u03" not in printed()


@pytest.mark.parametrize("encoding", CODE_PAGES)
def test_a_table_stays_in_line(path, encoding):
    with console(encoding) as printed:
        print(rf.estimate(rf.load(path), seed=1))
    table = next(block for block in printed().split("\n\n") if "elasticity" in block).splitlines()
    assert {len(row) for row in table[:3]} == {len(table[0])}


def test_a_console_that_has_the_letters_gets_them(path):
    with console("utf-8") as printed:
        print(rf.estimate(rf.load(path), seed=1))
    assert "dP/dθ" in printed()
    assert "Träger 梁" in printed()


@pytest.mark.parametrize("encoding", CODE_PAGES)
@pytest.mark.parametrize(
    ("words", "code"),
    [
        (["run", "--seed", 1], 0),
        (["explain"], 0),
        (["sweep", "λ=2,3", "--method", "form", "--csv"], 0),
        (["run", "--set", "λλ=1"], 2),
    ],
)
def test_the_command_line_spells_letters_out(path, capsys, encoding, words, code):
    with console(encoding) as printed:
        assert rareflow(capsys, words[0], path, *words[1:])[0] == code
    assert "lambda" in printed()
    assert "\\u03" not in printed()


def test_json_keeps_the_names(path, capsys):
    with console("cp437") as printed:
        rareflow(capsys, "run", path, "--method", "form", "--json")
    assert json.loads(printed())["model"] == "Träger 梁"


@pytest.mark.slow
def test_files_are_utf_8_whatever_the_locale(path):
    script = path.with_name("save.py")
    script.write_text(
        "import sys, rareflow as rf\n"
        "result = rf.estimate(rf.load(sys.argv[1]), seed=1, report=sys.argv[1] + '.html')\n"
        "result.save(sys.argv[1] + '.json')\n"
        "print(rf.load_result(sys.argv[1] + '.json'))\n"
    )
    process = start_python(script, path, LC_ALL="C", PYTHONUTF8="0", PYTHONCOERCECLOCALE="0")
    output, errors = process.communicate()
    assert process.returncode == 0, errors
    assert "dP/dtheta" in output
    assert "Träger 梁" in path.with_name("m.rare.html").read_text(encoding="utf-8")
