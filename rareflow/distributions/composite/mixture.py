"""A variable that follows one of several distributions, chosen at random."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from rareflow.distributions.base import Distribution, Role, Values
from rareflow.distributions.checks import Checks
from rareflow.distributions.composite.scipy_marginals import Marginal, as_distribution
from rareflow.distributions.forms import Argument, Form, Signature
from rareflow.distributions.law import Law
from rareflow.distributions.numerics.search import invert
from rareflow.distributions.numerics.table import Shortcut
from rareflow.distributions.numerics.tails import Real, patch, score_of_logs
from rareflow.distributions.shares import Weighted, listed


@dataclass(frozen=True, eq=False)
class MixtureLaw(Law):
    components: tuple[Law, ...]
    weights: tuple[Real, ...]

    @property
    def discrete(self) -> bool:
        return any(law.discrete for law in self.components)

    def _log_sum(self, terms: Iterable[Real]) -> Real:
        return reduce(np.logaddexp, (np.log(weight) + term for weight, term in zip(self.weights, terms)))

    def normal_score(self, x: Real) -> Real:
        scores = [law.normal_score(x) for law in self.components]
        return score_of_logs(*(self._log_sum(special.log_ndtr(side * z) for z in scores) for side in (1, -1)))

    def log_mass(self, x: Real) -> Real:
        return self._log_sum(law.log_mass(x) for law in self.components)

    def log_density(self, x: Real) -> Real:
        return self._mixed(x, [law.log_density(x) for law in self.components])

    def log_likelihood(self, x: Real) -> Real:
        return self._mixed(x, [law.log_likelihood(x) for law in self.components])

    def _mixed(self, x: Real, densities: Iterable[Real]) -> Real:
        density = self._log_sum(densities)
        if not self.discrete:
            return density
        mass = self.log_mass(x)
        return np.where(mass > -np.inf, mass, density)

    def from_normal(self, z: Real) -> Real:
        if self.dimensions or not self.discrete:
            return self._shortcut(z)
        atoms, starts, ends = self._atoms
        index = np.minimum(np.searchsorted(ends, z), atoms.size - 1)
        return patch(atoms[index], ~((z > starts[index]) & (z <= ends[index])), self._shortcut, z)

    @cached_property
    def _atoms(self) -> tuple[Real, Real, Real]:
        """The likelier atoms, with the scores between which each is the quantile: these need no search."""
        z = np.linspace(-6, 6, 2001)
        atoms = np.unique([law.from_normal(z) for law in self.components if law.discrete])
        return atoms, self.normal_score_before(atoms), self.normal_score(atoms)

    @cached_property
    def _shortcut(self) -> Shortcut:
        return Shortcut(MixtureLaw._search, self)

    def _search(self, z: Real) -> Real:
        """The quantile of a mixture lies among those of its components."""
        quantiles = [law.from_normal(z) for law in self.components]
        return invert(self, z, reduce(np.minimum, quantiles), reduce(np.maximum, quantiles))


class Mixture(Weighted):
    """A variable that follows one of several distributions, chosen at random.

    Args:
        distributions: A list of distributions, which may be discrete or continuous.
        weights: The probability of each. They sum to 1.

    Examples:
        >>> truck = rf.Mixture([rf.Normal(150, 30), rf.Normal(400, 50)], weights=[0.7, 0.3])
    """

    _share_name = "weights"

    if TYPE_CHECKING:

        def __init__(self, distributions: Sequence[Marginal], /, *, weights: Argument) -> None: ...

    @classmethod
    def _signature(cls) -> Signature:
        return Signature("Mixture", [Form(("weights",))], lead="[D1, D2]")

    def _take(self, signature: Signature, positional: Sequence[object], named: Mapping[str, object]) -> None:
        if len(positional) != 1:
            raise signature.error("Mixture takes one list of distributions, and then its weights by name")
        signature.match(named)
        self._components = [
            as_distribution(each) for each in listed("Mixture", "distributions", positional[0])
        ]
        self._leaves = {
            f"{index}.{key}": leaf
            for index, component in enumerate(self._components)
            for key, leaf in component._leaves.items()
        }
        self._take_shares(named["weights"], len(self._components), "distributions")

    def _part(self, values: Values, index: int) -> dict[str, Real]:
        return {key: values[f"{index}.{key}"] for key in self._components[index]._leaves}

    def _locate(self, key: str) -> tuple[Distribution, int, str]:
        index, inner = key.split(".", 1)
        return self._components[int(index)], int(index), inner

    def _build(self, values: Values, checks: Checks) -> Law:
        laws = (each._build(self._part(values, index), checks) for index, each in enumerate(self._components))
        return MixtureLaw(
            tuple(laws), checks.shares("Mixture", "weights", [values[key] for key in self._shares])
        )

    def _describe(self, text: Mapping[str, str]) -> str:
        parts = (each._describe(self._part(text, index)) for index, each in enumerate(self._components))
        return f"Mixture([{', '.join(parts)}], {self._shares_text(text)})"

    def _role(self, key: str) -> Role:
        if key in self._shares:
            return self._share_role(key)
        component, _, inner = self._locate(key)
        return component._role(inner)

    def _has_atoms(self) -> bool:
        return any(component._has_atoms() for component in self._components)

    def _size(self, values: Values, key: str) -> Real:
        if key in self._shares:
            return np.minimum(values[key], 1 - values[key])
        component, index, inner = self._locate(key)
        return component._size(self._part(values, index), inner)

    def _nudged(self, values: Values, key: str, step: Real) -> dict[str, Real]:
        if key in self._shares:
            return super()._nudged(values, key, step)
        component, index, inner = self._locate(key)
        moved = component._nudged(self._part(values, index), inner, step)
        return {**values, **{f"{index}.{name}": value for name, value in moved.items()}}

    def _map_formula(self) -> str:
        return (
            "x solves sum(weights[i] * F[i](x)) = Φ(z), F[i] being the distribution function of component i"
        )
