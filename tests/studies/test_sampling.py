"""`sample` reproduces what the model states. Each check allows 5 standard errors: 1 in a million."""

import numpy as np
import pytest
from scipy import special, stats

import rareflow as rf

pytestmark = pytest.mark.filterwarnings("error")
COUNT, BATCHES = 100_000, 200


def assert_statistic(statistic, truth, *columns):
    values = [statistic(*parts) for parts in zip(*(np.split(column, BATCHES) for column in columns))]
    assert abs(statistic(*columns) - truth) <= 5 * np.std(values) / np.sqrt(BATCHES)


def test_moments_and_quantiles():
    families = ["Normal", "LogNormal", "Gumbel", "GumbelMin", "Logistic", "Laplace", "Weibull", "Frechet"]
    families += ["Gamma", "Uniform", "Beta"]
    text = "".join(f"x{name} ~ {name}(mean=0.4, cov=0.15)\n" for name in families)
    text += "code ~ Gumbel(characteristic=1.2, fractile=0.98, cov=0.3)"
    samples = rf.sample(rf.parse(text), COUNT, seed=1)
    assert_statistic(np.mean, 0.98, samples.pop("code") < 1.2)
    for column in samples.values():
        assert_statistic(np.mean, 0.4, column)
        assert_statistic(lambda x: np.mean((x - 0.4) ** 2), 0.06**2, column)


def pearson(a, b):
    return np.corrcoef(a, b)[0, 1]


def kendall(a, b):
    return np.mean(np.sign((a[::2] - a[1::2]) * (b[::2] - b[1::2])))


@pytest.mark.parametrize(
    ("statement", "statistic"),
    [
        ("corr(a, b) = 0.5", pearson),
        ("spearman(a, b) = 0.5", lambda a, b: pearson(stats.rankdata(a), stats.rankdata(b))),
        ("gaussian_corr(a, b) = 0.5", lambda a, b: pearson(np.log(a), special.ndtri(-np.expm1(-b)))),
        ("kendall(a, b) = 0.5", kendall),
        *((f"copula(b, a) = {name}(tau=0.5)", kendall) for name in ("Clayton", "Frank", "GumbelCopula")),
        ("copula(a, b) = StudentCopula(tau=0.5, dof=4)", kendall),
    ],
)
def test_dependence(statement, statistic):
    model = rf.parse(f"a ~ LogNormal(mean=1, cov=0.6)\nb ~ Exponential(rate=1)\n{statement}")
    samples = rf.sample(model, COUNT, seed=1)
    assert_statistic(statistic, 0.5, samples["a"], samples["b"])
    assert_statistic(np.mean, 1, samples["b"])


def test_an_argument_out_of_range_shows_the_sample():
    with pytest.raises(rf.RunError, match="in the sample a = -"):
        rf.sample(rf.parse("a ~ Normal(1, 1)\nb ~ Normal(0, a)"), seed=1)
