"""A statement's syntax tree as MathML.

The tree is typeset, and not the model's graph, so that nothing is folded, reordered or simplified: a checker
sees what the author wrote. Browsers do not break formulas into lines, so a formula is built as a row of
boxes between which a line may end.
"""

from __future__ import annotations

from collections.abc import Collection, Iterable
from typing import NamedTuple

from rareflow.language.syntax import Syntax
from rareflow.language.text.scanner import Token
from rareflow.report.html.markup import escape

# Widths are estimates, in digits. This many fit across a printed page.
_LINE = 78
_MOST_LINES = 8
_SYMBOLS = {"-": "−", "*": "·", "<=": "≤", ">=": "≥", "==": "=", "!=": "≠", "~": "∼"}
_CONSTANTS = {"pi": "π", "inf": "∞"}
_FENCES = {"abs": "||", "floor": "⌊⌋", "ceil": "⌈⌉"}
_SERIES = {"sum": "∑", "prod": "∏"}


class Box(NamedTuple):
    markup: str
    width: float
    tall: bool = False


Row = list[Box]


def typeset(statement: Syntax, declared: Collection[str]) -> list[str] | None:
    """One `<math>` for each line, or None if it would not fit. `declared` names hide the built-in ones."""
    lines: list[Row] = [[]]
    for box in _Typesetter(declared).row(statement):
        if box.width > _LINE:
            return None
        if sum(earlier.width for earlier in lines[-1]) + box.width > _LINE:
            lines.append([])
        lines[-1].append(box)
    if len(lines) > _MOST_LINES:
        return None
    return [f'<math displaystyle="true">{_whole(line).markup}</math>' for line in lines]


def _touching(*boxes: Box) -> Box:
    markup = "".join(box.markup for box in boxes)
    return Box(markup, sum(box.width for box in boxes), any(box.tall for box in boxes))


def _whole(row: Row) -> Box:
    box = _touching(*row)
    return box._replace(markup=f"<mrow>{box.markup}</mrow>")


def _glued(*rows: Row) -> Row:
    """One after another, with no break where they meet."""
    glued: Row = []
    for row in filter(None, rows):
        glued[-1:] = [_touching(*glued[-1:], row[0]), *row[1:]]
    return glued


def _leaf(tag: str, text: str, attributes: str = "") -> Row:
    return [Box(f"<{tag}{attributes}>{escape(text)}</{tag}>", sum(1 if c < "\u1100" else 2 for c in text))]


def _operator(symbol: str, space: float = 0.25) -> Row:
    markup = f'<mo lspace="{space}em" rspace="{space}em">{escape(_SYMBOLS.get(symbol, symbol))}</mo>'
    return [Box(markup, len(symbol) + 0.3 + 4 * space)]


def _fenced(row: Row, fences: str = "()") -> Row:
    # Fences stretch only around what shares their row, so those that span lines stay small.
    stretch = any(box.tall for box in row) and sum(box.width for box in row) + 2 <= 0.8 * _LINE
    attributes = f' lspace="0" rspace="0" stretchy="{str(stretch).lower()}"'
    left, right = (_leaf("mo", fence, attributes) for fence in fences)
    fenced = _glued(left, row, right)
    return [_whole(fenced)] if stretch else fenced


def _listed(rows: Iterable[Row]) -> Row:
    listed: Row = []
    for row in rows:
        listed = [*(_glued(listed, _leaf("mo", ",", ' lspace="0" rspace="0.35em"')) if listed else []), *row]
    return listed


def _scripted(tag: str, base: Row, script: Row) -> Row:
    big, small = _whole(base), _whole(script)
    return [Box(f"<{tag}>{big.markup}{small.markup}</{tag}>", big.width + 0.75 * small.width, big.tall)]


