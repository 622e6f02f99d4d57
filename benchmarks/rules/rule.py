"""A rule of the importance sampler, and how to switch it off."""

import contextlib
import pkgutil
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from unittest import mock


@dataclass(frozen=True)
class Rule:
    name: str
    # The kinds of problem that it serves.
    kinds: tuple[str, ...]
    # The values that switch it off, by their place below `rareflow.estimators`. A bare name is in `tuning`.
    off: Mapping[str, object]

    @contextlib.contextmanager
    def switched_off(self) -> Iterator[None]:
        with contextlib.ExitStack() as patches:
            for place, value in self.off.items():
                owner, _, name = place.rpartition(".")
                target = pkgutil.resolve_name(f"rareflow.estimators.{owner or 'importance.tuning'}")
                patches.enter_context(mock.patch.object(target, name, value))
            yield
