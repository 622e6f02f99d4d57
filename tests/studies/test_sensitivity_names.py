"""What the sensitivities are called, and what is said of their methods."""

import pytest

import rareflow as rf


def test_a_param_with_the_name_of_an_argument_has_an_entry_of_its_own():
    model = rf.Model()
    model.failure(model.random("y", rf.Normal(mean=1, std=1)) > 2 * model.param("y.mean", 2))
    entries = rf.estimate(model, method="form", seed=1).sensitivities
    param, argument = entries["y.mean"], entries["y.mean (argument)"]
    assert (param.value, argument.value) == (2, 1)
    assert param.derivative == pytest.approx(-2 * argument.derivative, rel=1e-3) and argument.derivative > 0


def test_explain_names_lines_where_a_run_tries_them():
    def names_lines(through_solver, **keywords):
        model = rf.Model()
        x = model.random("x", rf.Normal(0, 1))
        model.failure((model.extern(abs, "size")(x) if through_solver else x) > 3)
        return "tries lines" in rf.explain(model, **keywords)

    assert names_lines(False) and not names_lines(True) and not names_lines(False, method="subset")
