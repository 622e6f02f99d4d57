"""What `Discrete` and `Mixture` have in common: a list of probabilities that sum to 1."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import numpy as np

from rareflow.distributions.base import Distribution, Role, Values, checked_leaf, literal
from rareflow.distributions.forms import HasForms, Signature
from rareflow.distributions.numerics.tails import Real
from rareflow.distributions.tables import without_labels
from rareflow.errors import ModelError


def listed(owner: str, name: str, items: Any) -> list[Any]:
    """The elements of a list, an array or a vector expression."""
    items = without_labels(items)
    try:
        usable = not isinstance(items, str | bytes | Mapping | set | frozenset) and len(items) > 0
    except TypeError:
        usable = False
    if not usable:
        raise ModelError(
            "bad-argument",
            f"the {name} of {owner} must be a list that is not empty",
            "write it in brackets: [a, b]",
        )
    return list(items)


def flattened(owner: str, name: str, items: object) -> dict[str, object]:
    elements = listed(owner, f"'{name}'", items)
    return {f"{name}.{index}": checked_leaf(owner, name, leaf) for index, leaf in enumerate(elements)}


class Weighted(Distribution, HasForms):
    _share_name: ClassVar[str]
    _shares: list[str]

    def __init__(self, /, *positional: object, **named: object) -> None:
        self._take(self._signature(), positional, named)

    @abstractmethod
    def _take(self, signature: Signature, positional: Sequence[object], named: Mapping[str, object]) -> None:
        """Check the arguments of the call, and keep them."""

    def _take_shares(self, items: object, count: int, noun: str) -> None:
        owner = type(self).__name__
        shares = flattened(owner, self._share_name, items)
        if len(shares) != count:
            raise ModelError(
                "bad-argument",
                f"{owner} has {count} {noun} but {len(shares)} {self._share_name}",
                "give as many of one as of the other",
            )
        self._shares = list(shares)
        self._leaves |= shares

    def _shares_text(self, text: Mapping[str, str]) -> str:
        return f"{self._share_name}=[{', '.join(text[key] for key in self._shares)}]"

    def _share_role(self, key: str) -> Role:
        if len(self._shares) == 1:
            return "none"
        return "support" if literal(self._leaves[key]) in (0, 1) else "score"

    def _nudged(self, values: Values, key: str, step: Real) -> dict[str, Real]:
        moved = super()._nudged(values, key, step)
        if key in self._shares:
            others = [name for name in self._shares if name != key]
            rest = sum(values[name] for name in others)
            for name in others:
                part = np.where(rest > 0, np.divide(values[name], rest), 1 / len(others))[()]
                moved[name] = values[name] - step * part
        return moved
