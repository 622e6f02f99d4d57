"""An edited solver never gets stale values, and an unchanged one is known again."""

import sqlite3

import pytest
from support.solvers import run_python, write

from rareflow.solvers import command, function, python

pytestmark = pytest.mark.slow

FILES = {
    "solver.py": """
        import dataclasses, functools, logging, pathlib, threading
        import numpy as np
        import helper
        import parts.steel

        LOG, LOCK = logging.getLogger("solver"), threading.Lock()
        TABLE = np.loadtxt(pathlib.Path(__file__).with_name("table.txt"))
        NAMES = {"alpha", "beta", "gamma", "delta"}

        @dataclasses.dataclass
        class Material:
            stiffness: float = 11

            @property
            def strength(self):
                return 12

        @functools.cache
        def cached():
            return 13

        def make(captured):
            def f(x, default=14):
                import late
                LOG, LOCK, NAMES, TABLE, Material, cached, captured, f, parts.steel
                return [np.sqrt(helper.g(x)) * 15 for _ in "a"]
            return f

        f = functools.partial(make(16), default=17)
    """,
    "helper.py": "from deep import k\ndef g(x): return k * x * 18",
    "deep.py": "k = 19",
    "late.py": "k = 20",
    "table.txt": "21 0",
    "parts/steel.py": "k = 22",
}


def lay_out(folder, old="", new=""):
    for name, text in FILES.items():
        write(folder / name, text.replace(old, new))


def identities(folder, monkeypatch):
    """Of the file, and of its function as a callable."""
    with monkeypatch.context() as patch:
        job = python("solver.py", "f", directory=folder).prepare()
        target = job.load()
        of_file = job.identity()
        job.close()
        # As if the user had imported it.
        patch.syspath_prepend(folder)
        return of_file, function(target).prepare().identity()


@pytest.mark.parametrize("number", range(11, 23))
def test_any_edit_changes_a_python_solver(tmp_path, monkeypatch, number):
    lay_out(tmp_path)
    before = identities(tmp_path, monkeypatch)
    assert identities(tmp_path, monkeypatch) == before
    lay_out(tmp_path, str(number), "99")
    after = identities(tmp_path, monkeypatch)
    assert after[0] != before[0] and after[1] != before[1]


def test_identity_is_the_same_in_every_process(tmp_path):
    lay_out(tmp_path)
    script = """
        import solver
        from scipy.stats import norm
        from rareflow.solvers import function, python
        for s in function(solver.f), function(norm(0, 1).cdf), python(solver.__file__, "f"):
            print(s.prepare().identity())
    """
    path = write(tmp_path / "run.py", script)
    assert run_python(path, PYTHONHASHSEED="1") == run_python(path, PYTHONHASHSEED="2")


def test_what_cannot_be_compared_is_never_reused():
    database = sqlite3.connect(":memory:")
    job = function(lambda x: database).prepare()
    with pytest.warns(UserWarning, match="cannot be compared"):
        assert job.identity() != job.identity()
    database.close()


def test_what_counts_for_a_command(tmp_path, monkeypatch):
    home = tmp_path / "model"
    names = ["model/deck", "model/mesh", "model/solve.py", "model/helper.py", "outside.sh", "bin/program"]
    for name in names:
        write(tmp_path / name, "#!/bin/sh\nimport helper")
    monkeypatch.setenv("PATH", str(tmp_path / "bin"))

    def identity(**settings):
        line = f"program --script=solve.py ../outside.sh '{tmp_path}/calls.log'"
        return command(line, template="deck", files=["mesh"], directory=home, **settings).prepare().identity()

    seen = [identity()]
    write(tmp_path / "calls.log", "1")
    assert identity(timeout=5) == seen[0]
    seen += [identity(pattern="x"), identity(match="last"), identity(output="out")]
    for name in names:
        write(tmp_path / name, "#!/bin/sh\nimport helper # edited")
        seen.append(identity())
    assert len(set(seen)) == len(seen)
