"""Why a search found no value, or could not close its interval."""

from __future__ import annotations

import math

from rareflow.studies.roots.enclosure import ABOVE, BELOW, Enclosure
from rareflow.studies.roots.points import Point, Points

_SIDES = {BELOW: "below", ABOVE: "above"}


def no_effect(name: str, points: Points) -> str:
    return (
        f"The target β = {points.target:.3g} is out of reach of {name}: "
        "that param has no effect, as the event does not depend on it."
    )


def no_value(name: str, points: Points, stopped: str | None) -> str:
    if stopped:
        return f"The search {stopped} before it met the target."
    values, nearest = [point.value for point in points if not point.refusal], points.nearest()
    best = "no run gave a finite β"
    if nearest:
        best = f"the nearest was β = {points.target + nearest.excess:.3g}, at {nearest.value:.4g}"
    tried = f"from {min(values):.4g} to {max(values):.4g}"
    sentences = [f"The target β = {points.target:.3g} is out of reach of {name}: {tried}, {best}."]
    if bracket := points.bracket():
        low, high = (f"{_outcome(points, point)} at {name} = {point.value:.6g}" for point in bracket)
        sentences.append(f"P seems to jump past the target, from {low} to {high}.")
    elif nearest and (refused := [point for point in points if point.refusal]):
        sentences.append(_refusal(name, min(refused, key=lambda point: abs(point.value - nearest.value))))
    return " ".join(sentences)


def open_ends(name: str, found: Enclosure, stopped: str | None) -> list[str]:
    return [
        f"The interval of {name} is open {word}, so it is not certain that any value meets the target. "
        + _why_open(name, found, side, stopped)
        for side, word in _SIDES.items()
        if found.wall(side) is None
    ]


def doubtful_ends(name: str, found: Enclosure) -> list[str]:
    """Only the nearest run is printed, but each end rests on another."""
    return [
        f"The run that closes the interval {word}, at {name} = {wall.value:.4g}, is in doubt. {doubt}"
        for side, word in _SIDES.items()
        if (wall := found.wall(side))
        for doubt in wall.doubts
    ]


def _why_open(name: str, found: Enclosure, side: int, stopped: str | None) -> str:
    if stopped:
        return f"The search {stopped} before a run on that side had clearly passed it."
    limit, furthest = found.limit(side), [found.centre, *found.meeting(side)][-1]
    level = f"As far as {name} = {furthest.value:.4g}, β stays within the runs' error of the target"
    if limit is None:
        return f"{level}: another failure mode may cap it there. A smaller --cov may settle it."
    if limit.refusal:
        return f"{level}. {_refusal(name, limit)}"
    if math.isnan(limit.excess):
        return f"{level}, and the run at {limit.value:.4g} gave no estimate."
    return f"{level}, and at {limit.value:.4g} it misses it again. A smaller --cov may settle it."


def _outcome(points: Points, point: Point) -> str:
    if math.isinf(point.excess):
        return "no failure" if point.excess > 0 else "certain failure"
    return f"β = {points.target + point.excess:.3g}"


def _refusal(name: str, point: Point) -> str:
    return f"At {name} = {point.value:.4g} the model cannot run: {point.refusal}."
