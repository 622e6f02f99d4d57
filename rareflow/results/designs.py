"""The results of `optimize` and `calibrate`."""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rareflow.results.result import Result, plain
from rareflow.results.studies import Grid

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False)
class Optimum:
    """What `optimize` returns: the cheapest design that was found.

    Attributes:
        values: By design variable, its value. None if no design was found feasible.
        objective: The cost there. Its standard error is among the `checks` of the result.
        result: A fresh run at those values, or else at the nearest to feasible. Its `calls` are those of the
            whole search, and its `status` and `warnings` speak for that too.

    Examples:
        >>> optimum = rf.optimize(rf.load("examples/two_members.rare"), method="form", seed=1)
        >>> round(optimum.objective, 1)
        11.1
    """

    values: dict[str, float] | None
    objective: float | None
    result: Result
    # What the search was asked. The run's own settings differ from it.
    _settings: dict[str, Any] = field(default_factory=dict, compare=False)
    _error: float | None = field(default=None, compare=False)

    def __post_init__(self) -> None:
        self.result._details.part_of = "search"

    def to_dict(self) -> dict[str, Any]:
        """The attributes as strict JSON has them, which is what `rareflow optimize --json` prints.

        Examples:
            >>> optimum = rf.optimize(rf.load("examples/two_members.rare"), method="form", seed=1)
            >>> list(optimum.to_dict())
            ['values', 'objective', 'result']
        """
        return plain({"values": self.values, "objective": self.objective, "result": self.result.to_dict()})

    def report(self, path: str | Path) -> None:
        """Write one self-contained HTML page. Without Matplotlib, it leaves the plots out.

        Args:
            path: The file, which is replaced if it exists.

        Examples:
            >>> optimum = rf.optimize(rf.load("examples/two_members.rare"), method="form", seed=1)
            >>> optimum.report("report.html")
        """
        from rareflow.report.html import page

        page.write(self, Path(path))

    def __repr__(self) -> str:
        from rareflow.report import text

        return text.optimum(self)

    def _repr_html_(self) -> str:
        from rareflow.report.html import notebook

        return notebook.optimum(self)


@dataclass(frozen=True, repr=False)
class Calibration:
    """What `calibrate` returns: the values that bring β closest to the target over the cases.

    Attributes:
        values: By param, its value. None if the search could not start.
        cases: A fresh run of each case with those values. Its `settings["set"]` names the case.

    Examples:
        >>> model = rf.load("examples/partial_factors.rare")
        >>> found = rf.calibrate(model, ["gM", "gQ"], cases={"chi": [0.2, 0.7]}, method="form", seed=1)
        >>> [round(case.beta, 2) for case in found.cases]
        [3.8, 3.8]
    """

    values: dict[str, float] | None
    cases: list[Result]
    # The "parameters", the "axes" of the cases, their "weights", the target "beta" and the "settings"; and of
    # the search, its "calls" and the standard "errors" of the values.
    _asked: dict[str, Any] = field(default_factory=dict, compare=False)

    def _grid(self) -> Grid:
        return Grid(self._asked["axes"], self.cases)

    def to_dict(self) -> dict[str, Any]:
        """The attributes as strict JSON has them, which is what `rareflow calibrate --json` prints.

        Examples:
            >>> model = rf.load("examples/partial_factors.rare")
            >>> list(rf.calibrate(model, "gQ", cases={"chi": [0.2, 0.7]}, method="form", seed=1).to_dict())
            ['values', 'cases']
        """
        return {"values": plain(self.values), "cases": [case.to_dict() for case in self.cases]}

    def plot(self) -> Figure:
        """A Matplotlib figure of β over the cases, against the target.

        Examples:
            >>> model = rf.load("examples/partial_factors.rare")
            >>> figure = rf.calibrate(model, "gQ", cases={"chi": [0.2, 0.7]}, method="form", seed=1).plot()
        """
        from rareflow.report.figures import sweeps

        return sweeps.cases(self)

    def report(self, path: str | Path) -> None:
        """Write one self-contained HTML page. Without Matplotlib, it leaves the plots out.

        Args:
            path: The file, which is replaced if it exists.

        Examples:
            >>> model = rf.load("examples/partial_factors.rare")
            >>> found = rf.calibrate(model, "gQ", cases={"chi": [0.2, 0.7]}, method="form", seed=1)
            >>> found.report("report.html")
        """
        from rareflow.report.html import page

        page.write(self, Path(path))

    def __repr__(self) -> str:
        from rareflow.report import text

        return text.calibration(self)

    def _repr_html_(self) -> str:
        from rareflow.report.html import notebook

        return notebook.calibration(self)
