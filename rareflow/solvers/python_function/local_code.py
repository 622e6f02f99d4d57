"""The user's own code, as against installed libraries, which every worker has."""

from __future__ import annotations

import sys
import sysconfig
from pathlib import Path
from types import ModuleType

from rareflow.errors import ModelError

_INSTALLED = [sysconfig.get_path(name) for name in ("stdlib", "platstdlib", "purelib", "platlib")]


def is_local(name: str, file: str | None) -> bool:
    """Whether the module of this name and file is the user's."""
    top = name.partition(".")[0]
    if top in ("rareflow", "__main__"):
        return top == "__main__"
    if not isinstance(file, str):
        file = file_of(sys.modules[top]) if top in sys.modules else None
    if file is None:  # Built in, or made in a notebook.
        return top not in sys.stdlib_module_names
    path = Path(file)
    return not (
        {"site-packages", "dist-packages"} & set(path.parts) or any(map(path.is_relative_to, _INSTALLED))
    )


def file_of(module: ModuleType) -> str | None:
    """Its file, or the folder of a package that has none."""
    members = vars(module)
    return members.get("__file__") or next(iter(members.get("__path__", ())), None)


def pickle_with_code(value: object, description: str) -> bytes:
    """A pickle that carries the user's modules, and names only the installed ones."""
    import cloudpickle

    already = cloudpickle.list_registry_pickle_by_value()
    modules = [
        module
        for name, module in list(sys.modules.items())
        if type(module) is ModuleType
        and module.__name__ == name
        and name not in already
        and str(file_of(module)).endswith(".py")
        and is_local(name, file_of(module))
    ]
    for module in modules:
        cloudpickle.register_pickle_by_value(module)
    try:
        return cloudpickle.dumps(value)
    except Exception:
        pass  # A module holds something that cannot travel. A worker that can import it is still served.
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)
    try:
        return cloudpickle.dumps(value)
    except Exception as error:
        raise ModelError(
            "solver-not-portable",
            f"{description} cannot be sent to a worker: {error}",
            "create that object inside the function, or run with one worker",
        ) from None
