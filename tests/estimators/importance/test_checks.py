"""Checks of a density that knows a part of the failure set, where the rest has a known probability.

A bound on a count over seeds lies about midway between its values with and without the rule, and four or more
standard errors from both.
"""

from unittest import mock

import numpy as np
import pytest
from scipy import stats
from support.function_problem import FunctionProblem
from support.partly_learnt import knowing, pass_or_fail, two_sided
from support.rules import needs

from rareflow.estimators.importance import tuning
from rareflow.estimators.importance.exploration import FailingSample, WideSample
from rareflow.estimators.importance.learning import Learning


@pytest.fixture
def no_bisection(monkeypatch):
    """As with many inputs, or an edge that is not like a few planes."""
    monkeypatch.setattr(tuning, "MOST_INPUTS_ON_PLATEAU", 0)


def passes(margin, dimension, beta, seeds, **options):
    """How many first checks pass."""
    return sum(
        knowing(margin, dimension, beta, seed, **options).checks.check().clean for seed in range(seeds)
    )


def widened_draws(learning):
    """The points of one check, which is kept from learning anything."""
    with mock.patch.object(learning.checks, "hunt") as hunt:
        learning.checks.probe(tuning.PROBE)
    return np.concatenate([sample.points for sample in hunt.call_args.args[0]])


def narrowed_points(learning, spread, draws=288):
    """The failing points that one widened sample leaves for the fitter."""
    u = spread * learning.fitter.rng.standard_normal((draws, learning.problem.dimension))
    with mock.patch.object(learning.fitter, "absorb", return_value=0.0) as absorb:
        learning.checks.hunt([WideSample(u, learning.problem.margin(u), spread)])
    return absorb.call_args.args[0].points if absorb.called else u[:0]


def weakest_link(beta):
    return lambda u: beta - u.max(axis=1)


def modes_hit_alone(u, beta):
    """How many links of a chain are the only one to fail at some point. Only such a point shows its link."""
    failing = u > beta
    return np.count_nonzero(failing[failing.sum(axis=1) == 1].any(axis=0))


# What may be missed


@pytest.mark.parametrize("dimension", [2, 30])
def test_a_complete_density_passes_for_little_more_than_the_widened_draws(dimension):
    for seed in range(3):
        learning = knowing(lambda u: 4 - u[:, 0], dimension, 4, seed)
        finding = learning.checks.check()
        assert (finding.clean, finding.new_design_points, finding.climbed) == (True, 0, False)
        assert learning.problem.meter.calls < 1500


def test_a_check_reports_a_hidden_design_point_and_its_probability():
    learning = knowing(lambda u: np.minimum(4 - u[:, 0], 4.2 - u[:, 1]), 3, 4, seed=0)
    finding = learning.checks.check()
    assert (finding.clean, finding.new_design_points) == (False, 1)
    assert 0.5 < finding.missed / stats.norm.sf(4.2) < 2
    assert learning.state.design_points[1] == pytest.approx([0, 4.2, 0], abs=0.05)


@needs("tolerated miss")
def test_a_region_with_a_thirty_thousandth_of_p_does_not_fail_the_check():
    assert passes(two_sided(4, 6), 2, 4, seeds=5) >= 4


# Widened samples


@needs("widened samples")
def test_the_other_side_of_a_pass_or_fail_output_fails_the_check():
    assert passes(two_sided(4, 4), 2, 4, seeds=5) == 0


@needs("spread by rarity")
def test_the_other_side_is_found_however_far_out_it_lies():
    assert passes(two_sided(12, 12), 2, 12, seeds=5) <= 1


@needs("effort for precise targets")
def test_a_check_for_a_precise_target_overlooks_few_of_many_small_regions():
    """Each input has a region beyond 9.8. Twice the draws square the chance of overlooking it, a quarter."""
    checks = [widened_draws(knowing(lambda u: 4 - u[:, 0], 60, 4, seed, cov=0.005)) for seed in range(20)]
    assert np.mean([u[:, 1:].max(axis=0) < 9.8 for u in checks]) < 0.15


