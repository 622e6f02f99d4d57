"""Opens a saved result: the JSON of a run, and under "details" what its plots and its report need."""

from __future__ import annotations

import json
import os
from pathlib import Path
from typing import Any

from rareflow.errors import ModelError
from rareflow.results.result import FORMAT, Result
from rareflow.results.schema import Damaged, restore


def load_result(path: str | Path) -> Result:
    """Open a saved result. It runs no solver.

    Args:
        path: A file that `Result.save` wrote, or that holds what `rareflow run --json` printed.

    Raises:
        ModelError: If the file cannot be read, is damaged, or has a newer format.

    Examples:
        >>> result = rf.estimate(rf.load("examples/bar.rare"), seed=1)
        >>> result.save("bar.json")
        >>> rf.load_result("bar.json") == result
        True
    """
    stored = _read(path)
    if not isinstance(stored, dict) or type(stored.get("format")) is not int or stored["format"] < 1:
        study = isinstance(stored, list) or (isinstance(stored, dict) and "result" in stored)
        hint = "it opens a single run; read the JSON of a sweep or a solve with json.load" if study else None
        raise ModelError("not-a-result", f"{path} is not a saved result: it has no format version", hint)
    if stored["format"] > FORMAT:
        message = f"{path} has format {stored['format']}, and this release reads up to {FORMAT}"
        raise ModelError("newer-format", message, "upgrade rareflow")
    try:
        return restore(stored)
    except Damaged as error:
        raise ModelError("not-a-result", f"{path} is a damaged result: {error}") from None


def _read(path: str | Path) -> Any:
    def refuse(word: str) -> None:
        raise ValueError(f"{word} is not JSON")

    if not isinstance(path, str | os.PathLike):
        raise ModelError("wrong-type", f"load_result() takes the path of a file, not a {type(path).__name__}")
    try:
        return json.loads(Path(path).read_bytes(), parse_constant=refuse)
    except OSError as error:
        raise ModelError("cannot-read", f"cannot read {path}: {error.strerror}") from None
    except (ValueError, RecursionError) as error:
        raise ModelError("not-a-result", f"{path} is not a saved result: {error}") from None
