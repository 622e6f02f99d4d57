"""The estimators. Each is a generator of ever better estimates, so that a run can stop at any point."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

from numpy.random import Generator

from rareflow.estimators import auto, monte_carlo
from rareflow.estimators.design_points import form
from rareflow.estimators.importance import static
from rareflow.estimators.multilevel import bifidelity, mlmp, multilevel_subset
from rareflow.estimators.splitting import moving_particles, subset
from rareflow.estimators.time_variant import time_mlmc
from rareflow.problem import Estimate, Goal, Problem


@dataclass(frozen=True)
class Method:
    run: Callable[[Problem, Goal, Generator], Iterator[Estimate]]
    options: tuple[str, ...] = ()
    # "time" or "levels" if the model must have that; "static" if it must have neither time nor evidence.
    needs: str | None = None


METHODS = {
    "auto": Method(auto.run, ("accelerate", "levels", "budget")),
    "monte-carlo": Method(monte_carlo.run),
    "moving-particles": Method(moving_particles.run, ("particles", "burn_in", "batch", "runs")),
    "subset": Method(subset.run, ("particles", "p0", "correlation", "runs")),
    "importance": Method(static.run),
    "form": Method(form.run, ("starts",), "static"),
    "sorm": Method(partial(form.run, second_order=True), ("starts",), "static"),
    "mlmp": Method(mlmp.run, ("particles", "burn_in", "levels", "budget"), "levels"),
    "bifidelity": Method(bifidelity.run, ("particles", "pairs", "cheap_level", "burn_in", "runs"), "levels"),
    "multilevel-subset": Method(
        multilevel_subset.run, ("particles", "p0", "correlation", "burn_in", "levels", "runs"), "levels"
    ),
    "time-mlmc": Method(time_mlmc.run, ("coarse_steps",), "time"),
}
