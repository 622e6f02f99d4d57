"""What is said of a result's data and fits."""

from __future__ import annotations

import math
from typing import Any

from rareflow.report.numbers import MISSING, Z95, chance, chances, with_error
from rareflow.results import Result

# Above this share, the digits of the rest are what is worth reading.
_NEARLY_ALL = 0.99
# A smaller error needs a decimal.
_FINE_ERROR = 0.015


def few_data(found: Result) -> list[tuple[str, str]]:
    """For each fit, P without its uncertainty, and so what more data could gain at most."""
    lines = []
    for name, fit in (found.fits or {}).items():
        known, interval = fit["plug_in_probability"], fit["plug_in_interval"]
        if not fit["uncertainty"] or not found.probability or known == found.probability:
            continue
        label = f"were the fit of {name} exact"
        if known is None:
            lines.append((label, f"below {chance(interval[1])}" if interval else "not estimated"))
            continue
        text, *ends = chances([known, *(interval or ())])
        lines.append((label, f"{text}  (95% interval {' to '.join(ends)})" if ends else text))
        lines.append(("  due to few data", _share(found, known, interval)))
    return lines


def _share(found: Result, known: float, interval: list[float] | None) -> str:
    assert found.probability
    ratio = known / found.probability
    if 1 - ratio > _NEARLY_ALL:
        return f"over {_NEARLY_ALL:.0%} of P"
    if not interval or found.cov is None:
        return f"{1 - ratio:z.0%} of P  (no error bar)"
    error = ratio * math.hypot(found.cov, math.log(interval[1] / interval[0]) / (2 * Z95))
    decimals = int(error < _FINE_ERROR)
    return f"{1 - ratio:z.{decimals}%} ± {error:.{decimals}%} of P"


def fit_columns(fits: dict[str, Any]) -> list[tuple[str, list[str]]]:
    def values(fit: dict[str, Any]) -> str:
        return f"{fit['n']:,}" + f" ({fit['censored']:,} censored)" * bool(fit["censored"])

    def arguments(fit: dict[str, Any]) -> str:
        return ", ".join(f"{name} {with_error(**own)}" for name, own in fit["parameters"].items())

    return [
        ("fit of", list(fits)),
        ("family", [fit["family"] for fit in fits.values()]),
        ("values", list(map(values, fits.values()))),
        ("likeliest arguments", list(map(arguments, fits.values()))),
        ("taken as", [MISSING if fit["uncertainty"] else "known" for fit in fits.values()]),
    ]


def digests(found: Result) -> list[tuple[str, str]]:
    return [
        (f"data {name}", f"{each['file'] or 'from memory'}: {each['rows']:,} rows, SHA-256 {each['sha256']}")
        for name, each in (found.data or {}).items()
    ]
