"""Draw the pictures of the manual into docs/images."""

from pathlib import Path

import numpy as np

import rareflow as rf

DOCS = Path(__file__).resolve().parent
PICTURES = {
    "roof_truss": lambda model: rf.estimate(model, cov=0.01, seed=1).plot_elasticities(),
    "sea_state": lambda model: rf.estimate(model, cov=0.02, seed=1).plot_samples(),
    "eurocode_member": lambda model: rf.sweep(model, "W", range(900, 1301, 50), seed=1).plot(),
    "corroding_pipe": lambda model: rf.estimate(model, cov=0.01, seed=1).plot_curve(),
    "yielding_frame": lambda model: rf.estimate(model, seed=1, sensitivities=False).plot_paths(),
    "footing": lambda model: rf.estimate(model, seed=1).plot_posterior(),
    "two_members": lambda model: rf.sweep(
        model, grid={"a": np.linspace(2, 3.2, 5), "b": np.linspace(3, 5, 5)}, seed=1
    ).plot(),
    "partial_factors": lambda model: rf.calibrate(
        model, ["gM", "gQ"], cases={"chi": np.linspace(0.1, 0.8, 8)}, seed=1
    ).plot(),
    "euler_ode": lambda model: rf.estimate(model, cov=0.02, seed=1).plot_levels(),
}

if __name__ == "__main__":
    for name, draw in PICTURES.items():
        figure = draw(rf.load(DOCS.parent / "examples" / f"{name}.rare"))
        figure.savefig(DOCS / "images" / f"{name}.png", dpi=110, metadata={"Software": None})
