"""Running a user's Python function: how it is loaded, what it is given, and what it may return."""

from __future__ import annotations

import errno
import hashlib
import importlib
import inspect
import os
import re
import threading
import traceback
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from rareflow import errors
from rareflow.errors import ModelError, RunError, did_you_mean
from rareflow.solvers.abilities import ONE_AT_A_TIME
from rareflow.solvers.calls import Argument, Call, FieldArgument, PerSample
from rareflow.solvers.python_function.returns import Jacobian, read_values
from rareflow.solvers.python_function.sources import Importer, gather
from rareflow.solvers.solver import FailedCall, Job, Reply

_SHOWN_FRAMES = 4
# How the names of the files begin whose frames are not the user's: ours, and those of Python's import.
_NOT_THE_USERS = (f"{Path(errors.__file__).parent}{os.sep}", "<frozen", importlib.__file__)
_LOADING = threading.RLock()
# What NumPy and Python say when code that was written for floats meets an array.
_EXPECTED_A_FLOAT = re.compile(
    r"arrays can be converted|truth value of an array|an array element with a sequence|numpy\.ndarray"
)


@dataclass(frozen=True)
class Usage:
    """How a function is called, and what it returns: values, unless it has a `jacobian`."""

    description: str
    vectorized: bool
    thread_safe: bool
    jacobian: Jacobian | None = None

    def identity(self, *code: object) -> bytes:
        from rareflow.solvers.python_function.fingerprint import identify

        derivatives = [(self.jacobian.by, self.jacobian.outputs)] if self.jacobian else []
        return identify(self.description, self.vectorized, *code, *derivatives)


class _PythonJob(Job):
    needs_process = True

    def __init__(self, usage: Usage) -> None:
        self._usage, self._description = usage, usage.description
        self._vectorized, self.thread_safe = usage.vectorized, usage.thread_safe

    @abstractmethod
    def load(self) -> Callable[..., Any]: ...

    def positional_names(self) -> tuple[str, ...]:
        try:
            parameters = inspect.signature(self.load()).parameters.values()
        except (TypeError, ValueError):
            return ()  # Compiled functions may have no signature.
        return tuple(each.name for each in parameters if each.kind <= each.POSITIONAL_OR_KEYWORD)

    def run(self, call: Call) -> Reply:
        target = self.load()
        if self._vectorized:
            positional, keywords = call.convert(lambda argument: _for_batch(argument, call.count))
        else:
            positional, keywords = call.convert(_for_sample)
        try:
            returned = target(*positional, **keywords)
        except ImportError as error:
            raise _import_error(self._description, error) from error
        except (Exception, SystemExit) as error:
            if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT):
                # That says nothing of the sample, so it must not count as a failed call.
                message = f"{self._description} raised {_summary(error)}"
                raise RunError("solver-files", message, "free some space") from error
            if isinstance(error, TypeError):
                check_signature(target, self._description, len(positional), list(keywords))
            details = _frames(error)
            if self._vectorized and _EXPECTED_A_FLOAT.search(str(error)):
                details += f"\n{ONE_AT_A_TIME}"
            return FailedCall("solver-raised", f"raised {_summary(error)}", details.strip())
        if jacobian := self._usage.jacobian:
            return jacobian.read(returned, call, target, self._description, self._vectorized)
        return read_values(returned, call.count, self._description, self._vectorized)


class CallableJob(_PythonJob):
    def __init__(self, usage: Usage, target: Callable[..., Any]) -> None:
        super().__init__(usage)
        self._target = target

    def load(self) -> Callable[..., Any]:
        return self._target

    def identity(self) -> bytes:
        return self._usage.identity(self._target)

    def pack(self) -> bytes:
        from rareflow.solvers.python_function.local_code import pickle_with_code

        return pickle_with_code(self, self._description)

    def close(self) -> None:
        """A callable holds nothing of ours."""


