"""The results of `sweep` and `solve`."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rareflow.results.result import Result, data_frame, overall_verdict, plain, worst_period

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Points(list[Result]):
    """What a `Sweep` and a `Grid` share."""

    # Those that were pickled without it take this.
    fragility: dict[str, Any] | None = None

    def __init__(self, results: Iterable[Result]) -> None:
        super().__init__(results)
        for result in self:
            result._details.part_of = "sweep"

    def _axes(self) -> dict[str, list[float]]:
        raise NotImplementedError

    def _places(self) -> list[tuple[float, ...]]:
        return list(itertools.product(*self._axes().values()))

    def _table(self) -> tuple[list[str], list[list[Any]]]:
        header = [*self._axes(), "probability", "cov", "low", "high", "beta", "calls", "status"]
        rows = [
            [*place, r.probability, r.cov, *(r.interval or (None, None)), r.beta, r.calls, r.status]
            for place, r in zip(self._places(), self)
        ]
        if self[0].periods:
            header += [f"worst_{key}" for key in ("start", "end", "probability", "low", "high")]
            for row, worst in zip(rows, self._worst_periods()):
                ends = worst["interval"] or (None, None)
                row += [worst["start"], worst["end"], worst["probability"], *ends]
        if self[0].targets:
            header.append("verdict")
            rows = [[*row, overall_verdict(result)] for row, result in zip(rows, self)]
        return header, rows

    def _worst_periods(self) -> list[dict[str, Any]]:
        return [worst_period(result.periods) for result in self if result.periods]

    def to_pandas(self) -> Any:
        """A `pandas.DataFrame` with a row for each point. With `every`, it also has the worst period of each.

        Examples:
            >>> swept = rf.sweep(rf.load("examples/roof_truss.rare"), "limit", [0.028, 0.03], cov=0.2, seed=1)
            >>> list(swept.to_pandas().columns)
            ['limit', 'probability', 'cov', 'low', 'high', 'beta', 'calls', 'status']
        """
        header, rows = self._table()
        # A column that holds only None would not be numeric.
        return data_frame(
            [[math.nan if cell is None else cell for cell in row] for row in rows], columns=header
        )

    def plot(self) -> Figure:
        """A Matplotlib figure of P against one param, with any worst period; or over two, the contours of β.

        Examples:
            >>> swept = rf.sweep(rf.load("examples/roof_truss.rare"), "limit", [0.028, 0.03], cov=0.2, seed=1)
            >>> figure = swept.plot()
        """
        from rareflow.report.figures import sweeps

        return sweeps.plot(self)

    def report(self, path: str | Path) -> None:
        """Write one self-contained HTML page. Without Matplotlib, it leaves the plots out.

        Args:
            path: The file, which is replaced if it exists.

        Examples:
            >>> swept = rf.sweep(rf.load("examples/roof_truss.rare"), "limit", [0.028, 0.03], cov=0.2, seed=1)
            >>> swept.report("report.html")
        """
        from rareflow.report.html import page

        page.write(self, Path(path))

    def __repr__(self) -> str:
        from rareflow.report import text

        return text.sweep(self)

    def _repr_html_(self) -> str:
        from rareflow.report.html import notebook

        return notebook.sweep(self)


class Sweep(Points):
    """What `sweep` returns: a list with a `Result` for each value of a param.

    Attributes:
        parameter: The name of the param.
        values: Its values, in the order of the results.
        fragility: If asked for, the curve P = Φ(ln(value / median) / dispersion): its "median" and
            "dispersion", their standard errors "median_error" and "dispersion_error", and its "largest_gap"
            from any point's P. The dispersion is negative if P falls.

    Examples:
        >>> swept = rf.sweep(rf.load("examples/roof_truss.rare"), "limit", [0.028, 0.03], cov=0.2, seed=1)
        >>> betas = dict(zip(swept.values, (result.beta for result in swept)))
    """

    def __init__(self, parameter: str, values: Iterable[float], results: Iterable[Result]) -> None:
        super().__init__(results)
        self.parameter, self.values, self.fragility = parameter, list(values), None

    def _axes(self) -> dict[str, list[float]]:
        return {self.parameter: self.values}


class Grid(Points):
    """What `sweep` returns for a `grid`: a list with a `Result` for each combination of values.

    Attributes:
        parameters: The names of the params. In the order of the results, the last runs fastest.
        values: By name, the values of each.

    Examples:
        >>> m = rf.Model()
        >>> m.failure(m.random("load", rf.Normal(10, 2)) > m.param("width", 4) * m.param("depth", 4))
        >>> grid = rf.sweep(m, grid={"width": [4, 5], "depth": [4, 6]}, method="form", seed=1)
        >>> [round(result.beta) for result in grid]
        [3, 7, 5, 10]
    """

    def __init__(self, values: Mapping[str, Iterable[float]], results: Iterable[Result]) -> None:
        super().__init__(results)
        self.parameters, self.values = list(values), {name: list(own) for name, own in values.items()}

    def _axes(self) -> dict[str, list[float]]:
        return self.values


@dataclass(frozen=True, repr=False)
class Solution:
    """What `solve` returns: the value of a param that meets a target probability.

    Attributes:
        parameter: The name of the param.
        value: The value, or None if the target is out of reach.
        interval: The 95% interval of the value; FORM and SORM give None. An end is None where the runs
            cannot close it. It is then not certain that any value meets the target.
        result: The run at or next to that value, or else the one that came nearest to the target. Its `calls`
            are those of the whole search.
        target: The target, as a probability.

    Examples:
        >>> solution = rf.solve(rf.load("examples/roof_truss.rare"), "limit", beta=3.8, cov=0.2, seed=1)
        >>> solution.result.status
        'converged'
    """

    parameter: str
    value: float | None
    interval: tuple[float | None, float | None] | None
    result: Result
    target: float
    # What the search was asked, with its `beta` or `probability`. The run's own settings differ from it.
    _settings: dict[str, Any] | None = field(default=None, compare=False)

    def __post_init__(self) -> None:
        self.result._details.part_of = "search"

    def to_dict(self) -> dict[str, Any]:
        """The attributes as strict JSON has them, which is what `rareflow solve --json` prints.

        Examples:
            >>> solution = rf.solve(rf.load("examples/roof_truss.rare"), "limit", beta=3.8, cov=0.2, seed=1)
            >>> solution.to_dict()["parameter"]
            'limit'
        """
        head = {
            "parameter": self.parameter,
            "value": self.value,
            "interval": self.interval,
            "target": self.target,
        }
        return plain(head) | {"result": self.result.to_dict()}

    def report(self, path: str | Path) -> None:
        """Write one self-contained HTML page. Without Matplotlib, it leaves the plots out.

        Args:
            path: The file, which is replaced if it exists.

        Examples:
            >>> solution = rf.solve(rf.load("examples/roof_truss.rare"), "limit", beta=3.8, cov=0.2, seed=1)
            >>> solution.report("report.html")
        """
        from rareflow.report.html import page

        page.write(self, Path(path))

    def __repr__(self) -> str:
        from rareflow.report import text

        return text.solution(self)

    def _repr_html_(self) -> str:
        from rareflow.report.html import notebook

        return notebook.solution(self)
