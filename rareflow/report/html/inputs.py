"""The one table of a model's random inputs."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from rareflow.report.html import markup
from rareflow.report.numbers import MISSING, Z95, number
from rareflow.report.summary import Table
from rareflow.results import Result

_HEADER = ["input", "distribution", "mean", "c.o.v.", "characteristic", "at failure", "comment"]
# A long table of values is read in the source.
_LONGEST_TEXT = 160
_LONG_NUMBER = re.compile(r"(?<==)\d{7,}(?=[,)])")
# A mean below this share of the standard deviation is 0 but for the quadrature's error.
_NO_MEAN = 1e-6
_READING = (
    "A characteristic value with a percentage was not stated: it is that fractile, on the side of failure "
    "if the sensitivities show one. The value at failure is a typical one, with no error bar."
)
_SAMPLED = " ≈ marks a rough figure from samples, for an input that depends on others."


def table(found: Result, comments: Mapping[str, str], at_failure: bool) -> Iterator[str]:
    if not found._details.inputs:
        return
    rows = []
    for name, own in found._details.inputs.items():
        facts = _sampled(found, name, own)
        failing, text = (
            (found.failure_point or {}).get(name),
            _LONG_NUMBER.sub(lambda digits: number(float(digits[0]), 12), facts["text"]),
        )
        text = text if len(text) <= _LONGEST_TEXT else text[:_LONGEST_TEXT] + " …"
        characteristic = _characteristic(facts, _is_load(found, name))
        cells = [*_moments(facts), characteristic, _span(failing) if at_failure else MISSING]
        rows.append([name, text, *cells, comments.get(name, "")])
    caveat = _READING + _SAMPLED * any(row[2].startswith("≈") for row in rows)
    yield markup.table(Table("inputs", _HEADER, rows, caveat))


def _is_load(found: Result, name: str) -> bool | None:
    """Whether β falls as it rises. Its value at failure cannot tell: evidence or a correlation moves that."""
    for key, entry in found.sensitivities.items():
        if key.rpartition(".")[0] == name and (change := entry.beta_per_std):
            return change < 0 if abs(change) > Z95 * (entry.beta_per_std_error or 0.0) else None
    return None


def _span(values: float | list[float | None] | None) -> str:
    known = [each for each in (values if isinstance(values, list) else [values]) if each is not None]
    return " to ".join(dict.fromkeys(map(number, (min(known), max(known))))) if known else MISSING


def _sampled(found: Result, name: str, facts: Mapping[str, Any]) -> Mapping[str, Any]:
    """Those of an input whose own law does not give them."""
    details = found._details
    if facts["fractiles"] or name not in details.columns or not details.plain_samples.size:
        return facts
    values = details.plain_samples[:, details.columns.index(name)]
    if not np.isfinite(values).all():
        return facts
    figures = {
        "mean": values.mean(),
        "std": values.std(),
        "fractiles": np.quantile(values, [0.05, 0.95]).tolist(),
    }
    return {**facts, **figures, "mark": "≈ "}


def _moments(facts: Mapping[str, Any]) -> list[str]:
    mean, std, mark = facts["mean"], facts["std"], facts.get("mark", "")
    if mean is None or std is None:
        return [MISSING, MISSING]
    if abs(mean) <= _NO_MEAN * std:
        return ["0", f"std {number(std, 3)}"]
    return [
        mark + number(mean, 3 if mark else 4),
        f"{mark}{number(100 * std / abs(mean), 2 if mark else 3)}%",
    ]


def _characteristic(facts: Mapping[str, Any], is_load: bool | None) -> str:
    if facts["characteristic"]:
        return _span(facts["characteristic"])
    if not facts["fractiles"] or None in facts["fractiles"]:
        return MISSING
    mark = facts.get("mark", "")
    both = [
        f"{mark}{number(value, 3 if mark else 4)} ({share})".replace(" ", "\N{NO-BREAK SPACE}")
        for value, share in zip(facts["fractiles"], ("5%", "95%"))
    ]
    return " ".join(both) if is_load is None else both[is_load]
