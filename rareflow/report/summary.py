"""What is said of a result, as labelled lines and tables. Text, notebooks and pages only lay it out."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any, NamedTuple

from scipy import special

from rareflow.estimators import METHODS
from rareflow.report import numbers, periods, verdicts
from rareflow.report.data import posterior
from rareflow.report.data.lines import few_data, fit_columns
from rareflow.report.numbers import chance, chances, count, fixed, number, percent, scientific
from rareflow.results import Result, Sensitivity, Solution

Lines = list[tuple[str, str]]

STATUS = {
    "converged": "converged",
    "approximate": "approximate: no error bar",
    "budget": "STOPPED SHORT of the target",
    "bound": "NO FAILURE FOUND: only an upper bound",
    "doubtful": "DOUBTFUL: see the warnings",
}
_ROUGH = "Rough figures, with no error bar."
_OF_DESIGN_POINT = "From the design point, with no error bar."
_CONVENTION = (
    "An elasticity in brackets changes with the choice of units or of a zero, and does not set the order."
)
_ROWS = 20
# No digit of a smaller bias is worth reading.
_LEAST_BIAS = 0.001
# Below this, a saving on a time grid says only that the grids made no difference.
_NOTABLE_SAVING = 1.5


class Table(NamedTuple):
    kind: str
    header: list[str]
    rows: list[list[str]]
    # What must be read with it, wherever it is shown.
    caveat: str = ""


def answer(found: Result) -> Lines:
    """The probability, what it is the probability of, and its status."""
    lines = _probability(found)
    if found.beta is not None:
        lines.append(("reliability index", fixed(found.beta, 3)))
    lines += question(found)
    lines += _prior(found) + few_data(found)
    if (bias := found.discretization_bias) is not None:
        lines.append(("discretisation bias", _bias(bias, found.discretization_bias_error)))
    return [*lines, ("status", STATUS[found.status])]


def _bias(bias: float, error: float | None) -> str:
    if error is None:
        return (f"{bias:+.1%}" if abs(bias) >= _LEAST_BIAS else "below 0.1%") + "  (no error bar)"
    if abs(bias) + 2 * error < _LEAST_BIAS:
        return "below 0.1%"
    return f"{bias:+z.1%} ± {error:.1%}" if error >= _LEAST_BIAS else f"{bias:+z.2%} ± {error:.2%}"


def _probability(found: Result) -> Lines:
    if found.probability is None:
        bounded = found.interval and found.interval[1] < 1
        text = f"below {chance(found.interval[1])}" if found.interval and bounded else "unknown"
        return [("failure probability", text)]
    estimate, *ends = chances([found.probability, *(found.interval or ())])
    error = "" if found.cov is None else f"  (c.o.v. {percent(found.cov)})"
    return [
        ("failure probability", estimate),
        *([("95% interval", " to ".join(ends) + error)] if ends else []),
    ]


def _prior(found: Result) -> Lines:
    prior, interval = found.prior_probability, found.prior_interval
    if prior is None:
        return [("before the evidence", f"below {chance(interval[1])}")] if interval else []
    _, text, *ends = chances([found.probability, prior, *(interval or ())])
    return [("before the evidence", f"{text}  (95% interval {' to '.join(ends)})" if ends else text)]


def question(found: Result, *others: Result) -> Lines:
    """The settings that change what is asked. `others` were asked the same, at other values of a param."""
    lines = []
    if during := found.settings.get("during"):
        opens, closes = map(numbers.exact, during)
        lines.append(("window", f"first failure from {opens} to {closes}, given survival until {opens}"))
    if hindsight := periods.hindsight([found, *others], "probability"):
        lines.append(("hindsight", hindsight))
    if event := found.settings.get("event"):
        lines.append(("event", event))
    if (level := found.settings.get("level")) is not None:
        lines.append(("level", str(level)))
    return lines


def effort(found: Result) -> Lines:
    cost = f", cost {count(found.cost)}" if found.cost != found.calls else ""
    spent = f"{found.calls:,} calls{cost}, {found.seconds:.2f} s"
    lines = [("method", f"{found.method}: {spent}, seed {found.seed}")]
    if found.surrogate:
        lines.append(("surrogate", _surrogate(found.surrogate)))
    saving = found.saving
    if saving is None:
        return lines
    method = METHODS.get(found.method)
    if method and method.saving_against:
        if saving >= _NOTABLE_SAVING:
            lines.append(("saving", f"{number(saving, 2)} times cheaper than {method.saving_against}"))
    elif saving >= 1.05:
        lines.append(("saving", f"{number(saving, 2)} times cheaper than the finest level alone"))
    else:
        lines.append(("saving", f"none: the finest level alone would cost {saving:.0%} of this run"))
    return lines


def _surrogate(calls: dict[str, Any]) -> str:
    made = f"{calls['learning']:,} calls to learn, {calls['search']:,} to search, {calls['audit']:,} to audit"
    ending = "; then the plain sampler took over" if calls["handed_over"] else ""
    return f"{made}, in {calls['rounds']:,} round{'s' * (calls['rounds'] != 1)}{ending}"


def headline(found: Result) -> Lines:
    return answer(found) + effort(found)


def elasticity_error(found: Result, entry: Sensitivity) -> float | None:
    """A result of an earlier release has only the derivative's error, which includes that of P."""
    if entry.elasticity_error:
        return entry.elasticity_error
    if entry.std_error is None or not found.probability:
        return None
    return abs(entry.value) * entry.std_error / found.probability


