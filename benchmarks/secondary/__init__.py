"""Generated problems with exact answers for the numbers around P, one file for each kind of number.

Each such file has `TRIALS`, which maps a row of the table to a function from a number to one run's figures.
"""

import importlib
import pkgutil

from .figure import Trial


def trials() -> dict[str, Trial]:
    names = [module.name for module in pkgutil.iter_modules(__path__) if module.name != "__main__"]
    modules = [importlib.import_module(f"{__name__}.{name}") for name in names]
    return {kind: trial for module in modules for kind, trial in getattr(module, "TRIALS", {}).items()}
