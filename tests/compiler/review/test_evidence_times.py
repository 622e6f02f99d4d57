"""An observation is dated by the latest time that it reads."""

import pytest

import rareflow as rf
from rareflow.compiler import compile_model
from rareflow.model.builder import declarations

HEAD = """
time t in [0, 20], steps=20
space x in [0, 1], steps=4
param when_seen = 6
rate ~ LogNormal(mean=0.15, cov=0.5)
F(t) ~ Process(Normal(0, 1), corr=exp(-lag(t)^2))
Q(t) ~ Pulses(each=Normal(0, 1), duration=1)
Z(x) ~ Field(Normal(0, 1), corr=exp(-lag(x)))
depth = rate * t
grown(t) = rate * t
scaled(a, t) = a * t
allowed(t) = t / 2
failure when depth + F + Q > 9
"""


def dates(model):
    compiled = compile_model(
        declarations(model), params={}, levels=(None,), event=None, window=None, steps=None
    )
    return compiled.evidence_dates()


@pytest.mark.parametrize(
    ("statement", "date"),
    [
        ("observe rate < 1", None),
        ("observe maximum(Z, x) < 3 and Z(0.5) > 0", None),
        ("observe at(depth, t=14) < 3", 14),
        ("observe at(rate, t=14) < 3", 14),
        ("observe rate < at(0.1 * t, t=4)", 4),
        ("observe F(13.5) < 3", 13.5),
        ("observe Q(7) < 3", 7),
        ("observe at(depth, t=2 * when_seen + 1) < 3", 13),
        ("observe F(3) < 1 or at(depth, t=5) < 1", 5),
        ("observe all(F(2 * k) < 3 for k in 1..4)", 8),
        ("observe sum(sum(F(j + 1) for j in 1..k) for k in 1..4) < 3", 5),
        ("observe [1, 2] ~ Normal(mean=[at(depth, t=9), at(depth, t=4)], std=1)", 9),
        ("observe 1 ~ Normal(mean=rate, std=1 + at(depth, t=4))", 4),
        ("readings = [F(2), F(11)]\nobserve readings[0] < 1", 2),
        ("reading ~ Normal(mean=at(depth, t=12), std=1)\nobserve reading < 1", 12),
        ("observe where(when_seen > 0, F(2), F(11)) < 1", 2),
        ("observe where(rate > 1, F(2), F(11)) < 1", 11),
        ("observe maximum(F, t) < 3", 20),
        ("observe integral(depth, t) < 30", 20),
        ("observe integral(rate, t) < 30", 20),
        ("observe maximum(where(t <= 10, F, 0), t) < 3", 10),
        ("observe maximum(where(t > 10, 0, F - rate), t) < 3", 10),
        ("observe integral(where(t <= 10, rate, 0), t) < 3", 10),
        ("observe maximum(F(min(t, 8)), t) < 3", 8),
        ("observe at(cumulative(F, t), t=5.5) < 3", 5.5),
        ("observe at(cumulative(F * F(17), t), t=5) < 3", 17),
        ("observe at(depth, t=rate) < 3", 20),
        ("observe rate * 14 < 3 and rate * when_seen < 2", None),
        ("observe grown(14) < 3", 14),
        ("observe grown(when_seen) < 3", 6),
        ("observe grown(rate) < 3", 20),
        ("observe scaled(rate, 14) < 3", 14),
        ("observe maximum(scaled(F(min(t, 3)), 14), t) < 3", 14),
        ("observe at(grown(t + 4), t=10) < 3", 14),
        ("observe all(grown(2 * k) < 3 for k in 1..4)", 8),
        ("observe [1, 2] ~ Normal(mean=grown([9, 4]), std=1)", 9),
        ("observe rate < allowed(4)", 4),
        ("observe 1 ~ Normal(mean=rate, std=allowed(4))", 4),
        ("param plain = allowed(4)\nobserve rate < plain", None),
        ("observe at_least(1, grown(k) < 3 for k in 1..allowed(6))", 3),
        ("seen = grown(14)\nobserve seen < 3", 14),
        ("found(t) = grown(t + 1) > 3\nobserve not found(7)", 8),
        ("aged(years) = rate * years\nobserve aged(14) < 3", None),
    ],
)
def test_a_statement_has_the_date_of_the_latest_time_that_it_reads(statement, date):
    assert dates(rf.parse(HEAD + statement)) == [date]


def test_conditions_come_before_measurements():
    statements = "observe 1 ~ Normal(mean=F(3), std=1)\nobserve F(5) < 1\nobserve rate < 1"
    assert dates(rf.parse(HEAD + statements)) == [5, None, 3]


@pytest.mark.parametrize(("argument", "date"), [(lambda load: load(7), 7), (rf.path, 20)])
def test_a_solver_reads_the_times_of_its_arguments(argument, date):
    model = rf.Model()
    time = model.time("t", 0, 20, steps=20)
    load = model.process("load", time, rf.Normal(0, 1), corr=rf.exp(-rf.lag(time)))
    model.observe(model.extern(lambda values: values.max())(argument(load)) < 3)
    model.failure(load > 3)
    assert dates(model) == [date]
