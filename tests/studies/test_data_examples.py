"""The examples that start from a table, against truths that use none of rareflow."""

import csv
import re

import numpy as np
import pytest
from scipy import special, stats
from support.agreement import assert_probability

import rareflow as rf
from benchmarks.problems.references import EXAMPLES

pytestmark = pytest.mark.slow


def columns(name):
    lines = (EXAMPLES / "data" / f"{name}.csv").read_text("utf-8").splitlines()
    return [np.array(column) for column in zip(*csv.reader(lines[2:]))]


def stated(name):
    return float(
        re.search(r"Reference: \w+ = ([-\d.e]+\d)", (EXAMPLES / f"{name}.rare").read_text("utf-8"))[1]
    )


def dike():
    levels = columns("gauge")[1].astype(float)
    loc, scale = np.meshgrid(np.linspace(2.6, 3.15, 111), np.geomspace(0.1, 0.7, 161), sparse=True)
    shares = special.softmax(sum(stats.gumbel_r.logpdf(level, loc, scale) for level in levels))
    nodes, weights = np.polynomial.hermite_e.hermegauss(24)
    crests = 5.8 - 0.2 / np.sqrt(1.09) * np.exp(np.sqrt(np.log(1.09)) * nodes)
    tails = [np.sum(shares * -np.expm1(50 * stats.gumbel_r.logcdf(crest, loc, scale))) for crest in crests]
    return weights @ tails / weights.sum()


def fatigue():
    stresses, cycles, results = columns("fatigue")
    axes = np.linspace(5.6, 7, 141), np.linspace(0.5, 7, 101), np.geomspace(0.06, 0.9, 81)
    intercept, slope, scatter = np.meshgrid(*axes, sparse=True)
    logs = -((intercept - 6) ** 2 + (slope - 3) ** 2 + (np.log(scatter / 0.2) / 0.5) ** 2) / 2
    for stress, life, result in zip(stresses.astype(float), np.log10(cycles.astype(float)), results):
        score = (life - intercept + slope * np.log10(stress / 100)) / scatter
        logs = logs + (special.log_ndtr(-score) if result == "run-out" else -(score**2) / 2 - np.log(scatter))
    return np.sum(
        special.softmax(logs) * special.ndtr((np.log10(5e5) - intercept + slope * np.log10(0.9)) / scatter)
    )


def footing():
    x, z, strengths = (column.astype(float) for column in columns("boreholes")[1:])
    holes = np.column_stack([x, z])
    grid = (
        np.array(np.meshgrid(np.linspace(0, 20, 21), np.linspace(0, 6, 25), indexing="ij")).reshape(2, -1).T
    )
    shares = np.outer(*(np.r_[0.5, np.ones(steps - 1), 0.5] / steps for steps in (20, 24))).ravel()

    def kernel(a, b):
        return 0.09 * np.exp(-np.abs(a[:, None] - b) @ [1 / 10, 1 / 1.5])

    links = shares @ kernel(grid, holes)
    gain = np.linalg.solve(kernel(holes, holes) + 0.01 * np.eye(len(holes)), links)
    variance = shares @ kernel(grid, grid) @ shares - gain @ links + 0.12**2
    return special.ndtr((np.log(130 / 5.14 / 45) - gain @ np.log(strengths / 45)) / np.sqrt(variance))


@pytest.mark.parametrize("truth", [dike, fatigue, footing])
def test_probabilities(truth):
    name, probability = truth.__name__, truth()
    assert stated(name) == pytest.approx(probability, rel=5e-3)
    result = rf.estimate(rf.load(EXAMPLES / f"{name}.rare"), seed=1, workers=1, sensitivities=False)
    assert_probability(result, probability)
    assert not result.warnings


def test_the_characteristic_strength_is_that_of_en_1990():
    logs = np.log(columns("cores")[1].astype(float))
    fractile = np.exp(stats.t.ppf(0.05, 11, logs.mean(), logs.std(ddof=1) * np.sqrt(13 / 12)))
    assert stated("cores") == pytest.approx(fractile, abs=0.005)
    solved = rf.solve(rf.load(EXAMPLES / "cores.rare"), "fk", probability=0.05, seed=1, workers=1)
    assert abs(solved.value - fractile) < 1.3 * np.ptp(solved.interval)
