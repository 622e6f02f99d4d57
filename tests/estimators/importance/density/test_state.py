"""The components' shares, and their fit.

A bound on a random figure lies far from what the sampler gives, both with the rule and without it.
"""

from dataclasses import replace

import numpy as np
import pytest
from scipy import special
from support.function_problem import FunctionProblem
from support.known_sets import Layer, descended, started_at, weakest_of
from support.rules import needs

from rareflow.estimators.importance.density.mixture import Mixture
from rareflow.estimators.importance.density.state import ProposalState


def both_sides(limit):
    return FunctionProblem(lambda u: limit - np.abs(u[:, 0]), 2)


def component(mean, guess):
    return Mixture.around(np.array([mean], float), np.array([guess]))


# What the state holds


def test_an_empty_state_sees_nothing():
    state, points = ProposalState(2, 0.05), np.array([[0.0, 0.0], [4.0, 0.0]])
    state.refit()
    assert (len(state), state.probability) == (0, 0.0)
    assert state.unseen(points).all()
    assert state.unexplained(points).all()


def test_components_add_their_guesses_and_their_design_points():
    state = ProposalState(2, 0.1)
    state.add(component([4.2, 0], 3e-5), np.array([[4.0, 0.0]]))
    first = state.added
    state.add(component([0, 5], 1e-5))
    assert state.probability == pytest.approx(4e-5)
    assert state.probability_since(first) == pytest.approx(1e-5)
    assert state.design_points.tolist() == [[4.0, 0.0]]
    assert state.learnt().mixture.weights == pytest.approx([3e-5, 1e-5])
    assert state.mixture.weights.sum() == pytest.approx(1)
    assert state.trial(256).weights.sum() == pytest.approx(1)


def test_draws_give_the_probability_the_mean_and_the_work():
    """Each tolerance is over five standard errors."""
    layer = Layer(4, 3)
    fitter = started_at(layer.problem(), [[3.5, 0.5, 0]], [1e-3], seed=0)
    fitter.round(8192)
    state = fitter.state
    assert state.probability == pytest.approx(special.ndtr(-4), rel=0.2)
    assert state.mixture.means[0] == pytest.approx([4.226, 0, 0], abs=0.2)
    assert state.work == pytest.approx(layer.work(state.mixture), rel=0.3)
    assert state.unseen(np.array([[4.1, 0, 0], [0, -4.1, 0]])).tolist() == [False, True]


def test_there_is_one_broad_component_at_most():
    state = ProposalState(2, 0.05)
    state.add_broad(component([0, 0], 0.01))
    state.add_broad(component([0, 0], 0.02))
    assert (len(state), state.probability) == (1, 0.01)


def test_a_ring_replaces_the_components_that_it_covers():
    state = ProposalState(2, 0.05)
    for point in [4.0, 0.0], [0.0, 4.0], [-9.0, 0.0]:
        state.add(component(point, 1e-5), np.array([point]))
    state.add_ring(component([0, 0], 1e-3), lambda anchors: np.linalg.norm(anchors, axis=1) < 5)
    assert state.design_points.tolist() == [[-9.0, 0.0]]
    assert state.probability == pytest.approx(1e-3 + 1e-5)


# The components' shares


@needs("shares-by-root")
def test_the_weights_stay_bounded_in_a_mode_that_is_underrated_ten_thousand_times():
    guess = special.ndtr(-4)
    state = started_at(both_sides(4), [[-4.2, 0], [4.2, 0]], [guess, guess / 1e4], seed=0).state
    assert Layer(4).work(state.mixture) < 10_000


@needs("trial-draws")
def test_one_round_measures_a_mode_that_was_underrated():
    tail = special.ndtr(-4)

    def error(seed):
        fitter = started_at(both_sides(4), [[-4.2, 0], [4.2, 0]], [tail, tail / 2000], seed, variance=0.5)
        fitter.round(256)
        return abs(fitter.state.probability / (2 * tail) - 1)

    assert np.median([error(seed) for seed in range(40)]) < 0.27


@needs("trial-only-if-weighty")
def test_many_remote_modes_take_few_draws_from_the_one_that_matters():
    guesses = np.array([special.ndtr(-4)] + [1e-13] * 39)
    assert weakest_of(40, 4, guesses, seed=0).state.trial(256).weights[0] > 0.9


@needs("guess-until-tried")
def test_no_mode_is_starved_after_a_few_unlucky_draws():
    fitter = weakest_of(60, 4.5, np.full(60, special.ndtr(-4.5)), seed=0)
    fitter.round(128)
    assert len(fitter.state) == 60
    assert fitter.state.mixture.weights.min() > 0.3 / 60


@needs("guesses-corrected")
def test_an_error_that_all_guesses_share_is_corrected_before_each_is_tried():
    """As where every mode is curved alike."""
    truth = special.ndtr(-4.5)
    fitter = weakest_of(60, 4.5, np.full(60, 20 * truth), seed=0)
    fitter.round(256)
    assert 1 / 2 < fitter.state.probability / (60 * truth) < 3


