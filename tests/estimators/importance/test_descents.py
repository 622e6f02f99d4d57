"""Descents, on limit states whose design points are known."""

import numpy as np
import pytest
from scipy import special, stats
from support.function_problem import FunctionProblem
from support.rules import needs

from rareflow.estimators.importance.density.state import ProposalState
from rareflow.estimators.importance.descents import Descents

SEEDS = range(3)


class Search:
    """Descents on a function, from an empty density."""

    def __init__(self, function, dimension, seed=0, formula=False):
        self.problem, self.rng = (
            FunctionProblem(function, dimension, formula=formula),
            np.random.default_rng(seed),
        )
        self.state = ProposalState(dimension, cov=0.05)
        self.descents = Descents(self.problem, self.state, self.rng)
        self.axes = np.eye(dimension)

    def noise(self, count):
        return self.rng.standard_normal((count, len(self.axes)))

    def failing(self, count, spread):
        """The failures among so many widened draws, free of charge."""
        points = spread * self.noise(count)
        return points[self.problem.function(points) <= 0]

    def run_modes(self):
        return self.descents.run(0.01 * self.noise(self.problem.modes), np.arange(self.problem.modes))

    def calls_to_exhaust(self, *sets):
        before = self.problem.meter.calls
        for points in sets:
            self.descents.exhaust(points)
        return self.problem.meter.calls - before

    def has(self, point):
        return bool((np.linalg.norm(self.state.design_points - point, axis=1) < 0.1).any())


def searches(function, dimension, **options):
    return [Search(function, dimension, seed, **options) for seed in SEEDS]


def series(*betas):
    """Mode k fails where input k exceeds its β. Only the least margin shows, as behind a solver."""
    return lambda u: (np.array(betas) - u[:, : len(betas)]).min(axis=1)


def shell(radius, directions):
    return lambda u: radius - np.linalg.norm(u[:, :directions], axis=1)


def on_sphere(search, radius, directions, count=400):
    points = search.noise(count)
    points[:, :directions] *= radius / np.linalg.norm(points[:, :directions], axis=1, keepdims=True)
    return points


def typical_weight(state, points, truth):
    """That of a draw at these points, in units of P. The ideal density gives 1."""
    return float(np.exp(-np.median(state.mixture.log_ratio(points))) / truth)


# One wave of descents


@pytest.mark.parametrize("formula", [False, True])
def test_each_design_point_gets_a_component_with_the_probability_of_its_half_space(formula):
    search = Search(series(4, 4.2), 3, formula=formula)
    assert search.descents.run(search.axes[:2]).all()
    assert search.state.design_points == pytest.approx(np.array([[4, 0, 0], [0, 4.2, 0]]), abs=1e-6)
    assert search.state.probability == pytest.approx(stats.norm.sf([4, 4.2]).sum())
    assert search.descents.hidden == 2


def test_announced_modes_are_not_hidden_and_a_flat_one_is_not_reached():
    search = Search(lambda u: np.column_stack([4 - u[:, 0], np.sign(4 - u[:, 1])]), 2)
    assert search.run_modes().tolist() == [True, False]
    assert (len(search.state), search.descents.hidden) == (1, 0)


def test_a_corner_gets_the_probability_beyond_both_its_planes():
    search = Search(lambda u: (3 - u).max(axis=1), 2)
    search.descents.run(np.array([[0.1, 0.0]]))
    assert search.has([3, 3])
    assert search.state.probability == pytest.approx(stats.norm.sf(3) ** 2, rel=0.01)


@needs("merge-close-points")
def test_searches_that_end_at_one_design_point_count_it_once():
    for search in searches(lambda u: 4 - u[:, 0] - 0.05 * u[:, 1] ** 2, 2):
        search.descents.run(search.noise(10))
        assert search.state.probability == pytest.approx(stats.norm.sf(4), rel=0.1)


@needs("drop-unsettled-searches")
def test_searches_that_never_settle_leave_no_false_design_points():
    """The margin jumps at failure, so each search bounces off the limit state somewhere else."""
    for search in searches(lambda u: np.where(u[:, 0] < 4, 1, -2 - u[:, 0]), 6):
        search.descents.run(4.5 * search.axes[0] + search.noise(20))
        assert search.descents.hidden <= 3


