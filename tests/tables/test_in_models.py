"""Columns of data in a model, from a file and from Python."""

import copy
import hashlib
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import special

import rareflow as rf

TESTS = "stress,life,end\n300,2.0,broke\n280,,broke\n260,7.0,RunOut\n,3.0,broke\n240,9.0,RunOut\n"


@pytest.fixture
def load(tmp_path):
    def model(text, table=TESTS):
        (tmp_path / "tests.csv").write_text(table)
        (tmp_path / "model.rare").write_text(f'data tests = "tests.csv"\n{text}')
        return rf.load(tmp_path / "model.rare")

    return model


def value_of(load, expression, more="", **table):
    """As the β of a standard normal that must exceed it."""
    model = load(f"x ~ Normal(0, 1)\nfailure when x > {expression}\n{more}", **table)
    return rf.estimate(model, method="form", seed=1, sensitivities=False).beta


@pytest.mark.parametrize(
    ("expression", "value"),
    [
        ('len(tests["life"])', 4),
        ('mean(tests["life"])', 5.25),
        ("tests[1][2] + max(log10(tests[1] / 9))", 3),
        ('sum(where(tests["end"] == "RunOut", tests["life"], 0)) / 4', 4),
        ('sum(where("RunOut" != tests["end"], 1, 0))', 3),
        ('sum(tests["life"][i] for i in 0..1) / 2', 4.5),
        ('mean(tests["life"]) + 0 * mean(tests["stress"])', 6),
        ('mean(tests["life"][tests["end"] == "broke"])', 2.5),
        ('len(tests["life"][tests["life"] > 2.5])', 3),
        ("Phi_inverse(0.99) + Phi(0)", special.ndtri(0.99) + 0.5),
    ],
)
def test_columns_are_lists(load, expression, value):
    assert value_of(load, expression) == pytest.approx(value)


def test_a_later_statement_leaves_rows_out_of_an_earlier_one(load):
    assert value_of(load, 'mean(tests["life"])', 'other = tests["stress"]') == pytest.approx(6)


def test_the_result_has_the_digest_and_says_what_was_left_out(load, tmp_path):
    model = load('x[len(tests[0])] ~ Normal(mean=tests["life"], std=1)\nfailure when mean(x) > 7.5')
    result = rf.estimate(model, method="form", seed=1)
    assert result.beta == pytest.approx(1.5 * 3**0.5)
    file, digest = str(tmp_path / "tests.csv"), hashlib.sha256(TESTS.encode()).hexdigest()
    assert result.data == {"tests": {"file": file, "sha256": digest, "rows": 3, "rows_left_out": 2}}
    assert "2 with a gap are left out" in result.warnings[0]
    result.save(tmp_path / "saved.json")
    assert rf.load_result(tmp_path / "saved.json") == result
    result.report(tmp_path / "report.html")
    assert digest in (tmp_path / "report.html").read_text("utf-8")


def test_an_empty_cell_is_no_gap_where_only_one_word_occurs(load):
    counted = 'len(tests["life"]) + sum(where(tests["end"] == "RunOut", 1, 0))'
    assert value_of(load, counted, table="life,end\n1,\n2,RunOut\n3,\n") == pytest.approx(4)
    assert value_of(load, counted, table="life,end\n1,\n2,RunOut\n3,broke\n") == pytest.approx(3)


@pytest.mark.parametrize(
    ("line", "mention"),
    [
        ("a = tests", 'tests["end"]'),
        ("a ~ tests", "needs a distribution"),
        ("a = len(tests)", "a table stands"),
        ('a = tests["lif"]', "did you mean 'life'"),
        ("a = tests[0.5]", "by its name in quotes"),
        ('a = tests["end"]', "holds words"),
        ('a = tests["end"] == "run out"', "is nearly 'run out'"),
        ('data more = "test.csv"', "did you mean 'tests.csv'"),
        ('data more = "tests.csv", sep=";"', "takes no 'sep='"),
        ("data more = tests.csv", 'data gauge = "levels.csv"'),
    ],
)
def test_errors_point_at_the_model(load, line, mention):
    with pytest.raises(rf.ModelError) as caught:
        load(line)
    assert mention in str(caught.value)
    assert caught.value.span.line == 2