class FileJob(_PythonJob):
    def __init__(self, usage: Usage, path: Path, name: str) -> None:
        super().__init__(usage)
        self._name = name
        self._folder = str(path.parent)
        # Not the file's own name, which may be that of a library that it imports.
        self._module = "rareflow_solver_" + path.stem.replace(".", "_")
        try:
            self._sources = gather(path, self._module)
        except OSError as error:
            raise RunError("solver-import", f"{usage.description} cannot be read: {error}") from error
        self._importer = Importer(self._sources, self._folder)
        self._target: Callable[..., Any] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_importer": Importer(self._sources, self._folder), "_target": None}

    def load(self) -> Callable[..., Any]:
        with _LOADING:
            self._importer.activate()
            if self._target is None:
                self._target = self._import()
            return self._target

    def _import(self) -> Callable[..., Any]:
        try:
            module = importlib.import_module(self._module)
        except (Exception, SystemExit) as error:
            raise _import_error(self._description, error) from error
        target = getattr(module, self._name, None)
        if not callable(target):
            known = [name for name, value in vars(module).items() if inspect.isfunction(value)]
            raise ModelError(
                "missing-function",
                f"{self._description}: the file defines no function '{self._name}'",
                did_you_mean(self._name, known) or f"it has: {', '.join(known) or 'none'}",
            )
        return target

    def digests(self) -> dict[str, str]:
        sources = (source for source in self._sources.values() if os.path.isfile(source.path))
        return {
            os.path.relpath(each.path, self._folder): hashlib.sha256(each.text).hexdigest()
            for each in sources
        }

    def identity(self) -> bytes:
        texts = {name: source.text for name, source in self._sources.items()}
        # The loaded function too, as its globals may have come from a data file.
        return self._usage.identity(texts, self.load())

    def close(self) -> None:
        # No lock: another thread may hold it for an import that never ends.
        self._importer.deactivate()


def _for_batch(argument: Argument, count: int) -> object:
    if isinstance(argument, PerSample):
        return argument.values.copy()
    if isinstance(argument, FieldArgument):
        return lambda *coordinates: np.array(argument(*coordinates))
    constant = np.asarray(argument)
    return np.tile(constant, (count, 1)) if constant.ndim else constant.item()


def _for_sample(argument: Argument) -> object:
    if isinstance(argument, FieldArgument):
        return lambda *coordinates: np.array(argument(*coordinates)[0])
    value = np.array(argument.values[0] if isinstance(argument, PerSample) else argument)
    return value if value.ndim else value.item()


def check_signature(
    target: Callable[..., Any], description: str, positional: int, keywords: Sequence[str]
) -> None:
    try:
        signature = inspect.signature(target, follow_wrapped=False)
    except (TypeError, ValueError):
        return  # Compiled functions may have none.
    try:
        signature.bind(*range(positional), **dict.fromkeys(keywords))
    except TypeError as error:
        raise ModelError(
            "solver-arguments", f"this call does not fit {description}: {error}", f"it takes {signature}"
        ) from None


def _import_error(description: str, error: BaseException) -> RunError:
    hint = _frames(error)
    if isinstance(error, ModuleNotFoundError):
        hint += f"\ninstall '{error.name}' wherever the solver runs, or put it beside the solver's file"
    return RunError("solver-import", f"{description} cannot be imported: {_summary(error)}", hint.strip())


def _summary(error: BaseException) -> str:
    return f"{type(error).__name__}: {error}".removesuffix(": ")[:500]


def _frames(error: BaseException) -> str:
    """The user's part of the traceback: where it entered their code, and where it ended."""
    frames = [
        f for f in traceback.extract_tb(error.__traceback__) if not f.filename.startswith(_NOT_THE_USERS)
    ]
    if len(frames) > _SHOWN_FRAMES:
        frames = [frames[0], *frames[1 - _SHOWN_FRAMES :]]
    return "\n".join(
        f"{f.filename}:{f.lineno}, in {f.name}: {f.line or ''}".removesuffix(": ") for f in frames
    )
