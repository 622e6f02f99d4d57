"""Some paths of the states that fail, and some ordinary ones, for a plot."""

from __future__ import annotations

from itertools import islice
from typing import Any

import numpy as np

from rareflow.problem import Array, Failures, ReviewProblem
from rareflow.results.result import plain
from rareflow.studies.run.session import Session

# More would be a tangle. So many instants, and digits, are more than a plot resolves.
_FAILING, _ORDINARY, _STATES = 4, 8, 3
_MOST_INSTANTS, _DIGITS = 2000, 5


def paths_of(session: Session, problem: ReviewProblem, failures: Failures | None) -> dict[str, Any] | None:
    """As `Details.paths`."""
    if failures is None or not problem.outline.has_states or session.stopped:
        return None
    failing = failures.take(np.argsort(failures.groups, kind="stable")).thinned(_FAILING).points
    ordinary = session.stream().standard_normal((_ORDINARY, problem.dimension))
    with session.stoppable():
        times, states = problem.state_paths(np.vstack([failing, ordinary]))
        shown = np.arange(len(times)) % (1 + len(times) // _MOST_INSTANTS) == 0
        ends = np.isfinite(next(iter(states.values()))).sum(axis=1) - 1
        shown[np.maximum(ends, 0)] = True
        rounded = {name: _rounded(paths[:, shown]) for name, paths in islice(states.items(), _STATES)}
        return {
            "time": plain(times[shown]),
            "failing": {name: paths[: len(failing)] for name, paths in rounded.items()},
            "ordinary": {name: paths[len(failing) :] for name, paths in rounded.items()},
        }
    return None


def _rounded(paths: Array) -> list[list[float | None]]:
    return plain([[float(f"{value:.{_DIGITS}g}") for value in path] for path in paths.tolist()])
