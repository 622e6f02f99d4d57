import contextlib
import shutil
import sqlite3
from pathlib import Path

import numpy as np
import pytest

from rareflow.solvers import command
from rareflow.solvers.cache.store import Layout


@pytest.fixture
def retired(tmp_path):
    """The solver of the sample stores. There is no such program, so only a store can give its values."""
    return command("retired-solver {x} {level}", directory=tmp_path)


@pytest.fixture
def sample(tmp_path):
    def copy(version):
        (tmp_path / "kept").mkdir(exist_ok=True)
        return Path(shutil.copy(Path(__file__).with_name(f"format{version}.store"), tmp_path / "kept"))

    return copy


@pytest.fixture
def with_log(sample, retired, tmp_path):
    """A store of format 1 as `kill -9` left it: the call at x = 2.5, which gave 5, is only in its log."""
    live = sample(1)
    layout = Layout(retired.prepare().identity(), "", "level:integer[] x:real[]")
    (key,) = layout.keys(np.array([[2, 2.5]]))
    with contextlib.closing(sqlite3.connect(live, isolation_level=None)) as database:
        database.execute("INSERT INTO evaluations VALUES (?, ?)", (key, np.float64(5).tobytes()))
        shutil.copytree(live.parent, tmp_path / "killed")
    assert (tmp_path / "killed" / "format1.store-wal").stat().st_size
    return tmp_path / "killed" / live.name
