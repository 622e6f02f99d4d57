"""Writing a result or a report, whole or not at all."""

from __future__ import annotations

import errno
import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from rareflow.errors import ModelError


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
