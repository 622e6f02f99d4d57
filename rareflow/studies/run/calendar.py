"""The windows of `every`, and which evidence is known as each of them opens."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from rareflow.errors import ModelError
from rareflow.model.declarations import Declarations
from rareflow.studies.run.settings import Settings

Window = tuple[float, float]

# Each window takes a run of its own, and a row of a table.
MOST_WINDOWS = 1000
# Times closer than this share of the model's life are one: 3 * 0.1 is not 0.3.
_SAME = 1e-9


@dataclass(frozen=True)
class Calendar:
    """The life of a time-variant event, and the dates of its evidence."""

    life: Window
    # For each observed condition, and then each measurement, the latest time that it reads, if any.
    dates: list[float | None]

    @property
    def _slack(self) -> float:
        return _SAME * (self.life[1] - self.life[0])

    def windows(self, length: float, within: Window | None) -> list[Window]:
        """End to end from the start. The last is shorter if the length does not go into the whole."""
        start, end = within or self.life
        wanted = (end - start - self._slack) / length
        if wanted > MOST_WINDOWS or length <= self._slack:
            raise ModelError(
                "bad-setting",
                f"every={length:g} cuts the time from {start:g} to {end:g} into too many windows",
                f"there can be {MOST_WINDOWS:,}: choose a longer one, or a part of the time with during",
            )
        inner = [float(f"{start + k * length:.15g}") for k in range(1, math.ceil(wanted))]
        return list(zip([float(start), *inner], [*inner, float(end)]))

    def known_by(self, moment: float) -> tuple[bool, ...]:
        """For each observation."""
        return tuple(date is None or date <= moment + self._slack for date in self.dates)

    def latest_after(self, moment: float) -> float | None:
        """The date of the last evidence, if that is still to come at this moment."""
        return None if all(self.known_by(moment)) else max(date for date in self.dates if date is not None)

    def describe(self, declared: Declarations, settings: Settings) -> list[str]:
        """A sentence for each observation, on the windows that know it."""
        if settings.hindsight:
            return ["With hindsight, every window knows all the evidence."] if self.dates else []
        sentences = []
        for subject, date in zip(_subjects(declared), self.dates):
            if date is None:
                sentences.append(f"{subject} reads no time, so every window knows it.")
            else:
                sentences.append(f"{subject} is known to the windows that open at {date:g} or later.")
        return sentences

    def undated_warnings(self, declared: Declarations) -> list[str]:
        """A formula such as rate * 14 may well be of a later time, and nothing in it tells."""
        assert declared.time is not None
        time = declared.time.name
        return [
            f"{subject} reads no time, so every window knows it. If it was made later, date it with "
            f"at(..., {time}=...). If it is known from the start, at(..., {time}={self.life[0]:g}) says so."
            for subject, date in zip(_subjects(declared), self.dates)
            if date is None
        ]


def _subjects(declared: Declarations) -> list[str]:
    """What a sentence calls each observation, in the order of `Calendar.dates`."""
    spans = [declared.condition_spans.get(condition) for condition in declared.conditions]
    spans += [measurement.span for measurement in declared.measurements]
    names = [f"Observed condition {k + 1}" for k in range(len(declared.conditions))]
    names += [f"Measurement {k + 1}" for k in range(len(declared.measurements))]
    return [f"The observation on line {span.line}" if span else name for name, span in zip(names, spans)]


def with_evidence(declared: Declarations, known: tuple[bool, ...]) -> Declarations:
    """The model with only the observations that `Calendar.known_by` has chosen."""
    count = len(declared.conditions)
    return replace(
        declared,
        conditions=[condition for condition, kept in zip(declared.conditions, known) if kept],
        measurements=[measurement for measurement, kept in zip(declared.measurements, known[count:]) if kept],
    )