@needs("larger checks for many modes")
def test_after_many_hidden_modes_a_check_meets_nearly_all_of_them():
    learning = knowing(weakest_link(5), 150, 5, seed=0)
    learning.fitter.descents.hidden = 60
    assert modes_hit_alone(widened_draws(learning), 5) > 120


@needs("narrowing a saturated sample")
def test_the_first_check_of_many_modes_tells_them_apart():
    """At the spread that suits one half-space, a dozen of the links fail in each draw."""
    assert modes_hit_alone(widened_draws(knowing(weakest_link(5), 100, 5, seed=0)), 5) > 40


@needs("steering the spread")
def test_checks_widen_until_they_hit_a_corner_often():
    """At the spread that suits a half-space of its probability, under 2% of the draws hit this corner."""
    learning = knowing(lambda u: 5 - u[:, 0], 4, 5, seed=0)
    learning.problem.function = corner = lambda u: 4.5 - u[:, :2].min(axis=1)
    draws = [widened_draws(learning) for _ in range(8)]
    assert np.mean(corner(np.concatenate(draws[2:])) <= 0) > 0.037


@needs("narrower second half")
def test_a_pocket_near_the_origin_is_hit_although_the_known_region_is_far_out():
    def in_pocket(u):
        return np.linalg.norm(u - [-1.5, 0, 0, 0], axis=1) < 1.8

    margin = pass_or_fail(lambda u: (u[:, 0] > 7) | in_pocket(u))
    assert sum(in_pocket(widened_draws(knowing(margin, 4, 7, seed))).sum() for seed in range(15)) > 40


@needs("fitting to widened draws")
def test_in_few_dimensions_widened_draws_measure_what_the_density_misses():
    """The known half-space holds a tenth of this ring's probability."""
    ring, ratios = pass_or_fail(lambda u: np.linalg.norm(u, axis=1) > 4), []
    for seed in range(5):
        learning = knowing(ring, 2, 4, seed)
        learning.checks.check()
        ratios.append(learning.interim().probability / stats.chi.sf(4, 2))
    assert 0.55 < np.median(ratios) < 1.8


def test_a_blind_search_widens_until_it_finds_the_failure_set():
    learning = Learning(FunctionProblem(two_sided(9, 1e9), 2), 0.05, np.random.default_rng(0))
    learning.checks.search_blindly()
    assert 9 < learning.state.mixture.means[:, 0].max() < 12


# Measuring what a check has found


@needs("descents from widened hits")
def test_one_check_finds_most_of_ten_modes():
    learning = knowing(weakest_link(5), 10, 5, seed=0, formula=True)
    learning.checks.check()
    assert len(learning.state.design_points) >= 8


@needs("no measuring of a plain miss")
def test_a_check_that_has_found_a_curved_mode_spends_nothing_on_its_flanks():
    def flat_and_concave(u):
        return np.minimum(4.5 - u[:, 0], 4.5 + u[:, 0] - 0.05 * (u[:, 1:3] ** 2).sum(axis=1))

    runs = [knowing(flat_and_concave, 12, 4.5, seed, formula=True) for seed in range(3)]
    assert sum(run.checks.check().clean for run in runs) == 0
    assert np.median([run.problem.meter.calls for run in runs]) < 2000


@needs("more particles for many regions")
def test_a_blind_search_keeps_most_of_sixteen_equal_regions(no_bisection):
    problem, kept = FunctionProblem(pass_or_fail(lambda u: np.abs(u).max(axis=1) > 4), 8), []
    for rng in map(np.random.default_rng, range(8)):
        u = narrowed_points(Learning(problem, 0.05, rng), 2.5, draws=600)
        kept.append(len(set(np.hstack([u, -u]).argmax(axis=1))))
    assert np.mean(kept) > 10.5


