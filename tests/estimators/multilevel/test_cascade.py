"""The chain of levels, and the tests of whether a cheap level stands for the finest."""

import numpy as np
import pytest
from scipy.special import ndtr, ndtri
from support.function_problem import FunctionProblem, last_estimate, with_levels
from support.rules import needs

from rareflow.estimators import auto
from rareflow.estimators.importance.density.mixture import Mixture
from rareflow.estimators.importance.exploration import WideSample
from rareflow.estimators.importance.fitter import Round
from rareflow.estimators.importance.learning import Learning
from rareflow.estimators.importance.sampling import AuditedSampler
from rareflow.estimators.multilevel.screened import agreement, flanks, ladder
from rareflow.estimators.multilevel.screened.adaptation import Adaptation
from rareflow.estimators.multilevel.screened.agreement import Agreement, predicts_closely
from rareflow.estimators.multilevel.screened.audits import Planner, Stakes
from rareflow.estimators.multilevel.screened.cascade import Cascade
from rareflow.estimators.multilevel.screened.comparisons import Comparisons
from rareflow.estimators.multilevel.screened.regression import regress
from rareflow.problem import UNDEFINED

TAIL = ndtr(-4)


def levels(*functions, dimension=2, growth=10.0):
    problems = [FunctionProblem(each, dimension) for each in functions]
    return with_levels(problems, growth ** np.arange(len(functions)))


def plane(u):
    return 4 - u[:, 0]


def rough(size, column=1):
    """An error that no correction can learn."""
    return lambda u: plane(u) + size * np.sin(50 * u[:, column])


def at_design_point(problem, rng):
    learning = Learning(problem, 0.05, rng)
    learning.state.add(Mixture.around(4 * np.eye(1, problem.dimension), np.array([TAIL])))
    learning.state.work = 4.5
    return learning


def cascade_on(finest, rng, keep=lambda points: np.ones(len(points), bool)):
    state, comparisons = at_design_point(finest, rng).state, Comparisons(finest.levels)
    points = state.mixture.draw(400, rng, rng)[0]
    points = points[keep(points)]
    margins = np.column_stack([level.margin(points) for level in finest.levels])
    comparisons.add(points, margins)
    sample = Round(points, margins[:, -1], state.mixture.log_ratio(points))
    return Cascade(Planner(comparisons, state, sample), rng)


def sampled(cascade, rng, *batches):
    sampler = AuditedSampler(cascade, TAIL, rng)
    for size in batches:
        sampler.add(size)
    return sampler.estimate()


def test_levels_are_chained_where_each_cuts_the_error_and_the_sum_is_unbiased():
    """Each level adds a rough term. Those are as good as independent normals."""
    rng, sizes = np.random.default_rng(0), np.array([0.0, 0.29, 0.075, 0.018])

    def level(terms):
        return lambda u: plane(u) + ndtri((1000 * u[:, :terms]) % 1) @ sizes[:terms]

    finest = levels(*map(level, range(1, 5)), dimension=4)
    cascade = cascade_on(finest, rng)
    found, truth = sampled(cascade, rng, 20_000, 20_000), ndtr(-4 / np.sqrt(1 + sizes @ sizes))
    assert len(cascade.audits.chain) > 2 and finest.meter.calls_by_level[3] < 8000
    assert abs(found.probability / truth - 1) < 4.4 * found.cov < 0.15


def test_a_level_that_says_nothing_is_left_out_of_the_chain():
    finest = levels(lambda u: np.sin(70 * u[:, 0]), rough(2.0), growth=1.2)
    assert cascade_on(finest, np.random.default_rng(0)).audits.chain == (1,)


@needs("least-audit")
def test_a_region_that_neither_the_cheap_level_nor_the_pilot_shows_still_counts():
    rng = np.random.default_rng(0)
    finest = levels(plane, lambda u: np.where(u[:, 1] > 1.5, 3.5, 4) - u[:, 0])
    found = sampled(cascade_on(finest, rng, lambda points: points[:, 1] < 1.5), rng, 60_000)
    truth = TAIL * ndtr(1.5) + ndtr(-3.5) * ndtr(-1.5)
    assert abs(found.probability / truth - 1) < 4.4 * found.cov


def test_a_heavy_draw_is_never_counted_as_failing_on_a_forecast_alone():
    audits = cascade_on(levels(rough(0.1), plane), np.random.default_rng(0)).audits
    assert audits.chance(0, Stakes.of(np.array([-30.0]), np.array([1e4]))) == 1


def test_a_cheap_level_that_gives_no_number_costs_calls_and_adds_no_bias():
    rng = np.random.default_rng(0)
    finest = levels(lambda u: np.where(u[:, 1] > 1, np.inf, rough(0.05)(u)), plane)
    found = sampled(cascade_on(finest, rng), rng, 20_000)
    assert abs(found.probability / TAIL - 1) < 4.4 * found.cov < 0.15


@needs("regress-near-limit")
def test_levels_related_by_a_curve_are_regressed_by_its_tangent():
    coarse = np.random.default_rng(0).standard_normal((400, 1))
    line = regress(coarse, coarse[:, 0] + 0.3 * coarse[:, 0] ** 5, np.empty((400, 0)))
    assert line.scatter < 0.3