@needs("stop-at-known-points")
def test_a_search_that_heads_for_a_known_design_point_is_given_up():
    search = Search(lambda u: 4 - u[:, 0] - 0.1 * u[:, 1] ** 2, 2, formula=True)
    search.descents.run(search.axes[:1])
    known = search.problem.meter.calls
    search.descents.run(np.array([[4.0, 0.55]]))
    assert search.problem.meter.calls - known <= 2 * search.descents.calls_each


@needs("drop-improbable-points")
def test_modes_that_add_nothing_to_the_probability_get_no_component():
    search = Search(lambda u: np.array([3] + [8] * 19) - u, 20, formula=True)
    search.run_modes()
    assert len(search.state) == 1


@needs("keep-announced-points")
def test_an_announced_mode_is_kept_beside_a_thin_band_that_only_seems_far_likelier():
    """The band holds 1e-8, but the half-space behind its design point 0.02. The other mode holds 3e-7."""
    search = Search(lambda u: np.column_stack([np.abs(u[:, 0] - 2) - 1e-7, 5 - u[:, 1]]), 2, formula=True)
    search.run_modes()
    assert search.has([0, 5])


@needs("count-only-weighty-points")
def test_modes_of_a_ten_thousandth_of_the_probability_do_not_make_the_checks_stricter():
    search = Search(series(4, *[stats.norm.isf(1e-4 * stats.norm.sf(4))] * 12), 13)
    search.descents.run(5 * search.axes)
    assert search.descents.hidden == 1


@needs("skip-covered-points")
def test_design_points_that_the_density_covers_get_no_component():
    """The 12 sides of a polygon are design points, but every other one suffices."""
    angles = np.linspace(0, 2 * np.pi, 12, endpoint=False)
    normals = np.column_stack([np.cos(angles), np.sin(angles)])
    search = Search(lambda u: 2 - (u @ normals.T).max(axis=1), 2)
    search.descents.run(normals[::2])
    search.descents.run(normals[1::2])
    assert len(search.state) == 6
    assert typical_weight(search.state, 2.4 * normals[1::2], stats.chi(2).sf(2)) < 2


# Waves from failing points


def test_exhaust_finds_every_mode_of_the_points_and_returns_those_without_a_slope():
    for search in searches(lambda u: np.minimum(series(4, 4, 4)(u), np.where(u[:, 3] > 4, -9, 9)), 4):
        left = search.descents.exhaust(search.failing(600, 2.5))
        assert all(search.has(4 * axis) for axis in search.axes[:3])
        assert len(left) and (left[:, 3] > 4).all()


@needs("few-dear-descents")
def test_one_mode_among_many_inputs_takes_few_gradients():
    for search in searches(series(4), 100):
        assert search.calls_to_exhaust(search.failing(1000, 2.5)) <= 8 * 101


@needs("short-steps")
def test_a_failing_point_leads_to_the_design_point_of_its_own_region():
    """Far out, the margin of the second mode is so curved that its tangent plane leads into the first."""
    search = Search(lambda u: np.minimum(0.1 * (4 - u[:, 0]), np.tanh((4 - u[:, 1]) / 2)), 2)
    search.descents.exhaust(np.array([[3.5, 6.5]]))
    assert search.has([0, 4])


@needs("growing-waves")
def test_many_modes_take_few_batches_of_the_solver():
    sizes = []

    def two_of_twenty(u):
        sizes.append(len(u))
        return (4 - u[:, first] - u[:, second]).min(axis=1) + 3

    first, second = np.triu_indices(20, 1)
    search = Search(two_of_twenty, 20)
    search.descents.exhaust(3.6 * (search.axes[first] + search.axes[second]))
    assert len(search.state) == 190
    assert len(sizes) < 35


@needs("scattered-starts")
def test_a_few_points_of_a_new_mode_are_not_lost_among_many_that_lead_nowhere():
    for search in searches(lambda u: np.minimum(np.where(u[:, 0] > 4, -1, 9), 4 - u[:, 1]), 4):
        search.descents.exhaust(4.5 * search.axes[[0] * 50 + [1]] + 0.1 * search.noise(51))
        assert search.has(4 * search.axes[1])


@needs("one-start-a-direction")
def test_points_in_one_direction_take_one_descent():
    for search in searches(series(6), 2):
        assert search.calls_to_exhaust([6.5, 0] + 0.2 * search.noise(50)) <= 6 * search.descents.calls_each


