"""Rounds of training: their size, their end, and what is done between them.

A bound on a random figure lies far from what the sampler gives, both with the rule and without it.
"""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from scipy import special
from support.function_problem import FunctionProblem
from support.known_sets import Layer, descended, started_at, weakest_of
from support.rules import needs

from rareflow.estimators.importance import tuning
from rareflow.estimators.importance.density.mixture import Mixture
from rareflow.estimators.importance.fitter import ProposalFitter, Round
from rareflow.problem import Stop

SEEDS = range(5)


def train(fitter, limit=30_000):
    """Returns the number of rounds."""
    return len(list(fitter.train(limit)))


def improve(fitter, rounds, size):
    for _ in range(rounds):
        fitter.improve(fitter.round(size).hits, size)


def median_work_after_training(layer, cov=0.05):
    fitters = [descended(layer, seed, cov) for seed in SEEDS]
    for fitter in fitters:
        train(fitter)
    return np.median([layer.work(fitter.state.mixture) for fitter in fitters])


def on_fine_stripes():
    """One draw in 500 fails at best, whatever the density."""
    problem = FunctionProblem(lambda u: np.where((u[:, 0] > 2) & (1e4 * u[:, 1] % 1 < 2e-3), -1.0, 1.0), 2)
    return started_at(problem, [[2.4, 0]], [2e-3 * special.ndtr(-2)], seed=0, cov=0.04)


# A round


def test_a_round_knows_its_hits_and_its_work():
    # Two of four draws fail, with the weights 1 and 3: their mean is 1, and their mean square 2.5.
    drawn = Round(np.zeros((4, 1)), np.array([-1.0, 0.0, 1.0, 2.0]), -np.log([1.0, 3.0, 5.0, 7.0]))
    assert drawn.hits == 2
    assert drawn.work == pytest.approx(1.5)


def test_a_round_without_failures_shows_more_work_than_one_with_a_single_failure():
    none, one = (Round(np.zeros((8, 1)), np.arange(8.0) + least, np.zeros(8)) for least in (1, 0))
    assert one.work < none.work < np.inf


def test_a_round_keeps_to_the_budget():
    problem = Layer(4).problem(max_calls=100)
    fitter = started_at(problem, [[4, 0]], [3e-5], seed=0)
    assert len(fitter.round(256).points) == problem.meter.calls == 100
    with pytest.raises(Stop):
        fitter.round(256)


@needs("rounds-grow-with-components")
def test_training_evens_out_the_poor_guesses_of_many_modes():
    guesses = special.ndtr(-4.5) * np.exp(np.linspace(-2.5, 2.5, 150))
    fitter = weakest_of(150, 4.5, guesses, seed=0, cov=0.15)
    train(fitter)
    # The modes are equal, and their unequal shares multiply the mean square of the weights by this.
    assert np.mean(1 / (150 * fitter.state.mixture.weights)) < 2.5


@needs("rounds-grow-with-training")
def test_long_training_takes_few_fits():
    """Each fit reads all the draws so far, so rounds of one size would take quadratic time."""
    assert train(on_fine_stripes(), limit=10_000) < 20


# The end of training


@needs("training-while-it-pays")
def test_training_goes_on_while_the_density_is_poor():
    assert median_work_after_training(Layer(3, 4, bends=[2] * 3), cov=0.03) < 12


@needs("training-only-while-it-pays")
def test_training_costs_less_than_the_final_draws_where_the_density_is_good():
    plane = Layer(4)
    fitter = descended(plane, seed=0)
    train(fitter, limit=5000)
    assert fitter.problem.meter.calls < plane.work(fitter.state.mixture) / 0.05**2


@needs("training-while-rising")
def test_a_component_that_starts_far_along_the_limit_state_reaches_the_likely_failures():
    """As after a blind search. So loose a target would pay for a single round."""
    plane = Layer(4)

    def found(seed):
        fitter = started_at(plane.problem(), [[4, 12]], [1e-40], seed, cov=0.5)
        fitter.round(256)
        train(fitter, limit=5000)
        return fitter.state.probability

    assert max(found(seed) for seed in SEEDS) > 1e-3 * plane.probability


@needs("training-limit")
def test_training_gives_up_on_a_set_that_no_density_fits():
    fitter = on_fine_stripes()
    for _ in fitter.train(tuning.training_limit(fitter.state.probability, 2)):
        assert fitter.problem.meter.calls < 120_000


