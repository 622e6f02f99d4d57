"""How to run an external program, and where to find its answer."""

from __future__ import annotations

import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Literal


@dataclass(frozen=True)
class Command:
    """The settings of `command()`, checked, with absolute paths."""

    lines: tuple[str, ...]
    programs: tuple[tuple[str, ...], ...]  # the words of each line
    directory: Path
    templates: tuple[Path, ...]
    files: tuple[Path, ...]
    env: tuple[tuple[str, str], ...]
    output: str | None
    pattern: re.Pattern[str] | None
    fail_pattern: re.Pattern[str] | None
    match: Literal["first", "last"] | None
    decimal: Literal[".", ","] | None
    timeout: float | None

    def describe(self) -> str:
        listed = ", ".join(f'"{line}"' for line in self.lines)
        return f"command([{listed}])" if len(self.lines) > 1 else f"command({listed})"

    def texts(self) -> dict[str, str]:
        """Where placeholders may stand outside the templates, by what a message calls the place."""
        texts = {"the command": "\n".join(word for words in self.programs for word in words)}
        return texts | ({"env": "\n".join(value for _, value in self.env)} if self.env else {})


def is_inside(name: object) -> bool:
    """Whether this is a relative path that stays below where it starts."""
    return (
        isinstance(name, str)
        and not Path(name).anchor
        and os.path.normpath(name).split(os.sep)[0] not in (".", "..")
    )
