"""What keeps the code readable, where neither ruff nor the import contracts can check it."""

import ast
import graphlib
from collections import Counter
from pathlib import Path

import grimp
import pytest

from rareflow.estimators import METHODS

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "rareflow"
ESTIMATORS = sorted((PACKAGE / "estimators").rglob("*.py"))


def tree(path):
    return ast.parse(path.read_text("utf-8"))


def test_no_folder_has_more_than_14_python_files():
    files = [path for top in ("rareflow", "tests", "benchmarks") for path in (ROOT / top).rglob("*.py")]
    assert [folder for folder, count in Counter(path.parent for path in files).items() if count > 14] == []


def test_no_files_import_each_other():
    """Not even for types, or late. A result alone may, to display itself."""
    graph = grimp.build_graph("rareflow", cache_dir=None)
    imports = {
        module: {
            other
            for other in graph.find_modules_directly_imported_by(module)
            if not (module.startswith("rareflow.results") and other.startswith("rareflow.report"))
        }
        for module in graph.modules
    }
    assert len(list(graphlib.TopologicalSorter(imports).static_order())) == len(imports)


def test_only_the_estimators_name_a_method():
    # These are also keys of the result.
    names = METHODS.keys() - {"importance", "surrogate"}
    naming = [
        f"{path.relative_to(ROOT)}:{node.lineno}"
        for path in set(PACKAGE.rglob("*.py")) - set(ESTIMATORS)
        for node in ast.walk(tree(path))
        if isinstance(node, ast.Constant) and node.value in names
    ]
    assert naming == [], "ask the method's record instead, and give `Method` a field if it has none that fits"


def unnamed_numbers(path):
    inside = {
        node
        for function in ast.walk(tree(path))
        if isinstance(function, ast.FunctionDef | ast.Lambda)
        for node in ast.walk(function)
        if isinstance(node, ast.Constant) and type(node.value) in (int, float)
    }
    return sorted((node.lineno, node.value) for node in inside if node.value not in (0, 1, 2, 3, 0.5))


@pytest.mark.parametrize("path", ESTIMATORS, ids=lambda path: f"{path.parent.name}/{path.name}")
def test_an_estimator_names_its_thresholds(path):
    assert len(unnamed_numbers(path)) <= 20, "give each threshold a name, and say why it has its value"
