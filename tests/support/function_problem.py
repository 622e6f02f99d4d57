"""A `Problem` from a NumPy function, so that an estimator can be tested without the compiler."""

import numpy as np

from rareflow.problem import WHOLE, Goal, Meter, Problem


class FunctionProblem(Problem):
    """`function` takes points as rows. It returns their margins, or a column for each announced mode.

    By default it is a black box, as a solver is. With `formula`, gradients cost two calls, as the compiler's.
    """

    def __init__(self, function, dimension, *, formula=False, max_calls=None):
        self.function, self.dimension = function, dimension
        self.meter, self.level, self.cost, self.levels = Meter(max_calls), None, 1.0, [self]
        self.modes = self._table(np.zeros((1, dimension))).shape[1]
        self.cheap = self.exact = formula
        self.batch, self.threads, self.calls_per_sample, self.timeline = 4096, 1, 1, None

    def _table(self, u):
        with np.errstate(all="ignore"):
            values = np.asarray(self.function(u[:, : self.dimension]), float)
        return values[:, None] if values.ndim == 1 else values

    def _count(self, calls):
        self.meter.admit(calls)
        self.meter.add(calls, self.level, self.cost)

    def _margin(self, u, mode):
        table = self._table(u)
        least = table.min(axis=1)
        return least if mode is None else np.where(mode == WHOLE, least, table[np.arange(len(u)), mode])

    def margin(self, u, mode=None):
        self._count(len(u))
        return self._margin(u, mode)

    def pilot(self, u):
        return self.margin(u)

    def calibrate(self, rng):
        """A function has no scales to set."""

    def gradient(self, u, mode=None):
        assert self.exact
        self._count(2 * len(u))
        steps = 1e-6 * np.eye(u.shape[1])
        slopes = [(self._margin(u + step, mode) - self._margin(u - step, mode)) / 2e-6 for step in steps]
        return self._margin(u, mode), np.column_stack(slopes)

    def crude(self, rng, count):
        u = rng.standard_normal((count, self.dimension))
        margins = self.margin(u)
        return u[margins <= 0], margins[margins <= 0]


def with_levels(problems, costs):
    """Makes these problems the levels of one model, coarsest first, and returns the finest."""
    for number, (problem, cost) in enumerate(zip(problems, costs)):
        problem.meter, problem.level, problem.cost = problems[0].meter, number, cost
        problem.levels = problems[: number + 1]
    return problems[-1]


def last_estimate(method, problem, seed, cov=0.05, **options):
    with np.errstate(all="ignore"):
        *_, last = method.run(problem, Goal(cov, options), np.random.default_rng(seed))
    return last
