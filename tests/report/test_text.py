from dataclasses import replace

import pytest

import rareflow as rf
from rareflow.report import numbers
from rareflow.report.html import page


@pytest.mark.parametrize(
    ("value", "text"),
    [
        (20000.0, "20000"),
        (22341.7, "22340"),
        (9.82e-4, "0.000982"),
        (1.2e9, "1.2e+09"),
        (-0.0, "0"),
        (None, "-"),
    ],
)
def test_a_number_reads_as_it_would_be_written(value, text):
    assert numbers.number(value) == text


def test_neighbours_share_a_format():
    assert numbers.chances([0.008955, 0.01048, None]) == ["8.955e-03", "1.048e-02", "-"]
    assert numbers.column([21.1, 0.5]) == ["21.100", "0.500"]
    assert numbers.distinct([1.0, 1.0000001]) == ["1.0000000", "1.0000001"]


def test_a_probability_is_not_rounded_to_certainty():
    assert numbers.chance(0.999999) == "0.999999"


def test_text_and_notebook_give_the_status(each_outcome):
    results = getattr(each_outcome, "cases", each_outcome)
    last = results[0] if isinstance(results, list) else getattr(results, "result", results)
    word = {"budget": "STOPPED SHORT", "bound": "NO FAILURE FOUND"}.get(last.status, last.status)
    for shown in (repr(each_outcome), each_outcome._repr_html_()):
        assert word in shown
        assert "None" not in shown


def test_an_empty_column_is_left_out(outcome):
    assert "±" in repr(outcome("converged"))
    assert "±" not in repr(outcome("form"))


def test_a_saving_on_a_time_grid_is_not_worded_as_levels(outcome):
    timed = replace(outcome("time"), method="time-mlmc")
    assert "saving" not in repr(replace(timed, saving=1.01))
    assert "4 times cheaper than Monte Carlo" in repr(replace(timed, saving=4.0))


def test_users_text_stays_text(outcome):
    found = replace(
        outcome("converged"), model="<i>\x1b[2J", warnings=["<i>\x1b[2J"], importance={"<i>": 1.0}
    )
    assert "\x1b" not in repr(found)
    assert "<i>" not in found._repr_html_()
    assert found._repr_html_().count("&lt;i&gt;") == 3


def test_figures_without_an_error_bar_say_so_in_every_display():
    found = rf.estimate(rf.parse("x ~ Normal(0, 1)\nfailure when x > 3"), cov=0.3, seed=1)
    assert all("with no error bar" in text for text in (str(found), found._repr_html_(), page.render(found)))


def test_a_design_point_is_not_called_rough(outcome):
    assert "Rough figures" in repr(outcome("converged")) and "Rough figures" not in repr(outcome("form"))
    assert "From the design point, with no error bar." in repr(outcome("form"))
