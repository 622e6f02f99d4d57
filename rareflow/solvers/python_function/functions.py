"""Solvers written in Python: a function in a file, or any callable."""

from __future__ import annotations

import builtins
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from rareflow.problem import Array
from rareflow.solvers.abilities import Access, ArgumentKey, Auxiliary, Differentiable, Vectorizable
from rareflow.solvers.calls import Call, Outcome
from rareflow.solvers.python_function.jobs import CallableJob, FileJob, Usage, check_signature
from rareflow.solvers.python_function.returns import Jacobian
from rareflow.solvers.solver import Job, PathName, Solver, checked_seconds, existing, require


@dataclass(frozen=True)
class _Settings:
    vectorized: bool
    thread_safe: bool
    check_batch: bool

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            require(isinstance(value, bool), name, "true or false", value)


def python(
    path: PathName,
    function: str,
    *,
    vectorized: bool = True,
    thread_safe: bool = False,
    check_batch: bool = True,
    gradient: str | None = None,
    seconds: float | None = None,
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
        check_batch: Whether to test, once in a run, that a sample's value does not depend on its batch.
        gradient: The name of a function in the file that takes the same arguments, and returns the
            derivative by each random one.
        seconds: About what a call takes. From 0.05 on, `auto` learns the solver to save calls.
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
    require(_is_name(function), "function", "a name", function)
    require(gradient is None or _is_name(gradient), "gradient", "a function's name, in quotes", gradient)
    file, settings = existing(path, directory, "python"), _Settings(vectorized, thread_safe, check_batch)
    slopes = _InFile(file, gradient) if gradient else None
    return _PythonSolver(_InFile(file, function), slopes, settings, seconds)


def function(
    callable: Callable[..., Any],
    *,
    vectorized: bool = True,
    thread_safe: bool = False,
    check_batch: bool = True,
    gradient: Callable[..., Any] | None = None,
    seconds: float | None = None,
) -> Solver:
    """Any callable, closures and notebook functions included."""
    require(builtins.callable(callable), "solver", "a function", callable)
    require(gradient is None or builtins.callable(gradient), "gradient", "a function", gradient)
    settings = _Settings(vectorized, thread_safe, check_batch)
    return _PythonSolver(
        _AtHand(callable), None if gradient is None else _AtHand(gradient), settings, seconds
    )


def _is_name(value: object) -> bool:
    return isinstance(value, str) and value.isidentifier()


class _Code(ABC):
    """Where a function is to be found."""

    @abstractmethod
    def describe(self) -> str: ...

    @abstractmethod
    def check_call(self, positional: int, keywords: Sequence[str]) -> None: ...

    @abstractmethod
    def job(self, usage: Usage) -> Job: ...


class _InFile(_Code):
    def __init__(self, path: Path, name: str) -> None:
        self._path, self._name = path, name

    def describe(self) -> str:
        return f'python("{self._path.name}", "{self._name}")'

    def check_call(self, positional: int, keywords: Sequence[str]) -> None:
        """Any call may fit: only importing the file would tell."""

    def job(self, usage: Usage) -> Job:
        return FileJob(usage, self._path, self._name)


class _AtHand(_Code):
    def __init__(self, target: Callable[..., Any]) -> None:
        self._target = target

    def describe(self) -> str:
        return f"function({getattr(self._target, '__name__', type(self._target).__name__)})"

    def check_call(self, positional: int, keywords: Sequence[str]) -> None:
        check_signature(self._target, self.describe(), positional, keywords)

    def job(self, usage: Usage) -> Job:
        return CallableJob(usage, self._target)


class _PythonSolver(Vectorizable, Differentiable):
    takes_fields = True

    def __init__(
        self, code: _Code, gradient: _Code | None, settings: _Settings, seconds: float | None = None
    ) -> None:
        self._code, self._gradient, self._settings = code, gradient, settings
        self.seconds = checked_seconds(seconds)
        self.slow, self.check_batch = not settings.vectorized, settings.check_batch

    def describe(self) -> str:
        return self._code.describe()

    def check_call(self, positional: int, keywords: Sequence[str]) -> None:
        self._code.check_call(positional, keywords)
        if self._gradient:
            self._gradient.check_call(positional, keywords)

    def prepare(self) -> Job:
        return self._code.job(Usage(self.describe(), self._settings.vectorized, self._settings.thread_safe))

    def for_floats(self) -> Solver:
        return _PythonSolver(self._code, None, replace(self._settings, vectorized=False))

    def may_differentiate(self, by: Sequence[ArgumentKey]) -> bool:
        return self._gradient is not None

    def pull_back(self, call: Call, by: Sequence[ArgumentKey], weights: Array, access: Access) -> Outcome:
        assert self._gradient is not None
        outputs = weights.shape[1]
        gradient = _Gradient(self._gradient, self._settings, Jacobian(tuple(by), outputs))
        outcome = access.evaluate(gradient, call)
        if len(outcome.errors) == call.count:
            return outcome
        jacobians = outcome.values.reshape(call.count, outputs, -1)
        # An output that is not used may have an infinite slope.
        terms = np.where(weights[:, :, None] == 0, 0.0, jacobians) * weights[:, :, None]
        return replace(outcome, values=terms.sum(axis=1))


@dataclass(frozen=True, repr=False)
class _Gradient(Auxiliary):
    """Its outputs are the rows of the Jacobian, one after another."""

    code: _Code
    settings: _Settings
    jacobian: Jacobian

    def __post_init__(self) -> None:
        object.__setattr__(self, "slow", not self.settings.vectorized)

    def describe(self) -> str:
        return f"the gradient {self.code.describe()}"

    def prepare(self) -> Job:
        settings = self.settings
        return self.code.job(Usage(self.describe(), settings.vectorized, settings.thread_safe, self.jacobian))
