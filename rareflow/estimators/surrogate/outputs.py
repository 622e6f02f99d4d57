"""One output of a solver as a Gaussian process, on the scale on which its values are likeliest."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from rareflow.estimators.surrogate.likelihood import fitted
from rareflow.estimators.surrogate.process import Features, Kernel, Process
from rareflow.problem import Array

# A kernel is fitted to at most so many calls, as each step of the fit takes their number cubed.
_MOST_FITTED = 256
# A scale that is this much less likely than the best, in logarithms for each call, is not tried again.
_HOPELESS = 1.5
# Keeps the exponential of a far prediction finite.
_LARGEST_EXPONENT = 300.0


@dataclass(frozen=True)
class Scale:
    """A rising function of the output. The logarithm makes a power law linear. The inverse hyperbolic sine
    spares the process from following values that lie far from the limit."""

    kind: Literal["plain", "log", "asinh"]
    centre: float = 0.0
    unit: float = 1.0
    # Of the values so transformed.
    mean: float = 0.0
    spread: float = 1.0

    def suits(self, values: Array) -> bool:
        return self.kind != "log" or bool((values / self.unit > 0).all())

    def standardising(self, values: Array) -> Scale:
        bent = replace(self, mean=0.0, spread=1.0).forward(values)
        return replace(self, mean=float(bent.mean()), spread=float(bent.std()) or 1.0)

    def forward(self, values: Array) -> Array:
        ratios = (values - self.centre) / self.unit
        bent = (
            ratios if self.kind == "plain" else np.log(ratios) if self.kind == "log" else np.arcsinh(ratios)
        )
        return (bent - self.mean) / self.spread

    def backward(self, standard: Array) -> Array:
        bent = self.mean + self.spread * standard
        if self.kind != "plain":
            bent = (np.exp if self.kind == "log" else np.sinh)(
                np.clip(bent, -_LARGEST_EXPONENT, _LARGEST_EXPONENT)
            )
        return self.centre + self.unit * bent

    def log_stretch(self, values: Array) -> float:
        """The logarithm of the Jacobian of `forward`, which makes likelihoods on two scales comparable."""
        ratios = (values - self.centre) / self.unit
        shrinking = {"plain": np.ones_like(ratios), "log": ratios, "asinh": np.hypot(1, ratios)}[self.kind]
        return -float(np.log(shrinking * abs(self.unit) * self.spread).sum())


class OutputModel:
    def __init__(self) -> None:
        self._kernels: dict[str, Kernel] = {}
        self._dropped: set[str] = set()
        self._scale: Scale | None = None

    def learn(self, features: Features, values: Array, limit: float | None) -> None:
        """With `limit`, about the value at which the model fails, it also fits the scale and the kernel."""
        if limit is not None or self._scale is None or not self._scale.suits(values):
            self._scale = self._likeliest_scale(features, values, 0.0 if limit is None else limit)
        self.scale = self._scale
        self.process = Process(self._kernels[self.scale.kind], features, self.scale.forward(values))

    def _likeliest_scale(self, features: Features, values: Array, limit: float) -> Scale:
        central = float(values[(features.scores**2).sum(axis=1).argmin()])
        size = float(np.abs(values).max()) or 1.0
        scales = [
            Scale("plain", unit=size),
            Scale("log", unit=central or 1.0),
            Scale("asinh", limit, abs(central - limit) / 2 or size),
        ]
        scales = [scale.standardising(values) for scale in scales if scale.suits(values)]
        scales = [scale for scale in scales if scale.kind not in self._dropped] or scales
        rows = np.unique(np.linspace(0, len(values) - 1, _MOST_FITTED).astype(int))
        misfits = []
        for scale in scales:
            self._kernels[scale.kind], misfit = fitted(
                features.take(rows), scale.forward(values[rows]), self._kernels.get(scale.kind)
            )
            misfits.append(misfit - scale.log_stretch(values[rows]))
        best = min(misfits)
        self._dropped = {
            scale.kind for scale, own in zip(scales, misfits) if own - best > _HOPELESS * len(rows)
        }
        return scales[misfits.index(best)]
