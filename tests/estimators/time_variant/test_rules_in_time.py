"""The families and the scan of `auto`. A comparison at 4.4 standard errors fails once in 100,000."""

import math

import numpy as np
from scipy import special
from support.function_problem import FunctionProblem
from support.rules import needs

from rareflow.estimators.importance.sampling import AuditedSampler
from rareflow.estimators.time_variant import time_importance
from rareflow.estimators.time_variant.families import Families
from rareflow.problem import Goal, InstantSpace, Timeline

INSTANTS = 65


class Process(InstantSpace, Timeline):
    """One unit process `basis @ u`, whose margin is a function of its value and the instant."""

    static, dimension, follows_survival = 0, 1, False

    def __init__(self, basis, function):
        self.basis, self.function, self.local = basis, function, self
        self.times = np.arange(len(basis))
        self.ranks = np.where(self.times % 4, 1 - self.times % 2, 2)
        self.problem = FunctionProblem(lambda u: np.ones(len(u)), basis.shape[1])
        self.problem.timeline, self.problem.calls_per_sample = self, len(basis)

    def latents(self, u):
        return (self.basis @ u.T)[None]

    def lift(self, shifts, instants):
        return shifts * self.basis[instants]

    def margin(self, y, instants, mode=None):
        self.problem.meter.add(len(y), None, 1.0)
        return self.function(y[:, 0], instants)

    def gradient(self, y, instants, mode=None):
        raise NotImplementedError

    def margins(self, u, instants, plain=False):
        self.problem.meter.add(len(u) * len(instants), None, 1.0)
        return self.function(u @ self.basis[instants].T, instants)

    def survival(self, u):
        return np.full(len(u), -1.0)

    def until(self, instants):
        raise NotImplementedError


def turning(angle):
    """A process that turns through this angle in a plane. It passes a high level b with P = Φ(-b) + rate."""
    angles = np.linspace(0, angle, INSTANTS)
    return np.column_stack([np.cos(angles), np.sin(angles)])


def crossing(level, angle):
    return special.ndtr(-level) + angle / (2 * math.pi) * math.exp(-(level**2) / 2)


def run(process, seed=0):
    with np.errstate(all="ignore"):
        *_, last = time_importance.run(process.problem, Goal(0.05), np.random.default_rng(seed))
    return last


def families_of(process, *starts):
    families = Families(process.problem, process, len(process.times))
    for start in starts:
        families.descend(np.array([start], float))
    return families


def source_of(process, rng):
    return time_importance.PathSource(families_of(process, 0.1), None, rng)


def test_a_level_crossing_has_the_probability_of_rices_formula():
    last = run(Process(turning(2), lambda value, instant: 4 - value))
    assert last.finished and abs(last.probability / crossing(4, 2) - 1) < 4.4 * last.cov


@needs("cover-search")
def test_a_side_to_which_no_slope_leads_gets_a_family():
    last = run(Process(turning(2), lambda value, instant: np.where(value < -4, -1.0, 4 - value)))
    assert abs(last.probability / (2 * crossing(4, 2)) - 1) < 4.4 * last.cov


@needs("rebalance-families")
def test_a_family_that_first_order_underrates_gets_its_draws():
    """The search says that half of P lies below, where the design point alone gives that side a hundredth."""
    families = families_of(
        Process(turning(2), lambda value, instant: np.minimum(4 - value, 5 + value)), 1, -3
    )
    points, instants = np.repeat([[4.2], [-5.8]], 50, axis=0), np.arange(100) % INSTANTS
    assert families.cover(points, instants, np.full(100, special.ndtr(-4) / 50), 0.01)
    assert families.masses[1].sum() / families.masses.sum() > 0.2


def work_of(process, count=4000):
    rng = np.random.default_rng(0)
    sampler = AuditedSampler(source_of(process, rng), 1e-4, rng)
    sampler.add(count)
    return sampler.tally.work


@needs("rate-of-failures")
def test_the_draws_go_where_a_process_moves_and_not_where_it_rests():
    angles = np.concatenate([np.zeros(INSTANTS - 5), np.arange(1, 6)])
    assert (
        work_of(Process(np.column_stack([np.cos(angles), np.sin(angles)]), lambda value, instant: 4 - value))
        < 12
    )


@needs("first-after-survival")
def test_few_draws_aim_at_the_first_instant_of_a_window_that_paths_must_survive_to_reach():
    families = families_of(Process(turning(0.1), lambda value, instant: 4 - value), 0.1)
    assert families.shares(True, np.random.default_rng(0))[0, 0] < 0.15


def spike(value, instant):
    """At an instant that every coarser grid lacks, a few paths fail far below the level."""
    return np.where((instant == 33) & (value > 3.3) & (value < 3.5), -1.0, 4 - value)


@needs("audit-paths")
def test_a_failure_that_the_scan_has_not_learnt_to_expect_still_counts(monkeypatch):
    monkeypatch.setattr(time_importance.Scanner, "_learn", lambda self, margins: None)
    rng = np.random.default_rng(0)
    sampler = AuditedSampler(source_of(Process(np.ones((INSTANTS, 1)), spike), rng), 1e-4, rng)
    sampler.add(15_000)
    truth = special.ndtr(-4) + special.ndtr(-3.3) - special.ndtr(-3.5)
    assert abs(sampler.tally.probability / truth - 1) < 4.4 * sampler.tally.cov


@needs("cautious-dips")
def test_the_scan_finds_nearly_every_failure_between_the_points_of_its_coarsest_grid():
    rng = np.random.default_rng(0)
    angles = np.linspace(0, 1, INSTANTS)[:, None] * np.array([5.0, 17.0, 29.0])
    process = Process(
        np.hstack([np.cos(angles), np.sin(angles)]) / math.sqrt(3), lambda value, instant: 4 - value
    )
    source = source_of(process, rng)
    paths = source.draw(1000)
    found = source.scanner.predict(paths, np.arange(1000)).failure.sum()
    assert found > 0.98 * np.count_nonzero(process.margins(paths.points, process.times).min(axis=1) <= 0)


@needs("no-scan-of-pulses")
def test_independent_pulses_are_evaluated_at_once_if_calls_are_cheap():
    """A scan would read nearly all of them too, in many small steps."""
    process = Process(np.eye(INSTANTS), lambda value, instant: 4 - value)
    process.problem.cheap, rng = True, np.random.default_rng(0)
    source = source_of(process, rng)
    sampler, batches = AuditedSampler(source, 1e-3, rng), []
    process.function = lambda value, instant: batches.append(value.size) or 4 - value
    sampler.add(100)
    assert batches == [100 * INSTANTS]
