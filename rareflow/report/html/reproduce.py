"""The command, or the Python call, that makes a result again."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from rareflow.estimators.choice import DEFAULT
from rareflow.report.numbers import exact
from rareflow.results import Points, Sweep
from rareflow.solvers import system


def run(settings: Mapping[str, Any], seed: int, path: str | None, *, spell_out: bool) -> str:
    """With no `path`, a Python call. `spell_out` names the defaults too, as the model may have its own."""
    keywords = _keywords(settings, seed, spell_out, sensitivities=True)
    return _command("run", path, [], keywords) if path else _call("estimate", [], keywords)


def sweep(swept: Points, path: str | None, *, spell_out: bool) -> str:
    axes, settings = swept._axes(), swept[0].settings
    others = {name: value for name, value in settings.get("set", {}).items() if name not in axes}
    keywords = _keywords({**settings, "set": others}, swept[0].seed, spell_out, sensitivities=False)
    keywords |= {"fragility": True} if swept.fragility else {}
    if path:
        return _command("sweep", path, _ranges(axes), keywords)
    if isinstance(swept, Sweep):
        return _call("sweep", [swept.parameter, swept.values], keywords)
    return _call("sweep", [], {"grid": axes} | keywords)


def _ranges(axes: Mapping[str, Sequence[float]]) -> list[str]:
    return [f"{name}={_word(values)}" for name, values in axes.items()]


def optimize(settings: Mapping[str, Any], seed: int, path: str | None, *, spell_out: bool) -> str:
    keywords = _keywords(settings, seed, spell_out, sensitivities=True)
    return _command("optimize", path, [], keywords) if path else _call("optimize", [], keywords)


def calibrate(asked: Mapping[str, Any], seed: int, path: str | None, *, spell_out: bool) -> str:
    own = {**asked["settings"], "beta": asked["beta"], "weights": asked["weights"]}
    keywords = _keywords(own, seed, spell_out, sensitivities=False)
    if not path:
        return _call("calibrate", [asked["parameters"]], {"cases": asked["axes"]} | keywords)
    cases = [word for each in _ranges(asked["axes"]) for word in ("--cases", each)]
    return _command("calibrate", path, [*asked["parameters"], *cases], keywords)


def solve(
    settings: Mapping[str, Any], seed: int, path: str | None, parameter: str, *, spell_out: bool
) -> str:
    """`settings` includes the target."""
    keywords = _keywords(settings, seed, spell_out, sensitivities=True)
    return _command("solve", path, [parameter], keywords) if path else _call("solve", [parameter], keywords)


def _keywords(settings: Mapping[str, Any], seed: int, spell_out: bool, sensitivities: bool) -> dict[str, Any]:
    defaults = (
        {} if spell_out else {"method": DEFAULT.name, "on_error": "stop", "sensitivities": sensitivities}
    )
    given = {name: value for name, value in settings.items() if value not in (None, {}, defaults.get(name))}
    if not given.get("hindsight") and not (spell_out and "every" in given):
        given.pop("hindsight", None)
    return given | {"seed": seed}


def _word(value: Any) -> str:
    if isinstance(value, list | tuple):
        return ",".join(map(_word, value))
    if isinstance(value, bool):
        return str(value).lower()
    return value if isinstance(value, str) else exact(value)


def _command(verb: str, path: str, operands: list[str], keywords: dict[str, Any]) -> str:
    words = ["rareflow", verb, f"./{path}" if path.startswith("-") else path, *operands]
    for name, value in keywords.items():
        flag = "--" + name.replace("_", "-")
        if isinstance(value, bool):
            words.append(flag if value else f"--no-{name}")
        elif isinstance(value, Mapping):
            for key, item in value.items():
                words += [flag.removesuffix("s"), f"{key}={_word(item)}"]
        else:
            word = ":".join(map(_word, value)) if name == "during" else _word(value)
            # On its own, a word that starts with a dash would pass for another flag.
            words += [f"{flag}={word}"] if word.startswith("-") else [flag, word]
    return system.join(words)


def _call(function: str, operands: list[Any], keywords: dict[str, Any]) -> str:
    named = (f"{name}={(tuple(value) if name == 'during' else value)!r}" for name, value in keywords.items())
    return f"rf.{function}({', '.join(['model', *map(repr, operands), *named])})"
