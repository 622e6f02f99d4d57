"""Everything public has a docstring that names its parameters, with an example that runs."""

import dataclasses
import doctest
import inspect
import re
import shutil
from pathlib import Path

import pytest

import rareflow as rf
from rareflow.model.expressions.functions import FUNCTIONS
from rareflow.results import Points, Sensitivities

EXAMPLES = Path(__file__).parent.parent / "examples"
# Users get these from rareflow, and make none. So they have attributes to describe, and no parameters.
RECORDS = (rf.Result, rf.Sensitivity, rf.Solution, rf.Optimum, rf.Calibration)
RETURNED = (*RECORDS, rf.Expr, Sensitivities, Points, rf.RareflowError)


def public():
    found = {name: getattr(rf, name) for name in rf.__all__ if callable(getattr(rf, name, None))}
    found["Sensitivities"] = Sensitivities
    for name, kind in [*found.items(), ("Sweep", Points)]:
        for key, member in vars(kind).items() if inspect.isclass(kind) else ():
            is_method = inspect.isfunction(member) or isinstance(member, property)
            if is_method and (not key.startswith("_") or key == "__call__"):
                found[f"{name}.{key}"] = getattr(member, "fget", member)
    return found


PUBLIC = public()


def described(thing, heading):
    """The names that a section of the docstring lists."""
    section = re.search(rf"^{heading}:\n((?: {{4}}.*\n?)+)", inspect.getdoc(thing), re.M)
    return set(re.findall(r"^ {4}\**(\w+)(?: \(.*\))?:", section[1], re.M)) if section else set()


def parameters(thing):
    """With the keys of `**keywords: Unpack[...]` in place of its name."""
    names = set()
    for name, parameter in inspect.signature(thing).parameters.items():
        unpacked = re.fullmatch(r"Unpack\[(\w+)\]", str(parameter.annotation))
        if unpacked and name not in described(thing, "Args"):
            names |= thing.__globals__[unpacked[1]].__annotations__.keys()
        elif name != "self":
            names.add(name)
    return names


@pytest.mark.parametrize("name", PUBLIC)
def test_a_docstring_is_complete(name):
    thing = PUBLIC[name]
    assert thing.__doc__, f"{name} needs a docstring"
    assert "Examples:" in thing.__doc__ and ">>>" in thing.__doc__, f"{name} needs a section 'Examples:'"
    if inspect.isclass(thing) and issubclass(thing, RETURNED):
        return
    # The one line of a function such as sqrt says all there is to say of its value.
    if name not in FUNCTIONS or parameters(thing) != {"value"}:
        assert described(thing, "Args") == parameters(thing), (
            f"the 'Args:' of {name} must list its parameters"
        )


@pytest.mark.parametrize(
    "instance",
    [rf.Sweep("a", [], []), rf.Grid({}, []), rf.RareflowError("code", "message"), *RECORDS],
    ids=["Sweep", "Grid", "RareflowError", *(kind.__name__ for kind in RECORDS)],
)
def test_every_attribute_is_described(instance):
    if dataclasses.is_dataclass(instance):
        kind, names = instance, [field.name for field in dataclasses.fields(instance)]
    else:
        kind, names = type(instance), vars(instance)
    assert described(kind, "Attributes") == {name for name in names if not name.startswith("_")}


def test_every_function_of_the_language_is_public_under_its_name():
    for name, builtin in FUNCTIONS.items():
        if name == "len":
            assert name not in rf.__all__, "it is Python's own"
            continue
        assert name in rf.__all__, f'add "{name}" to __all__ in rareflow/__init__.py, and import it there'
        assert builtin.documentation == inspect.getdoc(getattr(rf, name))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Examples read the models of `examples/`, and some write files."""
    path = tmp_path_factory.mktemp("docstrings")
    shutil.copytree(EXAMPLES, path / "examples")
    return path


@pytest.mark.parametrize("name", PUBLIC)
def test_the_examples_run(name, folder, monkeypatch):
    monkeypatch.chdir(folder)
    text = inspect.getdoc(PUBLIC[name]) or ""
    examples = doctest.DocTestParser().get_doctest(text, {"rf": rf, "__name__": "__main__"}, name, None, 0)
    report = []
    outcome = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(examples, out=report.append)
    assert outcome.attempted and not outcome.failed, "".join(report)
