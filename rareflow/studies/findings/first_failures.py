"""When paths first fail."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from rareflow.problem import (
    Failures,
    PathHistory,
    Timeline,
)

# Bounds the memory of one table of margins.
_NUMBERS_AT_ONCE = 2**22


def with_history(timeline: Timeline, sample: Failures) -> Failures:
    instants = np.arange(len(timeline.times))
    parts = np.array_split(sample.points, 1 + len(sample) * len(instants) // _NUMBERS_AT_ONCE)
    tables = (timeline.margins(part, instants) for part in parts)
    margins, summaries = zip(
        *((table.min(axis=1), PathHistory.of(table, timeline.ranks)) for table in tables)
    )
    return replace(sample, margins=np.concatenate(margins), history=PathHistory.join(summaries))
