"""Python takes any string as a name, and every display must show it."""

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import rareflow as rf
from rareflow.report.html import markup, page, sections

# Random text seldom holds what a scanner stumbles over.
PIECES = ["2", "a", " ", "#", "=", "~", "(", "[", '"', "$", "\\", "\n", "-", "é", "param", "failure", "and"]
NAMES = st.text(min_size=1, max_size=5) | st.lists(st.sampled_from(PIECES), min_size=1, max_size=4).map(
    "".join
)
KINDS = ["param", "random", "vector", "define", "time", "process", "level", "extern", "failure", "title"]
INPUTS = ["random", "vector", "process"]


def model_with(kind, name):
    names = {each: name if each == kind else f"the_{each}" for each in KINDS}
    model = rf.Model(names["title"])
    x, v = model.random(names["random"], rf.Normal(0, 1)), model.random(names["vector"], rf.Normal(0, 1), 2)
    model.corr(x, v[0], 0.2)
    load = model.define(names["define"], x + v[0])
    t = model.time(names["time"], 0, 1, steps=2)
    if kind == "level":
        model.level(name, 0, 1)
    wind = model.process(names["process"], t, rf.Normal(0, 1), corr=rf.exp(-rf.lag(t)))
    solver = model.extern(lambda value: value, names["extern"])
    model.failure(solver(load) + wind(1) > model.param(names["param"], 1), name=names["failure"])
    return model, names["param"]


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
@settings(max_examples=8, derandomize=True, deadline=None, database=None)
@given(name=NAMES)
@example(name="2nd")
def test_any_name_is_shown(kind, name):
    model, param = model_with(kind, name)
    found = rf.estimate(model, method="form", set={param: 3}, seed=1)
    assert "reliability index" in str(found) and "reliability index" in found._repr_html_()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sections, "picture", lambda *_: "")
        text = page.render(found)
    assert text.count("set to 3") == 1
    # Each line of the listing but the title is a statement, or a row of the table of inputs. One with a
    # name that no file could have may be shown as text besides.
    others = len(found._details.listing) - 1 - len(found._details.inputs)
    assert text.count('class="statement"') - others in (0, 1)
    assert kind not in ("param", *INPUTS) or markup.escape(name) in text


@pytest.mark.slow
def test_plots_take_a_name_that_is_no_formula(tmp_path):
    model, _ = model_with("param", "$a^$")
    rf.estimate(model, cov=0.3, seed=1, report=tmp_path / "page.html")
    assert "<img" in (tmp_path / "page.html").read_text("utf-8")
