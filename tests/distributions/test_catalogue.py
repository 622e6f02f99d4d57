"""What every distribution must have and do. A new one is tested here with no further entry."""

import ast
import inspect
import re
from itertools import takewhile
from pathlib import Path

import numpy as np
import pytest
from scipy import special, stats
from support.exact_laws import EXAMPLES, examples_of, law_of

import rareflow as rf
from rareflow import distributions as d
from rareflow.distributions.catalogue import CATALOGUE
from rareflow.distributions.dependence.copulas import COPULAS
from rareflow.distributions.family import Family

MANUAL = Path(__file__).parents[2] / "docs" / "distributions.md"
WITH_FORMS = CATALOGUE | COPULAS | {"Pulses": rf.Pulses, "Shocks": rf.Shocks, "WhiteNoise": rf.WhiteNoise}
SCORES = np.array([-4.2, -1.3, 0.2, 2.6, 4.4])
CONTINUOUS = [each for each in EXAMPLES if not d.is_discrete(each)]


@pytest.mark.parametrize("name", CATALOGUE)
def test_no_entry_is_forgotten(name):
    kind = CATALOGUE[name]
    rows = re.findall(r"^\|(.*?)\|", MANUAL.read_text("utf-8"), re.M)
    in_manual = any(re.search(rf"`{name}\b", row) for row in rows)
    entries = {
        f"add 'from {kind.__module__} import {name}' to rareflow/__init__.py": hasattr(rf, name),
        f'add "{name}" to __all__ in rareflow/__init__.py': name in rf.__all__,
        f"add a row for `{name}` to the table in docs/distributions.md": in_manual,
        f"add an example such as '>>> load = rf.{name}(...)' to its docstring": examples_of(kind),
    }
    if forgotten := [entry for entry, made in entries.items() if not made]:
        pytest.fail("\n".join(forgotten), pytrace=False)


def signatures_for_editors(kind):
    """For each `__init__` that a type checker sees: its required, optional and positional keywords."""
    owner = next(each for each in kind.__mro__ if "def __init__" in inspect.getsource(each))
    inits = [
        node
        for node in ast.walk(ast.parse(inspect.getsource(owner)))
        if isinstance(node, ast.FunctionDef) and node.name == "__init__" and not node.args.kwarg
    ]
    for init in inits:
        positional = [each.arg for each in init.args.args if each.arg != "self"]
        named = list(zip(init.args.kwonlyargs, init.args.kw_defaults))
        required = [*positional, *(each.arg for each, default in named if default is None)]
        yield required, [each.arg for each, default in named if default], positional


@pytest.mark.parametrize("name", WITH_FORMS)
def test_editors_see_the_forms_that_run(name):
    signature = WITH_FORMS[name]._signature()
    accepted = []
    for form in signature.forms:
        # A value can go by position only after those before it.
        positional = takewhile(form.required.__contains__, signature.positional)
        accepted.append((list(form.required), list(form.optional), list(positional)))
    assert list(signatures_for_editors(WITH_FORMS[name])) == accepted, (
        f"under 'if TYPE_CHECKING:', give {name} an __init__ for each of these forms: "
        + "; ".join(", ".join(form.names) for form in signature.forms)
    )


def test_help_shows_the_keywords():
    assert (
        str(inspect.signature(rf.Normal))
        == "(mean=..., std=..., *, cov=..., characteristic=..., fractile=...)"
    )
    assert str(inspect.signature(rf.Maximum)) == "(distribution, /, *, n)"


@pytest.mark.parametrize("written", EXAMPLES, ids=repr)
def test_a_file_gives_the_samples_that_python_does(written):
    from_text, built = rf.parse(f"x ~ {written}\nfailure when x > 0"), rf.Model()
    built.failure(built.random("x", written) > 0)
    assert rf.sample(from_text, 5, seed=1)["x"].tolist() == rf.sample(built, 5, seed=1)["x"].tolist()
    assert d.map_formula(written) in rf.explain(built)


@pytest.mark.parametrize("written", CONTINUOUS, ids=repr)
def test_the_normal_score_inverts_the_map(written):
    law = law_of(written)
    np.testing.assert_allclose(law.normal_score(law.from_normal(SCORES)), SCORES, atol=1e-8)
    assert law.normal_score(np.array([-np.inf, np.inf])).tolist() == [-np.inf, np.inf]


@pytest.mark.parametrize("written", CONTINUOUS, ids=repr)
def test_the_density_is_that_of_the_map(written):
    law, step = law_of(written), 1e-4
    x = law.from_normal(SCORES)
    slope = (law.from_normal(SCORES + step) - law.from_normal(SCORES - step)) / (2 * step)
    np.testing.assert_allclose(np.exp(law.log_density(x)), stats.norm.pdf(SCORES) / slope, rtol=1e-6)
    np.testing.assert_allclose(law.slope(SCORES, x), slope, rtol=1e-6)


@pytest.mark.parametrize("written", [each for each in EXAMPLES if d.is_discrete(each)], ids=repr)
def test_the_masses_are_the_steps_of_the_map(written):
    law = law_of(written)
    # A table has a mass at its first value alone.
    scores = SCORES[:3] if isinstance(written, rf.Tabulated) else SCORES
    x = law.from_normal(scores)
    before, after = law.normal_score_before(x), law.normal_score(x)
    assert ((before < scores) & (after >= scores)).all()
    np.testing.assert_allclose(
        np.exp(law.log_density(x)), special.ndtr(after) - special.ndtr(before), rtol=1e-8
    )


@pytest.mark.parametrize("written", EXAMPLES, ids=repr)
def test_there_is_no_density_outside_the_support(written):
    law = law_of(written)
    low, high = law.from_normal(np.array([-38.0, 38.0]))
    assert np.isfinite([low, high]).all()
    beyond = np.array([low - 1e-3 * abs(low) - 1e-3, high + 1e-3 * abs(high) + 1e-3])
    assert (np.exp(law.log_density(beyond)) < 1e-100).all(), (
        "say where the support is in the law's contains()"
    )


def in_every_form():
    """Each form of each family, where some ordinary numbers are valid for it."""
    for kind in CATALOGUE.values():
        for form in kind._signature().forms if issubclass(kind, Family) else ():
            values = dict(zip(form.required, (2.0, 0.5, 0.25, 4.0, 5.0)))
            if not d.invalid(kind(**values), values):
                yield kind(**values)


@pytest.mark.parametrize("written", [*EXAMPLES, *in_every_form()], ids=repr)
@pytest.mark.parametrize("value", [0.0, -1.5])
def test_a_value_is_refused_or_gives_a_distribution(written, value):
    for key in d.leaves(written):
        values = d.leaves(written) | {key: value}
        if not d.invalid(written, values):
            law = d.realise(written, values)
            x = law.from_normal(SCORES)
            assert (x[1:] >= x[:-1]).all() and np.isfinite(law.log_density(x)).all(), (
                f"{key}={value} is accepted: list '{key}' in _positive, or check it in _constrain"
            )
