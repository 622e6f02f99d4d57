"""The script that a worker process, or the server that forks them, starts as.

It imports no more of rareflow than a worker needs: SciPy and SymPy alone take five times as long as NumPy.
Nor does it import the user's script, which therefore needs no `__main__` guard.
"""

import importlib.util
import json
import signal
import sys
import threading
from pathlib import Path
from typing import Any


def _defer_package(folder: Path) -> None:
    """Make rareflow's submodules importable, and run its `__init__` only once a name of it is used."""
    spec = importlib.util.spec_from_file_location("rareflow", folder / "__init__.py")
    assert spec and spec.loader
    package, loader, lock = importlib.util.module_from_spec(spec), spec.loader, threading.RLock()

    def complete(name: str) -> Any:
        # `from rareflow import errors` asks here first, perhaps from a module that `__init__` imports.
        if not ((folder / name / "__init__.py").exists() or (folder / f"{name}.py").exists()):
            with lock:
                if "__all__" not in vars(package):
                    loader.exec_module(package)
        if name not in vars(package):
            raise AttributeError(f"module 'rareflow' has no attribute '{name}'")
        return vars(package)[name]

    vars(package)["__getattr__"] = complete
    sys.modules["rareflow"] = package


def main() -> None:
    # Ctrl-C is for the run to handle. Not SIG_IGN, which the solver's own programs would inherit.
    signal.signal(signal.SIGINT, lambda *_: None)
    role, parent, sys.path[:], modules = json.loads(sys.argv[1])
    _defer_package(Path(__file__).parents[2])
    from rareflow.solvers.workers import serving

    getattr(serving, role)(parent, modules)


if __name__ == "__main__":
    main()
