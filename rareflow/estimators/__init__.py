"""The estimators. Each is a generator of ever better estimates, so that a run can stop at any point."""

from __future__ import annotations

import importlib
from typing import Literal

from rareflow.estimators.method import Method
from rareflow.estimators.options import Option

# Where each `Method` stands, below this package. Help texts list them in this order.
_RECORDS = (
    "auto:METHOD",
    "monte_carlo:METHOD",
    "splitting.moving_particles:METHOD",
    "splitting.subset:METHOD",
    "importance.static:METHOD",
    "surrogate.method:METHOD",
    "design_points.form:FORM",
    "design_points.form:SORM",
    "multilevel.mlmp:METHOD",
    "multilevel.bifidelity:METHOD",
    "multilevel.multilevel_subset:METHOD",
    "time_variant.time_mlmc:METHOD",
)

# The same names once more, as editors and type checkers run no code.
MethodName = Literal[
    "auto",
    "monte-carlo",
    "moving-particles",
    "subset",
    "importance",
    "surrogate",
    "form",
    "sorm",
    "mlmp",
    "bifidelity",
    "multilevel-subset",
    "time-mlmc",
]


def _record(place: str) -> Method:
    module, name = place.split(":")
    return getattr(importlib.import_module(f"{__name__}.{module}"), name)


METHODS: dict[str, Method] = {method.name: method for method in map(_record, _RECORDS)}
OPTIONS: dict[str, Option] = {option.name: option for method in METHODS.values() for option in method.options}
