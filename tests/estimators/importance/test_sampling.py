"""The final loop, on sources whose truth is known. A check at 4.4 standard errors fails once in 100,000."""

from dataclasses import dataclass

import numpy as np
import pytest
from scipy import special
from support.function_problem import FunctionProblem
from support.rules import needs

from rareflow.estimators.common.tally import Tally
from rareflow.estimators.importance import static
from rareflow.estimators.importance.density.mixture import Mixture
from rareflow.estimators.importance.learning import Learning
from rareflow.estimators.importance.sampling import (
    AuditedSampler,
    Draws,
    Failing,
    Prediction,
    Predictor,
    Source,
    Target,
)

LIMIT = 3.0
TRUTH = special.ndtr(-LIMIT)


@dataclass
class Weighted(Draws):
    points: np.ndarray
    all_weights: np.ndarray

    def weights(self, rows):
        return self.all_weights[rows]


class Shifted(Source):
    """Draws of N(LIMIT, 1), which fail above LIMIT."""

    def __init__(self, rng, *predictors):
        self.rng, self.predictors, self.calls = rng, predictors, 0

    def draw(self, wanted):
        u = LIMIT + self.rng.standard_normal(int(wanted))
        return Weighted(u[:, None], np.exp(LIMIT**2 / 2 - LIMIT * u))

    def evaluate(self, draws, rows):
        self.calls += len(rows)
        margins = LIMIT - draws.points[rows, 0]
        return Failing(rows[margins <= 0], margins[margins <= 0])


class Guess(Predictor):
    def __init__(self, failure, audit):
        self.failure, self.audit, self.calls = failure, audit, 0

    def predict(self, draws, rows):
        self.calls += len(rows)
        u = draws.points[rows, 0]
        return Prediction(self.failure(u).astype(float), self.audit(u) * np.ones(len(u)))


def sampled(count, *predictors):
    rng = np.random.default_rng(0)
    source = Shifted(rng, *predictors)
    sampler = AuditedSampler(source, TRUTH, rng)
    sampler.add(count)
    return source, sampler.estimate()


CHAINS = {
    "none": list,
    "one that is wrong wherever it matters": lambda: [Guess(lambda u: (u > 2) & (u < LIMIT), lambda u: 0.3)],
    "three that improve": lambda: [
        Guess(lambda u: special.ndtr(u - 2), lambda u: np.where(abs(u - LIMIT) < 1, 0.8, 0.2)),
        Guess(lambda u: u > 2.7, lambda u: 0.4),
        Guess(lambda u: u > 3.1, lambda u: np.where(abs(u - LIMIT) < 0.2, 1.0, 0.05)),
    ],
}


@pytest.mark.parametrize("chain", CHAINS)
def test_no_chain_of_predictors_biases_p_or_the_mean_given_failure(chain):
    _, found = sampled(100_000, *CHAINS[chain]())
    assert abs(found.probability / TRUTH - 1) < 4.4 * found.cov
    mean = np.exp(-(LIMIT**2) / 2) / np.sqrt(2 * np.pi) / TRUTH
    for sample in filter(None, (found.failures, found.telescope)):
        deviations = sample.shares * (sample.points[:, 0] - mean)
        assert abs(deviations.sum()) < 4.4 * np.linalg.norm(deviations)
    assert (found.failures.points >= LIMIT).all()


def test_a_later_predictor_sees_only_what_the_one_before_passes_on():
    chain = [Guess(lambda u: u > 2, lambda u: 0.5), Guess(lambda u: u > 3, lambda u: 0.1)]
    source, _ = sampled(40_000, *chain)
    assert chain[0].calls == 40_000
    assert abs(chain[1].calls - 20_000) < 4.4 * 100
    assert abs(source.calls - 4_000) < 4.4 * 60


def test_a_perfect_predictor_saves_the_calls_and_adds_no_error():
    (_, plain), (source, screened) = (
        sampled(10_000),
        sampled(10_000, Guess(lambda u: u >= LIMIT, lambda u: 0.02)),
    )
    assert (screened.probability, screened.cov) == pytest.approx((plain.probability, plain.cov))
    assert source.calls < 300


class Lottery(Source):
    """Every draw fails. The mean weight is 1, and one draw in `one_in` holds the share `heavy` of it."""

    def __init__(self, rng, one_in, heavy):
        self.rng, self.one_in, self.heavy, self.batches = rng, one_in, heavy, 0

    def draw(self, wanted):
        self.batches += 1
        weights = 1 - self.heavy + self.heavy * self.one_in * (self.rng.random(int(wanted)) < 1 / self.one_in)
        return Weighted(np.zeros((len(weights), 1)), weights)

    def evaluate(self, draws, rows):
        return Failing(rows, np.zeros(len(rows)))


