"""FORM, SORM and `auto` on solvers that round their output, or add noise to it.

Each problem is a paraboloid in randomly turned axes, so that FORM's and SORM's own values are known without
noise. The solver's output is exp(0.2 s) times a random size, where s is the distance towards failure.
"""

import argparse
from dataclasses import dataclass

import numpy as np
from scipy import stats

import rareflow as rf

DIMENSIONS = (2, 3, 5, 10, 20, 50)
# The output's coefficient of variation.
SPREAD = 0.2


def to_digits(values, digits):
    """As a program that prints so many significant digits."""
    unit = 10.0 ** (np.floor(np.log10(np.abs(values))) - digits + 1)
    return np.round(values / unit) * unit


def jitter(points):
    """Noise with standard deviation 1, the same whenever a point is asked for again."""
    return np.sqrt(2) * np.sin(1e9 * points @ np.sqrt(2.0 + np.arange(points.shape[1])))


def by_bisection(values, tolerance):
    """As a solver that halves the interval [0, 1000] until it is shorter than the tolerance."""
    width = 1000 / 2 ** np.ceil(np.log2(1000 / tolerance))
    return (np.floor(values / width) + 0.5) * width


def by_iteration(values, tolerance, rate=0.99):
    """As an iteration from 0 whose error shrinks at this rate, until it is below the tolerance."""
    return values * (1 - rate ** np.ceil(np.log(tolerance / values) / np.log(rate)))


# By name: what the solver makes of its outputs y at the points u.
SPOILERS = {
    "smooth": lambda y, u: y,
    **{f"{n}-digits": lambda y, u, n=n: to_digits(y, n) for n in (8, 6, 5, 4, 3)},
    "2-decimals": lambda y, u: np.round(y, 2),
    "6-digits-of-1000+y": lambda y, u: to_digits(1000 + y, 6) - 1000,
    **{f"noise-1e-{n}": lambda y, u, n=n: y * (1 + 10.0**-n * jitter(u)) for n in (8, 6, 4, 3, 2)},
    "bisection-1e-3": lambda y, u: by_bisection(y, 1e-3),
    "iteration-1e-3": lambda y, u: by_iteration(y, 1e-3, rate=0.5),
}


@dataclass(frozen=True)
class Paraboloid:
    """It fails where v[0] > β + Σ curvatures[i] v[i + 1]² / 2, with v = u @ axes."""

    beta: float
    curvatures: np.ndarray
    axes: np.ndarray
    limit: float

    @staticmethod
    def numbered(number):
        """Every other round of the dimensions is flat. The rest bend, in up to three directions."""
        rng, dimension = np.random.default_rng(number), DIMENSIONS[number % len(DIMENSIONS)]
        curved = number // len(DIMENSIONS) % 2
        curvatures = curved * rng.uniform(-0.1, 0.4, min(3, dimension - 1))
        axes = stats.ortho_group.rvs(dimension, random_state=rng)
        return Paraboloid(rng.uniform(2.5, 5), curvatures, axes, 10 ** rng.uniform(0, 1))

    def output(self, u):
        v = u @ self.axes
        bend = v[:, 1 : 1 + len(self.curvatures)] ** 2 @ self.curvatures / 2
        return self.limit * np.exp(SPREAD * (v[:, 0] - self.beta - bend))

    def model(self, spoiler):
        model = rf.Model()
        inputs = model.random("u", rf.Normal(0, 1), size=len(self.axes))
        solver = model.extern(lambda u: spoiler(self.output(u), u), name="solver", vectorized=True)
        model.failure(solver(inputs) > self.limit)
        return model

    def beta_by(self, method):
        """With no noise: FORM's, SORM's by the formula of Hohenbichler and Rackwitz, or the true one."""
        tail = stats.norm.sf(self.beta)
        if method == "form":
            return self.beta
        if method == "sorm":
            terms = 1 + self.curvatures * stats.norm.pdf(self.beta) / tail
            return stats.norm.isf(tail / np.sqrt(terms.prod()))
        nodes, weights = np.polynomial.hermite_e.hermegauss(60)
        bends, masses = np.zeros(1), np.ones(1)
        for curvature in self.curvatures:
            bends = np.add.outer(bends, curvature * nodes**2 / 2).ravel()
            masses = np.outer(masses, weights / weights.sum()).ravel()
        return stats.norm.isf(masses @ stats.norm.sf(self.beta + bends))


def trial(method, spoiler, number):
    """The result, and the error of its β."""
    problem = Paraboloid.numbered(number)
    result = rf.estimate(problem.model(SPOILERS[spoiler]), method=method, seed=number, sensitivities=False)
    return result, np.nan if result.beta is None else result.beta - problem.beta_by(method)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--method", choices=["form", "sorm", "auto"], default="form")
    parser.add_argument("--only", nargs="+", choices=SPOILERS, default=list(SPOILERS))
    parser.add_argument("--problems", type=int, default=60)
    parser.add_argument("--first", type=int, default=0, help="the number of the first problem")
    arguments = parser.parse_args()
    print(f"{'solver':20} β off: rms  worst  unwarned  mean calls  warned  doubtful")
    for spoiler in arguments.only:
        numbers = range(arguments.first, arguments.first + arguments.problems)
        results, errors = zip(*(trial(arguments.method, spoiler, number) for number in numbers))
        errors, warned = np.abs(errors), np.array([bool(result.warnings) for result in results])
        print(
            f"{spoiler:20} {np.sqrt(np.nanmean(errors**2)):10.4f} {np.nanmax(errors):6.3f} "
            f"{errors[~warned].max(initial=0):9.3f} {np.mean([result.calls for result in results]):11.0f} "
            f"{warned.sum():7} {sum(result.status == 'doubtful' for result in results):9}"
        )


if __name__ == "__main__":
    main()
