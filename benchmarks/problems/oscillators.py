"""Oscillators under white noise, each as a model and as a NumPy loop that a user might write."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from .quadrature import Array

if TYPE_CHECKING:
    import rareflow as rf

STEPS, END, INTENSITY = 500, 10, 2 * np.pi
# The elastoplastic spring yields here.
YIELD = 0.6


@dataclass(frozen=True)
class Oscillator:
    # Its lines after those of the displacement x and the velocity v.
    lines: str
    acceleration: Callable[..., Array]
    limit: float
    # On the grid of `STEPS`.
    truth: float
    truth_error: float
    yields: bool = False

    def text(self, steps: int | str = STEPS) -> str:
        return (
            f"time t in [0, {END}], steps={steps}\nground(t) ~ WhiteNoise(intensity=2 * pi)\n"
            f"state x(t), start=0\nstate v(t), start=0\nrate x = v\n{self.lines}\n"
            f"failure when abs(x) > {self.limit}\n"
        )

    def hidden(self) -> "rf.Model":
        import rareflow as rf

        model = rf.Model()
        peak = model.extern(lambda noise: self.peaks(noise.T))
        model.failure(peak(model.random("noise", rf.Normal(0, 1), size=STEPS)) > self.limit)
        return model

    def peaks(self, normals: Array) -> Array:
        """The largest |x| of each path, by the classical Runge-Kutta scheme. A row of normals is a step."""
        step = END / len(normals)
        half, sixth = step / 2, step / 6
        x, v, spring, peak = np.zeros((4, normals.shape[1]))

        def stretched(by: Array) -> Array:
            return np.clip(spring + by, -YIELD, YIELD)

        for ground in np.sqrt(INTENSITY / step) * normals:
            origin, move = (spring, stretched) if self.yields else (x, x.__add__)
            a1 = self.acceleration(origin, v) + ground
            v2 = v + half * a1
            a2 = self.acceleration(move(half * v), v2) + ground
            v3 = v + half * a2
            a3 = self.acceleration(move(half * v2), v3) + ground
            v4 = v + step * a3
            a4 = self.acceleration(move(step * v3), v4) + ground
            moved = sixth * (v + v4 + 2 * (v2 + v3))
            x, v = x + moved, v + sixth * (a1 + a4 + 2 * (a2 + a3))
            spring = stretched(moved) if self.yields else spring
            np.maximum(peak, np.abs(x), out=peak)
        return peak

    def monte_carlo(self, batches: int, size: int = 4096) -> float:
        rng = np.random.default_rng(0)
        shares = [
            np.mean(self.peaks(rng.standard_normal((STEPS, size))) > self.limit) for _ in range(batches)
        ]
        return float(np.mean(shares))


# The linear one's truth is by the method of Au and Beck (2001), and the others' by `monte_carlo(1000)`.
OSCILLATORS = {
    "linear": Oscillator(
        "rate v = -0.2 * pi * v - (2 * pi)^2 * x + ground",
        lambda x, v: -0.2 * np.pi * v - (2 * np.pi) ** 2 * x,
        1.69,
        1.0385e-4,
        6e-7,
    ),
    "duffing": Oscillator(
        "rate v = -0.63 * v - 39.5 * (x + x^3) + ground",
        lambda x, v: -0.63 * v - 39.5 * (x + x * x * x),
        1.15,
        1.362e-3,
        1.8e-5,
    ),
    "elastoplastic": Oscillator(
        f"state spring(t), start=0, lower=-{YIELD}, upper={YIELD}\nrate spring = v\n"
        "rate v = -0.63 * v - 39.5 * spring + ground",
        lambda spring, v: -0.63 * v - 39.5 * spring,
        1.7,
        1.343e-3,
        1.8e-5,
        yields=True,
    ),
}
