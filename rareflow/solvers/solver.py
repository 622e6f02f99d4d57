"""A `Solver` is a declaration. A `Job` is that solver as it stands when a run begins."""

from __future__ import annotations

import math
import numbers
import os
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypeAlias

from rareflow.errors import ModelError, did_you_mean
from rareflow.problem import Array
from rareflow.solvers.calls import Call

PathName: TypeAlias = str | os.PathLike[str]


@dataclass(frozen=True)
class FailedCall:
    """Why a call gave no number. Other samples may still succeed."""

    code: str
    cause: str  # completes the sentence "The solver ..."
    details: str = ""


Reply: TypeAlias = Array | FailedCall


class Job(ABC):
    """All that a worker needs, read once, so that editing a file in mid-run changes nothing."""

    # Python code holds the interpreter's lock; for waiting on a program or a server, threads suffice.
    needs_process = False
    # Whether one process may run several of its calls at once.
    thread_safe = True
    # The keywords that a program is given by a placeholder with no format. Releases that kept stores of
    # format 1 wrote these in up to 24 characters, of which a program may have read only a part.
    bare_placeholders: frozenset[str] = frozenset()

    @abstractmethod
    def run(self, call: Call) -> Reply:
        """Values of shape (n, outputs). Raises only for a fault that no sample can survive."""

    @abstractmethod
    def identity(self) -> bytes:
        """A digest that changes whenever the solver's answers might."""

    @abstractmethod
    def close(self) -> None:
        """End the calls in progress, from any thread, and release what they used."""

    def digests(self) -> dict[str, str]:
        """By file, the SHA-256 of what was read."""
        return {}

    def positional_names(self) -> tuple[str, ...]:
        """What the solver calls its first arguments, if it says. A store lists them by these."""
        return ()

    def pack(self) -> bytes:
        """A pickle for a worker that shares no disk with us."""
        import cloudpickle

        return cloudpickle.dumps(self)


class Solver(ABC):
    """An `extern`. Building one checks its settings, but runs and imports nothing of the user's."""

    takes_fields: bool = False
    slow: bool = True  # one sample a call
    # About what a call takes, if the user has said.
    seconds: float | None = None
    # Whether it is a program or a server, and so taken to be costly unless `seconds` says otherwise.
    is_external: bool = False

    @abstractmethod
    def describe(self) -> str:
        """The declaration, in short."""

    @abstractmethod
    def check_call(self, positional: int, keywords: Sequence[str]) -> None:
        """Raise a ModelError if the solver cannot be called with such arguments."""

    @abstractmethod
    def prepare(self) -> Job:
        """Read the solver's files for a run."""

    def __repr__(self) -> str:
        return self.describe()


def require(holds: object, setting: str, wanted: str, value: object) -> None:
    if not holds:
        raise ModelError("bad-solver-setting", f"'{setting}' must be {wanted}, not {value!r}")


def is_duration(value: object) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and 0 < float(value) < math.inf


def checked_seconds(seconds: float | None) -> float | None:
    allowed = seconds is None or is_duration(seconds) or (seconds == 0 and not isinstance(seconds, bool))
    require(allowed, "seconds", "about the seconds that a call takes, such as 60", seconds)
    return None if seconds is None else float(seconds)


def existing(name: PathName, directory: PathName | None, role: str, *, folder_serves: bool = False) -> Path:
    """The absolute path of a file that the model names."""
    require(isinstance(name, str | os.PathLike) and os.fspath(name), role, "a file's name", name)
    path = Path(os.path.abspath(Path(directory or ".", name)))
    if os.path.isfile(path) or (folder_serves and os.path.isdir(path)):
        return path
    try:
        close = did_you_mean(path.name, set(os.listdir(path.parent)) - {path.name})
    except (OSError, ValueError):
        close = None
    raise ModelError(
        "missing-file",
        f"{role}: there is no file '{os.fspath(name)}'",
        close or f"looked for {path}; paths are relative to the model file",
    )