@needs("caution in dismissing")
def test_the_last_of_eight_very_rare_modes_is_followed_to_the_end(no_bisection):
    """It holds an eighth of P, which the particles mostly underrate by a factor of a hundred or more."""
    followed = 0
    for seed in range(20):
        learning = knowing(pass_or_fail(lambda u: u.max(axis=1) > 10), 8, 10, seed, axes=7)
        learning.fitter.descents.hidden = 6
        followed += len(narrowed_points(learning, 8.0)) > 0
    assert followed >= 12


@needs("following a rival")
def test_a_region_that_is_hit_as_often_as_the_known_one_is_followed_to_the_end(no_bisection):
    """It holds 4% of P."""
    runs = [knowing(two_sided(11, 11.28), 8, 11, seed) for seed in range(30)]
    assert sum(len(narrowed_points(run, 9.0)) > 0 for run in runs) >= 25


@needs("lost rival")
def test_a_check_does_not_pass_because_the_particles_of_a_rival_died_out(no_bisection):
    with mock.patch("rareflow.estimators.importance.checks.VarianceAnnealer") as annealer:
        annealer.return_value.run.return_value = FailingSample(np.empty((0, 16)), 0.0)
        assert passes(two_sided(7, 7), 16, 7, seeds=2) == 0


@needs("draws measure a small find")
def test_a_rival_with_a_five_hundredth_of_p_passes_once_draws_have_measured_it(no_bisection):
    assert passes(two_sided(7, 7.83), 2, 7, seeds=10) >= 6


@needs("bisection on plateaus")
@pytest.mark.parametrize(
    "failing", [lambda u: -1.0, lambda u: -1 - np.abs(u[:, 1])], ids=["flat", "misleading"]
)
def test_one_check_measures_the_far_side_of_a_pass_or_fail_output(failing):
    for seed in range(5):
        learning = knowing(lambda u: np.where(np.abs(u[:, 0]) > 9, failing(u), 1.0), 8, 9, seed)
        assert not learning.checks.check().clean
        assert learning.state.probability == pytest.approx(2 * stats.norm.sf(9), rel=0.25, abs=0)


# Whether a check has passed


def ball_and_half_space(probability):
    """Widened draws in ten dimensions never hit a small ball at the origin, but the margin leads there."""
    radius = stats.chi.ppf(probability, 10)
    return lambda u: np.minimum(4 - u[:, 0], (np.linalg.norm(u, axis=1) - radius) / 100)


@needs("climb before a long run")
def test_before_a_long_run_a_climb_finds_what_widening_moves_away_from():
    for seed in range(2):
        learning = knowing(ball_and_half_space(1e-3), 10, 4, seed)
        learning.state.note_work(20)
        assert not learning.checks.check().clean


@needs("climb after a disagreement")
def test_a_density_far_below_the_first_climb_does_not_pass_on_widened_draws_alone():
    for seed in range(2):
        assert not knowing(ball_and_half_space(1e-3), 10, 4, seed).checks.check(climbed=1e-3).clean


@needs("strays of a climb")
def test_one_particle_of_a_climb_in_a_negligible_region_does_not_fail_the_check():
    learning = knowing(two_sided(4, 6), 2, 4, seed=0)
    points = np.vstack([np.column_stack([np.full(24, 4.2), np.linspace(-1, 1, 24)]), [-6.1, 0]])
    learning.checks.probe = lambda size: 0.0
    with mock.patch.object(learning.fitter, "climb", return_value=FailingSample(points, stats.norm.sf(4))):
        finding = learning.checks.check(climbed=1.0)
    assert finding.climbed
    assert finding.clean


@needs("stricter while design points come")
def test_a_small_catch_of_many_small_modes_does_not_pass():
    """58 small modes hold 5% of P. A tiny check finds as few of them as a full one does of thousands."""
    far = stats.norm.isf(9e-4 * stats.norm.sf(4))

    def margin(u):
        return np.minimum(4 - u[:, 0], far - np.abs(u[:, 1:]).max(axis=1))

    with mock.patch.object(tuning, "PROBE", 64):
        assert passes(margin, 30, 4, seeds=4, formula=True) <= 1
