"""Why a statement does not parse, in terms of what its author most likely meant."""

from __future__ import annotations

import re
from collections.abc import Sequence

from rareflow.distributions.catalogue import CATALOGUE
from rareflow.errors import ModelError, did_you_mean
from rareflow.language.hints import decimal_commas, foreign_symbols
from rareflow.language.text.lines import OPERATORS
from rareflow.language.text.scanner import DEPENDENCE, RESERVED, STATEMENT_WORDS, Token
from rareflow.language.text.source import Source
from rareflow.model.expressions.operations import OPERATIONS

_FORMS = {
    "model": 'model "Roof truss"',
    "data": 'data gauge = "levels.csv"',
    "param": "param limit = 0.03",
    "time": "time t in [0, 20], steps=640",
    "space": "space x in [0, 1], steps=256",
    "state": "state a(t), start=0.1",
    "rate": "rate a = C * a^1.5",
    "next": "next a = a + inflow",
    "level": "level l in 0..7, cost=2^l",
    "extern": 'extern f = python("solver.py", "tip")',
    "failure": "failure when S > R",
    "observe": "observe R > proof_load",
    "target": "target beta=3.8, or: target probability=1e-4",
    "require": "require area >= 100 * bolts",
    "minimize": "minimize area + 40 * bolts",
    "show": "show stress, depth (names, each defined above)",
    "estimate": "estimate cov=0.02, seed=1",
}
_OTHER_STATEMENTS = {
    word: remedy
    for words, remedy in {
        "let var const constant define set float double int real": "a definition is just name = value",
        "def function func fn return": "a function is one line, as in stress(F, A) = F / A",
        "import from using include require": "nothing needs importing; extern declares a solver",
        "if else elif while for end": "use where(condition, a, b), or sum(x[i] for i in 0..9)",
        "print plot run solve": "a file only states the model; 'rareflow run' estimates it",
        "maximize maximise": "write minimize, with a minus sign before the expression",
        "constraint subject": "write it as in: require area >= 100 * bolts",
        "random variable input": "a random input is just R ~ Normal(mean=300, std=30)",
    }.items()
    for word in words.split()
}
_UNIT = re.compile(r"[kMGcmµμ]?(?:N|Pa|Nm|m|g|Hz|W|J)[234]?|s|kips?|[kp]si|ft|in|deg|rad|years?|days?")
_VALUES = ("NAME", "NUMBER", "STRING", "true", "false")
_CLOSERS = {"(": ")", "[": "]"}


def explain(tokens: Sequence[Token], position: int, expected: set[str], source: Source) -> ModelError:
    """The error for a parser that could not take `tokens[position]`, or that ran out of tokens."""
    slip = _Slip(tokens, position, expected, source)
    for rule in (_stray, _comma, _opening, _range, _keyword, _bracket, _sign, _juxtaposition):
        if error := rule(slip):
            return error
    return _unexpected(slip)


class _Slip:
    def __init__(self, tokens: Sequence[Token], position: int, expected: set[str], source: Source) -> None:
        self.tokens, self.position, self.expected, self.source = tokens, position, expected, source
        self.first, self.found, self.previous = tokens[0], self.near(0), self.near(-1)
        # The places of the brackets still open, and whether the statement's own = or ~ has passed.
        self.open: list[int] = []
        self.past_sign = False
        for place, token in enumerate(tokens[:position]):
            if token.kind in _CLOSERS:
                self.open.append(place)
            elif token.kind in (")", "]"):
                self.open.pop()
            elif token.kind in ("=", "~") and not self.open:
                self.past_sign = True

    def near(self, offset: int) -> Token:
        if 0 <= self.position + offset < len(self.tokens):
            return self.tokens[self.position + offset]
        return Token("END", "", self.tokens[-1].end, self.tokens[-1].end)

    def error(self, message: str, hint: str | None, *place: Token, code: str = "syntax") -> ModelError:
        return ModelError(code, message, hint, self.source.span(*(place or [self.found])))