def test_a_word_that_no_cell_has_gets_a_warning(load):
    model = load('x ~ Normal(0, 1)\nfailure when x > 3 or any(tests["end"] == "stopped")')
    assert "they are 'broke', 'RunOut'" in rf.estimate(model, method="form", seed=1).warnings[0]


def test_the_new_words_stay_free_for_names():
    text = "data ~ Normal(0, 1)\nmean = 1\nlen(a) = 3 * a\nPhi = len(mean)\nfailure when data > Phi"
    assert rf.estimate(rf.parse(text), method="form", seed=1).beta == pytest.approx(3)


COLUMNS = {"a": [1, 2, None, 4], "b": [1.234, float("nan"), 5, 950], "end": ["x", "y", "x", "y"]}


@pytest.mark.parametrize("source", [COLUMNS, pd.DataFrame(COLUMNS), pd.DataFrame(COLUMNS).convert_dtypes()])
def test_tables_from_memory(source):
    model = rf.Model()
    table = model.data("table", source)
    a, b = table["a"], table[1]
    assert (np.asarray(a).tolist(), np.asarray(b).tolist()) == ([1, 4], [1.234, 950])
    model.failure(model.random("x", rf.Normal(rf.where(table["end"] == "y", a, 0), 1), size=len(b))[1] > 7)
    for twin in (model, copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        result = rf.estimate(twin, method="form", seed=1)
        assert (result.beta, result.data["table"]["rows_left_out"]) == (pytest.approx(3), 2)


def test_python_refuses_to_leave_out_rows_that_are_in_use():
    table = rf.Model().data("table", COLUMNS)
    assert len(table["a"]) == 3
    with pytest.raises(rf.ModelError, match="name all of them before"):
        table["b"]


@pytest.mark.parametrize(
    ("source", "mention"),
    [([1, 2], "not a list"), ({"a": [1], "b": [1, 2]}, "differ in length"), ({"a": 1}, "a list")],
)
def test_what_is_no_table(source, mention):
    with pytest.raises(rf.ModelError, match=mention):
        rf.Model().data("table", source)


@pytest.mark.parametrize(
    ("rows", "count", "warning"),
    [
        ("spare,2.5\n", 4, "'spare' at the end"),
        ("#4,2.5\n", 3, "The first is row 5"),
        ("#####,2.5\nA5,1\n", 4, "The first is row 5"),
        ("\nTotal,12\n", 3, "'Total' at the end"),
    ],
)
def test_no_doubtful_row_is_kept_or_left_out_in_silence(load, rows, count, warning):
    table = f"id,life\nA1,2\nA2,7\nA3,3\n{rows}"
    model = load('x ~ Normal(0, 1)\nfailure when x > len(tests["life"])', table)
    result = rf.estimate(model, method="form", seed=1, sensitivities=False)
    assert result.beta == pytest.approx(count)
    assert warning in " ".join(result.warnings)


def test_labels_that_recur_are_no_summary(load):
    table = "case,life\nlow,1\nlow,1\nlow,1\nmin,2\nmax,7\nmin,3\nmax,9\n"
    assert value_of(load, 'len(tests["life"]) - 4', table=table) == pytest.approx(3)


def test_true_and_false_are_conditions(load):
    expression, table = 'sum(tests["life"][tests["out"]])', "life,out\n1,TRUE\n7,FALSE\n2,TRUE\n"
    assert value_of(load, expression, table=table) == pytest.approx(3)
    tests = rf.Model().data("tests", pd.DataFrame({"life": [1, 7, 2], "out": [True, False, True]}))
    assert np.asarray(tests["out"]).tolist() == [True, False, True]
    assert np.asarray(tests["out"]).dtype == bool


def test_a_number_that_is_the_name_of_another_column():
    with pytest.raises(rf.ModelError, match="name of one column"):
        rf.Model().data("tests", pd.DataFrame({1: [1.0, 2.0], 0: [3.0, 4.0]}))[1]
