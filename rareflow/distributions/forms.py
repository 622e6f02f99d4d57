"""Matching the keywords of a call to a form, and explaining a call that matches none."""

from __future__ import annotations

import inspect
from abc import ABC, abstractmethod
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol, SupportsFloat, TypeAlias, TypeVar

from rareflow.errors import ModelError, did_you_mean

# What other tools call an argument, and its possible names here, the likeliest first.
_SLIPS = {
    ("sigma", "sd", "stdev", "stddev", "std_dev", "stdv", "σ"): ("std", "scale"),
    ("mu", "μ", "average", "avg", "expectation"): ("mean", "loc", "rate"),
    ("cv", "CoV", "COV"): ("cov",),
    ("meanlog", "log_mean", "mean_log"): ("mu_log",),
    ("sdlog", "log_std", "std_log", "zeta"): ("sigma_log",),
    ("lambda", "lam", "λ"): ("rate",),
    ("df", "nu", "ν"): ("dof",),
    ("min", "low", "a", "left"): ("lower",),
    ("max", "high", "b", "right"): ("upper",),
    ("loc", "location", "offset"): ("loc", "shift"),
    ("k",): ("shape",),
    ("alpha", "α"): ("a",),
    ("beta", "β"): ("b",),
    ("p", "probs", "weights", "probabilities", "probability"): ("probabilities", "weights", "p"),
    ("quantile", "percentile"): ("fractile",),
    ("θ",): ("theta",),
    ("τ",): ("tau",),
    ("ρ", "corr"): ("rho",),
}

_Item = TypeVar("_Item", covariant=True)


class Listed(Protocol[_Item]):
    """A list, a tuple or a range, but not a text.

    To a type checker, a text is a `Sequence` of anything. But only a text can be sought in a text, so it
    fails this `__contains__`.
    """

    def __len__(self) -> int: ...
    def __iter__(self) -> Iterator[_Item]: ...
    def __getitem__(self, index: int, /) -> _Item: ...
    def __contains__(self, item: object, /) -> bool: ...


# A number, an array or a model's handle, which all have `__float__`; or a list of them.
Argument: TypeAlias = SupportsFloat | Listed["Argument"]


@dataclass(frozen=True)
class Form:
    """One set of arguments that fixes a distribution."""

    required: tuple[str, ...]
    optional: tuple[str, ...] = ()

    @property
    def names(self) -> tuple[str, ...]:
        return self.required + self.optional


@dataclass(frozen=True)
class Signature:
    """Every way to call one distribution or copula."""

    owner: str
    forms: Sequence[Form]
    # Text for what precedes the keywords, such as the inner distribution of a wrapper.
    lead: str = ""
    # Advice on particular wrong keywords, in place of the general one.
    slips: Mapping[str, str] | None = None
    # The keywords that may also go by position.
    positional: tuple[str, ...] = ()

    def match(self, given: Collection[str]) -> Form:
        written = set(given)
        for form in self.forms:
            if set(form.required) <= written <= set(form.names):
                return form
        known = {name for form in self.forms for name in form.names}
        for name in given:
            if name not in known:
                raise self.error(f"{self.owner} has no argument '{name}'", self._advice(name, known))
        for first, second in (("std", "cov"), ("mean", "characteristic"), ("theta", "tau"), ("rho", "tau")):
            if {first, second} <= written:
                raise self.error(
                    f"{self.owner} takes '{first}' or '{second}', not both", "each fixes the other: drop one"
                )
        gaps = [
            [name for name in form.required if name not in written]
            for form in self.forms
            if written <= set(form.names)
        ]
        if not gaps:
            raise self.error(f"{self.owner} cannot combine {_quoted(list(given))}", "keep to one form")
        fewest = min(map(len, gaps))
        missing = ", or ".join(_quoted(gap) for gap in gaps if len(gap) == fewest)
        raise self.error(f"{self.owner} needs {missing}")

    def for_python(self) -> inspect.Signature:
        """All forms as one signature, in which a keyword that some form lacks has the default `...`."""
        kind = inspect.Parameter
        lead = "distributions" if self.lead.startswith("[") else "distribution"
        parameters = [kind(lead, kind.POSITIONAL_ONLY)] if self.lead else []
        for name in dict.fromkeys(name for form in self.forms for name in form.names):
            passed = kind.POSITIONAL_OR_KEYWORD if name in self.positional else kind.KEYWORD_ONLY
            always = all(name in form.required for form in self.forms)
            parameters.append(kind(name, passed, default=kind.empty if always else _Omitted()))
        return inspect.Signature(parameters)

    def refuse_positional(self) -> ModelError:
        return self.error(
            f"{self.owner} takes its arguments by name", "tools disagree on what they mean, so name each one"
        )

    def error(self, message: str, advice: str | None = None) -> ModelError:
        lines = [advice] if advice else []
        lines.append("write one of:" if len(self.forms) > 1 else "write:")
        for form in self.forms:
            words = [self.lead] * bool(self.lead) + [f"{name}=..." for name in form.required]
            extra = f", optionally with {' and '.join(form.optional)}" if form.optional else ""
            lines.append(f"  {self.owner}({', '.join(words)}){extra}")
        return ModelError("bad-form", message, "\n".join(lines))

    def _advice(self, name: str, known: set[str]) -> str | None:
        if self.slips and name in self.slips:
            return self.slips[name]
        if name in ("var", "variance") and "std" in known:
            return "give 'std', the square root of the variance"
        meant = [word for slips, words in _SLIPS.items() if name in slips for word in words if word in known]
        return f"did you mean '{meant[0]}'?" if meant else did_you_mean(name, sorted(known))


class _Omitted:
    def __repr__(self) -> str:
        return "..."


class _PythonSignature:
    def __get__(self, instance: object, owner: type[HasForms]) -> inspect.Signature:
        return owner._signature().for_python()


class HasForms(ABC):
    # Such a class takes any arguments at run time, so that a wrong call gets advice and not a TypeError.
    # Its forms are spelt out for `help()` here, and for type checkers by an overload of `__init__` for each.
    __signature__ = _PythonSignature()

    @classmethod
    @abstractmethod
    def _signature(cls) -> Signature: ...


def _quoted(names: Sequence[str]) -> str:
    *most, last = (f"'{name}'" for name in names)
    return f"{', '.join(most)} and {last}" if most else last
