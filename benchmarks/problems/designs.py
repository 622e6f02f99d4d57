"""Designs of members with lognormal margins, whose cheapest sizes SciPy finds from the closed form."""

import warnings
from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

from .quadrature import Array


@dataclass(frozen=True)
class Members:
    """Each fails if its size times a lognormal margin falls below its demand, independently of the others."""

    spreads: Array
    demands: Array
    prices: Array
    # By the name of a failure, its members; and by such a name, or None for all, the least β.
    groups: dict[str, list[int]]
    targets: dict[str | None, float]
    start: float = 2.0

    def text(self) -> str:
        count = len(self.spreads)
        lines = [f"M{k} ~ LogNormal(median=1, sigma_log={self.spreads[k]})" for k in range(count)]
        lines += [f"param a{k} = {self.start}, range=[0.5, 40]" for k in range(count)]
        for name, members in self.groups.items():
            lines.append(
                f"failure {name} when " + " or ".join(f"a{k} * M{k} < {self.demands[k]}" for k in members)
            )
        for name, beta in self.targets.items():
            lines.append(f"target beta={beta}" + (f', event="{name}"' if name else ""))
        return "\n".join([*lines, "minimize " + " + ".join(f"{self.prices[k]} * a{k}" for k in range(count))])

    def reserves(self, sizes: Array) -> Array:
        """How far each β lies above its target."""
        logs = special.log_ndtr(np.log(sizes / self.demands) / self.spreads)
        totals = [logs[self.groups[name]].sum() if name else logs.sum() for name in self.targets]
        return -special.ndtri(-np.expm1(totals)) - list(self.targets.values())

    def least_cost(self) -> float:
        """By an interior-point method, which the product does not use."""
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "delta_grad")
            found = optimize.minimize(
                lambda x: self.prices @ np.exp(x),
                np.log(self.demands) + 5 * self.spreads,
                method="trust-constr",
                constraints=optimize.NonlinearConstraint(lambda x: self.reserves(np.exp(x)), 0, np.inf),
                options={"maxiter": 3000},
            )
        assert found.success
        return float(found.fun)


def ten_members(seed: int) -> Members:
    """With a target for the whole, and stricter ones for two of its three parts."""
    rng = np.random.default_rng(seed)
    spreads, demands, prices = (rng.uniform(*ends, 10).round(2) for ends in ((0.1, 0.4), (0.8, 2), (1, 6)))
    groups = {"deck": [0, 1, 2, 3], "piers": [4, 5, 6], "piles": [7, 8, 9]}
    return Members(spreads, demands, prices, groups, {None: 3.5, "piers": 4.2, "piles": 4.0}, start=3.0)
