"""Every distribution, by its name in the language. A new file in `families/` enters by itself."""

from __future__ import annotations

import importlib
import inspect
import pkgutil
from collections.abc import Iterator

from rareflow.distributions import families
from rareflow.distributions.base import Distribution
from rareflow.distributions.composite.mixture import Mixture
from rareflow.distributions.composite.wrappers import Maximum, Minimum, Truncated
from rareflow.distributions.families.discrete import Discrete
from rareflow.distributions.families.tabulated import Tabulated
from rareflow.distributions.family import Family


def _families() -> Iterator[type[Family]]:
    """Those that list their constructors. The others only hold what several families share."""
    for file in pkgutil.iter_modules(families.__path__):
        module = importlib.import_module(f"{families.__name__}.{file.name}")
        for _, kind in inspect.getmembers(module, inspect.isclass):
            if issubclass(kind, Family) and hasattr(kind, "_constructors"):
                yield kind


_KINDS: list[type[Distribution]] = [*_families(), Discrete, Tabulated, Truncated, Maximum, Minimum, Mixture]
CATALOGUE = {kind.__name__: kind for kind in _KINDS}
