"""Models whose probability is a closed form or a quadrature in every number that they write."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import integrate, optimize, special, stats

Phi = special.ndtr
NODES, WEIGHTS = special.roots_hermitenorm(120)
WEIGHTS = WEIGHTS / WEIGHTS.sum()


@dataclass(frozen=True)
class Known:
    text: str
    # Takes the values in the order of `numbers`.
    formula: Callable[..., float]
    numbers: dict[str, float]
    # The step of the differences, for a number that is 0.
    step: float = 1e-5

    @property
    def probability(self) -> float:
        return float(self.formula(*self.numbers.values()))

    def derivative(self, name: str) -> float:
        step = 1e-5 * abs(self.numbers[name]) or self.step
        up, down = (
            self.formula(*(self.numbers | {name: self.numbers[name] + h}).values()) for h in (step, -step)
        )
        return float(up - down) / (2 * step)


def lognormal_product(mean_a, cov_a, mean_b, cov_b, pearson):
    logs = np.log1p([cov_a**2, cov_b**2])
    variance = logs.sum() + 2 * np.log1p(pearson * cov_a * cov_b)
    return Phi((np.log(mean_a * mean_b / 150) - logs.sum() / 2) / np.sqrt(variance))


def normal_sum(limit, *correlations, count=2):
    return Phi(-limit / np.sqrt(count + 2 * sum(correlations)))


def clayton(theta, scale):
    return (0.01**-theta + (1 - np.exp(-0.02 / scale)) ** -theta - 1) ** (-1 / theta)


def frank(theta):
    return -np.log1p(np.expm1(-0.02 * theta) ** 2 / np.expm1(-theta)) / theta


def student(rho, dof):
    edge = stats.t.ppf(0.01, dof)

    def given(x):
        spread = np.sqrt((dof + x**2) * (1 - rho**2) / (dof + 1))
        return stats.t.pdf(x, dof) * stats.t.cdf((edge - rho * x) / spread, dof + 1)

    return integrate.quad(given, -np.inf, edge, epsabs=1e-14)[0]


def bernoulli_pair(p, rho):
    edge = -special.ndtri(p)
    return integrate.quad(lambda z: stats.norm.pdf(z) * Phi((rho * z - 3) / np.sqrt(1 - rho**2)), edge, 12)[0]


def gumbel_and_normal(loc, scale, pearson):
    """The Pearson value with a normal is the underlying one times a constant of the other's shape."""
    gumbel = -np.log(-special.log_ndtr(NODES))
    rho = pearson * np.pi / np.sqrt(6) / (WEIGHTS @ (gumbel * NODES))
    return WEIGHTS @ Phi((loc + scale * gumbel + rho * NODES - 9) / np.sqrt(1 - rho**2))


def uniform_and_normal(lower, upper):
    return integrate.quad(lambda x: Phi(x - 5), lower, upper)[0] / (upper - lower)


def truncated(mean, std, lower, upper):
    top, edge, bottom = Phi((np.array([upper, 3.8, lower]) - mean) / std)
    return (top - edge) / (top - bottom)


def characteristic(value, fractile, cov):
    scale = cov * np.sqrt(6) / np.pi
    mean = optimize.brentq(
        lambda m: m * (1 - scale * (np.euler_gamma + np.log(-np.log(fractile)))) - value, 0, 9, xtol=1e-15
    )
    return stats.gumbel_r.sf(2, mean * (1 - np.euler_gamma * scale), mean * scale)