def target(cov=0.05, failed_checks=0, work=0.0):
    return Target(cov=cov, checked_cov=cov, failed_checks=failed_checks, work=work)


def lotteries(one_in, heavy, goal, count=100):
    """The last estimate and the draws of each run."""
    rng, ends = np.random.default_rng(0), []
    for _ in range(count):
        sampler = AuditedSampler(Lottery(rng, one_in, heavy), 1.0, rng)
        *_, last = sampler.run(goal, lambda tally: False)
        ends.append((sampler.tally.probability, last.cov, sampler.tally.count))
    return np.array(ends).T


def confidently_wrong(probabilities, errors, _):
    return np.mean(abs(probabilities - 1) > 5 * errors * probabilities)


@needs("fewest-draws")
def test_a_heavy_draw_in_a_hundred_is_met_before_the_run_ends():
    # 512 draws miss it once in 170 runs, and 128 once in 4.
    assert confidently_wrong(*lotteries(100, 0.3, target(cov=0.1), count=200)) < 0.06


@needs("plan-counts")
def test_a_run_that_has_met_no_heavy_draw_yet_keeps_to_the_plan():
    goal, tally = target(work=10.0), Tally()
    weights = np.random.default_rng(0).exponential(size=600)
    tally.add(600, np.zeros((600, 1)), np.zeros(600), weights)
    # These draws claim a tenth of the variance that training saw, and meet the target on their own word.
    assert tally.cov < goal.cov and not goal.is_met(tally)


@needs("dominant-draw")
def test_a_variance_that_rests_on_one_draw_is_not_taken_at_its_word():
    tally, weights = Tally(), np.append(np.ones(999), 45.0)
    tally.add(1000, np.zeros((1000, 1)), np.zeros(1000), weights)
    assert tally.cov < 0.05 and not target().is_met(tally)


@needs("bounded-oversampling")
def test_a_plan_that_was_far_too_gloomy_is_not_carried_out():
    rng = np.random.default_rng(0)
    sampler = AuditedSampler(Shifted(rng), TRUTH, rng)
    *_, last = sampler.run(target(work=30.0), lambda tally: tally.count > 20_000)
    assert last.finished and sampler.tally.count < 8000


@needs("bounded-growth")
def test_one_early_heavy_draw_does_not_order_a_huge_batch():
    tally, weights = Tally(), np.append(np.ones(511), 500.0)
    tally.add(512, np.zeros((512, 1)), np.zeros(512), weights)
    assert target().next_size(tally) < 4 * 512


@needs("least-growth")
def test_a_long_run_does_not_creep_up_on_its_target():
    """Each batch is a round trip to the workers, and a look that may end the run on a lucky variance."""
    tally, weights = Tally(), np.tile(np.append(np.zeros(50), 1.0), 400)
    tally.add(len(weights) - 420, np.zeros((len(weights), 1)), np.zeros(len(weights)), weights)
    goal = target(cov=tally.cov * 0.9999)
    assert goal.next_size(tally) > 1000


@needs("error-floor")
def test_the_error_bar_covers_what_a_check_lets_pass():
    """The density is perfect, but for a region with 2% of P that it never draws from."""
    probabilities, errors, _ = lotteries(1e12, 0.02, target(), count=1)
    assert abs(probabilities - 1) < 2 * errors


@needs("allowance")
def test_after_failed_checks_the_error_bar_covers_what_they_are_likely_to_have_left():
    probabilities, errors, _ = lotteries(1e12, 0.055, target(failed_checks=4), count=1)
    assert abs(probabilities - 1) < 2 * errors


def misfitted(problem, seed, mean, claimed_work):
    """A density at this mean that has passed its checks, and claims this work."""
    learning = Learning(problem, 0.05, np.random.default_rng(seed))
    learning.state.add(Mixture.around(np.array([mean], float), np.array([special.ndtr(-4)])))
    learning.state.work = claimed_work
    return learning


@needs("learn-again")
def test_a_density_that_is_far_worse_than_its_fit_said_is_learnt_again():
    for seed in range(3):
        problem = FunctionProblem(lambda u: 4 - u[:, 0], 2)
        learning = misfitted(problem, seed, [4, 3], 1.0)
        *_, last = static._sample(learning, np.random.default_rng(seed), may_give_up=False, passed=True)
        assert abs(last.probability / special.ndtr(-4) - 1) < 4.4 * last.cov
        assert problem.meter.calls < 25_000


@needs("leave-to-splitting")
def test_auto_spends_no_draw_on_a_density_that_is_dearer_than_splitting():
    problem = FunctionProblem(lambda u: 4 - u[:, 0], 2)
    learning = misfitted(problem, 0, [4, 4], 1e5)
    first = next(static._sample(learning, np.random.default_rng(0), may_give_up=True, passed=True))
    assert not first.finished and problem.meter.calls == 0
