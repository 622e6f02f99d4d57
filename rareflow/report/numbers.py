"""Numbers for people. Those that are read side by side get one format."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence

MISSING = "-"
# Standard errors in half a 95% interval.
Z95 = 1.96


def number(value: float | None, digits: int = 4) -> str:
    """At most so many significant digits, as a user would write it: 20000, 0.000982, 1e+11."""
    if value is None:
        return MISSING
    rounded = float(f"{value:.{digits}g}") + 0.0
    if 1e-4 <= abs(rounded) < 1e6 or not rounded or not math.isfinite(rounded):
        return f"{rounded:.15g}"
    mantissa, exponent = f"{rounded:.{digits - 1}e}".split("e")
    return f"{float(mantissa):.15g}e{exponent}"


def with_error(value: float, std_error: float | None) -> str:
    """To the second digit of the error."""
    if not std_error:
        return f"{number(value)} (no error bar)"
    decimals = 1 - math.floor(math.log10(std_error))
    if 0 <= decimals <= 6 and abs(value) < 1e6:
        return f"{value:z.{decimals}f} ± {std_error:.{decimals}f}"
    digits = 1 + decimals + math.floor(math.log10(abs(value) or std_error))
    return f"{number(value, min(max(digits, 2), 12))} ± {number(std_error, 2)}"


def exact(value: float) -> str:
    """The shortest text that reads back as the same number."""
    return repr(value).removesuffix(".0")


def count(value: float | None) -> str:
    if value is None:
        return MISSING
    return f"{value:,.0f}" if value >= 100 and value < 1e15 else number(value, 3)


def scientific(value: float | None, digits: int) -> str:
    return MISSING if value is None else f"{value:.{digits - 1}e}" if value else "0"


def fixed(value: float | None, decimals: int, sign: str = "") -> str:
    if value is None:
        return MISSING
    return f"{value:{sign}z.{decimals}f}" if abs(value) < 1e7 else f"{value:{sign}.2e}"


def percent(value: float | None) -> str:
    if value is None:
        return MISSING
    return f"{number(100 * value, 2)}%" if 0 < abs(value) < 0.001 else f"{value:z.1%}"


def column(values: Sequence[float | None], digits: int = 3) -> list[str]:
    """The same decimals for all, or an exponent for all."""
    sizes = [abs(value) for value in values if value]
    if not sizes or min(sizes) < 0.01 or max(sizes) >= 1e6:
        return [scientific(value, digits) for value in values]
    decimals = max(0, digits - 1 - math.floor(math.log10(min(sizes))))
    return [fixed(value, decimals) for value in values]


def chances(values: Sequence[float | None]) -> list[str]:
    texts = column(values, 4)
    # To round a probability up to certainty would be to change its meaning.
    if any(value is not None and value < 1 and float(text) == 1 for value, text in zip(values, texts)):
        return [number(value, 12) for value in values]
    return texts


def chance(value: float | None) -> str:
    return chances([value])[0]


def distinct(values: Sequence[float]) -> list[str]:
    """With the digits that it takes to tell the values apart, and aligned on the point where they can be."""
    for digits in range(5, 16):
        texts = [number(value, digits) for value in values]
        if len(set(texts)) == len(set(values)):
            break
    if any("e" in text for text in texts):
        return texts
    decimals = max(len(text.partition(".")[2]) for text in texts)
    return [f"{value:z.{decimals}f}" for value in values]


def chances_with_ends(
    estimates: Iterable[tuple[float | None, Sequence[float] | None]],
) -> list[tuple[str, str, str]]:
    """Each probability and the two ends of its interval, all in one format."""
    texts = chances([p for probability, ends in estimates for p in (probability, *(ends or (None, None)))])
    return list(zip(texts[::3], texts[1::3], texts[2::3]))
