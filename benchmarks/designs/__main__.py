"""How near `optimize` comes to the least cost, and with how many calls: python -m benchmarks.designs."""

import argparse
from collections.abc import Callable
from pathlib import Path

import numpy as np

import rareflow as rf

from ..problems.designs import Members, ten_members

EXAMPLE = Path(__file__).parents[2] / "examples" / "two_members.rare"
# That example's members, whose two lognormal inputs make one lognormal margin each.
TWO = Members(
    np.hypot([0.1, 0.15], [0.2, 0.3]), np.ones(2), np.array([3.0, 1.0]), {"both": [0, 1]}, {None: 3.8}
)
# From a seed, the model and its closed form.
PROBLEMS: dict[str, Callable[[int], tuple[rf.Model, Members]]] = {
    "two members": lambda seed: (rf.load(EXAMPLE), TWO),
    "ten members, three targets": lambda seed: (rf.parse(ten_members(seed).text()), ten_members(seed)),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    seeds = range(parser.parse_args().seeds)
    print("| problem | cost above the least: mean | most | calls: mean | most |\n|---|---|---|---|---|")
    for name, make in PROBLEMS.items():
        excesses, calls = [], []
        for seed in seeds:
            model, truth = make(seed)
            found = rf.optimize(model, seed=seed)
            assert found.objective is not None, found.result.warnings
            excesses.append(found.objective / truth.least_cost() - 1)
            calls.append(found.result.calls)
        costs = f"{np.mean(excesses):.1%} | {max(excesses):.1%}"
        print(f"| {name} | {costs} | {np.mean(calls):,.0f} | {max(calls):,} |", flush=True)


if __name__ == "__main__":
    main()
