"""What a run returns, and its JSON."""

from rareflow.results.designs import Calibration, Optimum
from rareflow.results.result import Details, Result, Sensitivities, Sensitivity
from rareflow.results.storage import load_result
from rareflow.results.studies import Grid, Points, Solution, Sweep

Outcome = Result | Points | Solution | Optimum | Calibration

__all__ = [
    "Calibration", "Details", "Grid", "Optimum", "Outcome", "Points", "Result", "Sensitivities",
    "Sensitivity", "Solution", "Sweep", "load_result",
]  # fmt: skip
