"""The precision of the roof truss's elasticities at default settings, against quadrature."""

from pathlib import Path

import numpy as np
from scipy import special

import rareflow as rf

from . import scores

MODEL = "examples/roof_truss.rare"
# An elasticity is a leading one if it is at least this share of the largest.
LEADING = 0.1
# The most that a leading one may be off, as a root mean square over the seeds; and the most calls of a run.
TOLERANCE, MOST_CALLS = 0.035, 6000
SEEDS = 30


def probability(numbers: dict[str, float]) -> float:
    """The deflection is in proportion to the load, which leaves five inputs to the Gauss-Hermite rule."""
    nodes, weights = special.roots_hermitenorm(10)
    grids = np.meshgrid(*[nodes] * 5, sparse=True, indexing="ij")
    span, steel, concrete, e_steel, e_concrete = (
        numbers[f"{name}.mean"] + numbers[f"{name}.std"] * z
        for name, z in zip(("l", "As", "Ac", "Es", "Ec"), grids)
    )
    per_load = span**2 / 2 * (3.81 / (concrete * e_concrete) + 1.13 / (steel * e_steel))
    failing = special.ndtr((numbers["q.mean"] - numbers["limit"] / per_load) / numbers["q.std"])
    for _ in grids:
        failing = failing @ weights / weights.sum()
    return float(failing)


def exact_elasticities(numbers: dict[str, float], step: float = 1e-5) -> dict[str, float]:
    def log_probability(name: str, factor: float) -> float:
        return float(np.log(probability(numbers | {name: numbers[name] * factor})))

    return {
        name: (log_probability(name, 1 + step) - log_probability(name, 1 - step)) / (2 * step)
        for name in numbers
    }


def measured() -> tuple[dict[str, float], dict[str, float], int]:
    """The exact elasticities, their relative errors as a root mean square, and the most calls of any run."""
    model = rf.load(Path(__file__).resolve().parents[1] / MODEL)
    results = [rf.estimate(model, seed=seed) for seed in range(SEEDS)]
    exact = exact_elasticities({name: entry.value for name, entry in results[0].sensitivities.items()})
    errors = {
        name: float(
            np.sqrt(np.mean([(run.sensitivities[name].elasticity / truth - 1) ** 2 for run in results]))
        )
        for name, truth in exact.items()
    }
    return exact, errors, max(run.calls for run in results)


def main() -> None:
    exact, errors, calls = measured()
    least = LEADING * max(map(abs, exact.values()))
    rows = [
        {
            "number": name,
            "elasticity": f"{truth:+.2f}",
            "error": f"{errors[name]:.1%}",
            "target": scores.verdict(errors[name] <= TOLERANCE) if abs(truth) >= least else "",
        }
        for name, truth in exact.items()
    ]
    scores.print_table(f"The roof truss, in at most {calls:,} calls", rows)


if __name__ == "__main__":
    main()