@needs("fresh-work-counts")
def test_training_does_not_end_on_the_promise_of_a_fit_that_no_draw_has_tried():
    """A lucky failure in the pilot overrates P, and so makes the fitted density look perfect."""
    band = Layer(3, thickness=1e-3)
    fitter = descended(band, seed=0, cov=0.1)
    chain, pilot = band.sample(256, fitter.rng), fitter.rng.standard_normal((256, 2))
    pilot[0] = chain[0]
    fitter.state.note_widened(pilot, band.margin(pilot), 1.0)
    fitter.state.note_chain(chain)
    train(fitter)
    assert fitter.state.work > band.work(fitter.state.mixture) / 4
    assert fitter.state.probability < 2 * band.probability


@needs("work-rise-capped")
def test_one_heavy_draw_does_not_prolong_the_training_of_a_good_density(monkeypatch):
    fitter = descended(Layer(4), seed=0, cov=0.1)
    drawn = fitter.round(256)
    # Earlier densities covered its place, so it is heavy only in its own round.
    log_ratios = drawn.log_ratios.copy()
    log_ratios[drawn.margins.argmin()] = -np.log(1000 * special.ndtr(-4))
    monkeypatch.setattr(fitter, "round", lambda _: replace(drawn, log_ratios=log_ratios))
    assert len(list(itertools.islice(fitter.train(30_000), 2))) == 1


# Between rounds


@needs("chains-if-poorly-hit")
def test_a_few_failing_points_are_enough_to_learn_a_thin_band():
    band = Layer(3, thickness=1e-4)

    def work(seed):
        fitter = descended(band, seed)
        fitter.state.note_chain(band.sample(8, fitter.rng))
        improve(fitter, rounds=2, size=256)
        return band.work(fitter.state.mixture)

    assert np.median([work(seed) for seed in SEEDS]) < 200


@pytest.mark.parametrize("dimension", [2, 12])
@needs("heavy-draws-patched")
def test_the_other_flank_of_a_concave_set_gets_a_component(dimension):
    layer = Layer(5, dimension, bends=[-0.2])
    mirror = np.where(np.arange(dimension) == 1, -1.0, 1.0)

    def work(seed):
        fitter = ProposalFitter(layer.problem(formula=True), 0.05, np.random.default_rng(seed))
        fitter.descents.run(np.pad([[2.5, 3.5]], ((0, 0), (0, dimension - 2))))
        fitter.round(1024)
        own = fitter.state.mixture
        other = replace(own, means=own.means * mirror, axes=own.axes * mirror[:, None])
        points, _ = other.draw(256, fitter.rng, fitter.rng)
        fitter.state.failing.add(points, layer.margin(points), other.log_ratio)
        fitter.improve(hits=100, size=256)
        fitter.round(512)
        return layer.work(fitter.state.mixture)

    assert np.median([work(seed) for seed in range(3)]) < 7


# Guides


def curved_directions_found(layer, fitter):
    return np.sum(fitter.state.guides[:, 1 : 1 + len(layer.bends)] ** 2)


@needs("guides")
def test_curvature_in_a_few_of_many_directions_is_learnt():
    assert median_work_after_training(Layer(3, 20, bends=[1] * 5)) < 35


@needs("guides-stand-out")
def test_a_surface_that_is_all_but_flat_has_no_guides():
    fitter = descended(Layer(3, 20, bends=[1e-3] * 3), seed=0, cov=0.01)
    improve(fitter, rounds=1, size=256)
    assert len(fitter.state.guides) == 0


@needs("guides-stand-out")
def test_a_surface_that_is_rough_in_every_direction_has_no_guides():
    def margin(u):
        return 3 - u[:, 0] + 1e-3 * np.sin(100 * u[:, 1:]).sum(axis=1)

    fitter = ProposalFitter(FunctionProblem(margin, 150), 0.01, np.random.default_rng(0))
    design_point = 3 * np.eye(150)[:1]
    fitter.state.add(Mixture.around(design_point, special.ndtr([-3.0])), design_point)
    improve(fitter, rounds=1, size=256)
    assert len(fitter.state.guides) == 0


@needs("guides-from-draws-first")
def test_a_chain_that_has_not_spread_does_not_settle_the_guides():
    layer = Layer(3, 20, bends=[1] * 3)
    fitter = descended(layer, seed=0)
    fitter.state.note_chain(np.repeat(layer.sample(1, fitter.rng), 64, axis=0))
    fitter.improve(hits=100, size=256)
    improve(fitter, rounds=1, size=2048)
    assert curved_directions_found(layer, fitter) == pytest.approx(3, abs=0.1)


@needs("guides-from-chains-at-last")
def test_chains_give_the_guides_where_hardly_a_draw_fails():
    layer = Layer(3, 20, bends=[30] * 4)
    fitter = descended(layer, seed=0)
    fitter.state.note_chain(layer.sample(256, fitter.rng))
    improve(fitter, rounds=4, size=256)
    assert curved_directions_found(layer, fitter) == pytest.approx(4, abs=0.1)