def _stray(slip: _Slip) -> ModelError | None:
    if slip.found.kind != "STRAY" or (slip.found.text == ":" and "when" in slip.expected):
        return None
    return foreign_symbols.explain(slip.found, slip.previous, slip.source)


def _comma(slip: _Slip) -> ModelError | None:
    if (
        slip.found.kind == ","
        and slip.open
        and slip.tokens[slip.open[-1]].kind == "["
        and slip.previous.kind != ","
    ):
        hint = "a list of lists takes one index at a time, as in rows[0][1]; a call takes round brackets"
        return slip.error("an index or a length is a single whole number", hint)
    return decimal_commas.inside_number(slip.found, slip.source) or decimal_commas.inside_number(
        slip.previous, slip.source
    )


def _opening(slip: _Slip) -> ModelError | None:
    """A line that goes wrong before its `=` or `~`."""
    first, found = slip.first, slip.found
    if found.kind in RESERVED and slip.near(1).kind in ("=", "~") and "NAME" in slip.expected:
        return slip.error(f"'{found.text}' is a reserved word", f"choose another name, such as {found.text}_")
    if slip.position == 0 and first.kind in OPERATORS:
        hint = "to continue a statement, end the line above with the operator, or put it all in brackets"
        return slip.error(f"a statement cannot start with '{first.text}'", hint)
    if slip.position == 0 and first.kind not in (")", "]"):
        hint = _OTHER_STATEMENTS.get(first.text, "it starts with a name, as in load = 3 or R ~ Normal(0, 1)")
        return slip.error(f"a statement cannot start with '{slip.source.excerpt(first)}'", hint)
    if first.kind != "NAME" or slip.past_sign or slip.open or found.kind in (")", "]"):
        return None
    if first.text in _OTHER_STATEMENTS:
        return slip.error(f"'{first.text}' does not start a statement", _OTHER_STATEMENTS[first.text], first)
    if slip.position == 1 and found.kind in (*_VALUES, "when"):
        close = (
            "did you mean 'failure'?" if found.kind == "when" else did_you_mean(first.text, STATEMENT_WORDS)
        )
        if close:
            return slip.error(f"'{first.text}' does not start a statement", close, first)
        if found.kind == "NAME" and slip.near(1).kind in ("=", "~"):
            return slip.error("a name cannot hold a space", f"write {first.text}_{found.text}", first, found)
    if found.kind == "<" and slip.near(1).kind == "-" and found.end == slip.near(1).start:
        return slip.error("'<-' is not part of the language", "write = for a definition", found, slip.near(1))
    if first.text in DEPENDENCE and slip.previous.kind == ")":
        return slip.error(f"{first.text}(...) needs its value after an =", "write it as in corr(a, b) = 0.3")
    if found.kind == "=" and slip.near(1).text in CATALOGUE:
        return slip.error("a random input is declared with ~, not =", None, code="equals-for-tilde")
    if found.kind == "=":
        hint = "define a whole list at once, as in x = [1, 2, 3]; a random vector is x[3] ~ Normal(0, 1)"
        return slip.error("a component cannot be defined on its own", hint)
    if found.kind == ",":
        return slip.error(
            "a statement declares one name", "give each its own line, or use a vector: x[3] ~ ..."
        )
    if found.kind == "/" and first.text.startswith("d") and slip.near(1).text.startswith("d"):
        return slip.error(
            "a derivative is stated by rate", f"write it as in: {_FORMS['rate']}", first, slip.near(1)
        )
    if found.kind == "-" and any(token.kind in ("=", "~") for token in slip.tokens):
        return slip.error("a name cannot hold a hyphen", "write _ in its place")
    if found.kind in ("<", "<=", ">", ">="):
        return slip.error(
            "a condition alone is not a statement", "start the line with 'failure when' or 'observe'"
        )
    hint = "write name = value for a definition, or name ~ Normal(0, 1) for a random input"
    return slip.error(f"'{slip.source.excerpt(first, slip.previous)}' is not followed by = or ~", hint)


