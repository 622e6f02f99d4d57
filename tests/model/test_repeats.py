"""Statements that are made again, as when a notebook's cell runs twice; and `Model.clear`."""

import sys
from types import SimpleNamespace

import pytest
from scipy import special

import rareflow as rf

INPUTS = "x ~ Normal(0, 1)\ny ~ Normal(0, 1)\nv[3] ~ Normal(0, 1)\n"
SETUP = (
    "m = rf.Model(); D = rf.Normal(0, 1); x, y, v = m.random('x', D), m.random('y', D), m.random('v', D, 3)"
)
READING = "m.observe({}, rf.Normal(mean=x, std=1))"
FAILURE, RUN = "m.failure(x > 3)", "rf.explain(m)"


def warnings_of(model, **keywords):
    return rf.explain(model, **keywords).partition("Warnings")[2]


def script(*lines):
    names = {"rf": rf}
    exec("\n".join([SETUP, *lines]), names)
    return names["m"]


def notebook(monkeypatch, *cells):
    """A cell is its identity, or None, and its code. The stand-in has the little that is read of IPython."""
    hook, names = SimpleNamespace(), {"rf": rf}
    shell = SimpleNamespace(displayhook=hook)
    monkeypatch.setitem(sys.modules, "IPython", SimpleNamespace(get_ipython=lambda: shell))
    for count, (identity, code) in enumerate([(None, SETUP), *cells], start=1):
        hook.exec_result = SimpleNamespace(execution_count=count, info=SimpleNamespace(cell_id=identity))
        exec(code, names)
    return names["m"]


SLIPS = {
    "reading twice": ([FAILURE, READING.format(1), READING.format(1)], "counts twice"),
    "two readings twice": ([FAILURE, *map(READING.format, [1, 2, 1, 2])], "counts twice"),
    "reading again after a run": ([FAILURE, *map(READING.format, [1, 2]), RUN, READING.format(2)], "twice"),
    "other error": ([FAILURE, READING.format(1), RUN, "m.observe(1, rf.Normal(x, 2))"], 'clear("observe")'),
    "lower proof load": ([FAILURE, "m.observe(y > 1)", RUN, "m.observe(y > 0)"], 'clear("observe")'),
    "condition twice": ([FAILURE, "m.observe(y > 1)", "m.observe(y > 1)"], "changes nothing"),
    "failure twice": (["m.failure(rf.sum(lambda i: v[i], 0, 2) > 5)"] * 2, "changes nothing"),
    "other threshold": ([FAILURE, "m.failure(4 <= x)"], 'clear("failure")'),
    "other formula after a run": (["m.failure(x > y)", RUN, "m.failure(x > 2 * y)"], 'clear("failure")'),
    "thresholds in a loop of runs": ([f"for c in 2, 3, 4: m.failure(x > c); {RUN}"], 'clear("failure")'),
}
MEANT = {
    "series in a loop": [FAILURE, "for r in 1, 1, 2, 2: " + READING.format("r")],
    "series line by line": [FAILURE, *map(READING.format, [1, 2, 2, 3])],
    "updating in a loop": [FAILURE, f"for r in 1, 2, 1: {READING.format('r')}; {RUN}"],
    "list": [FAILURE, READING.format([1, 1])],
    "higher proof load": [FAILURE, "m.observe(y > 0)", RUN, "m.observe(y > 1)"],
    "modes": ["m.failure(x + y > 4)", "m.failure(x + 2 * y > 5)"],
    "table of thresholds": ["for c in 3, 4, 5: m.failure(x > c)"],
    "both sides": [FAILURE, RUN, "m.failure(x < -3)"],
    "components": ["m.failure(v[0] > 3)", RUN, "m.failure(v[1] > 3)"],
    "named states": ["m.failure(x > 3, 'slight')", RUN, "m.failure(x > 4, 'severe')"],
    "cleared": [FAILURE, RUN, "m.clear('failure')", "m.failure(x > 4)"],
}


@pytest.mark.parametrize("slip", SLIPS)
def test_a_slip_in_a_script_is_named(slip):
    lines, words = SLIPS[slip]
    assert words in " ".join(warnings_of(script(*lines)).split())


@pytest.mark.parametrize("case", MEANT)
def test_what_is_meant_gets_no_warning(case):
    assert warnings_of(script(*MEANT[case])) == ""


