"""What is said of an optimum and of a calibration."""

from __future__ import annotations

from rareflow.report import points
from rareflow.report.numbers import fixed, number, with_error
from rareflow.report.summary import Lines
from rareflow.results import Calibration, Optimum

_ON_TARGET = "A cheapest design lies on its targets, so a verdict may stay open. Round it up, and run that."


def optimum_headline(found: Optimum) -> Lines:
    if found.values is None or found.objective is None:
        return [("least cost", "NO FEASIBLE DESIGN was found")]
    is_exact = found._error == 0
    lines = [
        ("least cost", number(found.objective, 6) if is_exact else with_error(found.objective, found._error))
    ]
    lines += [(name, number(value, 5)) for name, value in found.values.items()]
    lines.append(("these values", "have no error bar: the run below is of just this design"))
    is_open = any(each["verdict"] == "undecided" for each in found.result.targets or ())
    return [*lines, ("note", _ON_TARGET)] if is_open else lines


def confirming_run(found: Optimum) -> str:
    return "A fresh run of this design" if found.values else "A run of the nearest design"


def calibration_headline(found: Calibration) -> Lines:
    asked, values = found._asked, found.values or {}
    errors = asked["errors"] or [None] * len(values)
    lines = [(name, with_error(value, error)) for (name, value), error in zip(values.items(), errors)]
    lines = lines or [("values", "NONE were found")]
    lines.append(("target", f"β = {fixed(asked['beta'], 3)}"))
    if betas := [case.beta for case in found.cases if case.beta is not None]:
        lines.append(("β of the cases", f"{fixed(min(betas), 3)} to {fixed(max(betas), 3)}"))
    if asked["weights"]:
        lines.append(("weights", ", ".join(map(number, asked["weights"]))))
    return lines + [line for line in points.headline(found._grid(), asked["calls"]) if line[0] != "target"]
