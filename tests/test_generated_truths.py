"""The benchmarks' truths against plain NumPy Monte Carlo. Nothing here runs rareflow."""

import numpy as np
import pytest
from scipy import stats

from benchmarks.problems import public
from benchmarks.problems.generated import KINDS, generate

pytestmark = pytest.mark.slow


def assert_monte_carlo_agrees(case, count):
    failures = round(count * case.monte_carlo(np.random.default_rng(0), count))
    # With about 100 cases, a correct truth trips this somewhere once in 10,000 choices of the seed.
    assert stats.binomtest(failures, count, case.truth).pvalue > 1e-6, (failures / count, case.truth)


@pytest.mark.parametrize("seed", range(4 * len(KINDS)))
def test_generated_truth(seed):
    case = generate(seed, probability=0.3 if seed < len(KINDS) else 0.05)
    assert_monte_carlo_agrees(case, min(100_000, 1_000_000 // case.dimension))


@pytest.mark.parametrize("case", [case for case in public.CASES if case.truth > 1e-3], ids=lambda c: c.name)
def test_public_reference(case):
    assert_monte_carlo_agrees(case, 1_000_000 // case.dimension)


@pytest.mark.parametrize("seed", range(len(KINDS)), ids=KINDS)
def test_every_kind_reaches_the_far_tail(seed):
    # A count can only step from one probability to the next.
    tolerance = 2 if KINDS[seed] == "counts" else 0.01
    assert np.log10(generate(seed, probability=1e-20).truth) == pytest.approx(-20, abs=tolerance)


def test_a_seed_always_gives_the_same_problem():
    assert generate(1).text == generate(1).text != generate(1 + len(KINDS)).text
