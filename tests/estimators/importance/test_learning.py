"""Training and checking in turn. Where a test needs luck or bad luck in a check, it scripts that check."""

from unittest import mock

import numpy as np
import pytest
from scipy import stats
from support.function_problem import FunctionProblem
from support.partly_learnt import knowing, two_sided
from support.rules import needs

from rareflow.estimators.importance.density.state import CarriedDensity
from rareflow.estimators.importance.exploration import FailingSample
from rareflow.estimators.importance.learning import Learning, quietly, resumed
from rareflow.estimators.splitting import splitting
from rareflow.problem import Goal


def half_space(u):
    return 4 - u[:, 0]


def scripted(learning, *steps):
    """The first checks take these steps in place of widened samples. Each returns the missed probability."""
    steps, probe = iter(steps), learning.checks.probe

    def next_probe(size):
        step = next(steps, None)
        return step() if step else probe(size)

    learning.checks.probe = next_probe


def overlooks_all():
    return 0.0


def finds(learning, starts):
    """A check that descends from these points."""

    def step():
        added = learning.state.added
        learning.fitter.descents.run(starts)
        return learning.state.probability_since(added)

    return step


def test_learning_from_nothing_ends_with_both_modes_and_about_their_probability():
    problem, rng = FunctionProblem(lambda u: 4 - np.abs(u[:, 0]), 3), np.random.default_rng(0)
    learning = Learning(problem, 0.05, rng)
    climb = quietly(learning.explore(splitting.start(problem, 256, rng)))
    assert quietly(learning.settle(climb.reached))
    assert sorted(learning.state.design_points[:, 0]) == pytest.approx([-4, 4], abs=0.05)
    # Five standard errors of one round.
    assert learning.state.probability == pytest.approx(2 * stats.norm.sf(4), rel=0.35)


def test_interim_estimates_warn_that_a_region_may_be_missing_and_allow_for_it():
    learning = knowing(two_sided(4, 3), 2, 4, seed=0)
    first = next(learning.settle())
    assert first.probability < stats.norm.sf(3) / 10
    assert first.interval[0] < stats.norm.sf(3) < first.interval[1]
    assert not first.finished
    assert "may have missed a region" in first.warnings[0]


def test_a_check_that_finds_a_region_counts_as_failed_and_is_followed_by_another():
    learning = knowing(lambda u: 4 - np.abs(u[:, 0]), 2, 4, seed=0)
    assert quietly(learning.settle())
    assert (learning.failed_checks, len(learning.state.design_points)) == (1, 2)


def test_learning_ends_unsettled_when_its_patience_or_its_room_runs_out():
    impatient, full = (knowing(two_sided(4, 4), 2, 4, seed=0) for _ in range(2))
    full.state.capacity = 1
    assert not quietly(impatient.settle(patience=100))
    assert not quietly(full.settle())


def test_a_fit_that_is_still_rising_is_not_trusted_whatever_the_checks_say():
    learning = knowing(half_space, 2, 4, seed=0)
    learning.fitter.rising = True
    with mock.patch.object(learning.fitter, "train", return_value=()):
        assert not quietly(learning.settle())


def test_a_carried_density_is_checked_for_a_region_that_the_nearby_problem_lacked():
    goal = Goal(
        0.05, {}, explore=False, warm_start=CarriedDensity(knowing(half_space, 2, 4, seed=0).state.learnt)
    )
    problem = FunctionProblem(lambda u: 4.1 - np.abs(u[:, 0]), 2)
    learning = quietly(resumed(problem, goal, goal.cov, np.random.default_rng(1)))
    assert sorted(learning.state.design_points[:, 0]) == pytest.approx([-4.1, 4.1], abs=0.05)


@needs("two checks for many modes")
def test_one_unlucky_check_does_not_lose_the_last_of_many_modes():
    learning = knowing(lambda u: 4.5 - u.max(axis=1), 12, 4.5, seed=0, formula=True)
    learning.fitter.descents.run(5 * np.eye(12)[:11])
    scripted(learning, overlooks_all)
    quietly(learning.settle())
    assert len(learning.state.design_points) == 12


