"""A store that release 0.1.0 wrote serves every call of the same runs today."""

import json
import shutil
import socket
import sys
import tempfile
from pathlib import Path

import pytest
from releases.v0_1_0 import solver_runs

import rareflow as rf
from rareflow.compiler.evaluation import evaluator

SAMPLES = Path(__file__).parent / "v0_1_0" / "samples"
RELEASED = json.loads((SAMPLES / "expected.json").read_text())["store"]
SAME_BYTECODE = pytest.mark.skipif(
    sys.implementation.cache_tag != "cpython-311",
    reason="the key of a Python solver holds its bytecode, and the store was written with Python 3.11",
)
NAMES = [pytest.param(name, marks=[SAME_BYTECODE] if "python" in name else []) for name in RELEASED]


@pytest.fixture
def store(tmp_path, monkeypatch):
    """A copy of the store, in a place where no solver works and no server can be reached."""

    def refuse(*address):
        raise OSError("the test allows no connection")

    monkeypatch.delenv("MAY_SOLVE", raising=False)
    # The release made no batch test, so its store cannot answer that.
    monkeypatch.setattr(evaluator, "rehearse", lambda compiled, runtime: None)
    monkeypatch.setattr(socket, "getaddrinfo", refuse)
    # A program that fails leaves its scratch folder behind.
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    return shutil.copy(SAMPLES / "calls.store", tmp_path)


@pytest.mark.parametrize("name", NAMES)
def test_a_rerun_makes_no_call(name, store, tmp_path):
    # Without a seed, it takes the store's.
    result = solver_runs.run(name, tmp_path, store, seed=None)
    assert {"probability": result.probability, "calls": result.calls} == RELEASED[name]
    assert result.failed_calls is None


@SAME_BYTECODE
def test_only_the_batch_test_of_a_vectorised_solver_is_new(tmp_path, monkeypatch):
    monkeypatch.setenv("MAY_SOLVE", "1")
    store, released = shutil.copy(SAMPLES / "calls.store", tmp_path), RELEASED["python file"]
    result = solver_runs.run("python file", tmp_path, store, max_calls=released["calls"] + 12)
    assert result.probability == released["probability"]
    assert f"{released['calls']} of the solver's answers came from the store." in result.checks


@pytest.mark.parametrize("name", RELEASED)
def test_a_call_that_is_not_stored_would_be_noticed(name, store, tmp_path):
    with pytest.raises(rf.RunError, match="MAY_SOLVE|exit code 1|allows no connection"):
        solver_runs.run(name, tmp_path, store, seed=2, max_calls=1000)