@pytest.mark.parametrize(
    ("first", "second", "same_cell", "other_cell", "unknown_cell"),
    [
        ("m.failure(x > 3)", "m.failure(y > 3)", True, False, False),
        ("m.failure(x > 3, 'a')", "m.failure(y > 3, 'b')", True, False, False),
        ("m.failure(x > 2 * y)", "m.failure(x > 3 * y)", True, True, True),
        (READING.format(1), READING.format(2), True, False, False),
        (READING.format(1), READING.format(1), True, True, True),
        ("for r in 1, 2, 3: " + READING.format("r"),) * 2 + (True, True, True),
    ],
)
def test_cells_are_told_apart(monkeypatch, first, second, same_cell, other_cell, unknown_cell):
    def warns(*identities):
        model = notebook(monkeypatch, ("z", "m.failure(v[0] > 3)"), *zip(identities, [first, second]))
        return "(In[3]" in " ".join(warnings_of(model).split())

    assert [warns("a", "a"), warns("a", "b"), warns(None, None)] == [same_cell, other_cell, unknown_cell]


@pytest.mark.parametrize(
    ("entries", "warns"),
    [
        ([READING.format(1)] * 2, True),
        ([READING.format(1)] * 3, True),
        ([f"def read(): {READING.format(1)}", "read()", "read()", "read()"], True),
        (["for r in 1, 2, 3: " + READING.format("r")] * 2, True),
        (["m.failure(x > 4)", "m.observe(y > 0)"], True),
        ([READING.format(reading) for reading in (1, 2, 3)], False),
        (MEANT["series in a loop"][1:], False),
        (MEANT["updating in a loop"][1:], False),
        ([f"[{READING.format('r')} for r in (1, 1, 1)]"], False),
    ],
)
def test_the_entries_at_a_plain_prompt_are_no_loop(entries, warns):
    names = {"rf": rf}
    for entry in [SETUP, FAILURE, *entries]:
        exec(compile(entry + "\n", "<stdin>", "single"), names)
    assert bool(warnings_of(names["m"])) == warns


def test_a_doubled_line_of_a_file_is_named_and_still_counts_twice():
    line = "observe 1 ~ Normal(mean=x, std=1)\n"
    found = rf.estimate(rf.parse(INPUTS + 2 * line + "failure when x > 2"), seed=1)
    assert "stated twice (line 4 and line 5)" in found.warnings[0]
    # Two readings give N(2/3, 1/3), and one a P that is 60% higher. Four errors: 1 false alarm in 15,000.
    assert found.probability == pytest.approx(special.ndtr(-(4 / 3) * 3**0.5), rel=4 * found.cov)


def test_a_run_of_one_named_failure_ignores_the_others():
    model = script("m.failure(y > 3, 'a')", FAILURE, FAILURE)
    assert warnings_of(model) and not warnings_of(model, event="a")


@pytest.mark.parametrize(
    "cell",
    [
        "m.random('z', D)",
        "m.param('k', 1)",
        "m.corr(x, y, 0.3)",
        "m.copula(x, y, rf.Frank(theta=2))",
        "m.time('t', 0, 1)",
        "m.level('l', 0, 1)",
    ],
)
def test_a_declaration_made_again_says_what_to_do(cell):
    with pytest.raises(rf.ModelError, match="start again from m = rf.Model"):
        script(cell, cell)


def test_clear_drops_one_kind_of_statement():
    model = script(FAILURE, READING.format(1), "m.observe(y > 1)", "m.clear('observe')")
    assert repr(model) == repr(script(FAILURE))
    assert rf.estimate(model, method="form", seed=1).beta == pytest.approx(3)
    model.clear("failure")
    assert repr(model) == repr(script())


@pytest.mark.parametrize("arguments", ["", "'all'", "'failure', 'observe'", "kind='failure'"])
def test_a_wrong_call_of_clear_names_the_two_words(arguments):
    with pytest.raises(rf.ModelError, match='"failure" or "observe"'):
        script(f"m.clear({arguments})")


def test_after_clear_a_report_shows_neither_the_file_nor_its_command(tmp_path):
    path, page = tmp_path / "bar.rare", tmp_path / "page.html"
    path.write_text(INPUTS + "observe y > 0.123\nfailure when x > 3\n")
    model = rf.load(path)
    model.clear("observe")
    rf.estimate(model, method="form", seed=1, report=page)
    text = page.read_text("utf-8")
    assert "rf.estimate(model" in text and "bar.rare" not in text and "0.123" not in text


def test_no_error_points_at_a_cleared_statement():
    model = rf.parse(INPUTS + "observe log(x) < 9\nroot = log(x)\nfailure when root > 1\n")
    model.clear("observe")
    with pytest.raises(rf.RunError) as caught:
        rf.estimate(model, seed=1)
    assert caught.value.span.line == 5
