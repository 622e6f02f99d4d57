import html
import json
import re
import shlex
from dataclasses import replace

import pytest

import rareflow as rf
from rareflow.cli import main
from rareflow.report.html import page
from rareflow.results.files import require_writable_report


def words(markup):
    return html.unescape(re.sub(r"<style>.*?</style>|<[^>]*>", "", markup, flags=re.DOTALL))


def command_in(markup):
    return html.unescape(re.search(r'<pre class="command">(.*?)</pre>', markup, re.DOTALL)[1])


def printed_json(command, capsys):
    assert main([*shlex.split(command)[1:], "--json"]) == 0
    return json.loads(capsys.readouterr().out)


def test_a_page_stands_alone_and_leads_with_the_answer(each_outcome, page_of):
    markup = page_of(each_outcome)
    assert "<script" not in markup
    assert all(link.startswith("data:") for link in re.findall(r'(?:src|href)="([^"]*)', markup))
    order = ['class="answer', "checked by", "<h2>Inputs", "<h2>Model", "<h2>To reproduce", "<h2>Appendix"]
    places = [markup.index(mark) for mark in order]
    assert places == sorted(places)
    assert "None" not in words(markup)


@pytest.mark.parametrize(
    ("kind", "phrases"),
    [
        ("converged", ["Converged.", "section of the steel ties", "Sensitivities"]),
        ("form", ["Approximate.", "design point", "Failure modes"]),
        ("evidence", ["before the evidence"]),
        ("time", ["hazard"]),
        ("levels", ["The levels.", "variance"]),
        ("solver", ["extern", "rf.estimate(model"]),
        ("bound", ["Failure probability below", "No failure found.", "area = 3", "set to 3"]),
        ("budget", ["Failure probability unknown", "Stopped short.", "Warning:"]),
        ("sweep", ["swept", "rf.sweep(model, 'area', [0.8, 0.9, 1.0]"]),
        ("solution", ["solved for", "reliability index 3.000"]),
        ("optimum", ["Least cost", "optimised to", "rareflow optimize"]),
        ("calibration", ["Calibration of gQ", "by case", "rareflow calibrate"]),
        ("grid", ["as a and b vary", "rareflow sweep"]),
    ],
)
def test_each_kind_of_run_says_what_is_its_own(outcome, page_of, kind, phrases):
    text = words(page_of(outcome(kind)))
    assert [phrase for phrase in phrases if phrase not in text] == []


def test_a_target_out_of_reach_is_not_shown_as_met(outcome, no_matplotlib):
    solved = outcome("solution")
    lost = replace(solved, value=None, interval=None, result=replace(solved.result, status="doubtful"))
    assert "area: no value foundDoubtful." in words(page.render(lost))


def test_the_command_gives_the_same_numbers(bar_file, capsys, no_matplotlib):
    bar_file.write_text(bar_file.read_text() + 'estimate method="form", sensitivities=false\n')
    keywords = {
        "method": "auto",
        "sensitivities": True,
        "set": {"area": 0.7},
        "options": {"accelerate": False},
    }
    found = rf.estimate(rf.load(bar_file), cov=0.3, **keywords)
    again = printed_json(command_in(page.render(found)), capsys)
    assert again | {"seconds": 0} == found.to_dict() | {"seconds": 0}


def test_the_command_of_a_sweep_gives_the_same_numbers(bar_file, capsys, no_matplotlib):
    swept = rf.sweep(rf.load(bar_file), "area", [2 / 3, 0.7], cov=0.3)
    again = printed_json(command_in(page.render(swept)), capsys)
    assert [point["probability"] for point in again] == [found.probability for found in swept]
    assert "one step of a sweep" in page.render(swept[1])


def test_the_command_of_a_search_gives_the_same_value(bar_file, capsys, no_matplotlib):
    solved = rf.solve(rf.load(bar_file), "area", beta=2, cov=0.3)
    asked = replace(solved, _settings={"beta": 2, "cov": 0.3})
    assert printed_json(command_in(page.render(asked)), capsys)["value"] == solved.value


@pytest.mark.parametrize("kind", ["optimum", "calibration"])
def test_the_command_of_a_design_gives_the_same_values(outcome, page_of, capsys, kind):
    found = outcome(kind)
    assert printed_json(command_in(page_of(found)), capsys)["values"] == found.values


def test_a_model_extended_in_python_is_not_passed_off_as_its_file(bar_file, no_matplotlib):
    model = rf.load(bar_file)
    before = rf.estimate(model, method="form")
    model.failure(model.random("flood", rf.Normal(0, 1)) > 3)
    after = rf.estimate(model, cov=0.3)
    assert "flood" not in page.render(before)
    assert command_in(page.render(before)).startswith("rareflow run")
    assert "flood" in words(page.render(after).split("<h2>Model")[0])
    assert eval(command_in(page.render(after)), {"rf": rf, "model": model}).probability == after.probability


def test_a_loaded_result_gives_the_same_page(outcome, page_of, tmp_path):
    outcome("evidence").save(tmp_path / "saved.json")
    assert page.render(rf.load_result(tmp_path / "saved.json")) == page_of(outcome("evidence"))


def test_bare_json_gives_a_page_that_says_what_it_lacks(outcome, tmp_path, no_matplotlib):
    (tmp_path / "bare.json").write_text(json.dumps(outcome("converged").to_dict()))
    text = words(page.render(rf.load_result(tmp_path / "bare.json")))
    assert "The model is not in this result" in text
    assert "The plots are left out" in text


def test_users_text_stays_text(tmp_path, no_matplotlib):
    source = 'model "<u>a</u>"\nx ~ Normal(0, 1)  # <u>b\nfailure "<u>c" when x > 2\n'
    found = rf.estimate(rf.parse(source, "<u>d\udcff.rare"), method="form")
    replace(found, warnings=["<u>e"], checks=["<u>f"]).report(tmp_path / "page.html")
    markup = (tmp_path / "page.html").read_text(encoding="utf-8")
    assert "<u>" not in markup
    assert all(f"<u>{letter}" in words(markup) for letter in "abcdef")


def test_a_huge_model_keeps_its_failure(no_matplotlib):
    steps = "".join(f"y{k + 1} = y{k} + 0.001\n" for k in range(300))
    found = rf.estimate(rf.parse(f"y0 ~ Normal(0, 1)\n{steps}failure when y300 > 3"), method="form")
    formulas = words(page.render(found).split("<h2>To reproduce")[0])
    assert "100 more statements" in formulas
    assert "y300>3" in formulas


@pytest.mark.parametrize("name", ["missing/report.html", "."])
def test_an_unwritable_place_is_refused_before_the_run(tmp_path, name):
    with pytest.raises(rf.ModelError, match="cannot write"):
        require_writable_report(tmp_path / name)


def test_the_check_leaves_no_trace(tmp_path):
    (tmp_path / "old.html").write_text("old")
    require_writable_report(tmp_path / "old.html")
    require_writable_report(tmp_path / "new.html")
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"old.html": "old"}