@needs("guesses-lowered-within-bounds")
def test_a_new_mode_counts_beside_a_thin_band_that_its_plane_overrated():
    band = Layer(3, thickness=1e-4)
    fitter = descended(band, seed=0)
    state = fitter.state
    state.note_chain(band.sample(256, fitter.rng))
    state.refit()
    fitter.round(256)
    added, negligible = state.added, state.negligible
    state.add(component([0, 4.8], 2 * band.probability), np.array([[0, 4.76]]))
    assert state.probability_since(added) > negligible


@needs("guesses-raised-within-bounds")
def test_one_guess_that_was_far_too_low_does_not_inflate_the_next():
    truth = special.ndtr(-4)
    fitter = started_at(Layer(4).problem(), [[4.2, 0]], [1e-6 * truth], seed=0)
    fitter.round(256)
    fitter.state.add(component([0, 5], truth / 100))
    fitter.state.refit()
    assert fitter.state.probability < 3 * truth


@needs("missed-guess-kept")
def test_a_band_that_no_draw_has_hit_keeps_its_component():
    plane, band = Layer(5.5), Layer(3, thickness=1e-6)
    problem = FunctionProblem(lambda u: np.minimum(plane.margin(u), band.margin(-u)), 2)
    fitter = started_at(problem, [[5.6, 0], [-3, 0]], [plane.probability, band.probability], seed=0)
    fitter.round(256)
    assert np.count_nonzero(fitter.state.mixture.means[:, 0] < 0) == 1


@needs("pruning")
def test_only_the_modes_that_matter_remain():
    limits = np.array([4, 4.5, *[7] * 18])
    problem = FunctionProblem(lambda u: (limits - u).min(axis=1), 20)
    fitter = started_at(problem, np.diag(limits), special.ndtr(-limits), seed=0)
    fitter.round(1024)
    assert fitter.state.mixture.means.argmax(axis=1).tolist() == [0, 1]


# The fit


@needs("second-step-of-em")
def test_components_share_out_two_bands_that_cross():
    band = Layer(2.9, thickness=0.2)
    problem = FunctionProblem(lambda u: np.minimum(band.margin(u), band.margin(u[:, ::-1])), 2)

    def work_on_first_band(seed):
        fitter = started_at(problem, [[3, 1], [1, 3]], [band.probability] * 2, seed)
        fitter.round(4096)
        return band.work(fitter.state.mixture)

    assert np.median([work_on_first_band(seed) for seed in range(15)]) < 5.3


@needs("weights-clipped")
def test_one_heavy_draw_does_not_undo_the_fit():
    band = Layer(4, 4, thickness=0.2)
    fitter = started_at(band.problem(), [[4, 0, 0, 0]], [band.probability], seed=0)
    lopsided = replace(fitter.state.mixture, means=np.array([[4.0, 1, 0, 0]]), rest=np.array([0.3]))
    points, labels = lopsided.draw(1024, fitter.rng, fitter.rng)
    # It outweighs all the others together.
    points[0] = 4.01, -4, 0, 0
    fitter.state.learn(lopsided, points, labels, band.margin(points))
    assert band.work(fitter.state.mixture) < 8


def work_after_chain(layer, fitter, points):
    fitter.state.note_chain(points)
    fitter.state.refit()
    return layer.work(fitter.state.mixture)


@needs("chains-shape-the-fit")
def test_chains_show_a_band_that_draws_would_miss():
    band = Layer(3, 3, thickness=1e-4)
    fitter = descended(band, seed=0)
    assert work_after_chain(band, fitter, band.sample(256, fitter.rng)) < 10


@needs("chains-discounted")
def test_points_with_few_ancestors_do_not_flatten_a_component():
    plane = Layer(4, 8)

    def work(seed):
        fitter = descended(plane, seed)
        points = np.repeat(plane.sample(8, fitter.rng), 8, axis=0)
        points[:, 1:] = 0.95 * points[:, 1:] + 0.3 * fitter.rng.standard_normal((64, 7))
        return work_after_chain(plane, fitter, points)

    assert np.median([work(seed) for seed in range(7)]) < 11


@needs("chains-fade")
def test_draws_overrule_a_chain_that_is_stuck_on_one_side():
    plane = Layer(4, 4)
    fitter = descended(plane, seed=0)
    fitter.round(1024)
    stuck = plane.sample(2000, fitter.rng)
    stuck[:, 1] = 2 + 0.3 * stuck[:, 1]
    assert work_after_chain(plane, fitter, stuck) < 2.1


@needs("least-work")
def test_a_lucky_failure_in_the_pilot_does_not_plan_a_negative_number_of_draws():
    plane = Layer(4)
    fitter = descended(plane, seed=0)
    pilot = fitter.rng.standard_normal((256, 2))
    pilot[0] = 4.1, 0
    fitter.state.note_widened(pilot, plane.margin(pilot), 1.0)
    fitter.state.refit()
    assert fitter.state.planned > 0
