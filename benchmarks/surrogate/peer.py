"""UQpy's AdaptiveKriging, run as AK-MCS, on the 38 public problems.

It learns in standard normal space, a call at a time, until U >= 2 over a Monte Carlo population, which
grows until it gives the c.o.v. (Echard, Gayton and Lemaire 2011). That c.o.v. is its whole error bar.
A run that reaches a cap claims nothing: it is listed, and left out of the figures for converged runs.
"wrong" counts the runs that end converged and are off by more than 5 of their standard errors.

UQpy 4.2.1 pins NumPy 1.26, so give it an environment of its own. It also needs setuptools<81, for
pkg_resources. rareflow need not be installed there.
"""

import argparse
import math
import time
import warnings
from dataclasses import replace
from importlib.metadata import version
from typing import Any

import numpy as np
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import RBF, ConstantKernel
from UQpy import AdaptiveKriging, LatinHypercubeSampling, Normal, PythonModel, RunModel
from UQpy.sampling.adaptive_kriging_functions import LearningFunction, UFunction

from .. import runs, scores
from ..problems.case import Case
from ..problems.public import BY_NAME
from ..problems.quadrature import Array
from ..runs import Run
from ..scores import Score

# From UQpy's example of the U function: the first design, and the starts and bounds of the likelihood's fit.
FIRST_CALLS, FIRST_STARTS = 20, 10
LENGTHS, VARIANCES = (1e-3, 1e3), (1e-6, 1e4)
# The paper draws the first design from the inputs themselves. The method then often sees no failure, and is
# sure at once that there is none. A wider design is in its favour; `--spread 1` gives the paper's.
SPREAD = 2.0
# Keeps the covariance positive definite at the largest variance, where calls crowd on the limit state.
NUGGET = 1e-8
# Most of the learning is done on a small population, where a round is quick.
FIRST_POPULATION, MOST_GROWTH = 10_000, 4
# Overshoots the size that the c.o.v. needs, so that the population does not creep up to it.
SPARE = 1.1
# Predictions are made in blocks that fit the processor's cache.
BLOCK = 2000


class Solver(PythonModel):
    """The limit state at standard normal points. UQpy's own constructor takes only a script's name."""

    def __init__(self, case: Case) -> None:
        self.case = case
        self.model_is_class = False

    def execute_single_sample(self, index: int, sample_to_send: Array) -> float:
        inputs = self.case.inputs
        columns = np.split(sample_to_send, np.cumsum([each.size or 1 for each in inputs])[:-1], axis=1)
        values = (each.at_score(z if each.size else z[:, 0]) for each, z in zip(inputs, columns))
        return self.case.limit_state(*values).item()


def first_kernel(dimension: int) -> Any:
    return ConstantKernel(1.0, VARIANCES) * RBF(np.ones(dimension), LENGTHS)


class Kriging(GaussianProcessRegressor):
    """scikit-learn's process, which UQpy's manual offers, with the keyword that UQpy passes to `fit`.

    UQpy's own process forms the covariance of all pairs of points to predict, which no population allows.
    """

    def fit(self, points: Array, values: Any, optimizations_number: int = FIRST_STARTS) -> "Kriging":
        self.kernel = getattr(self, "kernel_", self.kernel)  # Starts from the last fit, as UQpy's own does.
        self.n_restarts_optimizer = optimizations_number - 1
        super().fit(points, values)
        if optimizations_number < FIRST_STARTS and np.min(self.kernel_.k2.length_scale) < 2 * LENGTHS[0]:
            # At a kink the optimiser can leap to white noise, where the likelihood is flat and it would stay.
            self.kernel_ = first_kernel(points.shape[1])
            self.fit(points, values)
        return self

    def predict(self, points: Array, return_std: bool = False) -> Array:
        predict = super().predict
        blocks = (points[start : start + BLOCK] for start in range(0, len(points), BLOCK))
        return np.concatenate([predict(block, return_std) for block in blocks], axis=-1)


