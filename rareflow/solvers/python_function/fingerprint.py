"""A digest of Python code and of all that it can see, the same in every process.

A pickle will not do: it holds file names, line numbers and the order of sets, and it names an imported
function without its code. When in doubt the digest differs, as a repeated call is better than a stale one.
"""

from __future__ import annotations

import copyreg
import dis
import hashlib
import io
import os
import re
import sys
import threading
import warnings
from collections.abc import Iterator
from importlib.machinery import EXTENSION_SUFFIXES, PathFinder
from pathlib import Path
from types import (
    CodeType,
    FunctionType,
    GetSetDescriptorType,
    MappingProxyType,
    MemberDescriptorType,
    MethodType,
    ModuleType,
)
from typing import Any

import numpy as np

from rareflow.solvers.python_function.local_code import file_of, is_local
from rareflow.solvers.python_function.sources import gather

_PLAIN = (type(None), bool, int, float, complex, str, type(...))
_STATELESS = (type(threading.Lock()), type(threading.RLock()), GetSetDescriptorType, MemberDescriptorType)
# What Python notes on a class or a module of its own accord.
_BOOKKEEPING = re.compile(
    r"_abc_impl|__(slotnames|firstlineno|builtins|cached|file|path|loader|spec|warningregistry)__"
)


def identify(description: str, *values: object) -> bytes:
    digest = _Digest({})
    try:
        digest.add(values)
    except Exception as error:  # Any object's own pickling may refuse in any way.
        warnings.warn(
            f"{description} uses a value that cannot be compared between runs ({error}), so the store will "
            "not serve its calls to a later run. Create that value inside the function.",
            stacklevel=2,
        )
        return os.urandom(32)
    return digest.hash.digest()


class _Digest:
    def __init__(self, seen: dict[int, tuple[int, object]]) -> None:
        self.hash = hashlib.sha256()
        self._seen = seen  # It holds each object, or its id could be given to another.

    def add(self, value: Any) -> None:
        kind = type(value)
        if kind in _PLAIN:
            self._write("plain", repr(value).encode())
        elif kind is bytes:
            self._write("bytes", value)
        elif kind is np.ndarray and not value.dtype.hasobject:
            self._write(f"array {value.dtype.descr} {value.shape}", value.tobytes())
        elif kind in (set, frozenset):
            self._write("set", b"".join(sorted(map(self._apart, value))))
        elif kind not in (tuple, CodeType) and id(value) in self._seen:
            self._write(f"again {self._seen[id(value)][0]}")
        else:
            if kind not in (tuple, CodeType):
                self._seen[id(value)] = len(self._seen), value
            parts = _parts(value)
            self._write(f"{kind.__qualname__} {len(parts)}")
            for part in parts:
                self.add(part)

    def _apart(self, value: object) -> bytes:
        digest = _Digest(self._seen if type(value) in _PLAIN else dict(self._seen))
        digest.add(value)
        return digest.hash.digest()

    def _write(self, label: str, data: bytes = b"") -> None:
        self.hash.update(f"{label} {len(data)}:".encode())
        self.hash.update(data)


def _parts(value: Any) -> list[Any]:
    """All that makes this value what it is."""
    if type(value) in (tuple, list):
        return list(value)
    if type(value) in (dict, MappingProxyType):
        return list(value.items())
    if isinstance(value, CodeType):
        names = value.co_names, value.co_varnames, value.co_freevars
        counts = value.co_argcount, value.co_kwonlyargcount, value.co_flags
        return [value.co_code, value.co_consts, value.co_exceptiontable, names, counts]
    if isinstance(value, FunctionType):
        return _function(value)
    if isinstance(value, ModuleType):
        return _module(value)
    if isinstance(value, type):
        module = sys.modules.get(value.__module__)
        if module and not is_local(module.__name__, file_of(module)):
            return [module, value.__qualname__]
        return [value.__qualname__, value.__bases__, _members(value)]
    if isinstance(value, MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, staticmethod | classmethod):
        return [value.__func__]
    if isinstance(value, property):
        return [value.fget, value.fset]
    if isinstance(value, _STATELESS) or _is_log(value):
        return []
    if value is np.random.mtrand._rand:  # Every scipy.stats distribution holds NumPy's global generator.
        return []
    return _pickled(value)


def _pickled(value: Any) -> list[Any]:
    reducer = copyreg.dispatch_table.get(type(value))
    recipe: Any = reducer(value) if reducer else value.__reduce_ex__(4)
    if isinstance(recipe, str):  # It goes by name, as does a function under functools.cache.
        home = sys.modules.get(getattr(value, "__module__", None) or "")
        return [recipe, getattr(value, "__wrapped__", home)]
    parts = [
        list(part) if place >= 3 and isinstance(part, Iterator) else part for place, part in enumerate(recipe)
    ]
    return [type(value), *parts]


def _function(function: FunctionType) -> list[Any]:
    captured = [cell.cell_contents for cell in function.__closure__ or () if _is_filled(cell)]
    parts = [function.__code__, function.__defaults__, function.__kwdefaults__, captured, vars(function)]
    space = function.__globals__
    if not is_local(space.get("__name__", ""), space.get("__file__")):
        return [*parts, sys.modules.get(space.get("__name__", ""))]
    for instruction in _instructions(function.__code__):
        name = instruction.argval
        if instruction.opname in ("LOAD_GLOBAL", "LOAD_NAME") and name in space:
            parts.append((name, space[name]))
        elif instruction.opname == "IMPORT_NAME":
            # `from . import x` has an empty name.
            parts += [_imported_late(name), _imported_late(space.get("__package__") or "")]
    return parts


def _module(module: ModuleType) -> list[Any]:
    name, file = module.__name__, file_of(module)
    if not is_local(name, file):
        package = sys.modules.get(name.partition(".")[0], module)
        return [name, str(vars(package).get("__version__"))]
    compiled = Path(file).read_bytes() if file and file.endswith(tuple(EXTENSION_SUFFIXES)) else None
    return [name, compiled or _members(module)]


def _imported_late(name: str) -> list[object]:
    """A local module or package that a function imports only when it is called."""
    top = name.partition(".")[0]
    spec = PathFinder.find_spec(top) if top else None
    if spec is None:
        return []
    folders = list(spec.submodule_search_locations or ())
    if not is_local(top, spec.origin or folders[0]):
        return []
    files = [file for folder in folders for file in sorted(Path(folder).rglob("*.py"))]
    texts = [source.text for file in files or [Path(spec.origin or "")] for source in _beside(file)]
    # If it is loaded already, that is what will run, whatever the file says by now.
    return [texts, sys.modules.get(top)]


def _beside(file: Path) -> list[Any]:
    return list(gather(file, file.stem).values()) if file.is_file() else []


def _members(owner: object) -> list[tuple[str, object]]:
    return [(name, value) for name, value in vars(owner).items() if not _BOOKKEEPING.fullmatch(name)]


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _instructions(constant)


def _is_log(value: object) -> bool:
    logging = sys.modules.get("logging")
    if logging and isinstance(value, logging.Logger):
        return True
    return isinstance(value, io.IOBase) and (value.closed or not value.readable())


def _is_filled(cell: Any) -> bool:
    try:
        cell.cell_contents  # noqa: B018
    except ValueError:
        return False
    return True
