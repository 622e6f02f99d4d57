"""What a newcomer meets: slips of units, figures that could mislead, and calls that come naturally."""

import pytest

import rareflow as rf
from rareflow.cli import main
from rareflow.studies.run.settings import Keywords


def warnings_of(text):
    return " ".join(rf.estimate(rf.parse(text), seed=1, cov=0.3, sensitivities=False).warnings)


ANGLES = """
space z in [0, 1], steps=4
phi ~ Normal(mean=30, std=3)
phase ~ Uniform(0, 2 * pi)
friction(z) ~ Field(Normal(mean=30, std=3), corr=exp(-lag(z)^2))
param slope = 25
dip = 40
x ~ Normal(0, 1)
failure when x > 1 + 0.01 * {}
"""


@pytest.mark.parametrize(
    ("term", "name"),
    [
        ("tan(phi)", "phi"),
        ("tan(45 + phi / 2)", "phi"),
        ("cos(slope)", "slope"),
        ("cos(dip)", "dip"),
        ("sin(30)", "30"),
        ("minimum(sin(friction), z)", "friction"),
    ],
)
def test_an_angle_in_degrees_gets_a_warning(term, name):
    assert f"write radians({name})" in warnings_of(ANGLES.format(term))


@pytest.mark.parametrize(
    "term",
    [
        "tan(radians(phi))",
        "tan(phi * pi / 180)",
        "sin(10 * phase)",
        "sin(slope * phase)",
        "sum([sin(i) for i in 0..9])",
    ],
)
def test_an_angle_in_radians_gets_none(term):
    assert "radians" not in warnings_of(ANGLES.format(term))


def test_a_cov_in_percent_gets_a_warning():
    text = "c ~ LogNormal(mean=10, cov={})\nfailure when c < 5"
    assert "write cov=0.3." in warnings_of(text.format(30))
    assert "cov" not in warnings_of(text.format(3))


def test_being_measured_does_not_make_an_input_important():
    model = rf.parse("""
        load ~ Normal(0, 1)
        other ~ Normal(0, 1)
        observe 3 ~ Normal(mean=other, std=0.3)
        failure when load > 2.5
    """)
    # The truth is 0. Measured against the prior, the share is a half.
    assert rf.estimate(model, seed=1).importance["other"] < 0.1


def test_a_mode_in_a_window_is_given_that_no_mode_failed_before():
    model = rf.parse("""
        time t in [0, 10], steps=10
        rate ~ LogNormal(mean=1, cov=0.3)
        failure burst when rate * t > 15
        failure leak when rate * t > 20
    """)
    result = rf.estimate(model, during=(9, 10), seed=1)
    # All that would leak in the window had burst before it.
    assert not result.failure_modes["leak"]
    assert any("disregards earlier failures" in warning for warning in result.warnings)


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("observe x ~ Normal(1.5, 0.3)", "the measured number comes first"),
        ("y = cos^2(x)", "write cos(x)^2"),
        ("time t in [0, 30] years", "takes no unit"),
        ("y ~ Normal(30, 3) MPa", "takes no unit"),
        ("y = mean(x)", "integral(Z, x)"),
    ],
)
def test_a_slip_in_a_file_gets_its_remedy(line, words):
    with pytest.raises(rf.ModelError) as caught:
        rf.parse(f"x ~ Normal(0, 1)\n{line}\nfailure when x > 3")
    assert words in str(caught.value)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda m, wall: rf.estimate(m, wall=2), 'set={"wall"'),
        (lambda m, wall: rf.estimate(m, set={wall: 2}), "by the name of the param"),
        (lambda m, wall: rf.estimate(m, during=30), "(49, 50)"),
        (lambda m, wall: rf.sweep(m, wall, [1, 2]), "by its name"),
    ],
)
def test_a_slip_in_a_call_gets_its_remedy(call, words):
    m = rf.Model()
    wall = m.param("wall", 3)
    m.failure(m.random("x", rf.Normal(0, 1)) > wall)
    with pytest.raises(rf.ModelError) as caught:
        call(m, wall)
    assert words in str(caught.value)


@pytest.mark.parametrize("name", sorted(Keywords.__annotations__.keys() - {"executor"}))
def test_every_keyword_refuses_a_wrong_type(name):
    with pytest.raises(rf.ModelError, match=f"{name} must be"):
        rf.estimate(rf.parse("x ~ Normal(0, 1)\nfailure when x > 3"), **{name: object()})


def test_a_report_is_not_written_under_the_name_of_another_format(tmp_path, capsys):
    model = tmp_path / "bar.rare"
    model.write_text("x ~ Normal(0, 1)\nfailure when x > 1", encoding="utf-8")
    assert main(["run", str(model), "--report", str(tmp_path / "bar.pdf")]) == 2
    assert "print it from a browser" in capsys.readouterr().err
    assert not (tmp_path / "bar.pdf").exists()


def test_modes_without_any_figure_get_no_table():
    model = rf.parse("x ~ Normal(0, 1)\nfailure high when x > 5\nfailure low when x < -5")
    assert "high" not in str(rf.estimate(model, method="monte-carlo", max_calls=100, seed=1))


def test_a_report_that_cannot_be_written_costs_no_call(tmp_path):
    calls = []
    m = rf.Model()
    m.failure(m.extern(lambda x: calls.append(x) or x)(m.random("x", rf.Normal(0, 1))) > 1)
    with pytest.raises(rf.ModelError, match="cannot write"):
        rf.estimate(m, report=tmp_path / "missing" / "bar.html")
    assert not calls
