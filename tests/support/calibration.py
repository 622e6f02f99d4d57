"""Checks of many runs against a truth from outside the estimator."""

import math

import numpy as np
import pytest
from scipy import stats

import rareflow as rf


def runs(model, seeds, **keywords):
    return [rf.estimate(model, seed=seed, sensitivities=False, workers=1, **keywords) for seed in seeds]


def covered(results, truth):
    return sum(result.interval[0] <= truth <= result.interval[1] for result in results)


def fewest_covering(count, risk=1e-4):
    """A true 95% interval covers less often than this about once in 1 / risk tries."""
    return int(stats.binom.ppf(risk, count, 0.95))


def assert_unbiased(results, truth):
    """Fails a right estimator about once in 10,000 tries."""
    ratios = np.array([result.probability / truth for result in results])
    allowed = stats.t.isf(5e-5, len(ratios) - 1) * ratios.std(ddof=1) / math.sqrt(len(ratios))
    assert abs(ratios.mean() - 1) < allowed


def deviation(result, truth):
    """In the run's own standard errors."""
    return abs(math.log(result.probability / truth)) / result.cov


def thorough(*cases):
    """These cases, left to `pytest -m thorough`. A tuple is one case with several arguments."""
    return [
        pytest.param(*(case if isinstance(case, tuple) else [case]), marks=pytest.mark.thorough)
        for case in cases
    ]
