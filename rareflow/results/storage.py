"""Saved results: the JSON of a run, and under "details" what its plots and its report need."""

from __future__ import annotations

import errno
import json
import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import fields
from pathlib import Path
from typing import Any

from rareflow.errors import ModelError
from rareflow.results.result import FORMAT, Details, Result, plain
from rareflow.results.schema import Damaged, restore


@contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except (OSError, ValueError, RuntimeError) as error:
        raise ModelError(
            "cannot-write", f"cannot write {path}: {getattr(error, 'strerror', error)}"
        ) from None


@contextmanager
def _draft(path: Path) -> Iterator[Path]:
    """A new file beside the target, so that moving it there is atomic."""
    if path.exists() and not os.access(path, os.W_OK):
        raise OSError(errno.EACCES, os.strerror(errno.EACCES))
    draft = path.resolve().with_name(f".rareflow-{secrets.token_hex(8)}.tmp")
    draft.touch(exist_ok=False)
    try:
        yield draft
    finally:
        draft.unlink(missing_ok=True)


def require_writable_report(path: Path) -> None:
    """Refuse now what could not be written after a long run. It leaves an existing file as it is."""
    if path.suffix.lower() in (".pdf", ".doc", ".docx", ".xlsx", ".csv", ".json", ".png", ".rare"):
        hint = f"name it {path.stem}.html; for a PDF, print it from a browser"
        raise ModelError("cannot-write", f"a report is an HTML page, not a {path.suffix} file", hint)
    with _writing(path):
        if path.is_dir():
            raise OSError(errno.EISDIR, os.strerror(errno.EISDIR))
        if path.is_file() or not path.exists():
            with _draft(path):
                pass


def write_text(path: Path, text: str) -> None:
    """All or nothing, so that a full disk cannot destroy an earlier file."""
    with _writing(path):
        if path.exists() and not path.is_file():
            # A device or a pipe must not be replaced.
            path.write_text(text, encoding="utf-8")
            return
        with _draft(path) as draft:
            draft.write_text(text, encoding="utf-8")
            if path.exists():
                shutil.copymode(path, draft)
            draft.replace(path.resolve())


def save(result: Result, path: Path) -> None:
    details = {
        entry.name: getattr(result._details, entry.name) for entry in fields(Details) if entry.name != "model"
    }
    write_text(path, json.dumps(result.to_dict() | {"details": plain(details)}, allow_nan=False) + "\n")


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
