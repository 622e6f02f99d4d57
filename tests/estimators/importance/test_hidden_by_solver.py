"""Parts of the failure set that a solver hides, and to which no slope leads."""

import numpy as np
import pytest
from support.calibration import covered, deviation, fewest_covering
from support.rules import needs

import rareflow as rf
from benchmarks.surrogate import hiding

pytestmark = pytest.mark.slow


def estimates(kind, numbers):
    for number in numbers:
        case = hiding.KINDS[kind](np.random.default_rng(number))
        yield rf.estimate(case.hidden(), seed=number, sensitivities=False, workers=1), case.truth


def assert_found(kind, numbers):
    assert max(deviation(*each) for each in estimates(kind, numbers)) < 4.5


@needs("steps in flanks")
def test_a_step_in_the_flank_of_a_mode():
    assert_found("step", [18, 29, 89, 129])


@needs("lattice for pockets")
def test_a_pocket_among_three_inputs():
    assert_found("pocket-3", range(200, 212))


@pytest.mark.thorough
@pytest.mark.parametrize("kind", hiding.KINDS)
def test_the_interval_covers(kind):
    found = list(estimates(kind, range(1000, 1100)))
    assert sum(covered([result], truth) for result, truth in found) >= fewest_covering(100)
    assert max(deviation(*each) for each in found) < 5