def _range(slip: _Slip) -> ModelError | None:
    for place in range(slip.position - 1, 0, -1):
        if slip.tokens[place].kind == "..":
            break
        if slip.tokens[place].kind == "in" and slip.tokens[place - 2].kind in ("for", "level"):
            hint = "write first..last, which includes both ends: range(10) is 0..9"
            if ".." in slip.expected:
                return slip.error("this is not a range", hint, slip.tokens[place + 1], slip.previous)
            break
    if slip.found.kind == "for":
        hint = (
            "it stands inside sum, prod, min, max, any, all, at_least or root, as in sum(x[i] for i in 0..9)"
        )
        return slip.error("'for' cannot stand here", f"{hint}; for two indices, nest two of them")
    return None


def _keyword(slip: _Slip) -> ModelError | None:
    """A statement that departs from the fixed form of its keyword."""
    word, found = slip.first.kind, slip.found
    if word == "failure" and "when" in slip.expected and slip.position <= 2:
        other = slip.previous if slip.previous.text.lower() in ("if", "where", "when", "whenever") else found
        hint = "write 'failure when S > R', or with a name 'failure shear when S > R'"
        return slip.error("'failure' needs 'when' before its condition", hint, other)
    if word == "param" and found.kind == "~":
        return slip.error(
            "a param is a constant, not a random input", "leave out 'param', or write = and a number"
        )
    starts_option = found.kind == "NAME" and slip.near(1).kind == "=" and slip.position > 3
    if word in ("data", "param", "time", "space", "state", "level", "target", "estimate") and starts_option:
        return slip.error(f"a comma is missing before '{found.text}'", None)
    if word == "state" and found.kind == "=" and slip.previous.kind == ")":
        return slip.error("a state's first value is its start", f"write it as in: {_FORMS[word]}")
    if word in ("rate", "next") and slip.position == 2 and found.kind in ("(", "["):
        hint = "name the state alone, and give a vector all its components at once, as a list"
        return slip.error(f"this is not the form of {word}", f"{hint}: {_FORMS[word]}")
    fixed_part = {
        "model": 3,
        "data": 4,
        "param": 3,
        "time": 4,
        "space": 4,
        "state": 5,
        "rate": 3,
        "next": 3,
        "level": 3,
        "extern": 5,
        "target": 3,
        "require": 2,
        "minimize": 2,
        "show": len(slip.tokens) + 1,
        "estimate": 3,
    }
    if slip.position < fixed_part.get(word, 0) or (word in ("time", "space") and found.kind == ".."):
        return slip.error(f"this is not the form of {word}", f"write it as in: {_FORMS[word]}")
    return None


def _bracket(slip: _Slip) -> ModelError | None:
    found, opener = slip.found, slip.tokens[slip.open[-1]] if slip.open else None
    if found.kind == "END" and opener:
        message, hint = f"this '{opener.text}' is never closed", f"add the missing '{_CLOSERS[opener.text]}'"
        return slip.error(message, hint, opener, code="bracket")
    if found.kind in (")", "]") and not opener:
        return slip.error(f"this '{found.text}' closes nothing", "delete it, or open it", code="bracket")
    if found.kind in (")", "]") and opener and _CLOSERS[opener.text] != found.text:
        place = slip.source.span(opener)
        hint = f"the one on line {place.line}, column {place.column} needs a '{_CLOSERS[opener.text]}'"
        return slip.error(f"this '{found.text}' does not match the open bracket", hint, code="bracket")
    return None


