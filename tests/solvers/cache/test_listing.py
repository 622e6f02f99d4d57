"""`rareflow store`."""

import contextlib
import csv
import io
import sqlite3
import tracemalloc

import numpy as np
import pytest
from support.solvers import Slope, call, evaluate, rareflow

from rareflow.cli import listing
from rareflow.solvers import Call, PerSample, function
from rareflow.solvers.cache import schema
from rareflow.solvers.cache.contents import contents_of


def stress(load, widths, *, level):
    return load / widths.sum(axis=1), load + level


def first(*arguments, **keywords):
    return [*arguments, *keywords.values()][0]


def table(capsys, store):
    code, out, err = rareflow(capsys, "store", store, "--csv")
    assert (code, err) == (0, "")
    return list(csv.DictReader(io.StringIO(out)))


def files(folder):
    return {path.name: (path.read_bytes(), path.stat().st_mtime_ns) for path in folder.iterdir()}


def alter(store, statement):
    with contextlib.closing(sqlite3.connect(store)) as database:
        database.executescript(statement)


def test_each_call_is_listed_under_its_solver(tmp_path, capsys):
    store = tmp_path / "résumé ?#.store"
    evaluate(function(stress), call([0.1 + 0.2, -6.0], [[1.0, 2.0], [3.0, 1.0]], level=2), store=store)
    evaluate(function(first), call(x=[1e-300]), store=store)
    one, two, three = table(capsys, store)
    assert list(one.values())[2:] == [
        *("value", "2", "0.30000000000000004", "1.0", "2.0", "2", ""),
        *(repr((0.1 + 0.2) / 3), "2.3"),
    ]
    assert list(one)[4:] == ["load", "widths[0]", "widths[1]", "level", "x", "output[0]", "output[1]"]
    assert (two["solver"], two["level"], two["output[0]"]) == ("1", "2", "-1.5")
    assert (three["solver"], three["x"], three["output[0]"], three["output[1]"]) == ("2", *["1e-300"] * 2, "")
    assert "stress" in one["description"] and "first" in three["description"]
    code, out, _ = rareflow(capsys, "store", store)
    assert code == 0 and "format 2, 3 calls" in out and out.index("stress") < out.index("first")
    assert "-6 3 1 2 -1.5 -4" in " ".join(out.split())


def test_a_field_is_named_as_one(tmp_path, capsys):
    batch = Call(1, (), {"E": Slope([4.0]), "x": PerSample(np.ones(1))})
    evaluate(function(lambda E, x: E([0.5])[:, 0]), batch, store=tmp_path / "store")
    (row,) = table(capsys, tmp_path / "store")
    assert (row["field E[0]"], row["x"], row["output"]) == ("4.0", "1.0", "2.0")


def test_the_sample_of_format_2(sample, capsys):
    rows = [(row["format"], row["level"], row["x"], row["output"]) for row in table(capsys, sample(2))]
    assert rows == [("1", "2", "0.5", "1.0"), ("2", "2", "2.5", "5.0"), ("1", "", "", "3.0")]


def test_calls_of_format_1_have_no_inputs(with_log, capsys):
    before = files(with_log.parent)
    rows = table(capsys, with_log)
    assert sorted(row["output"] for row in rows) == ["1.0", "3.0", "5.0"]
    assert all(row["format"] == "1" and "no inputs" in row["description"] for row in rows)
    assert "3 calls with no inputs" in rareflow(capsys, "store", with_log)[1]
    assert files(with_log.parent) == before


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("mode", [0o755, 0o555], ids=["writable", "read-only"])
def test_nothing_is_changed_or_added(version, mode, sample, capsys):
    store = sample(version)
    store.chmod(mode)
    store.parent.chmod(mode)
    before = files(store.parent), store.parent.stat().st_mtime_ns
    assert len(table(capsys, store)) == version + 1
    assert (files(store.parent), store.parent.stat().st_mtime_ns) == before
    store.parent.chmod(0o755)


def test_text_stays_text(tmp_path, capsys):
    store = tmp_path / "store"
    names = ["=1+1", "@a", "-b", '+c,"d"', "\t=e", "solver", "output"]
    evaluate(function(first), call(**{name: [-1.0] for name in names}), store=store)
    alter(store, "UPDATE solvers SET description = '=SUM(A1)' || char(27, 10) || '[2J'")
    (row,) = table(capsys, store)
    assert row["description"] == "'=SUM(A1)  [2J"
    assert {name for name, cell in row.items() if cell == "-1.0"} == {
        *("'=1+1", "'@a", "'-b", '\'+c,"d"', "' =e"),
        *("input solver", "input output", "output"),
    }
    assert "\x1b" not in rareflow(capsys, "store", store)[1]


def test_a_big_store_streams_and_keeps_no_run_waiting(tmp_path, monkeypatch):
    store, inputs = tmp_path / "store", np.random.default_rng(1).random((4000, 250))
    total = function(lambda x: x.sum(axis=1))
    evaluate(total, Call(len(inputs), (PerSample(inputs),), {}), store=store)
    monkeypatch.setattr(schema, "PATIENCE_SECONDS", 0)
    with contents_of(store) as contents:
        calls = contents.calls(contents.groups[0])
        tracemalloc.start()
        rows = listing.as_rows(contents)
        next(rows), next(rows)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < inputs.nbytes / 10
        assert next(calls).inputs == inputs[0].tolist()
        evaluate(total, call([[0.0] * 250]), store=store)
        assert [kept.inputs for kept in calls] == inputs[1:].tolist()


@pytest.mark.parametrize(
    ("spoil", "code", "words"),
    [
        (lambda store: store.unlink(), 2, "no such file"),
        (lambda store: (store.unlink(), store.mkdir()), 2, "is a folder"),
        (lambda store: store.write_bytes(b""), 2, "not a rareflow store"),
        (lambda store: store.write_text("x ~ Normal(0, 1)\n" * 99), 2, "not a rareflow store"),
        (lambda store: alter(store, "PRAGMA application_id = 7"), 2, "not a rareflow store"),
        (lambda store: alter(store, "PRAGMA user_version = 3"), 2, "error[newer-store]"),
        (lambda store: store.write_bytes(store.read_bytes()[:9000]), 1, "damaged"),
        (lambda store: store.write_bytes(store.read_bytes()[:4096].ljust(2**16, b"x")), 1, "damaged"),
        (lambda store: alter(store, "DROP TABLE calls"), 1, "damaged"),
        (lambda store: alter(store, "UPDATE calls SET inputs = x'00'"), 1, "damaged"),
        (lambda store: alter(store, "UPDATE calls SET inputs = outputs"), 1, "damaged"),
        (lambda store: alter(store, "UPDATE layouts SET arguments = '[3'"), 1, "damaged"),
    ],
)
def test_a_bad_file_is_named_and_left_alone(spoil, code, words, sample, capsys):
    store = sample(2)
    spoil(store)
    before = list(store.parent.iterdir()), store.is_file() and store.read_bytes()
    returned, _, err = rareflow(capsys, "store", store)
    assert returned == code and words in err and store.name in err
    assert (list(store.parent.iterdir()), store.is_file() and store.read_bytes()) == before
