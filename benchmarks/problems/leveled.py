"""Leveled problems with known answers, and the least savings that the leveled methods must reach.

All but the diffusion problem vary one linear margin in ten inputs, whose error on level l is
e = 0.4 / rate^l:  g = beta + 0.4 e - (u[0] + e u[1]) / sqrt(1 + e^2).
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import ndtr, ndtri

from .quadrature import chi_square_rule
from .references import REFERENCES

if TYPE_CHECKING:
    import rareflow as rf

FINEST = 3


@dataclass(frozen=True)
class LeveledCase:
    """`quoted_work` is relative RMSE² × calls of moving particles on the finest level, from a prototype.

    `least_savings` holds, by method, the factor by which it must beat that. If `may_warn`, the case
    is beyond a named method, which is excused if it says so.
    """

    name: str
    truth: float
    finest_cost: float
    text: str = field(repr=False)
    truth_error: float = 0.0
    quoted_work: float | None = None
    least_savings: dict[str, float] = field(default_factory=dict)
    may_warn: bool = False
    finest: int = FINEST

    def formula(self) -> rf.Model:
        import rareflow as rf

        return rf.parse(self.text)


def _beta(probability: float) -> float:
    return float(-ndtri(probability))


def _finest_limit(probability: float = 1e-6, rate: int = 4) -> float:
    return _beta(probability) + 0.16 / rate**FINEST


def _case(
    name: str,
    *lines: str,
    probability: float = 1e-6,
    rate: int = 4,
    growth: int = 4,
    truth: float | None = None,
    work: float | None = None,
    **least_savings: float,
) -> LeveledCase:
    """The linear problem, or with `lines` a variant, which must then state its own failure."""
    text = [
        f'model "{name}"',
        f"level l in 0..{FINEST}, cost={growth}^l",
        "u[10] ~ Normal(mean=0, std=1)",
        f"beta = {_beta(probability)}",
        f"e = 0.4 / {rate}^l",
        "limit = beta + 0.4 * e",
        "load = (u[0] + e * u[1]) / sqrt(1 + e^2)",
        *(lines or ["failure when limit - load <= 0"]),
    ]
    return LeveledCase(
        name=name,
        truth=float(ndtr(-_finest_limit(probability, rate)) if truth is None else truth),
        finest_cost=growth**FINEST,
        text="\n".join(text) + "\n",
        quoted_work=work,
        least_savings=least_savings,
    )


def _nonlinear() -> LeveledCase:
    points, weights = np.polynomial.hermite_e.hermegauss(14)
    a, b, c, d, f = np.meshgrid(*[points] * 5, indexing="ij", sparse=True)
    bend = -0.04 * a**2 + 0.08 * b**2 + 0.05 * c * d + 0.4 / 4**FINEST * np.sin(2 * f + FINEST)
    truth = ndtr(-_finest_limit() - bend)
    for _ in range(5):
        truth = truth @ weights / weights.sum()
    return _case(
        "mildly-nonlinear",
        "bend = -0.04 * u[2]^2 + 0.08 * u[3]^2 + 0.05 * u[4] * u[5] + e * sin(2 * u[6] + l)",
        "failure when limit - load + bend <= 0",
        truth=truth,
        work=1196,
        mlmp=1,
        auto=120,
    )


def _coarse_off_by(name: str, factor: float, **least_savings: float) -> LeveledCase:
    failure = f"failure when where(l < 1, {_beta(factor * 1e-6)}, limit) - load <= 0"
    return _case(name, failure, work=1197, **least_savings)


def _second_region(name: str, seen_from: int, offset: float = 0.0, **recorded: float) -> LeveledCase:
    """A second half-space that coarse levels miss. It reads other inputs, so the two are independent."""
    first, second = ndtr(-_finest_limit()), ndtr(-_finest_limit() - offset)
    return _case(
        name,
        f"second = limit + {offset} - (u[2] + e * u[3]) / sqrt(1 + e^2)",
        f"failure when where(l < {seen_from}, limit - load, min(limit - load, second)) <= 0",
        truth=first + second - first * second,
        **recorded,
    )


def _curved() -> LeveledCase:
    squares, weights = chi_square_rule(2)
    curvature = 1 + 0.4 / 4**FINEST
    return _case(
        "strongly-curved",
        "failure when limit - load + (1 + e) * (u[2]^2 + u[3]^2) <= 0",
        truth=weights @ ndtr(-_finest_limit() - curvature * squares),
    )


def _remote_on_coarse() -> LeveledCase:
    """A second mode as probable as the first, which all coarse levels rate as a thousand times less so."""
    each = ndtr(-_finest_limit())
    return _case(
        "mode-remote-on-coarse",
        f"failure when min(limit - load, limit + where(l < {FINEST}, 1.3, 0) - u[2]) <= 0",
        truth=2 * each - each**2,
    )


def _bent_on_finest() -> LeveledCase:
    """Only the finest level bends towards failure, and in a direction that is no coordinate's."""
    squares, weights = chi_square_rule(1)
    return _case(
        "finest-bends",
        f"bend = where(l < {FINEST}, 0, 0.04) * sum(u[i] for i in 2..9)^2 / 8",
        "failure when limit - load - bend <= 0",
        truth=weights @ ndtr(-_finest_limit() + 0.04 * squares),
    )


