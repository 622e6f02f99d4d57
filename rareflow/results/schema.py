"""From stored JSON to a result. Damage is found here, and not later by whatever prints or plots it.

Unknown keys are ignored, since a later release may add some without a new format.
"""

from __future__ import annotations

import math
import sys
from collections.abc import Callable
from dataclasses import fields
from typing import Any, get_args

import numpy as np

from rareflow.results.result import Details, Result, Sensitivities, Sensitivity, Status

Shape = Callable[[Any], bool]


class Damaged(Exception):
    """Says which key is at fault."""


def _is(*types: type) -> Shape:
    return lambda value: type(value) in types


def _either(*shapes: Shape) -> Shape:
    return lambda value: any(shape(value) for shape in shapes)


def _maybe(shape: Shape) -> Shape:
    return lambda value: value is None or shape(value)


def _list(item: Shape, length: int | None = None) -> Shape:
    return lambda value: type(value) is list and length in (None, len(value)) and all(map(item, value))


def _by_name(item: Shape) -> Shape:
    return lambda value: type(value) is dict and all(map(item, value.values()))


def _record(**keys: Shape) -> Shape:
    return lambda value: type(value) is dict and all(shape(value.get(key)) for key, shape in keys.items())


def _whole_record(**keys: Shape) -> Shape:
    """A key may be null, if its shape allows, but not left out."""
    return lambda value: _record(**keys)(value) and keys.keys() <= value.keys()


def _number(value: Any) -> bool:
    return type(value) in (int, float) and abs(value) <= sys.float_info.max


def _probability(value: Any) -> bool:
    return _number(value) and 0 <= value <= 1


def _status(value: Any) -> bool:
    return value in get_args(Status)


def _curve(value: Any) -> bool:
    times = value.get("time") if type(value) is dict else None
    if not times or not _list(_number)(times):
        return False
    figures = _list(_real, len(times))
    if not _record(probability=figures, hazard=figures)(value):
        return False
    # Earlier releases saved no band. Only the hazard's may be open.
    closed = _list(_number, len(times))
    band = {"low": closed, "high": closed, "hazard_low": closed, "hazard_high": figures}
    return band.keys().isdisjoint(value) or _record(**band)(value)


def _posterior(value: Any) -> bool:
    means = value.get("mean") if type(value) is dict else None
    count = len(means) if type(means) is list else None
    figure, interval = _real, _list(_real, 2)
    if count is not None:
        figure, interval = _list(figure, count), _list(interval, count)
    law = {"mean": figure, "std": figure, "interval": interval}
    if not _whole_record(**law, mean_error=figure, prior=_whole_record(**law))(value):
        return False
    if "grid" not in value:
        return True
    grid, readings = value["grid"], value.get("readings")
    if not (_by_name(_list(_number))(grid) and grid and math.prod(map(len, grid.values())) == count):
        return False
    is_whole = _record(positions=_list(_list(_number, len(grid))), values=_list(_number))(readings)
    return is_whole and len(readings["positions"]) == len(readings["values"])


