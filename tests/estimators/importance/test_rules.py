"""Every rule of the sampler is tied to a test by `support.rules.needs`."""

import ast
from pathlib import Path

from benchmarks.rules import RULES
from rareflow.estimators.importance import tuning

TESTS = Path(__file__).parents[2]


def test_every_rule_has_a_test_that_fails_without_it():
    needed = {
        name.value
        for path in TESTS.rglob("test_*.py")
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, ast.Call) and getattr(node.func, "id", None) == "needs"
        for name in node.args
    }
    assert needed == RULES.keys()


def test_every_threshold_is_in_use():
    source = "".join(path.read_text("utf-8") for path in (TESTS.parent / "rareflow/estimators").rglob("*.py"))
    own = Path(tuning.__file__).read_text("utf-8")
    unused = [name for name in vars(tuning) if name.isupper() and f"tuning.{name}" not in source]
    assert [name for name in unused if own.count(name) < 2] == []
