"""Whether what a pattern has read is only a part of the number that the program wrote."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass

# The minus sign, the en dash, and the hyphens that report writers put in their place.
TYPESET_MINUS = "\u2212\u2013\u2010\u2011\u2012\ufe63\uff0d"
_REACH = 40  # characters on either side that may belong to a number
# 1,75 or 1.234,5 or 1,234.5; but 1.5,2.5 and 3,2.5 can only be lists.
_WITH_COMMA = re.compile(r"(?:\d+|[1-9]\d{0,2}(?:\.\d{3})+),\d+|(?:[1-9]\d?|\d{3}),\d{3}\.\d+")
# Between thousands: apostrophes, and the spaces that do not break or are thin.
_THOUSANDS = re.compile("(?<=\\d)['\u2019\u00a0\u2009\u202f](?=\\d{3}(?!\\d))")
_POWER_OF_TEN = re.compile(r" ?([×·⋅x*]) ?10(?:\^|\*\*|[⁺⁻⁰¹²³⁴-⁹])")
# A dash with spaces after it may be a sign in a column of its own. Several in a row are a rule.
_DASH_APART = re.compile(r"(?<!-)-[^\S\n]+\Z")
_ZERO = re.compile(r"[0.]+(?:[eEdD+-].*)?")
_COUNTS_COLUMNS = re.compile(r"(?<!\\)\.\{\d+\}")

_WHOLE = r"make the group take the whole number, as (\S+) does; a .* before it needs to be .*?"
_SIGN = r"make the group take the sign, as (\S+) does; to drop a sign, write it before the group"
SIGN_APART = (
    r'if the dash is a sign, write it in the group, as in pattern="= *(-? *\S+)"; '
    r'if it separates, write it before the group, as in pattern="- +(\S+)"'
)
_COMMA = 'for a decimal comma, set decimal=","; if the comma separates values, as in CSV, set decimal="."'
_PLAINLY = "have the program write plain numbers, such as 1234.5 or 1.2345e3"


@dataclass(frozen=True)
class Cut:
    """A character beside what was read, which looks like more of the same number."""

    position: int
    hint: str
    beyond: int  # a digit of the part that is left out


def cuts_around(text: str, start: int, end: int, commas_separate: bool) -> Iterator[Cut]:
    """Those around the number text[start:end], in a text with a decimal point and a plain minus."""
    word, before, after = text[start:end], text[max(0, start - _REACH) : start], text[end : end + _REACH]
    if _goes_on(word, after):
        yield Cut(end, _WHOLE, end + after.startswith("."))
    if _began_earlier(word, before):
        yield Cut(start - 1, _WHOLE, start - 1)
    elif word[0] not in "+-" and not _ZERO.fullmatch(word):
        if before.endswith("-"):
            yield Cut(start - 1, _SIGN, start - 1)
        elif dash := _DASH_APART.search(text, text.rfind("\n", 0, start) + 1, start):
            yield Cut(start - len(dash[0]), SIGN_APART, start - len(dash[0]))
    if re.match(r"-(?![^\s,;])", after):  # Some exports write the sign last.
        yield Cut(end, _PLAINLY, end)
    for position, beyond in ((start - 1, start - 2), (end, end + 1)):
        if position > 0 and not commas_separate and _comma_joins(text, position):
            yield Cut(position, _COMMA, beyond)
        elif position > 0 and _THOUSANDS.match(text, position):
            yield Cut(position, _PLAINLY, beyond)
    if power := _POWER_OF_TEN.match(text, end):
        yield Cut(power.start(1), _PLAINLY, power.end())


def is_meant(match: re.Match[str], cut: Cut) -> bool:
    """Whether the pattern provides for the cut, as `(\\d+),(\\d+)` or `-?(\\S+)` do and `.*` does not."""
    if is_taken(match, cut.beyond):
        return True
    # In a table of fixed width, one number's digits may touch the next one's.
    if cut.hint == _WHOLE and _COUNTS_COLUMNS.search(match.re.pattern):
        return True
    return is_spelt_out(match, cut.position)


def is_spelt_out(match: re.Match[str], position: int) -> bool:
    """A pattern that matches just the same with another character there knows nothing of this one."""
    text = match.string
    again = match.re.match(f"{text[:position]}\0{text[position + 1 :]}", match.start())
    return again is None or again.regs != match.regs


def is_taken(match: re.Match[str], position: int) -> bool:
    """Whether a group of the pattern holds this character."""
    return any(start <= position < end for start, end in match.regs[1:])


def _goes_on(word: str, after: str) -> bool:
    """Whether more digits follow, other than zeros that change nothing."""
    if re.search(r"[\d.][eEdD+-]", word):
        return after[:1].isdigit()
    more = r"0*[1-9]|0+[eEdD][-+]?\d" if "." in word else r"\d|\.0*(?:[1-9]|[eEdD][-+]?\d)"
    return re.match(more, after) is not None


def _began_earlier(word: str, before: str) -> bool:
    if word.lstrip("+-").isdigit() and re.search(r"\d\.?[eEdD][-+]?\Z", before):
        return True  # It is an exponent.
    if word[0] in "+-":
        return False
    # The point of .5 or 1.5, but not that of No.5 or of a row of dots.
    after_point = "." not in word and re.search(r"(?:\d|(?<![\w.]))\.\Z", before)
    return bool(after_point) or before[-1:].isdigit()


def _comma_joins(text: str, position: int) -> bool:
    if text[position : position + 1] != ",":
        return False
    left = re.search(r"(?:\d[eEdD][-+]?)?[\d.]+\Z", text[max(0, position - _REACH) : position])
    right = re.match(r"[\d.]*\d", text[position + 1 : position + _REACH])
    return bool(left and right and _WITH_COMMA.fullmatch(f"{left[0]},{right[0]}"))
