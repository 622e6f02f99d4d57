"""Numbers out of what a program wrote."""

from __future__ import annotations

import codecs
import re
from pathlib import Path

from rareflow.solvers.program.cuts import (
    SIGN_APART,
    TYPESET_MINUS,
    Cut,
    cuts_around,
    is_meant,
    is_spelt_out,
    is_taken,
)
from rareflow.solvers.solver import FailedCall

# Fortran writes D for E, and drops the letter when the exponent has three digits.
_NUMBER = r"(?:(?:\d+\.\d*|\.\d+)[-+]\d{3}(?![\d.])|(?:\d+\.?\d*|\.\d+)(?:[ed][-+]?\d+)?)"
_SIGNED = re.compile(rf"[-+]?(?:{_NUMBER}|nan|inf(?:inity)?)", re.IGNORECASE)
_SIGN_AND_SPACES = re.compile(r"[-+][^\S\n]+(?=[\d.])")
# Not the 11 of S11, a part of 2.20.1, or the start of "info".
_ALONE = re.compile(rf"(?:[-+]|(?<![\w.]))(?:(?>{_NUMBER})(?!\.\d)|(?:nan|inf(?:inity)?)\b)", re.IGNORECASE)
# A byte that is not UTF-8 is most often Windows-1252, which has a typeset minus of its own.
_STRAY_BYTES = {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
_SHOWN_CHARACTERS = 200
# By the setting `decimal`, and the mark that was found between two digits.
_MARK_HINTS: dict[tuple[str | None, str], str] = {
    (None, ","): 'for a decimal comma, set decimal=","',
    (",", "."): 'with decimal=",", a number must have no point, not even between its thousands',
}


def read_text(path: Path) -> str:
    """With plain line ends. PowerShell writes UTF-16."""
    contents = path.read_bytes()
    if contents.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        text = contents.decode("utf-16", errors="replace")
    else:
        try:
            text = contents.decode("utf-8-sig")
        except UnicodeDecodeError:
            text = contents.decode("utf-8-sig", errors="surrogateescape").translate(_STRAY_BYTES)
    return text.replace("\r\n", "\n").replace("\r", "\n")


def find_failure(text: str, fail_pattern: re.Pattern[str], place: str) -> FailedCall | None:
    """The program's own word that its answer is not to be used."""
    match = fail_pattern.search(text)
    if match is None:
        return None
    start = match.end() - len(match[0].lstrip())
    start_of_line = max(text.rfind("\n", 0, start) + 1, start - _SHOWN_CHARACTERS // 2)
    line = text[start_of_line : start_of_line + _SHOWN_CHARACTERS].partition("\n")[0].strip()
    return FailedCall("solver-reported-failure", f"wrote {line!r} to {place}, which matches fail_pattern")


def read_values(
    text: str, pattern: re.Pattern[str] | None, choice: str | None, place: str, decimal: str | None = None
) -> list[float] | FailedCall:
    """The groups of the chosen match, or without a pattern the chosen number."""
    plain = _in_plain_signs(text, decimal)
    matches = list(pattern.finditer(text) if pattern else _ALONE.finditer(plain))
    if not matches:
        if not text.strip():
            return FailedCall("solver-no-output", f"wrote nothing to {place}")
        wanted = f'nothing that matches "{pattern.pattern}"' if pattern else "no number"
        return FailedCall("solver-no-output", f"wrote {wanted} to {place}")
    if len(matches) > 1 and choice is None:
        hint = 'give a pattern that matches once, or choose with match="first" or match="last"'
        marks = (re.match(r"\d([,.])\d", text[at.end() - 1 : at.end() + 2]) for at in matches)
        if advice := next((_MARK_HINTS.get((decimal, mark[1])) for mark in marks if mark), None):
            hint = f"{advice}; otherwise {hint}"
        counted = "matches of the pattern" if pattern else "numbers"
        return FailedCall("solver-ambiguous-output", f"wrote {len(matches)} {counted} to {place}", hint)
    match = matches[-1 if choice == "last" else 0]
    values = []
    for group in range(1, match.re.groups + 1) or [0]:
        value = _read_group(text, plain, match, group, place, decimal)
        if isinstance(value, FailedCall):
            return value
        values.append(value)
    return values


def _in_plain_signs(text: str, decimal: str | None) -> str:
    """The text as Python would write its numbers, with every character in its place."""
    if decimal == ",":
        text = text.translate(str.maketrans(",.", ".,"))
    return text if text.isascii() else re.sub(f"[{TYPESET_MINUS}]", "-", text)


def _read_group(
    text: str, plain: str, match: re.Match[str], group: int, place: str, decimal: str | None
) -> float | FailedCall:
    word = (match[group] or "").strip()
    start = match.string.index(word, match.start(group)) if word else 0
    end = start + len(word)
    sign = ""
    if apart := _SIGN_AND_SPACES.match(plain, start, end):
        if not is_spelt_out(match, start):
            return FailedCall(
                "solver-ambiguous-output",
                f"wrote {word[:60]!r} to {place} where a number should be",
                SIGN_APART,
            )
        sign, start = plain[start], apart.end()
    if word and (whole := _SIGNED.match(plain, start)) and whole.end() > end:
        # `[\d.E+-]+` stops short in 1.0D+03, or at a declared decimal comma, and can only mean the whole.
        goes_on = plain[end] in "eEdD+-" or (decimal == "," and plain[end] == ".")
        if goes_on and not is_taken(match, whole.end() - 1):
            end = whole.end()
    if not _SIGNED.fullmatch(plain, start, end):
        hint = next(filter(None, (_MARK_HINTS.get((decimal, mark)) for mark in word)), "")
        return FailedCall(
            "solver-no-output", f"wrote {word[:60]!r} to {place} where a number should be", hint
        )
    for cut in cuts_around(plain, start, end, commas_separate=decimal == "."):
        if match.re is _ALONE or not is_meant(match, cut):
            return _cut_short(text, start, end, cut, place, decimal)
    return float(sign + re.sub(r"(?<=[\d.])(?:[dD]|(?=[-+]))", "e", plain[start:end]))


def _cut_short(text: str, start: int, end: int, cut: Cut, place: str, decimal: str | None) -> FailedCall:
    first = min(start, cut.position)
    before = re.split(r"[\s=:;]", text[max(0, first - 20) : first])[-1] + text[first:start]
    after = re.split(r"[\s=:;]", text[end : end + 20])[0]
    word = text[start:end]
    return FailedCall(
        "solver-ambiguous-output",
        f"wrote {before + word + after!r} to {place}, of which only {word!r} would be read",
        _MARK_HINTS.get((decimal, text[cut.position]), cut.hint) if decimal else cut.hint,
    )
