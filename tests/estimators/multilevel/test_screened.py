"""The ladder of `auto`, on levels that need no compiler."""

import numpy as np
from scipy import special
from support.function_problem import FunctionProblem, with_levels
from support.rules import needs

from rareflow.estimators.importance.density.mixture import Mixture
from rareflow.estimators.importance.exploration import WideSample
from rareflow.estimators.importance.learning import Learning, quietly
from rareflow.estimators.multilevel.screened import importance, ladder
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
    def misled(learning, probe, in_full):
        """As after a pilot that met none of the heavy draws."""
        yield learning.interim()
        pilot = learning.fitter.round(192)
        learning.state.mixture = Mixture.around(np.array([[4.0, 3.0]]), np.ones(1))
        return pilot

    monkeypatch.setattr(ladder, "refit", misled)
    monkeypatch.setattr(ladder.Ladder, "guide", lambda *_: None)
    for seed in range(2):
        finest = levels(lambda u: 4.1 - u[:, 0], lambda u: 4 - u[:, 0])
        with np.errstate(all="ignore"):
            *_, last = importance.run(finest, Goal(0.05), np.random.default_rng(seed))
        assert last.finished and abs(last.probability / TAIL - 1) < 4.4 * last.cov
        assert finest.meter.calls < 30_000
