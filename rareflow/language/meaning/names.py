"""Finding what each name of an expression stands for, and explaining those that stand for nothing."""

from __future__ import annotations

import unicodedata
from collections.abc import Iterable, Iterator
from typing import Any

from rareflow.errors import ModelError, did_you_mean
from rareflow.language.meaning.values import BUILTINS, CONSTANTS, LAWS, SOLVERS, NamedLaw
from rareflow.language.syntax import Syntax
from rareflow.language.text import limits
from rareflow.language.text.scanner import DEPENDENCE, Token
from rareflow.language.text.source import Source
from rareflow.model.expressions.expr import Expr, node_of
from rareflow.model.graph import Coordinate

_STRING_KEYWORDS = ("method", "expansion", "match", "on_error", "event", "scale", "outside")
_ELSEWHERE = {
    word: remedy
    for words, remedy in {
        "ln": "the natural logarithm is log",
        "lg": "write log10",
        "log2": "write log(x) / log(2)",
        "e": "write exp(x) for a power of e, and exp(1) for the number",
        "π": "write pi",
        "pow power": "write a^b",
        "sqr square": "write x^2, or sqrt(x) for the root",
        "cbrt": "write x^(1/3)",
        "hypot norm": "write sqrt(a^2 + b^2), or sqrt(sum(x^2)) for a vector",
        "fabs": "write abs",
        "sgn": "write sign",
        "round": "write floor(x + 0.5)",
        "mod": "write a - b * floor(a / b)",
        "arcsin arccos arctan arctan2": "the inverse functions are asin, acos, atan and atan2",
        "deg2rad": "write radians",
        "gamma": "the function is gamma_function, and the distribution Gamma",
        "average avg": "the mean of a vector is mean(x), and of a field integral(Z, x) / length",
        "dot matmul": "write a @ b",
        "interp1 interp1d interpolate lookup": "write interp(x, xs, ys)",
        "fzero fsolve brentq": "write root(f(x) for x in [0, 5])",
        "solve inv inverse": "write linsolve(K, f) for a linear system, or root(f(x) for x in [0, 5])",
        "dt": "the length of a step is step(t), and a derivative is stated as in: rate a = ...",
        "length size": "write len(x)",
        "read_csv readtable csvread loadtxt": 'a table is declared as in: data gauge = "levels.csv"',
        "if ifelse iif": "write where(condition, a, b)",
        "range": "write first..last, which includes both ends: range(10) is 0..9",
        "True False TRUE FALSE": "write true or false",
        "infinity Infinity": "write inf",
        "N Gauss Gaussian": "the normal distribution is Normal(mean, std)",
        "U": "the uniform distribution is Uniform(lower, upper)",
        "LN": "did you mean 'LogNormal'?",
        "Constant Deterministic": "a constant is a definition, as in g = 9.81, or a param",
        "TruncatedNormal TruncNormal": "write Truncated(Normal(mean=1, std=0.2), lower=0)",
        " ".join(DEPENDENCE): "it is a statement of its own, as in corr(a, b) = 0.3",
        " ".join(SOLVERS): 'a solver is declared as in: extern f = python("solver.py", "tip")',
    }.items()
    for word in words.split()
}
# These hints fit the name only where it is not called.
_VALUES = {"dt", "e", "π", "True", "False", "TRUE", "FALSE", "infinity", "Infinity"}


class AlreadyReported(Exception):
    """The statement uses a name whose own declaration failed."""


