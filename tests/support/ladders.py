"""Small leveled models with exact answers."""

import math

from scipy.special import ndtr

import rareflow as rf
from benchmarks.problems.leveled import BIFIDELITY_CASES, CASES

NAMED = ["mlmp", "bifidelity", "multilevel-subset"]
METHODS = ["auto", *NAMED]
PROBLEMS = {case.name: case for case in (*CASES, *BIFIDELITY_CASES)}
# That of "u[0] > 3 + e" on the finest level of `ladder`.
TAIL = float(ndtr(-3.0125))


def ladder(*lines: str, levels: str = "0..2, cost=4^l") -> rf.Model:
    head = [f"level l in {levels}", "u[3] ~ Normal(mean=0, std=1)", "e = 0.2 / 4^l"]
    return rf.parse("\n".join([*head, *(lines or ["failure when u[0] > 3 + e"])]))


def run(model: rf.Model, method: str, **settings: object) -> rf.Result:
    defaults = {"seed": 1, "cov": 0.05 if method == "auto" else 0.15, "workers": 1, "sensitivities": False}
    return rf.estimate(model, method=method, **defaults | settings)


def warns(result: rf.Result, words: str) -> bool:
    return any(words in warning for warning in result.warnings)


def assert_calibrated(results: list[rf.Result], truth: float) -> None:
    """For 60 runs. Each of the two checks fails a sound method about once in 5,000 tries.

    The first is Student's t at 4 standard errors. The second takes the intervals to cover 92%, not 95%,
    as their variances are estimated from few families of particles.
    """
    assert len(results) == 60
    errors = [result.probability / truth - 1 for result in results]
    mean = sum(errors) / 60
    assert abs(mean) <= 4 * math.sqrt(sum((error - mean) ** 2 for error in errors) / 59 / 60)
    assert sum(result.interval[0] <= truth <= result.interval[1] for result in results) >= 46