@needs("two checks after a very rare miss")
def test_one_unlucky_check_does_not_lose_a_third_very_rare_mode():
    learning = knowing(lambda u: 7 - u.max(axis=1), 3, 7, seed=0)
    scripted(learning, finds(learning, np.array([[0, 8.0, 0]])), overlooks_all)
    quietly(learning.settle())
    assert len(learning.state.design_points) == 3


@needs("check after a wide component")
def test_a_ring_that_a_passing_check_has_found_is_trained():
    """A climb can lead to a ring although few of its points are unseen. The ring then has only a guess."""
    learning = knowing(lambda u: 5 - np.linalg.norm(u, axis=1), 3, 5, seed=0, formula=True)

    def finds_ring():
        learning.fitter.descents.run_from_anywhere(10)
        learning.fitter.descents.look_for_ring()
        return 0.0

    scripted(learning, finds_ring)
    with mock.patch.object(learning.fitter, "climb", return_value=FailingSample(np.empty((0, 3)), 0.0)):
        quietly(learning.settle())
    assert np.mean(learning.state.failing.points[:, 0] < 0) > 0.05
    assert 0.5 < learning.state.probability / stats.chi.sf(5, 3) < 2


def never_passing(learning, most_calls, calls, new_design_points):
    """Each check takes so many calls, and finds as much as is known."""

    def probe(size):
        learning.problem.meter.calls += calls
        learning.fitter.descents.hidden += new_design_points
        assert learning.problem.meter.calls < most_calls
        return learning.state.probability

    learning.checks.probe = probe


@needs("giving up fruitless checks")
def test_checks_that_fail_and_teach_nothing_are_given_up_before_splitting_would_be_done():
    learning = knowing(half_space, 2, 4, seed=0)
    never_passing(learning, splitting.work(stats.norm.sf(4)) / 0.05**2, calls=2000, new_design_points=0)
    assert not quietly(learning.settle())


@needs("giving up endless learning")
def test_design_points_that_never_end_are_given_up_at_a_few_times_the_price_of_splitting():
    learning = knowing(half_space, 2, 4, seed=0)
    never_passing(learning, 5 * splitting.work(stats.norm.sf(4)) / 0.05**2, calls=2000, new_design_points=3)
    assert not quietly(learning.settle())


@needs("no training while design points come")
def test_modes_that_come_a_few_at_a_time_are_trained_once_at_the_end():
    learning = knowing(lambda u: 4.5 - u.max(axis=1), 25, 4.5, seed=0, formula=True)
    batches = np.split(5 * np.eye(25)[1:], 8)
    scripted(learning, *(finds(learning, starts) for starts in batches), overlooks_all, overlooks_all)
    assert quietly(learning.settle())
    assert len(set(learning.state.failing.points.argmax(axis=1))) >= 20
    assert learning.problem.meter.calls < 4000


@needs("training an outgrown density")
def test_checks_are_not_judged_by_the_guesses_for_many_curved_modes():
    """Tangent planes overrate these modes, and with P the probability that a check may overlook."""

    def flat_and_convex(u):
        return np.minimum(4.5 - u[:, 0], 4.5 - u[:, 1:40].max(axis=1) + (u[:, 40:] ** 2).sum(axis=1))

    squares = np.linspace(0, 10, 2001)
    convex = np.trapezoid(stats.chi2.pdf(squares, 2) * stats.norm.sf(4.5 + squares), squares)
    truth = stats.norm.sf(4.5) + 39 * convex
    learning = knowing(flat_and_convex, 42, 4.5, seed=0, cov=0.3, formula=True)
    believed = []

    def notes_probability():
        believed.append(learning.state.probability)
        return 0.0

    scripted(learning, finds(learning, 5 * np.eye(42)[1:40]), notes_probability, overlooks_all)
    quietly(learning.settle())
    assert believed[0] < 5 * truth
