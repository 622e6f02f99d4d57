"""Solvers written in Python: a function in a file, or any callable."""

from __future__ import annotations

import builtins
import importlib
import inspect
import os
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
from rareflow.problem import Array
from rareflow.solvers.calls import Argument, Call, FieldArgument, PerSample
from rareflow.solvers.python_function.sources import Importer, gather
from rareflow.solvers.solver import FailedCall, Job, PathName, Reply, Solver, existing, require

_SHOWN_FRAMES = 4
# How the names of the files begin whose frames are not the user's: ours, and those of Python's import.
_NOT_THE_USERS = (f"{Path(errors.__file__).parent}{os.sep}", "<frozen", importlib.__file__)
_LOADING = threading.RLock()


@dataclass(frozen=True)
class _Settings:
    vectorized: bool
    thread_safe: bool

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            require(isinstance(value, bool), name, "true or false", value)


def python(
    path: PathName,
    function: str,
    *,
    vectorized: bool = True,
    thread_safe: bool = False,
    directory: PathName | None = None,
) -> Solver:
    """A function in a Python file as a solver. The file may import the modules beside it.

    A function that is at hand needs no file: give it to `Model.extern` itself.

    Args:
        path: The Python file.
        function: The name of the function in it.
        vectorized: Whether the function takes a batch of n samples. It then gets arrays of shape (n,), or
            (n, k) for a vector, and returns shape (n,) or (n, outputs). Otherwise it gets one sample, and
            returns a number or a list.
        thread_safe: Whether one process may run several of its calls at once.
        directory: The folder that `path` is relative to. By default, the working directory.

    Returns:
        A solver for `Model.extern`. The file is not imported until an estimate needs a value.

    Raises:
        ModelError: If a setting is not valid, or the file is missing.

    Examples:
        >>> import pathlib, tempfile
        >>> folder = tempfile.TemporaryDirectory()
        >>> _ = pathlib.Path(folder.name, "bar.py").write_text("def stress(force): return force / 2")
        >>> m = rf.Model()
        >>> load = m.random("load", rf.Normal(mean=10, std=2))
        >>> stress = m.extern(rf.python("bar.py", "stress", directory=folder.name))
        >>> m.failure(stress(load) > 8)
        >>> round(rf.estimate(m, method="form", seed=1).beta, 2)
        3.0
        >>> folder.cleanup()
    """
    require(isinstance(function, str) and function.isidentifier(), "function", "a name", function)
    return _FileSolver(existing(path, directory, "python"), function, _Settings(vectorized, thread_safe))


def function(callable: Callable[..., Any], *, vectorized: bool = True, thread_safe: bool = False) -> Solver:
    """Any callable, closures and notebook functions included."""
    require(builtins.callable(callable), "solver", "a function", callable)
    return _CallableSolver(callable, _Settings(vectorized, thread_safe))


class _PythonSolver(Solver):
    takes_fields = True

    def __init__(self, settings: _Settings) -> None:
        self._settings, self.slow = settings, not settings.vectorized


class _FileSolver(_PythonSolver):
    def __init__(self, path: Path, name: str, settings: _Settings) -> None:
        super().__init__(settings)
        self._path = path
        self._name = name

    def describe(self) -> str:
        return f'python("{self._path.name}", "{self._name}")'

    def check_call(self, positional: int, keywords: Sequence[str]) -> None:
        """Any call may fit: only importing the file would tell."""

    def prepare(self) -> Job:
        return _FileJob(self.describe(), self._settings, self._path, self._name)


class _CallableSolver(_PythonSolver):
    def __init__(self, target: Callable[..., Any], settings: _Settings) -> None:
        super().__init__(settings)
        self._target = target

    def describe(self) -> str:
        return f"function({getattr(self._target, '__name__', type(self._target).__name__)})"

    def check_call(self, positional: int, keywords: Sequence[str]) -> None:
        _check_signature(self._target, self.describe(), positional, keywords)

    def prepare(self) -> Job:
        return _CallableJob(self.describe(), self._settings, self._target)


class _PythonJob(Job):
    needs_process = True

    def __init__(self, description: str, settings: _Settings) -> None:
        self._description = description
        self._vectorized, self.thread_safe = settings.vectorized, settings.thread_safe

    @abstractmethod
    def load(self) -> Callable[..., Any]: ...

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
            if isinstance(error, TypeError):
                _check_signature(target, self._description, len(positional), list(keywords))
            return FailedCall("solver-raised", f"raised {_summary(error)}", _frames(error))
        return self._as_rows(returned, call.count)

    def _as_rows(self, returned: object, count: int) -> Array:
        try:
            values = np.ma.asarray(returned) if np.ma.isMaskedArray(returned) else np.array(returned)
        except (TypeError, ValueError, RuntimeError):
            values = np.array(None)
        if values.dtype.kind not in "fiub":
            found = f"{values.dtype} values" if values.ndim else repr(returned)[:80]
            raise RunError("solver-shape", f"{self._description} must return real numbers, not {found}")
        values = np.ma.filled(values.astype(np.float64), np.nan)
        if not self._vectorized:
            if values.size and values.ndim <= 1:
                return values.reshape(1, -1)
            wanted, hint = "a number or a list of numbers", None
        else:
            if isinstance(returned, tuple) and values.ndim == 2:
                values = values.T  # `return stress, deflection`
            if values.size and values.ndim in (1, 2) and len(values) == count:
                return values.reshape(count, -1)
            wanted = f"shape ({count},) or ({count}, outputs) for {count} samples"
            hint = "if it takes one sample a call, declare it with vectorized=false"
        raise RunError(
            "solver-shape",
            f"{self._description} returned shape {values.shape}, but must return {wanted}",
            hint,
        )


class _CallableJob(_PythonJob):
    def __init__(self, description: str, settings: _Settings, target: Callable[..., Any]) -> None:
        super().__init__(description, settings)
        self._target = target

    def load(self) -> Callable[..., Any]:
        return self._target

    def identity(self) -> bytes:
        from rareflow.solvers.python_function.fingerprint import identify

        return identify(self._description, self._vectorized, self._target)

    def pack(self) -> bytes:
        from rareflow.solvers.python_function.local_code import pickle_with_code

        return pickle_with_code(self, self._description)

    def close(self) -> None:
        """A callable holds nothing of ours."""


class _FileJob(_PythonJob):
    def __init__(self, description: str, settings: _Settings, path: Path, name: str) -> None:
        super().__init__(description, settings)
        self._name = name
        self._folder = str(path.parent)
        # Not the file's own name, which may be that of a library that it imports.
        self._module = "rareflow_solver_" + path.stem.replace(".", "_")
        try:
            self._sources = gather(path, self._module)
        except OSError as error:
            raise RunError("solver-import", f"{description} cannot be read: {error}") from error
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

    def identity(self) -> bytes:
        from rareflow.solvers.python_function.fingerprint import identify

        texts = {name: source.text for name, source in self._sources.items()}
        # The loaded function too, as its globals may have come from a data file.
        return identify(self._description, self._vectorized, texts, self.load())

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


def _check_signature(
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
