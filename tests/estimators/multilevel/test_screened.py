"""The screen and the ladder of `auto`, on levels that need no compiler."""

import numpy as np
from scipy import special
from support.function_problem import FunctionProblem, with_levels
from support.rules import needs

from rareflow.estimators.importance.density.mixture import Mixture
from rareflow.estimators.importance.exploration import WideSample
from rareflow.estimators.importance.learning import Learning, quietly
from rareflow.estimators.importance.mixture_source import MixtureSource
from rareflow.estimators.importance.sampling import AuditedSampler
from rareflow.estimators.multilevel.screened import importance, ladder
from rareflow.estimators.multilevel.screened.screen import fit_screen
from rareflow.problem import Goal

TAIL = special.ndtr(-4)


def levels(*functions, dimension=2):
    return with_levels(
        [FunctionProblem(each, dimension) for each in functions], 10.0 ** np.arange(len(functions))
    )


def at(problem, mean, rng, probability=TAIL):
    learning = Learning(problem, 0.05, rng)
    learning.state.add(Mixture.around(np.array([mean], float), np.array([probability])))
    return learning


def screen_from_pilot(finest, rng, keep=lambda points: np.ones(len(points), bool)):
    mixture = at(finest, [4, 0], rng).state.mixture
    points = mixture.draw(400, rng, rng)[0]
    points = points[keep(points)]
    coarse, fine = (level.margin(points) for level in finest.levels)
    return fit_screen(
        finest.levels[0], finest, coarse, fine, np.exp(-mixture.log_ratio(points)) / TAIL, TAIL
    )[1]


def screened(finest, screen, rng, count=100_000):
    sampler = AuditedSampler(MixtureSource(finest, at(finest, [4, 0], rng).state, rng, [screen]), TAIL, rng)
    sampler.add(count // 2)
    sampler.add(count // 2)
    return sampler.estimate()


@needs("least-audit")
def test_a_region_that_neither_the_cheap_level_nor_the_pilot_shows_still_counts():
    rng = np.random.default_rng(0)
    finest = levels(lambda u: 4 - u[:, 0], lambda u: np.where(u[:, 1] > 1.5, 3.5, 4) - u[:, 0])
    found = screened(finest, screen_from_pilot(finest, rng, lambda points: points[:, 1] < 1.5), rng)
    truth = TAIL * special.ndtr(1.5) + special.ndtr(-3.5) * special.ndtr(-1.5)
    assert abs(found.probability / truth - 1) < 4.4 * found.cov


@needs("regress-near-limit")
def test_levels_related_by_a_curve_are_screened_by_its_tangent():
    rng = np.random.default_rng(0)
    finest = levels(lambda u: 4 - u[:, 0], lambda u: (4 - u[:, 0]) + 0.3 * (4 - u[:, 0]) ** 5)
    screen = screen_from_pilot(finest, rng)
    assert screen.failure_given(np.array([0.9]))[0] < 0.02


@needs("cautious-scatter")
def test_a_screen_is_surprised_no_more_often_than_it_expects_to_be():
    """The levels differ by a product of normals, which has heavier tails than the regression assumes."""
    rng = np.random.default_rng(0)
    coarse = rng.standard_normal(200_000)
    fine = coarse + 0.1 * rng.standard_normal(len(coarse)) * rng.standard_normal(len(coarse))
    finest = levels(lambda u: u[:, 0], lambda u: u[:, 0])
    screen = fit_screen(finest.levels[0], finest, coarse, fine, np.ones(len(fine)), 1.0)[1]
    doubted = screen.failure_given(coarse)
    sure = (doubted > 1e-3) & (doubted < 0.02)
    assert np.count_nonzero(fine[sure] <= 0) < 1.3 * doubted[sure].sum()


def refitted(learning):
    """The probe holds no failing point, so that it finds nothing."""
    probe = WideSample(np.zeros((8, learning.problem.dimension)), np.ones(8), 2.0)
    with np.errstate(all="ignore"):
        return quietly(ladder.refit(learning, probe))


@needs("refit-on-finest")
def test_a_density_that_falls_short_of_the_finest_limit_state_is_moved_there_cheaply():
    cheap = 0
    for seed in range(30):
        problem = FunctionProblem(lambda u: np.sign(4 - u[:, 0]), 2)
        pilot = refitted(at(problem, [1.5, 0], np.random.default_rng(seed), 0.02))
        cheap += pilot is not None and problem.meter.calls < 1200
    assert cheap >= 21


@needs("retrain-on-finest")
def test_a_density_that_stays_poor_on_a_sharply_curved_finest_level_is_trained_there():
    works = []
    for seed in range(9):
        problem = FunctionProblem(lambda u: 4 - u[:, 0] + 2 * (u[:, 1:] ** 2).sum(axis=1), 3)
        learning = at(problem, [4, 0, 0], np.random.default_rng(seed), 1e-6)
        refitted(learning)
        works.append(learning.state.work)
    assert np.mean(works) < 10


@needs("explore-lost-level")
def test_a_middle_level_that_fails_elsewhere_is_explored_afresh():
    for seed in range(3):
        elsewhere = lambda u: np.sign(4 + u[:, 0])  # noqa: E731
        finest = levels(lambda u: np.sign(4 - u[:, 0]), elsewhere, elsewhere)
        with np.errstate(all="ignore"):
            mixture = ladder.learn(list(finest.levels), 0.05, np.random.default_rng(seed)).state.mixture
        assert mixture.weights @ mixture.means[:, 0] < -2


@needs("restart-on-finest")
def test_draws_that_are_far_worse_than_the_pilot_start_another_round_of_learning(monkeypatch):
    def misled(learning, probe):
        """As after a pilot that met none of the heavy draws."""
        yield learning.interim()
        pilot = learning.fitter.round(192)
        learning.state.mixture = Mixture.around(np.array([[4.0, 3.0]]), np.ones(1))
        return pilot

    monkeypatch.setattr(ladder, "refit", misled)
    for seed in range(2):
        finest = levels(lambda u: 4.1 - u[:, 0], lambda u: 4 - u[:, 0])
        with np.errstate(all="ignore"):
            *_, last = importance.run(finest, Goal(0.05), np.random.default_rng(seed))
        assert last.finished and abs(last.probability / TAIL - 1) < 4.4 * last.cov
        assert finest.meter.calls < 30_000