@needs("correct-levels")
def test_a_correction_learns_how_a_level_turns_and_bends_the_limit_state():
    rng = np.random.default_rng(0)
    u, coarse = rng.standard_normal((1200, 20)), rng.standard_normal((1200, 1))
    fine = coarse[:, 0] + 0.3 * u[:, 3] - 0.1 * u[:, 15] ** 2 + 0.02 * rng.standard_normal(1200)
    fit = regress(coarse[:200], fine[:200], u[:200])
    assert np.std(fine[200:] - fit(coarse[200:], u[200:])) < 0.04


@pytest.mark.parametrize("count", [30, 100, 400])
def test_a_regression_knows_its_error_at_new_points(count):
    """The coordinates explain nothing here, and are nearly as many as the points."""
    rng, ratios = np.random.default_rng(0), []
    for _ in range(10):
        u, coarse = rng.standard_normal((count + 500, 100)), rng.standard_normal((count + 500, 1))
        fine = coarse[:, 0] + 0.1 * rng.standard_normal(len(u))
        fit = regress(coarse[:count], fine[:count], u[:count])
        ratios.append(np.std(fine[count:] - fit(coarse[count:], u[count:])) / fit.scatter)
    # A scatter from 24 points is good to 15%, and the mean of ten to 5%.
    assert 0.8 < np.mean(ratios) < 1.25


def test_the_scatters_of_a_chain_add_up():
    rng = np.random.default_rng(0)
    steps = rng.standard_normal((1000, 3)) * [1, 0.3, 0.04]
    comparisons = Comparisons(levels(plane, plane, plane).levels)
    comparisons.add(rng.standard_normal((1000, 2)), np.cumsum(steps, axis=1) * [1, 100, 1])
    # Each is known to 2.5%.
    assert comparisons.forecaster((0, 1, 2)).scatters == pytest.approx(
        [np.hypot(0.3, 0.04), 0.04, 0], rel=0.12
    )


@needs("cautious-scatter")
def test_audits_are_surprised_no_more_often_than_they_expect_to_be():
    """The levels differ by a product of normals, which has heavier tails than the regression assumes."""
    rng = np.random.default_rng(0)
    scores = rng.uniform(2.5, 3.5, 200_000)
    surprises = np.mean(rng.standard_normal(len(scores)) * rng.standard_normal(len(scores)) > scores)
    assert surprises < 1.3 * np.mean(Stakes.of(scores, np.ones(len(scores))).doubted ** 2)


def agreement_on(finest, rng, spread=3.2):
    points = spread * rng.standard_normal((192, finest.dimension))
    return Agreement(finest.levels, WideSample(points, finest.margin(points), spread))


def times_trusted(finest, seeds=20):
    rngs = map(np.random.default_rng, range(seeds))
    return sum(agreement_on(finest, rng).sees_all_regions(finest.levels[0]) for rng in rngs)


def test_a_level_that_is_only_shifted_scaled_turned_and_rough_is_trusted():
    coarse = lambda u: 10 * (rough(0.1, 2)(u) + 0.3 - 0.2 * u[:, 1])  # noqa: E731
    # At the 97% that it passes, fewer than 16 of 20 come once in 4,000 tries.
    assert times_trusted(levels(coarse, plane, dimension=10)) >= 16


# In each of the next two, a level is trusted in under 10% of probes. Over 8 of 20 come once in 10,000 tries.


@needs("strays-of-probe")
def test_a_pass_or_fail_level_that_lacks_a_region_is_not_trusted():
    finest = levels(lambda u: np.sign(plane(u)), lambda u: np.sign(4 - u.max(axis=1)))
    assert times_trusted(finest) <= 8


@needs("outliers-of-probe")
def test_a_level_that_lacks_a_bend_is_not_trusted():
    finest = levels(plane, lambda u: plane(u) - 0.03 * u[:, 1:].sum(axis=1) ** 2 / 9, dimension=10)
    assert times_trusted(finest) <= 8


def sees_all_modes(coarse, fine):
    rng, finest = np.random.default_rng(0), levels(coarse, fine)
    with np.errstate(all="ignore"):
        probe = agreement_on(finest, rng).probe_on(finest)
        learning = ladder.learn(finest.levels[:1], 0.05, rng)
        seen = agreement.sees_all_modes(learning, finest, probe.points[probe.margins <= 0])
    # The probe, and two calls for each mode.
    assert finest.meter.calls_by_level[1] <= 192 + 4
    return seen


def two_modes(second):
    return lambda u: np.minimum(plane(u), second - u[:, 1])


@needs("rays-to-modes")
def test_a_level_that_rates_a_mode_as_remote_is_not_trusted():
    assert sees_all_modes(two_modes(4.2), two_modes(4.0))
    assert sees_all_modes(two_modes(6.5), two_modes(5.5))
    assert not sees_all_modes(two_modes(6.0), two_modes(4.0))


