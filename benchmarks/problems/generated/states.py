"""Fresh problems with states, whose exact answers come from quadrature. Each is the P of its own grid."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import optimize, special, stats

from ..case import Case
from ..paths import markov_curve
from ..quadrature import interval_rule, normal_rule

# The quadratures, and the scheme's own error, leave less than this share.
TRUTH_TOLERANCE = 2e-3
MOST_STEPS = 200


class Draft(NamedTuple):
    """The event is a condition with `{limit}` in it, and grows rarer as that runs through `bracket`."""

    lines: str
    event: str
    truth: Callable[[float], float]
    bracket: tuple[float, float]


def _drawn(rng: Generator, low: float, high: float) -> float:
    return float(f"{math.exp(rng.uniform(math.log(low), math.log(high))):.3g}")


def _filter(rng: Generator, is_warped: bool, steps: int) -> Draft:
    """Filtered noise is a Markov chain at the instants. Its sinh obeys a nonlinear equation."""
    decay, is_two_sided = _drawn(rng, 0.02, 0.15) * steps / 10, rng.random() < 0.5
    link, size = math.exp(-decay * 10 / steps), 0.4
    intensity = size**2 * (1 + link) / (1 - link) * decay**2 * 10 / steps
    start, rate = (
        ("sinh(x0)", "sqrt(1 + x^2) * (W - k * log(x + sqrt(1 + x^2)))") if is_warped else ("x0", "W - k * x")
    )
    lines = (
        f"k = {decay!r}\nW(t) ~ WhiteNoise(intensity={intensity!r})\nx0 ~ Normal(mean=0, std={size})\n"
        f"state x(t), start={start}\nrate x = {rate}"
    )

    def truth(limit: float) -> float:
        level = (math.asinh(limit) if is_warped else limit) / size
        return float(markov_curve([level] * (steps + 1), link, -level if is_two_sided else None)[-1])

    return Draft(
        lines, f"{'abs(x)' if is_two_sided else 'x'} > {{limit}}", truth, (0.6, 12 if is_warped else 3)
    )


def linear_filter(rng: Generator, steps: int) -> Draft:
    return _filter(rng, False, steps)


def warped_filter(rng: Generator, steps: int) -> Draft:
    return _filter(rng, True, steps)


def reservoir(rng: Generator, steps: int) -> Draft:
    """A deficit that a spill resets to 0, and that a loss by evaporation slows."""
    surplus, slowing = _drawn(rng, 0.15, 0.8), _drawn(rng, 0.01, 0.3)
    lines = (
        "Q(t) ~ Pulses(each=Normal(0, 1), duration=step(t))\nstate d(t), start=0, lower=0\n"
        f"next d = d - {surplus} - {slowing} * sqrt(1 + d) - Q"
    )

    def truth(limit: float) -> float:
        inner, widths = interval_rule(0, limit, 24)
        means = (points := np.append(0.0, inner)) - surplus - slowing * np.sqrt(1 + points)
        moves = np.vstack([special.ndtr(-means), widths[:, None] * stats.norm.pdf(inner[:, None] - means)])
        masses, failed = 1.0 * (points == 0), 0.0
        for _ in range(steps):
            failed, masses = failed + masses @ special.ndtr(means - limit), moves @ masses
        return failed

    return Draft(lines, "d > {limit}", truth, (1, 40))


def _crack(rng: Generator, seen: float, opens: float) -> Draft:
    """Paris's law. A crack that was below `seen` at half its life, and survived until `opens`, is given."""
    power, first, spread = _drawn(rng, 1.2, 2), _drawn(rng, 0.2, 0.7), _drawn(rng, 0.3, 0.8)
    lines = (
        f"a0 ~ LogNormal(median=0.2, sigma_log={first})\nC ~ LogNormal(median=1, sigma_log={spread})\n"
        f"state a(t), start=a0, upper=30\nrate a = C * exp(-{{limit}}) * a^{power}"
    )
    lines += f"\nobserve a(5) < {seen}" * (seen < 20) + f"\nestimate during=[{opens}, 10]" * (opens > 0)
    z, weights = normal_rule(-9, 9, 600)

    def truth(limit: float) -> float:
        def beyond(depth: float, time: float) -> np.ndarray:
            work = ((0.2 * np.exp(first * z)) ** (1 - power) - depth ** (1 - power)) / (power - 1)
            return special.ndtr(-(np.log(np.maximum(work, 1e-300) / time) + limit) / spread)

        ruled_out = np.maximum(beyond(seen, 5) * (seen < 20), beyond(20, opens) if opens else 0.0)
        return weights @ np.maximum(beyond(20, 10) - ruled_out, 0) / (weights @ (1 - ruled_out))

    return Draft(lines, "a > 20", truth, (1.5, 8))