def tables(found: Result, most: int = _ROWS) -> list[Table]:
    """Those that the result has data for, each cut to so many rows. Any period may be the one that counts."""
    caveats = {
        "importance": _OF_DESIGN_POINT if found.alpha else _ROUGH,
        "curve": periods.hindsight([found], "curve"),
        "periods": periods.caveat([found]),
        "posterior": posterior.CAVEAT,
        "shown": "Typical values, with no error bar."
        + " Each is that of its own worst instant." * bool(found.curve),
        "factors": _OF_DESIGN_POINT,
        "sensitivities": _CONVENTION * any(entry.depends_on for entry in found.sensitivities.values()),
    }
    return [
        table_of(kind, columns, caveats.get(kind, ""), None if kind == "periods" else most)
        for kind, columns in _columns(found)
    ]


Columns = list[tuple[str, list[str]]]


def table_of(kind: str, columns: Columns, caveat: str, most: int | None = None) -> Table:
    shown = [(title, cells) for title, cells in columns if set(cells) - {numbers.MISSING}]
    header = [title for title, _ in shown]
    rows = [list(row) for row in zip(*(cells for _, cells in shown))]
    if most is not None and len(rows) > most:
        rows[most:] = [[f"{len(rows) - most:,} more", *[""] * (len(header) - 1)]]
    return Table(kind, header, rows, caveat)


def _columns(found: Result) -> Iterator[tuple[str, Columns]]:
    if found.targets:
        yield "targets", verdicts.columns(found)
    if found.shown:
        yield "shown", _shown(found.shown)
    if found.partial_factors:
        yield "factors", _factors(found.partial_factors)
    if found.periods:
        yield "periods", periods.columns(found.periods)
    if found.fits:
        yield "fits", fit_columns(found.fits)
    if found.posterior:
        yield "posterior", posterior.columns(found.posterior)
    if found.sensitivities and found.probability:
        yield "sensitivities", _sensitivities(found)
    if len(found.importance) > 1 or found.failure_point:
        yield "importance", _importance(found)
    modes = found.failure_modes.values()
    if any(mode is not None for mode in modes) or (found.probability and found.failure_mode_intervals):
        yield "modes", _modes(found)
    levels = found.levels or []
    # Time grids that carry no term of the estimate are a detail of the sampler.
    if len(levels) > 1 and any("steps" not in row or row.get("mean") is not None for row in levels):
        yield "levels", _levels(levels)
    if found.curve:
        yield "curve", _curve(found.curve)


def _by_component(values: dict[str, Any]) -> dict[str, Any]:
    """A vector has a row for each."""
    rows: dict[str, Any] = {}
    for name, value in values.items():
        rows |= (
            {f"{name}[{k}]": each for k, each in enumerate(value)}
            if isinstance(value, list)
            else {name: value}
        )
    return rows


def _shown(shown: dict[str, Any]) -> Columns:
    medians, failing = (
        _by_component({name: own[key] for name, own in shown.items()}) for key in ("at_medians", "at_failure")
    )
    return [
        ("quantity", list(medians)),
        ("at the medians", list(map(number, medians.values()))),
        ("at failure", [number(failing.get(name)) for name in medians]),
    ]


def _factors(factors: dict[str, Any]) -> Columns:
    rows = _by_component(factors)
    return [("input", list(rows)), ("partial factor", [fixed(value, 3) for value in rows.values()])]


def _sensitivities(found: Result) -> Columns:
    rows = [_sensitivity(found, name, entry) for name, entry in found.sensitivities.items()]
    header = ("parameter", "value", "elasticity", "±", "dP/dθ", "±", "Δβ per std")
    return [(title, list(cells)) for title, cells in zip(header, zip(*rows))]


def _sensitivity(found: Result, name: str, entry: Sensitivity) -> list[str]:
    """What is 0 by its nature is no estimate, and so has no error beside it."""
    value = number(entry.value, 6)
    if entry.method == "unused" or (entry.derivative == 0 and entry.std_error == 0):
        return [name, value, "no effect", *[numbers.MISSING] * 4]
    elasticity = ["0", numbers.MISSING]
    if entry.value:
        elasticity = [_never_zero(entry.elasticity, "+"), _never_zero(elasticity_error(found, entry))]
    if entry.depends_on:
        elasticity[0] = f"({elasticity[0]})"
    per_std = fixed(entry.beta_per_std, 3, "+") + (
        f" ± {fixed(error, 3)}" if (error := entry.beta_per_std_error) else ""
    )
    return [
        name,
        value,
        *elasticity,
        scientific(entry.derivative, 3),
        scientific(entry.std_error, 2),
        per_std,
    ]