STANDARD = "a ~ Normal(0, 1)\nb ~ Normal(0, 1)\n"
UNIFORM = "a ~ Uniform(0, 1)\nb ~ Uniform(0, 1)\n"
KNOWN = {
    "scores": Known(
        "R ~ Normal(mean=10, cov=0.1)\nS ~ Normal(4, 1.5)\nfailure when R < S",
        lambda r, cov, s, std: Phi((s - r) / np.hypot(cov * r, std)),
        {"R.mean": 10, "R.cov": 0.1, "S.mean": 4, "S.std": 1.5},
    ),
    "vector": Known(
        "x[5] ~ Gamma(shape=2, scale=0.5)\nfailure when sum(x) > 12",
        lambda shape, scale: special.gammaincc(5 * shape, 12 / scale),
        {"x.shape": 2, "x.scale": 0.5},
    ),
    "nataf": Known(
        "a ~ LogNormal(mean=3, cov=0.9)\nb ~ LogNormal(mean=5, cov=0.7)\ncorr(a, b) = -0.3\n"
        "failure when a * b > 150",
        lognormal_product,
        {"a.mean": 3, "a.cov": 0.9, "b.mean": 5, "b.cov": 0.7, "corr(a,b)": -0.3},
    ),
    "nataf by quadrature": Known(
        "a ~ Gumbel(loc=1, scale=0.8)\nb ~ Normal(0, 1)\ncorr(a, b) = 0.4\nfailure when a + b > 9",
        gumbel_and_normal,
        {"a.loc": 1, "a.scale": 0.8, "corr(a,b)": 0.4},
    ),
    "spearman": Known(
        STANDARD + "spearman(a, b) = 0.4\nfailure when a + b > 5",
        lambda value: normal_sum(5, 2 * np.sin(np.pi * value / 6)),
        {"spearman(a,b)": 0.4},
    ),
    "kendall by a param": Known(
        STANDARD + "param k = 0.8\nkendall(a, b) = k / 2\nfailure when a + b > 5",
        lambda k: normal_sum(5, np.sin(np.pi * k / 4)),
        {"k": 0.8},
    ),
    "correlation of zero": Known(
        STANDARD + "gaussian_corr(a, b) = 0\nfailure when a + b > 5",
        lambda value: normal_sum(5, value),
        {"gaussian_corr(a,b)": 0},
    ),
    "matrix": Known(
        "x[3] ~ Normal(0, 1)\ncorr(x) = [[1, 0.5, -0.2], [0.5, 1, 0.3], [-0.2, 0.3, 1]]\n"
        "failure when x[0] + 2 * x[1] - x[2] > 9",
        lambda ab, ac, bc, all: Phi(-9 / np.sqrt(6 + 4 * ab - 2 * ac - 4 * bc - 2 * (all - 0.2))),
        {"corr(x[0],x[1])": 0.5, "corr(x[0],x[2])": -0.2, "corr(x[1],x[2])": 0.3, "corr(x)": 0.2},
    ),
    "clayton": Known(
        "a ~ Uniform(0, 1)\nb ~ Weibull(shape=1, scale=2)\ncopula(a, b) = Clayton(theta=1)\n"
        "failure when a < 0.01 and b < 0.02",
        clayton,
        {"copula(a,b).theta": 1, "b.scale": 2},
    ),
    "frank": Known(
        UNIFORM + "copula(a, b) = Frank(theta=-2)\nfailure when max(a, b) < 0.02",
        frank,
        {"copula(a,b).theta": -2},
    ),
    "gumbel copula": Known(
        UNIFORM + "copula(a, b) = GumbelCopula(tau=0.3)\nfailure when max(a, b) < 0.01",
        lambda tau: 0.01 ** (2 ** (1 - tau)),
        {"copula(a,b).tau": 0.3},
    ),
    "student copula": Known(
        UNIFORM + "copula(a, b) = StudentCopula(rho=0.3, dof=4)\nfailure when max(a, b) < 0.01",
        student,
        {"copula(a,b).rho": 0.3, "copula(a,b).dof": 4},
    ),
    "bounds": Known(
        "a ~ Uniform(0.5, 2)\nb ~ Normal(0, 1)\nfailure when a + b > 5",
        uniform_and_normal,
        {"a.lower": 0.5, "a.upper": 2},
    ),
    "near a bound": Known(
        "a ~ Uniform(1, 2)\nfailure when a > 1.999",
        lambda lower, upper: (upper - 1.999) / (upper - lower),
        {"a.lower": 1, "a.upper": 2},
    ),
    "shift": Known(
        "a ~ Weibull(shape=2, scale=3, shift=1)\nfailure when a < 1.1",
        lambda shape, scale, shift: -np.expm1(-(((1.1 - shift) / scale) ** shape)),
        {"a.shape": 2, "a.scale": 3, "a.shift": 1},
    ),
    "truncated": Known(
        "a ~ Truncated(Normal(1, 0.9), lower=0.5, upper=4)\nfailure when a > 3.8",
        truncated,
        {"a.mean": 1, "a.std": 0.9, "a.lower": 0.5, "a.upper": 4},
    ),
    "maximum": Known(
        "a ~ Maximum(Normal(1, 2), n=50)\nfailure when a > 10",
        lambda mean, std, n: 1 - Phi((10 - mean) / std) ** n,
        {"a.mean": 1, "a.std": 2, "a.n": 50},
    ),
    "mixture": Known(
        "a ~ Mixture([Normal(1, 1), Normal(2, 0.7)], weights=[0.7, 0.3])\nfailure when a > 4.2",
        lambda first, second, std: 0.7 * Phi(first - 4.2) + 0.3 * Phi((second - 4.2) / std),
        {"a.0.mean": 1, "a.1.mean": 2, "a.1.std": 0.7},
    ),
    "characteristic": Known(
        "a ~ Gumbel(characteristic=1.2, fractile=0.98, cov=0.3)\nfailure when a > 2",
        characteristic,
        {"a.characteristic": 1.2, "a.fractile": 0.98, "a.cov": 0.3},
    ),
    "conditional": Known(
        "param k = 2\na ~ Normal(1, 0.5)\nb ~ Normal(mean=k * a, std=0.8)\nfailure when b > 6",
        lambda k, mean, std, own: Phi((k * mean - 6) / np.hypot(k * std, own)),
        {"k": 2, "a.mean": 1, "a.std": 0.5, "b.std": 0.8},
    ),
    "poisson": Known(
        "n ~ Poisson(rate=3)\nx ~ Normal(0, 1)\nparam c = 11\nfailure when n + x > c",
        lambda rate, c: stats.poisson.pmf(np.arange(60), rate) @ Phi(np.arange(60) - c),
        {"n.rate": 3, "c": 11},
    ),
    "binomial": Known(
        "n ~ Binomial(n=20, p=0.1)\nfailure when n >= 8", lambda p: stats.binom.sf(7, 20, p), {"n.p": 0.1}
    ),
    "beside a tie": Known(
        "k ~ Bernoulli(p=0.1)\nx ~ Normal(0, 1)\nparam c = 2.5\nfailure when k == 1 and x > c",
        lambda p, c: p * Phi(-c),
        {"k.p": 0.1, "c": 2.5},
    ),
    "correlated and discrete": Known(
        "k ~ Bernoulli(p=0.1)\nx ~ Normal(0, 1)\ngaussian_corr(k, x) = 0.3\nfailure when k * x > 3",
        bernoulli_pair,
        {"k.p": 0.1, "gaussian_corr(k,x)": 0.3},
    ),
    "param in several places": Known(
        "param k = 2\na ~ Normal(mean=k, std=k / 4)\nb ~ Normal(0, 1)\nfailure when a + k * b > 2 * k^2 + 1",
        lambda k: Phi((k - 2 * k**2 - 1) / np.hypot(k / 4, k)),
        {"k": 2},
    ),
    "quantile": Known(
        "param p = 0.05\nR ~ Normal(10, 1.2)\nS ~ Normal(5, 1)\nfailure when S > quantile(R, p)",
        lambda p, mean, std: Phi(5 - mean - std * special.ndtri(p)),
        {"p": 0.05, "R.mean": 10, "R.std": 1.2},
    ),
    "jump": Known(
        STANDARD + "param c = 1\nparam d = 3\nfailure when where(a > c, b, b - 1) > d",
        lambda c, d: Phi(-c) * Phi(-d) + Phi(c) * Phi(-d - 1),
        {"c": 1, "d": 3},
    ),
    "jump in an argument": Known(
        "param c = 1\na ~ Normal(0, 1)\nb ~ Normal(where(a > c, 1, 0), 1)\nfailure when b > 4",
        lambda c: Phi(-c) * Phi(-3) + Phi(c) * Phi(-4),
        {"c": 1},
    ),
    "flat at the limit state": Known(
        "a ~ Normal(0, 1)\nparam c = 3\nfailure when max(a - c, 0)^2 > 0", lambda c: Phi(-c), {"c": 3}
    ),
    "floor": Known(
        "a ~ Normal(0, 1)\nparam c = 1.6\nfailure when floor(c * a) >= 5", lambda c: Phi(-5 / c), {"c": 1.6}
    ),
    "zero in pascals": Known(
        "a ~ Normal(0, 1e12)\nparam c = 0\nfailure when a + c > 3e12",
        lambda c: Phi(c / 1e12 - 3),
        {"c": 0},
        1e7,
    ),
    "zero in nanometres": Known(
        "a ~ Normal(0, 1e-9)\nparam c = 0\nfailure when exp(1e9 * (a + c)) > exp(3)",
        lambda c: Phi(c * 1e9 - 3),
        {"c": 0},
        1e-14,
    ),
    "zero at a jump": Known(
        "a ~ Normal(0, 1e6)\nparam c = 0\nfailure when sign(a + c - 3e6) > 0",
        lambda c: Phi(c / 1e6 - 3),
        {"c": 0},
        10,
    ),
    "system": Known(
        STANDARD + "param c = 3\nparam d = 3.3\nfailure when a > c or 1e6 * abs(b) > 1e6 * d",
        lambda c, d: 1 - Phi(c) * (1 - 2 * Phi(-d)),
        {"c": 3, "d": 3.3},
    ),
    "parallel": Known(
        STANDARD + "param c = 2\nparam d = 0.5\nfailure when a > c and b > d",
        lambda c, d: Phi(-c) * Phi(-d),
        {"c": 2, "d": 0.5},
    ),
    "common": Known("a ~ Normal(0, 1)\nparam c = -1.5\nfailure when a > c", lambda c: Phi(-c), {"c": -1.5}),
    "little influence": Known(
        "a ~ Normal(0, 1)\nb ~ Normal(5, 0.001)\nfailure when a + b / 5 > 4",
        lambda mean: Phi(mean / 5 - 4),
        {"b.mean": 5},
    ),
}