@needs("overrated-level")
def test_checks_on_a_level_that_fails_far_more_often_do_not_count():
    assert not sees_all_modes(lambda u: plane(u) - 1, plane)


@needs("close-forecasts")
def test_a_last_step_as_large_as_the_depth_of_failure_gives_no_forecast():
    u = np.random.default_rng(0).standard_normal((200, 2)) * [0.3, 1]
    pilot = Round(u, u[:, 0], np.zeros(200))
    assert predicts_closely(u[:, 0] + 0.03 * u[:, 1], pilot)
    assert not predicts_closely(u[:, 0] + 0.3 * u[:, 1], pilot)


@needs("guides-on-cheap-level")
def test_a_bend_that_the_explored_level_lacks_is_found_on_a_cheap_one():
    rng, direction = np.random.default_rng(0), np.append(0, np.full(16, 0.25))
    bent = lambda u: plane(u) - 0.08 * (u @ direction) ** 2  # noqa: E731
    finest = levels(plane, bent, bent, dimension=17, growth=30.0)
    adaptation = Adaptation(at_design_point(finest.levels[0], rng), Comparisons(finest.levels), 0.05, rng)
    adaptation.compared()
    assert np.linalg.norm(adaptation.state.guides @ direction) > 0.9
    assert finest.meter.calls_by_level[2] == 16


def many_inputs():
    """Each level reads four times the inputs, which matter less and less."""
    slopes = 1 / np.arange(1, 257) ** 1.5
    problems = [FunctionProblem(lambda u: 5 - u @ slopes[: u.shape[1]], 4**level) for level in range(1, 5)]
    return with_levels(problems, 8.0 ** np.arange(4)), ndtr(-5 / np.linalg.norm(slopes))


def test_the_finest_level_of_a_solver_with_many_inputs_gets_no_gradient():
    finest, truth = many_inputs()
    found = last_estimate(auto.METHOD, finest, seed=1)
    assert found.finished and abs(found.probability / truth - 1) < 4.4 * found.cov
    # The probe, the flanks, and less than one gradient more than the pilots and audits take.
    assert finest.meter.calls_by_level[3] < 192 + 34 + 64 + 200
    assert found.saving > 3


@pytest.mark.thorough
def test_a_solver_with_many_inputs_is_unbiased_and_covered():
    truth = many_inputs()[1]
    runs = [last_estimate(auto.METHOD, many_inputs()[0], seed) for seed in range(100)]
    errors = np.array([run.probability / truth - 1 for run in runs])
    # Each fails a sound method about once in 5,000 tries, if its intervals cover 94%.
    assert abs(errors.mean()) < 3.8 * errors.std() / 10
    assert sum(abs(np.log1p(error)) < 1.96 * run.cov for error, run in zip(errors, runs)) >= 84


@needs("flanks-of-levels")
@pytest.mark.parametrize("beyond", [lambda margins: margins - 1.5, lambda margins: margins - np.inf])
def test_the_flanks_show_a_step_or_a_collapse(beyond):
    rng, centres = np.random.default_rng(0), np.tile(4 * np.eye(10)[0], (2 * flanks.POINTS, 1))

    def table(u, edge):
        return np.column_stack(
            [plane(u) + 0.05 * np.sin(u[:, 2]), np.where(u[:, 1] > edge, beyond(plane(u)), plane(u))]
        )

    comparisons, draws = (
        Comparisons(levels(plane, plane, dimension=10).levels),
        centres + rng.standard_normal(centres.shape),
    )
    comparisons.add(draws, table(draws, np.inf))

    def holds(edge):
        return flanks.holds_in_flanks(
            lambda u, _: (table(u, edge), u), comparisons.forecaster((0, 1)), centres, rng
        )

    assert holds(np.inf)
    assert not holds(0.5)


@pytest.mark.slow
def test_a_step_in_a_flank_that_only_the_finest_level_has():
    def coarse(error):
        return lambda u: plane(u) + error * (1 - u[:, 2] + 0.3 * np.sin(2 * u[:, 3]))

    def fine(u):
        return plane(u) - 1.5 * (u[:, 1] > 2.5)

    truth = TAIL * ndtr(2.5) + ndtr(-2.5) ** 2
    for seed in range(6):
        found = last_estimate(auto.METHOD, levels(coarse(0.4), coarse(0.1), fine, dimension=10), seed=seed)
        assert abs(found.probability / truth - 1) < 4.4 * found.cov


@pytest.mark.parametrize("collapse", [-np.inf, UNDEFINED])
def test_a_flank_in_which_only_the_finest_level_collapses(collapse):
    def fine(u):
        return np.where((u[:, 1] > 2.5) & (plane(u) < 2), collapse, plane(u))

    for seed in range(6):
        points = 3.2 * np.random.default_rng(seed).standard_normal((192, 10))
        for finest, is_seen in ((fine, False), (plane, True)):
            chain = levels(lambda u: plane(u) + 0.05 * (1 - u[:, 2]), finest, dimension=10).levels
            probe = WideSample(points, finest(points), 3.2)
            assert Agreement(chain, probe).sees_all_regions(chain[0]) == is_seen
