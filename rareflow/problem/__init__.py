"""The waist of the package: the contracts between the compiler, the estimators and the studies."""

from rareflow.problem.budget import OUT_OF_CALLS, Meter, Stop
from rareflow.problem.estimate import (
    Design,
    Estimate,
    Failures,
    Goal,
    GridRow,
    LevelFigures,
    LevelRow,
    PathHistory,
    WarmStart,
)
from rareflow.problem.problem import (
    UNDEFINED,
    WHOLE,
    Array,
    InstantSpace,
    Margin,
    Problem,
    Timeline,
    is_defined,
    is_measured,
)

__all__ = [
    "Array",
    "Design",
    "Estimate",
    "Failures",
    "Goal",
    "GridRow",
    "InstantSpace",
    "LevelFigures",
    "LevelRow",
    "Margin",
    "Meter",
    "OUT_OF_CALLS",
    "PathHistory",
    "Problem",
    "Stop",
    "Timeline",
    "UNDEFINED",
    "WHOLE",
    "WarmStart",
    "is_defined",
    "is_measured",
]