def crack(rng: Generator, steps: int) -> Draft:
    return _crack(rng, 20, 0)


def inspected_crack(rng: Generator, steps: int) -> Draft:
    return _crack(rng, _drawn(rng, 2, 8), 0)


def last_year(rng: Generator, steps: int) -> Draft:
    return _crack(rng, 20 if rng.random() < 0.5 else _drawn(rng, 2, 8), 9)


def storms(rng: Generator, steps: int) -> Draft:
    """The shocks of a step meet the strength as that step starts."""
    rate, spread, decay = _drawn(rng, 0.1, 30), _drawn(rng, 0.03, 0.2), _drawn(rng, 0.005, 0.05)
    lines = (
        f"Q(t) ~ Shocks(each=Exponential(mean=1), rate={rate})\n"
        f"R0 ~ LogNormal(median={{limit}}, sigma_log={spread})\n"
        f"state R(t), start=R0\nrate R = -{decay} * R"
    )
    (z, weights), starts = normal_rule(), np.arange(steps) * 10 / steps

    def truth(limit: float) -> float:
        strengths = limit * np.exp(spread * z[:, None] - decay * starts)
        return weights @ -np.expm1(-rate * 10 / steps * np.exp(-strengths).sum(axis=1))

    return Draft(lines, "Q > R", truth, (2, 200))


def damage(rng: Generator, steps: int) -> Draft:
    """A sum of skewed pulses, times a random factor."""
    shape, spread = _drawn(rng, 0.3, 4), _drawn(rng, 0.03, 0.4)
    lines = (
        f"S(t) ~ Pulses(each=Gamma(shape={shape}, scale=1), duration=0.5)\n"
        f"k ~ LogNormal(median=1, sigma_log={spread})\nstate D(t), start=0\nrate D = 2 * k * S"
    )
    z, weights = normal_rule()
    return Draft(
        lines,
        "D > {limit}",
        lambda limit: weights @ stats.gamma.sf(limit / np.exp(spread * z), 20 * shape),
        (1, 2000),
    )


_BUILDERS = {
    builder.__name__.replace("_", "-"): builder
    for builder in (
        linear_filter,
        warped_filter,
        reservoir,
        crack,
        inspected_crack,
        last_year,
        storms,
        damage,
    )
}
# The last is a series system of two others.
KINDS = (*_BUILDERS, "swing-or-crack")


def kind_of(seed: int) -> str:
    return KINDS[seed % len(KINDS)]


def generate(seed: int, probability: float | None = None) -> Case:
    """The problem of this seed. By default its P is drawn from 1e-2 to 1e-7."""
    rng, kind = np.random.default_rng(seed), kind_of(seed)
    wanted, steps = 10 ** rng.uniform(-7, -2), int(rng.choice([100, 160, MOST_STEPS]))
    builders = [_BUILDERS[kind]] if kind in _BUILDERS else [warped_filter, crack]
    text, survival = f'model "{kind}-{seed}"\ntime t in [0, 10], steps={steps}\n', 0.0
    for builder, share in zip(builders, rng.dirichlet([2.0] * len(builders))):
        draft = builder(rng, steps)
        limit = _limit_for(draft, share * (probability or wanted))
        text += f"{draft.lines}\nfailure when {draft.event}\n".format(limit=limit)
        survival += math.log1p(-draft.truth(limit))
    truth = -math.expm1(survival)
    return Case(f"{kind}-{seed}", kind, truth, TRUTH_TOLERANCE * truth, text)


def _limit_for(draft: Draft, probability: float) -> float:
    if draft.truth(draft.bracket[0]) <= probability:
        return draft.bracket[0]
    found = optimize.brentq(
        lambda limit: math.log(draft.truth(limit) / probability + 1e-30), *draft.bracket, rtol=1e-4
    )
    return float(f"{found:.5g}")
