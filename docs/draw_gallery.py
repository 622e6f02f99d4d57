"""Draw the pictures of the gallery into docs/images."""

from pathlib import Path

import rareflow as rf

DOCS = Path(__file__).resolve().parent
PICTURES = {
    "roof_truss": lambda model: rf.estimate(model, cov=0.01, seed=1).plot_elasticities(),
    "sea_state": lambda model: rf.estimate(model, cov=0.02, seed=1).plot_samples(),
    "eurocode_member": lambda model: rf.sweep(model, "W", range(900, 1301, 50), seed=1).plot(),
    "corroding_pipe": lambda model: rf.estimate(model, cov=0.01, seed=1).plot_curve(),
    "yielding_frame": lambda model: rf.estimate(model, seed=1, sensitivities=False).plot_paths(),
    "footing": lambda model: rf.estimate(model, seed=1).plot_posterior(),
    "euler_ode": lambda model: rf.estimate(model, cov=0.02, seed=1).plot_levels(),
}

if __name__ == "__main__":
    for name, draw in PICTURES.items():
        figure = draw(rf.load(DOCS.parent / "examples" / f"{name}.rare"))
        figure.savefig(DOCS / "images" / f"{name}.png", dpi=110, metadata={"Software": None})