def _two_fidelities(ratio: float, **least_savings: float) -> LeveledCase:
    """P = 1e-4 on an exact level, and `ratio` times less on one that is 100 times cheaper."""
    name, beta = f"two-fidelities-{ratio}", _beta(1e-4)
    text = f"""model "{name}"
level l in 0..1, cost=100^l
u[10] ~ Normal(mean=0, std=1)
e = {(_beta(1e-4 / ratio) - beta) / 0.4} * (1 - l)
failure when {beta} + 0.4 * e - (u[0] + e * u[1]) / sqrt(1 + e^2) <= 0
"""
    return LeveledCase(name, 1e-4, 100, text, quoted_work=504, least_savings=least_savings, finest=1)


DIFFUSION = LeveledCase(
    name="diffusion",
    truth=REFERENCES["diffusion_1d"]["probability"],
    truth_error=REFERENCES["diffusion_1d"]["std_error"],
    finest_cost=2**7,
    finest=7,
    text=REFERENCES["diffusion_1d"]["rare"],
    quoted_work=639,
    least_savings={"mlmp": 2, "auto": 250},
)

CASES = [
    _case("rate2-cost2", probability=1e-4, rate=2, growth=2, work=504, auto=50),
    _case("rate2-cost4", probability=1e-4, rate=2, work=504, mlmp=1.5, auto=120),
    _case("rate4-cost4", work=1197, mlmp=1.5, auto=250),
    _case("rate4-cost8", growth=8, work=1197, mlmp=5, auto=500),
    _nonlinear(),
    DIFFUSION,
    _coarse_off_by("coarse-too-rare", 1e-3, auto=250),
    _coarse_off_by("coarse-too-common", 1e3, mlmp=2, auto=250),
    _second_region("coarsest-misses-region", seen_from=1, work=1410, auto=250),
    _second_region("only-finest-sees-region", seen_from=FINEST, work=1410, auto=5),
    # This offset leaves the second region a tenth of P.
    _second_region("small-missed-region", seen_from=2, offset=0.426),
    _remote_on_coarse(),
    _curved(),
    _bent_on_finest(),
    _case(
        "fragile-solver",
        f'extern solver = python("{Path(__file__).resolve().with_name("fragile_solver.py")}", "margin")',
        "failure when solver(u, beta, e) <= 0",
    ),
]

BIFIDELITY_CASES = [_two_fidelities(1.2, bifidelity=4), replace(_two_fidelities(4.3), may_warn=True)]

# Here the saving is over subset simulation, so there is no quoted work.
STEEP_DIFFUSION = replace(
    DIFFUSION,
    name="diffusion-cost4",
    finest_cost=4**7,
    text=DIFFUSION.text.replace("cost=2^l", "cost=4^l"),
    quoted_work=None,
    least_savings={"multilevel-subset": 1.3},
)