def _sign(slip: _Slip) -> ModelError | None:
    found = slip.found
    if found.kind == "=" and slip.previous.kind in ("<", ">", "="):
        return slip.error(
            "an operator cannot hold a space", f"write {slip.previous.text}=", slip.previous, found
        )
    if found.kind == "=" and slip.first.kind == "observe":
        hint = "a measurement is written as in: observe 0.021 ~ Normal(mean=deflection, std=0.002)"
        return slip.error("'=' does not compare", f"{hint}\na count is compared with ==")
    if found.kind == "=" and "NAME" not in slip.expected:
        return slip.error(
            "'=' does not compare", "compare with <=, >= or ==, and give each definition a line"
        )
    if found.kind == "~" and slip.open and slip.previous.kind == "NAME":
        return slip.error(
            "a keyword argument takes =, not ~", "declare a random argument on a line of its own"
        )
    if found.kind == "~" and "NAME" in slip.expected and slip.first.kind == "failure":
        return slip.error("'~' does not negate", "write 'not'")
    if found.kind == "," and not slip.open:
        return slip.error("a comma cannot stand here", "several values go in a list, as in [1, 2, 3]")
    return None


def _juxtaposition(slip: _Slip) -> ModelError | None:
    """Two values with nothing between them."""
    left, right = slip.previous, slip.found
    if left.kind not in (*_VALUES, ")", "]") or right.kind not in (*_VALUES, "(", "in"):
        return None
    written = slip.source.excerpt(left, right)
    if right.text in ("if", "else", "then") or left.text == "if":
        return slip.error(
            "the language has no 'if'", "write where(condition, a, b)", right if right.text == "if" else left
        )
    if right.text.lower() in ("and", "or") or left.text.lower() == "not":
        word = left if left.text.lower() == "not" else right
        return slip.error(f"'{word.text}' is not a keyword", f"write '{word.text.lower()}'", word)
    if right.kind == "STRING" and left.text in ("r", "f"):
        return slip.error("a string takes no prefix", f"leave out the {left.text}: strings are raw", left)
    if slip.open and (slip.near(1).kind == "=" or right.kind == "STRING"):
        return slip.error(f"a comma is missing before '{slip.source.excerpt(right)}'", None)
    if left.kind == right.kind == "NUMBER":
        hint = "write a number without separators, as 20000 or 20_000; put commas between values"
        return slip.error(f"'{written}' is not one number", hint, left, right)
    if left.kind == "NUMBER" and _UNIT.fullmatch(right.text):
        hint = f"keep units consistent, and note them in a comment; a product is {left.text} * {right.text}"
        return slip.error("a number takes no unit", hint, code="unit")
    if left.kind in (")", "]") and _UNIT.fullmatch(right.text) and slip.near(1).kind in ("END", ","):
        hint = f"keep units consistent, and note them in a comment; a product needs a * before {right.text}"
        return slip.error("a value takes no unit", hint, code="unit")
    function = slip.near(-3).text
    if right.kind == "(" and slip.near(-2).text in ("^", "**") and function in OPERATIONS:
        hint = f"write {function}(x)^{left.text}"
        return slip.error("a power goes after the call", hint, slip.near(-3), left)
    if left.kind == "NUMBER" and re.fullmatch("[dD][0-9]*|[eE][0-9]*|_[0-9_]*", right.text):
        hint = (
            f"write an exponent as in 2.1e-3, thousands as in 20_000, a product as {left.text} * {right.text}"
        )
        return slip.error(f"'{written}' is not a number", hint, left, right)
    if right.kind == "in":
        return slip.error("'in' does not compare", "write a chain, as in 0 <= x <= 1")
    if left.kind == "NAME" and right.kind != "(":
        hint = "put an operator or a comma between them; a call needs brackets, as in sqrt(x)"
    else:
        hint = "a product needs a *, as in 2 * x or 2 * (a + b); a comment starts with #"
    return slip.error(f"an operator is missing in '{written}'", hint, left, right)


def _unexpected(slip: _Slip) -> ModelError:
    form = _FORMS.get(slip.first.kind)
    hint = f"the statement is written as in: {form}" if form else None
    wanted = "a value" if "NUMBER" in slip.expected else "a name" if "NAME" in slip.expected else None
    if slip.found.kind == "END":
        return slip.error(
            f"{wanted or 'something'} is missing after '{slip.previous.text}'", hint, slip.previous
        )
    found = slip.source.excerpt(slip.found)
    return slip.error(
        f"{wanted} is missing before '{found}'" if wanted else f"'{found}' cannot stand here", hint
    )