_text, _whole = _is(str), _is(int)
# What was not finite is stored as null.
_real = _maybe(_number)
_figures = _either(_real, _list(_real))
_point = _maybe(_by_name(_figures))
_target = _whole_record(
    beta=_number,
    probability=_probability,
    every=_real,
    event=_maybe(_text),
    verdict=lambda value: value in ("met", "missed", "undecided"),
    found=_whole_record(
        probability=_maybe(_probability),
        interval=_maybe(_list(_probability, 2)),
        beta=_real,
        start=_real,
        end=_real,
    ),
)
_period = _whole_record(
    start=_number,
    end=_number,
    probability=_maybe(_probability),
    cov=_real,
    interval=_maybe(_list(_probability, 2)),
    beta=_real,
    status=_status,
)
_fit = _whole_record(
    family=_text,
    n=_whole,
    censored=_whole,
    parameters=_by_name(_whole_record(value=_number, std_error=_real)),
    uncertainty=_is(bool),
    plug_in_probability=_maybe(_probability),
    plug_in_interval=_maybe(_list(_probability, 2)),
)
_KEYS: dict[str, Shape] = {
    **dict.fromkeys(("format", "seed", "calls"), _whole),
    **dict.fromkeys(("version", "model", "method"), _text),
    **dict.fromkeys(("seconds", "cost"), _number),
    **dict.fromkeys(("cov", "beta", "discretization_bias", "saving", "prior_probability"), _real),
    **dict.fromkeys(("alpha", "failure_point"), _point),
    **dict.fromkeys(("warnings", "checks"), _list(_text)),
    "status": _status,
    "probability": _maybe(_probability),
    "interval": _maybe(_list(_number, 2)),
    "sensitivities": _by_name(
        _record(
            value=_number,
            derivative=_number,
            std_error=_real,
            elasticity=_number,
            elasticity_error=_real,
            method=_text,
            beta_per_std=_real,
            beta_per_std_error=_real,
            depends_on=_maybe(_text),
        )
    ),
    "importance": _by_name(_number),
    "failure_modes": _by_name(_real),
    "levels": _maybe(_list(lambda row: _by_name(_real)(row) and _number(row.get("level")))),
    "curve": _maybe(_curve),
    "failed_calls": _maybe(_record(count=_whole, bounds=_list(_real, 2))),
    "settings": _record(
        cov=_number,
        during=_maybe(_list(_number, 2)),
        every=_real,
        event=_maybe(_text),
        set=_by_name(_number),
        options=_is(dict),
    ),
}
# Those that the first release of this format did not write.
_OPTIONAL_KEYS: dict[str, Shape] = {
    "failure_mode_intervals": _maybe(_by_name(_maybe(_list(_probability, 2)))),
    "discretization_bias_error": _real,
    "periods": _maybe(lambda value: value != [] and _list(_period)(value)),
    "hindsight": _maybe(_record(until=_number, figures=_list(_text))),
    "prior_interval": _maybe(_list(_probability, 2)),
    "posterior": _maybe(_by_name(_posterior)),
    "data": _maybe(
        _by_name(_whole_record(file=_maybe(_text), sha256=_text, rows=_whole, rows_left_out=_whole))
    ),
    "fits": _maybe(_by_name(_fit)),
    "targets": _maybe(_list(_target)),
    "shown": _maybe(_by_name(_whole_record(at_medians=_figures, at_failure=_figures))),
    "partial_factors": _point,
    "surrogate": _maybe(
        _whole_record(learning=_whole, search=_whole, audit=_whole, rounds=_whole, handed_over=_is(bool))
    ),
}


def _checked(stored: dict[str, Any], keys: dict[str, Shape], prefix: str = "") -> dict[str, Any]:
    for key, shape in keys.items():
        if key not in stored:
            raise Damaged(f"'{prefix}{key}' is missing")
        if not shape(stored[key]):
            raise Damaged(f"'{prefix}{key}' does not hold what it should")
    return {key: stored[key] for key in keys}


def restore(stored: dict[str, Any]) -> Result:
    values = _checked(dict.fromkeys(_OPTIONAL_KEYS) | stored, _KEYS | _OPTIONAL_KEYS)
    values["interval"] = values["interval"] and tuple(values["interval"])
    values["sensitivities"] = Sensitivities(
        (name, Sensitivity(**{key.name: entry.get(key.name) for key in fields(Sensitivity)}))
        for name, entry in values["sensitivities"].items()
    )
    return Result(**values, _details=_details(stored["details"]) if "details" in stored else Details())


def _paths(value: Any) -> bool:
    if not (
        type(value) is dict
        and value.keys() == {"time", "failing", "ordinary"}
        and _list(_number)(value["time"])
    ):
        return False
    by_state = _by_name(_list(_list(_real, len(value["time"]))))
    return (
        by_state(value["failing"])
        and by_state(value["ordinary"])
        and list(value["failing"]) == list(value["ordinary"])
    )


_OPTIONAL_DETAILS: dict[str, Shape] = {
    "audit": _maybe(_list(_list(_real, 3))),
    "paths": _maybe(_paths),
    "heading": _maybe(_by_name(_text)),
    "life": _maybe(_whole_record(start=_number, end=_number, unit=_text, inspections=_list(_number))),
    "inputs": _maybe(
        _by_name(
            _whole_record(
                text=_text,
                mean=_real,
                std=_real,
                fractiles=_maybe(_list(_real, 2)),
                characteristic=_maybe(_list(_real)),
            )
        )
    ),
    "solvers": _maybe(_by_name(_by_name(_text))),
}


def _details(stored: Any) -> Details:
    if type(stored) is not dict:
        raise Damaged("'details' does not hold what it should")
    sizes = _checked(stored, {"columns": _list(_text), "weights": _list(_number)}, "details.")
    width, count = len(sizes["columns"]), len(sizes["weights"])
    keys = {
        "samples": _list(_list(_real, width), count),
        "plain_samples": _list(_list(_real, width)),
        "convergence": _list(_list(_real, 3)),
        "listing": _list(_text),
        **dict.fromkeys(("source", "path", "part_of"), _maybe(_text)),
    }
    values = sizes | _checked(dict.fromkeys(_OPTIONAL_DETAILS) | stored, keys | _OPTIONAL_DETAILS, "details.")
    values["weights"] = np.array(values["weights"], dtype=float)
    for key in ("samples", "plain_samples"):
        values[key] = np.array(values[key], dtype=float).reshape(len(values[key]), width)
    return Details(**values)