class Population(LearningFunction):
    """UQpy's U function, on one population that is kept and enlarged, as in the paper.

    UQpy itself draws a population of a fixed size in each round, and leaves P and its c.o.v. to the user.
    """

    def __init__(self, dimension: int, rng: np.random.Generator, flags: argparse.Namespace) -> None:
        self.rng, self.flags = rng, flags
        self.points = rng.standard_normal((min(FIRST_POPULATION, flags.population), dimension))
        self.called = np.zeros(len(self.points), dtype=bool)
        self.deadline = time.process_time() + flags.cap
        self.converged = False
        # UQpy calls once more after the test that stops it, and refits. The answer is that of the tested fit.
        self.answer: tuple[float, float] | None = None
        self.note = f"not done in {flags.max_calls:,} calls"

    def estimate(self, surrogate: Kriging) -> tuple[float, float]:
        """P and its c.o.v."""
        failures = int(np.sum(surrogate.predict(self.points) <= 0))
        probability = failures / len(self.points)
        return probability, math.sqrt((1 - probability) / failures) if failures else math.inf

    def enlarge(self, cov: float) -> None:
        size, dimension = self.points.shape
        growth = min(SPARE * (cov / self.flags.cov) ** 2, MOST_GROWTH)
        added = min(math.ceil(size * growth), self.flags.population) - size
        self.points = np.vstack([self.points, self.rng.standard_normal((added, dimension))])
        self.called = np.append(self.called, np.zeros(added, dtype=bool))

    def evaluate_function(self, distributions: Any, n_add: int, surrogate: Kriging, **_: Any) -> Any:
        """The next point to call, its U, and whether to stop after that call."""
        while True:
            point, u, sure = UFunction().evaluate_function(
                distributions, n_add, surrogate, self.points[~self.called]
            )
            if sure:
                probability, cov = self.estimate(surrogate)
                if cov <= self.flags.cov:
                    self.answer, self.converged, self.note = (probability, cov), True, ""
                    return point, u, True
                if len(self.points) >= self.flags.population:
                    self.answer = probability, cov
                    self.note = f"too few failures among {len(self.points):,} points"
                    return point, u, True
            if time.process_time() > self.deadline:
                self.note = f"not done in {self.flags.cap:g} s"
                return point, u, True
            if not sure:
                self.called |= self.points[:, 0] == point[0, 0]
                return point, u, False
            self.enlarge(cov)


def run(case: Case, seed: int, flags: argparse.Namespace) -> Run:
    start = time.process_time()
    inputs = [Normal() for _ in range(case.dimension)]
    # With fewer points than inputs, not even a plane is determined.
    design = LatinHypercubeSampling(inputs, max(FIRST_CALLS, case.dimension + 1), random_state=seed)
    surrogate = Kriging(first_kernel(case.dimension), alpha=NUGGET, normalize_y=True, random_state=seed)
    population = Population(case.dimension, np.random.default_rng(seed), flags)
    solver = RunModel(model=Solver(case))
    try:
        with warnings.catch_warnings(action="ignore"):  # Of lengths at their bounds, in most rounds.
            # UQpy's own population goes unused, so it is as small as can be.
            method = AdaptiveKriging(inputs, solver, surrogate, population, learning_nsamples=1)
            method.run(nsamples=flags.max_calls, samples=flags.spread * design.samples)
            probability, cov = population.answer or population.estimate(surrogate)
    except np.linalg.LinAlgError:
        return Run(seed, "error", calls=len(solver.qoi_list), note="the covariance is not positive definite")
    error = probability * cov if probability else None
    return Run(
        seed=seed,
        status="converged" if population.converged else "budget",
        probability=probability,
        cov=cov if probability else None,
        interval=None if error is None else (probability - 1.96 * error, probability + 1.96 * error),
        calls=len(solver.qoi_list),
        cost=len(solver.qoi_list),
        seconds=time.process_time() - start,
        note=population.note,
    )


def measure(name: str, flags: argparse.Namespace) -> Score:
    case = BY_NAME[name]
    return Score(name, case.truth, case.truth_error, [run(case, seed, flags) for seed in range(flags.seeds)])


def converged(score: Score) -> Score:
    return replace(score, runs=[run for run in score.runs if run.status == "converged"])


def main() -> None:
    parser = runs.parser(__doc__, seeds=5, names=BY_NAME)
    parser.add_argument("--cov", type=float, default=0.05)
    parser.add_argument("--cap", type=float, default=120, help="CPU seconds for one run (default 120)")
    parser.add_argument("--max-calls", type=int, default=1000, help="calls of one run (default 1000)")
    parser.add_argument("--population", type=int, default=1_000_000, help="its most points (default 1000000)")
    parser.add_argument(
        "--spread", type=float, default=SPREAD, help="of the first design, in standard deviations"
    )
    flags = parser.parse_args()

    measured = runs.starmap(
        measure, [(name, flags) for name in BY_NAME if runs.chosen(name, flags)], flags.jobs
    )
    label = f"UQpy {version('UQpy')} AK-MCS"
    rows = [{"problem": score.name, "P": score.truth} | scores.measures([score]) for score in measured]
    scores.print_table(
        f"{label}: c.o.v. {flags.cov}, {flags.seeds} seeds, at most {flags.cap:g} s a run", rows
    )
    scores.print_trouble({label: measured})
    scores.print_summary({"all runs": measured, "converged runs": [converged(score) for score in measured]})


if __name__ == "__main__":
    main()
