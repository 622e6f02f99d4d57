"""A Python file and the modules beside it that it imports, as text that can travel."""

from __future__ import annotations

import ast
import contextlib
import sys
from collections.abc import Iterator, Sequence
from importlib.machinery import ModuleSpec, PathFinder, SourceFileLoader
from importlib.util import resolve_name
from pathlib import Path
from types import CodeType, ModuleType
from typing import ClassVar, NamedTuple


class ModuleText(NamedTuple):
    path: str
    text: bytes

    @property
    def is_package(self) -> bool:
        return Path(self.path).name == "__init__.py"


def gather(path: Path, name: str) -> dict[str, ModuleText]:
    """The file as module `name`, and all that it imports from its own folder, by module name."""
    found = {name: ModuleText(str(path), path.read_bytes())}
    unread = [name]
    while unread:
        module = unread.pop()
        package = module if found[module].is_package else module.rpartition(".")[0]
        for imported in imports(found[module].text, package):
            if imported not in found and (source := _find(path.parent, imported)):
                found[imported] = source
                unread.append(imported)
    return found


def imports(text: bytes, package: str) -> Iterator[str]:
    """Every name that an import statement anywhere in the text could load, parents first."""
    try:
        tree = ast.parse(text)
    except (SyntaxError, ValueError):
        return  # Importing it will say what is wrong.
    for node in ast.walk(tree):
        names = []
        if isinstance(node, ast.Import):
            names = [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            with contextlib.suppress(ImportError):
                base = resolve_name("." * node.level + (node.module or ""), package)
                names = [f"{base}.{alias.name}" for alias in node.names]
        for name in names:
            parts = name.split(".")
            yield from (".".join(parts[: end + 1]) for end in range(len(parts)))


def _find(folder: Path, name: str) -> ModuleText | None:
    top = name.partition(".")[0]
    if top in sys.stdlib_module_names or top == "rareflow":
        return None
    place = folder.joinpath(*name.split("."))
    for path in (place / "__init__.py", place.with_suffix(".py")):
        if path.is_file():
            return ModuleText(str(path), path.read_bytes())
    if place.is_dir():
        # A folder without __init__.py is a package only if no installed one has its name.
        installed = PathFinder.find_spec(name) if name == top else None
        if not (installed and installed.origin):
            return ModuleText(str(place / "__init__.py"), b"")
    return None


class Importer:
    """Serves modules from gathered text, so that neither `sys.modules` nor a .pyc gives an older one.

    One is active at a time, since two solvers may each have a `helper.py` of their own.
    """

    _active: ClassVar[Importer | None] = None

    def __init__(self, sources: dict[str, ModuleText], folder: str) -> None:
        self._sources = sources
        self._folder = folder
        self._set_aside: dict[str, ModuleType] = {}

    def activate(self) -> None:
        if Importer._active is self:
            return
        if Importer._active:
            Importer._active.deactivate()
        Importer._active = self
        self._swap_modules()
        sys.meta_path.insert(0, self)
        # For what reading the text cannot find: compiled extensions and computed imports.
        sys.path.append(self._folder)

    def deactivate(self) -> None:
        if Importer._active is not self:
            return
        Importer._active = None
        self._swap_modules()
        with contextlib.suppress(ValueError):
            sys.meta_path.remove(self)
            del sys.path[-1 - sys.path[::-1].index(self._folder)]

    def _swap_modules(self) -> None:
        leaving = {name: sys.modules.pop(name) for name in self._sources if name in sys.modules}
        sys.modules.update(self._set_aside)
        self._set_aside = leaving

    def find_spec(
        self, name: str, path: Sequence[str] | None = None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if name not in self._sources:
            return None
        source = self._sources[name]
        spec = ModuleSpec(name, self, origin=source.path)  # type: ignore[arg-type]
        spec.has_location = True
        if source.is_package:
            spec.submodule_search_locations = [str(Path(source.path).parent)]
        return spec

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        source = self._sources[module.__name__]
        _TextLoader(module.__name__, source).exec_module(module)


class _TextLoader(SourceFileLoader):
    """Python's own loader, reading from memory and keeping no bytecode."""

    def __init__(self, name: str, source: ModuleText) -> None:
        super().__init__(name, source.path)
        self._text = source.text

    def get_code(self, fullname: str | None) -> CodeType:
        return self.source_to_code(self._text, self.path)
