"""How to run an external program, and where to find its answer."""

from __future__ import annotations

import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from rareflow.errors import ModelError


@dataclass(frozen=True)
class Command:
    """The settings of `command()`, checked, with absolute paths."""

    line: str
    words: tuple[str, ...]
    directory: Path
    template: Path | None
    files: tuple[Path, ...]
    output: str | None
    pattern: re.Pattern[str] | None
    match: Literal["first", "last"] | None
    timeout: float | None

    def describe(self) -> str:
        return f'command("{self.line}")'

    def template_text(self) -> str:
        """Decoded so that encoding gives back every byte, whatever the deck's encoding and line ends."""
        try:
            return self.template.read_bytes().decode(errors="surrogateescape") if self.template else ""
        except OSError as error:
            raise ModelError("missing-file", f"cannot read the template: {error}") from None


def is_inside(name: object) -> bool:
    """Whether this is a relative path that stays below where it starts."""
    return (
        isinstance(name, str)
        and not os.path.isabs(name)
        and os.path.normpath(name).split(os.sep)[0] not in (".", "..")
    )