class _Typesetter:
    def __init__(self, declared: Collection[str]) -> None:
        self.declared = declared

    def row(self, syntax: Syntax) -> Row:
        return getattr(self, f"_{syntax.kind}", self._in_order)(syntax)

    def bare(self, syntax: Syntax) -> Row:
        """Without outer brackets, for a place such as a numerator that groups by itself."""
        while syntax.kind == "group":
            syntax = syntax.parts[0]
        return self.row(syntax)

    def _in_order(self, syntax: Syntax) -> Row:
        """Word for word, with a possible break after each operator."""
        row: Row = []
        may_break, spaced = False, True
        for child in syntax.children:
            following = self.row(child) if isinstance(child, Syntax) else self._token(child, spaced)
            row = row + following if may_break else _glued(row, following)
            may_break = isinstance(child, Token) and child.text not in ("=", "~", "[", "]", "..")
            spaced = isinstance(child, Token) and child.text.isalpha()
        return row

    def _token(self, token: Token, spaced: bool) -> Row:
        if token.text.isalpha():
            word = f"{'' if spaced else ' '}{token.text} ".replace(" ", "\u00a0")
            return _leaf("mtext", word, ' class="word"')
        if token.text == ",":
            return _leaf("mo", ",", ' lspace="0" rspace="0.35em"')
        if token.text in ("[", "]"):
            return _leaf("mo", token.text, ' lspace="0" rspace="0" stretchy="false"')
        return _operator(token.text, 0.15 if token.text in ("*", "..") else 0.28)

    def _name(self, syntax: Syntax) -> Row:
        if syntax.text in _CONSTANTS and syntax.text not in self.declared:
            return _leaf("mi", _CONSTANTS[syntax.text])
        return _leaf("mi", syntax.text, ' class="name"')

    def _string(self, syntax: Syntax) -> Row:
        return _leaf("mtext", syntax.text)

    _truth = _string

    def _number(self, syntax: Syntax) -> Row:
        mantissa, _, exponent = syntax.text.lower().replace("_", "").partition("e")
        if not exponent:
            return _leaf("mn", mantissa)
        digits = "−" * exponent.startswith("-") + (exponent.lstrip("+-0") or "0")
        power = _scripted("msup", _leaf("mn", "10"), _leaf("mn", digits))
        return power if mantissa == "1" else _glued(_leaf("mn", mantissa), _operator("×", 0.05), power)

    def _group(self, syntax: Syntax) -> Row:
        return _fenced(self.row(syntax.parts[0]))

    def _list(self, syntax: Syntax) -> Row:
        return _fenced(_listed(map(self.row, syntax.parts)), "[]")

    def _signed(self, syntax: Syntax) -> Row:
        return _glued(_operator(syntax.text, 0), self.row(syntax.parts[0]))

    def _keyword(self, syntax: Syntax) -> Row:
        name, value = syntax.parts
        return _glued(_leaf("mtext", name.text), _operator("=", 0.12), self.row(value))

    def _item(self, syntax: Syntax) -> Row:
        return _scripted("msub", self._base(syntax.parts[0]), self.row(syntax.parts[1]))

    def _base(self, syntax: Syntax) -> Row:
        """What carries a power or an index, in brackets where that could seem to belong to a part of it."""
        loose = (syntax.kind == "number" and "e" in syntax.text.lower()) or (
            syntax.kind == "call" and syntax.parts[0].text in (*_SERIES, "sqrt")
        )
        return _fenced(self.row(syntax)) if loose else self.row(syntax)

    def _arithmetic(self, syntax: Syntax) -> Row:
        left, right = syntax.parts
        if syntax.text in ("^", "**"):
            return _scripted("msup", self._base(left), self.bare(right))
        if syntax.text != "/":
            return self._in_order(syntax)
        above, below = _whole(self.bare(left)), _whole(self.bare(right))
        return [Box(f"<mfrac>{above.markup}{below.markup}</mfrac>", max(above.width, below.width) + 1, True)]

    def _call(self, syntax: Syntax) -> Row:
        name, *arguments = syntax.parts
        if name.text in self.declared:
            return _glued(self.row(name), _fenced(_listed(map(self.row, arguments))))
        if len(arguments) == 1 and (drawn := self._drawn(name.text, arguments[0])):
            return drawn
        return _glued(_leaf("mi", name.text), _fenced(_listed(map(self.row, arguments))))

    def _drawn(self, function: str, argument: Syntax) -> Row | None:
        """The built-in functions that have a sign of their own."""
        if function in _FENCES:
            return _fenced(self.bare(argument), _FENCES[function])
        if function == "sqrt":
            inside = _whole(self.bare(argument))
            return [Box(f"<msqrt>{inside.markup}</msqrt>", inside.width + 2, inside.tall)]
        if function not in _SERIES or argument.kind != "loop":
            return None
        term, index, first, last = argument.parts
        below = _whole(_glued(self.row(index), _operator("=", 0), self.bare(first)))
        above = _whole(self.bare(last))
        sign = f"<munderover><mo>{_SERIES[function]}</mo>{below.markup}{above.markup}</munderover>"
        width = max(3, 0.75 * below.width, 0.75 * above.width)
        return _glued([Box(sign, width, True)], _fenced(self.bare(term)))
