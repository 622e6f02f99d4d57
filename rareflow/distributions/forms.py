"""Matching the keywords of a call to a form, and explaining a call that matches none."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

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


@dataclass(frozen=True)
class Form:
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


def _quoted(names: Sequence[str]) -> str:
    *most, last = (f"'{name}'" for name in names)
    return f"{', '.join(most)} and {last}" if most else last
