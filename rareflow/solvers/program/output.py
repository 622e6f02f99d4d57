"""Numbers out of what a program wrote."""

from __future__ import annotations

import re

from rareflow.solvers.solver import FailedCall

# Fortran writes D for E, and drops the letter when the exponent has three digits.
_NUMBER = r"(?:(?:\d+\.\d*|\.\d+)[-+]\d{3}(?![\d.])|(?:\d+\.?\d*|\.\d+)(?:[ed][-+]?\d+)?)"
_SIGNED = re.compile(rf"[-+]?(?:{_NUMBER}|nan|inf(?:inity)?)", re.IGNORECASE)
# Not the 11 of S11, a part of 2.20.1, or the start of "info".
_ALONE = re.compile(rf"(?:[-+]|(?<![\w.]))(?:(?>{_NUMBER})(?!\.\d)|(?:nan|inf(?:inity)?)\b)", re.IGNORECASE)


def read_values(
    text: str, pattern: re.Pattern[str] | None, choice: str | None, place: str
) -> list[float] | FailedCall:
    """The groups of the chosen match, or without a pattern the chosen number."""
    matches = list((pattern or _ALONE).finditer(text))
    if not matches:
        if not text.strip():
            return FailedCall("solver-no-output", f"wrote nothing to {place}")
        wanted = f'nothing that matches "{pattern.pattern}"' if pattern else "no number"
        return FailedCall("solver-no-output", f"wrote {wanted} to {place}")
    if len(matches) > 1 and choice is None:
        return FailedCall(
            "solver-ambiguous-output",
            f"wrote {len(matches)} {'matches of the pattern' if pattern else 'numbers'} to {place}",
            'give a pattern that matches once, or choose with match="first" or match="last"',
        )
    match = matches[-1 if choice == "last" else 0]
    values = []
    for group in range(1, match.re.groups + 1) or [0]:
        word = (match[group] or "").strip()
        if word and (whole := _SIGNED.match(text, text.index(word, match.start(group)))):
            word = _with_exponent(word, whole[0])
        if not _SIGNED.fullmatch(word):
            return FailedCall("solver-no-output", f"wrote {word[:60]!r} to {place} where a number should be")
        values.append(float(re.sub(r"(?<=[\d.])(?:[dD]|(?=[-+]))", "e", word)))
    return values


def _with_exponent(word: str, whole: str) -> str:
    """A pattern such as `[\\d.E+-]+` stops short in 1.0D+03, and would be wrong by that factor in silence."""
    return whole if whole.startswith(word) and re.match(r"[eEdD+-]", whole[len(word) :]) else word