class Names:
    """The file's own names."""

    def __init__(self, source: Source, heads: Iterable[Token]) -> None:
        self.values: dict[str, Any] = {}
        self.failed: set[str] = set()
        self._source = source
        self._heads: dict[str, Token] = {}
        for head in heads:
            self._heads.setdefault(head.text, head)

    def is_own(self, name: str) -> bool:
        return name in self.values or name in self.failed

    def axis(self, name: str) -> Expr | None:
        """The handle of the coordinate that has this name, if there is one."""
        value = self.values.get(name)
        declared = (
            node_of(value).value if isinstance(value, Expr) and node_of(value).op == "variable" else None
        )
        return value if isinstance(declared, Coordinate) and declared.name == name else None

    def coordinates(self) -> list[Coordinate]:
        return [node_of(axis).value for name in self.values if (axis := self.axis(name)) is not None]

    def resolve(self, root: Syntax, parameters: Iterable[str] = ()) -> dict[str, Any]:
        """The value of each name that the expression uses, other than its parameters and indices."""
        found: dict[str, Any] = {}
        unknown: dict[str, ModelError] = {}
        tainted = False
        for use, parent, local in name_uses(root, parameters):
            if (name := use.text) in local:
                continue
            if name in self.values:
                found[name] = self.values[name]
            elif name in self.failed:
                tainted = True
            elif name in BUILTINS:
                found[name] = BUILTINS[name]
            elif name not in unknown and len(unknown) < limits.ERRORS:
                unknown[name] = self._unknown(use, parent, local)
        for value in found.values():
            if isinstance(value, NamedLaw):
                value.used = True
        if unknown:
            first, *others = unknown.values()
            first.others += others
            raise first
        if tainted:
            raise AlreadyReported
        return found

    def _unknown(self, syntax: Syntax, parent: Syntax, local: frozenset[str]) -> ModelError:
        name, span = syntax.text, self._source.span(syntax)
        if parent.kind == "item" and parent.parts[0].kind == "number":
            return ModelError("unit", "a number takes no unit", f"note it in a comment: # {name}", span)
        if head := self._heads.get(name):
            if head.start > syntax.start:
                hint = f"move its declaration, now on line {self._source.span(head).line}, above this line"
                return ModelError(
                    "use-before-declaration", f"'{name}' is used before it is declared", hint, span
                )
            hint = "a name is declared once, and its declaration uses only earlier names"
            return ModelError("self-reference", f"'{name}' is used in its own declaration", hint, span)
        if parent.kind == "keyword" and parent.parts[0].text in _STRING_KEYWORDS:
            advice: str | None = f'a string needs quotes: "{name}"'
        else:
            advice = self._advice(
                name, is_called(syntax, parent), [*BUILTINS, *self._heads, *self.values, *local]
            )
        return ModelError("unknown-name", f"'{name}' is not declared", advice, span)

    def _advice(self, name: str, called: bool, known: list[str]) -> str | None:
        if name in _ELSEWHERE and called != (name in _VALUES):
            return _ELSEWHERE[name]
        own = [word for word in known if word in self._heads or word not in BUILTINS]
        # 'maximum' and 'Maximum' differ only in case: prefer the kind that the spelling suggests.
        kinds = sorted(known, key=lambda word: (word in LAWS) == name[0].isupper())
        close = did_you_mean(name, kinds) if called else did_you_mean(name, [*own, *CONSTANTS])
        foreign = next((letter for letter in name if not letter.isascii()), None)
        if foreign and unicodedata.name(foreign, "").startswith(("CYRILLIC", "GREEK CAPITAL")):
            return f"its '{foreign}' is the {unicodedata.name(foreign).lower()}" + (
                f"; {close}" if close else ""
            )
        return close


def is_called(name: Syntax, parent: Syntax) -> bool:
    return parent.kind == "call" and parent.children[0] is name


def name_uses(
    root: Syntax, parameters: Iterable[str] = ()
) -> Iterator[tuple[Syntax, Syntax, frozenset[str]]]:
    """Each use of a name, from left to right, with the part that holds it and the names local there."""
    pending = [(root, root, frozenset(parameters))]
    while pending:
        syntax, parent, local = pending.pop()
        parts = syntax.parts
        if syntax.kind == "name":
            yield syntax, parent, local
        elif syntax.kind in ("loop", "bracket"):
            term, index, *ends = parts
            pending += [*((end, syntax, local) for end in ends[::-1]), (term, syntax, local | {index.text})]
        else:
            pending += [(part, syntax, local) for part in reversed(parts[syntax.kind == "keyword" :])]