@needs("end-fruitless-descents")
def test_pass_or_fail_output_soon_gets_no_more_descents():
    for search in searches(lambda u: np.sign(4 - u[:, 0]), 30):
        assert search.calls_to_exhaust(*(search.failing(500, 2.5) for _ in range(20))) < 1000


@needs("one-try-if-hidden")
def test_where_modes_were_hidden_new_points_get_descents_however_many_were_in_vain():
    search = Search(lambda u: np.minimum(series(*[4] * 30)(u), np.where(u[:, 39] > 4, -9, 9)), 40)
    search.descents.run(search.axes[:2])
    for _ in range(30):
        search.descents.exhaust(9 * search.axes[39] + search.noise(50))
    search.descents.exhaust(4.5 * search.axes[2:30])
    assert len(search.state) == 30


# Rings and shells


@needs("rings", "ring-replaces-points")
def test_one_component_covers_a_shell():
    for search in searches(shell(6, 5), 10, formula=True):
        search.state.note_climb(stats.chi(5).sf(6))
        search.descents.exhaust(search.failing(300, 3))
        assert len(search.state) == 1
        assert search.state.unseen(on_sphere(search, 6.1, 5)).mean() < 0.05


@needs("ring-test", "ring-test-off-centre")
def test_separate_modes_are_no_ring():
    """Half way between two equal modes lies a saddle of the smooth margin, where a descent would stay."""
    search = Search(lambda u: 4 - special.logsumexp(3 * u, axis=1) / 3, 8, formula=True)
    search.descents.run(4 * search.axes)
    search.descents.look_for_ring()
    assert all(search.has(4 * axis) for axis in search.axes)


def _ring_from_six_points(search):
    search.descents.run(search.noise(6))
    before = search.problem.meter.calls
    search.descents.look_for_ring()
    return search.problem.meter.calls - before


@needs("ring-extent")
def test_the_component_of_a_shell_is_wide_only_in_the_shell_s_own_directions():
    for search in searches(shell(8, 8), 60, formula=True):
        _ring_from_six_points(search)
        assert typical_weight(search.state, on_sphere(search, 8.1, 8), stats.chi(8).sf(8)) < 1000


@needs("ring-extent-ends")
def test_a_ring_in_few_directions_takes_few_descents():
    for search in searches(shell(12, 3), 10):
        assert _ring_from_six_points(search) < 100 * search.descents.calls_each


@needs("climb-sets-scale")
def test_a_shell_starts_near_the_probability_that_a_climb_found():
    """The half-spaces of its design points hold almost none of it."""
    truth = stats.chi(20).sf(8)
    for search in searches(shell(8, 20), 20, formula=True):
        search.state.note_climb(truth)
        _ring_from_six_points(search)
        assert search.state.probability > truth / 100


# Carrying over


@pytest.mark.parametrize("turn", [0.0, 0.5])
def test_components_move_with_their_design_points(turn):
    normal = np.array([np.cos(turn), np.sin(turn)])
    old, new = Search(series(4), 2), Search(lambda u: 5 - u @ normal, 2)
    old.descents.run(old.axes[:1])
    assert new.descents.carry_over(old.state.learnt())
    assert new.state.design_points == pytest.approx(5 * normal[None])
    assert new.state.probability == pytest.approx(stats.norm.sf(5))
    assert abs(new.state.mixture.axes[0, :, 0] @ normal) == pytest.approx(1)


def test_nothing_is_carried_over_to_a_problem_without_slopes():
    old, new = Search(series(4), 2), Search(lambda u: np.sign(5 - u[:, 0]), 2)
    old.descents.run(old.axes[:1])
    assert not new.descents.carry_over(old.state.learnt())
    assert not len(new.state)


# Plateaus


def test_each_region_of_a_plateau_gets_its_design_point():
    search = Search(lambda u: np.where(np.abs(u[:, :2]).max(axis=1) > 9, -1.0, 1.0), 8)
    search.descents.run_on_plateau(search.failing(300, 7.5))
    assert len(search.state) == 4
    assert search.state.probability == pytest.approx(4 * stats.norm.sf(9), rel=0.1, abs=0)


@needs("giving up bisection")
def test_bisection_gives_up_on_thin_stripes():
    search = Search(lambda u: np.where((u[:, 0] > 3) & (u[:, 0] % 0.5 < 0.01), -1.0, 1.0), 4)
    search.descents.run_on_plateau(search.failing(50_000, 3.0))
    assert search.problem.meter.calls < 500