def _never_zero(value: float | None, sign: str = "") -> str:
    """With two decimals, or the first digit of what would round to 0."""
    return f"{value:{sign}.1g}" if value and not round(value, 2) else fixed(value, 2, sign)


def _importance(found: Result) -> Columns:
    names = sorted(found.importance, key=lambda name: -found.importance[name])
    point = [(found.failure_point or {}).get(name) for name in names]
    alpha = [(found.alpha or {}).get(name) for name in names]
    return [
        ("input", names),
        ("importance", [f"{found.importance[name]:.1%}" for name in names]),
        (
            "design point" if found.alpha else "typical at failure",
            ["(vector)" if isinstance(value, list) else number(value) for value in point],
        ),
        ("α", ["(vector)" if isinstance(value, list) else fixed(value, 3, "+") for value in alpha]),
    ]


def _modes(found: Result) -> Columns:
    """An old result has no intervals, and so gets no column of them."""
    modes, intervals = found.failure_modes, found.failure_mode_intervals or {}
    estimates = [(modes[name], intervals.get(name)) for name in modes]
    probabilities, ranges = [], []
    for (probability, ends), (text, low, high) in zip(estimates, numbers.chances_with_ends(estimates)):
        upper = ends and ends[1]
        probabilities.append(f"below {high}" if upper and not probability else text)
        if probability and upper:
            ranges.append(f"{low} to {high}")
        else:
            ranges.append("no error bar" if probability and found.cov is None else numbers.MISSING)
    return [("failure", list(modes)), ("probability", probabilities), ("95% interval", ranges)]


def _levels(levels: list[dict[str, Any]]) -> Columns:
    counts, measures = ("level", "steps", "samples", "calls", "cost"), ("mean", "variance", "denominator")
    return [
        *((key, [count(row.get(key)) for row in levels]) for key in counts),
        *((key, numbers.column([row.get(key) for row in levels])) for key in measures),
    ]


def _curve(curve: dict[str, list[Any]]) -> Columns:
    picks = sorted({round(k * (len(curve["time"]) - 1) / 5) for k in range(6)})
    shown = {key: [values[k] for k in picks] for key, values in curve.items()}
    probabilities, hazards = chances(shown["probability"]), numbers.column(shown["hazard"], 2)
    columns = [("time", numbers.distinct(shown["time"]))]
    for title, texts, keys in (
        ("cumulative P", probabilities, ("probability", "low", "high")),
        ("hazard", hazards, ("hazard", "hazard_low", "hazard_high")),
    ):
        if not set(keys) <= set(shown):
            # An earlier release saved it, with no band.
            columns.append((title, texts))
            continue
        cells, bands = zip(*map(_in_band, texts, *(shown[key] for key in keys)))
        columns += [(title, list(cells)), ("95% band", list(bands))]
    return columns


def _in_band(text: str, value: float, low: float, high: float | None) -> tuple[str, str]:
    """A figure of the curve, and its band. That no sample has failed gives a bound, and no estimate."""
    if high is None:
        return (text, f"above {numbers.column([low], 2)[0]}") if value else ("unknown", numbers.MISSING)
    if not value:
        return f"below {numbers.column([high], 2)[0]}" if high else "0", numbers.MISSING
    ends = numbers.column([low, high], 2)
    return text, " to ".join(ends if ends[0] != ends[1] else chances([low, high]))


def solution_headline(solved: Solution) -> Lines:
    lines = [(solved.parameter, "no value found")]
    if solved.value is not None:
        ends = solved.interval or ()
        texts = iter(numbers.distinct([solved.value, *(end for end in ends if end is not None)]))
        lines = [(solved.parameter, next(texts))]
        if ends:
            lines.append(("95% interval", _range(*(None if end is None else next(texts) for end in ends))))
    beta = -float(special.ndtri(solved.target))
    lines.append(("target probability", f"{chance(solved.target)}  (reliability index {fixed(beta, 3)})"))
    if solved.result.periods and not solved.result.settings.get("during"):
        lines.append(("target is for", "the whole time, and NOT for each period: give one with --during"))
    return lines


def _range(low: str | None, high: str | None) -> str:
    if low and high:
        return f"{low} to {high}"
    if low or high:
        return f"from {low}, OPEN ABOVE" if low else f"up to {high}, OPEN BELOW"
    return "OPEN at both ends"


def nearest_run(solved: Solution) -> str:
    value = solved.result.settings["set"][solved.parameter]
    return f"Nearest run, at {solved.parameter} = {number(value, 5)}"
