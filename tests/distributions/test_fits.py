"""Fits against SciPy's, and their posteriors against closed forms and plain quadrature."""

import numpy as np
import pytest
from scipy import special, stats

import rareflow as rf
from rareflow.distributions.checks import Checks
from rareflow.distributions.fitting.fit import Fit
from rareflow.distributions.fitting.observations import Weighted


def fit(kind, values, censored=None, **fixed):
    return Fit(
        kind, np.asarray(values, float), np.zeros(len(values), bool) if censored is None else censored, fixed
    )


@np.errstate(all="ignore")
def below(found, x):
    """The probability of a new value, over the tabulated posterior."""
    size = len(found.estimates)
    scores = np.reshape(np.meshgrid(*[np.linspace(-9, 9, [2001, 301, 41][size - 1])] * size), (size, -1))
    weights = np.exp(-(scores**2).sum(axis=0) / 2)
    law = found.chart.law(found.drawn(list(scores)), Checks(strict=False))
    return weights @ special.ndtr(law.normal_score(x)) / weights.sum()


@pytest.mark.parametrize("count", [2, 3, 12, 200, 100_000])
@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_a_normal_gives_students_t_to_the_tail(count, unit):
    values = unit * np.random.default_rng(count).normal(3000, 4, count)
    student = stats.t(count - 1, values.mean(), values.std(ddof=1) * np.sqrt(1 + 1 / count))
    found = fit(rf.Normal, values)
    for probability in (0.3, 1e-3, 1e-7, 1e-12):
        assert below(found, student.ppf(probability)) == pytest.approx(probability, rel=3e-3)


def test_closed_forms_with_fixed_arguments_and_censoring():
    values = np.random.default_rng(1).lognormal(3, 0.3, 8)
    logs, spread = np.log(values), np.sqrt(np.log(1.01))
    known_cov = stats.norm(logs.mean(), spread * np.sqrt(1 + 1 / 8))
    assert below(fit(rf.LogNormal, values, cov=0.1), np.exp(known_cov.ppf(1e-6))) == pytest.approx(
        1e-6, rel=2e-3
    )
    # The rate's posterior is a gamma, whose shape counts the measured values and whose rate sums all.
    found = fit(rf.Exponential, values, np.arange(8) < 3)
    assert 1 - below(found, 300.0) == pytest.approx((1 + 300 / values.sum()) ** -5, rel=2e-3)
    beyond = values.max() + np.ptp(values)
    assert 1 - below(fit(rf.Uniform, values), beyond) == pytest.approx(2.0**-7 / 9, rel=5e-3)


def plain_quadrature(law, values, axes, x, censored):
    """Over a grid that is even in the coordinates in which the prior is flat."""
    grid = [each.ravel()[:, None] for each in np.meshgrid(*axes)]
    with np.errstate(all="ignore"):
        logs = np.where(censored, law(*grid).logsf(values), law(*grid).logpdf(values)).sum(axis=1)
    weights = np.exp(logs - logs.max())
    return weights @ law(*grid).sf(x)[:, 0] / weights.sum()


def between(low, high, count=160):
    return low + (high - low) * (np.arange(count) + 0.5) / count


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "fixed", "law", "axes", "x"),
    [
        (rf.Gumbel, {}, lambda m, s: stats.gumbel_r(m, np.exp(s)), [between(4, 14), between(-1, 3)], 30),
        (rf.Laplace, {}, lambda m, s: stats.laplace(m, np.exp(s)), [between(3, 17, 400), between(-1, 3)], 30),
        (
            rf.Weibull,
            {},
            lambda k, s: stats.weibull_min(np.exp(k), 0, np.exp(s)),
            [between(-1, 3), between(1.5, 3.5)],
            22,
        ),
        (
            rf.Gamma,
            {},
            lambda k, m: stats.gamma(np.exp(k), 0, np.exp(m - k)),
            [between(-1, 5), between(1.5, 3.5)],
            25,
        ),
        (
            rf.StudentT,
            {"dof": 4},
            lambda m, s: stats.t(4, m, np.exp(s)),
            [between(3, 17), between(-1, 3)],
            40,
        ),
        (
            rf.GeneralizedPareto,
            {"loc": 4},
            lambda xi, s: stats.genpareto(xi, 4, np.exp(s)),
            [between(-0.5, 0.5), between(0, 4)],
            60,
        ),
        (
            rf.GEV,
            {},
            lambda xi, m, s: stats.genextreme(-xi, m, np.exp(s)),
            [between(-0.5, 0.5, 40), between(5, 13, 50), between(-0.5, 2.5, 50)],
            30,
        ),
    ],
)
def test_the_posterior_against_plain_quadrature(kind, fixed, law, axes, x):
    values = np.random.default_rng(2).gumbel(9, 2, 25)
    censored = values > 12.5
    values = np.minimum(values, 12.5)
    truth = plain_quadrature(law, values, axes, x, censored)
    assert 1 - below(fit(kind, values, censored, **fixed), x) == pytest.approx(truth, rel=0.01)


@pytest.mark.parametrize(
    ("kind", "scipy_family", "held", "ours"),
    [
        (rf.Gumbel, stats.gumbel_r, {}, lambda loc, scale: [loc, scale]),
        (rf.GumbelMin, stats.gumbel_l, {}, lambda loc, scale: [loc, scale]),
        (rf.Logistic, stats.logistic, {}, lambda loc, scale: [loc, scale]),
        (rf.Laplace, stats.laplace, {}, lambda loc, scale: [loc, scale]),
        (rf.Weibull, stats.weibull_min, {"floc": 0}, lambda shape, _, scale: [shape, scale]),
        (rf.Frechet, stats.invweibull, {"floc": 0}, lambda shape, _, scale: [shape, scale]),
        (rf.Gamma, stats.gamma, {"floc": 0}, lambda shape, _, scale: [shape, scale]),
        (rf.Rayleigh, stats.rayleigh, {"floc": 0}, lambda _, scale: [scale]),
        (rf.Beta, stats.beta, {"floc": 0, "fscale": 1}, lambda a, b, *_: [a, b]),
        (rf.GEV, stats.genextreme, {}, lambda c, loc, scale: [loc, scale, -c]),
    ],
)
def test_the_estimates_are_scipys(kind, scipy_family, held, ours):
    values = np.random.default_rng(3).beta(5, 9, 2001)
    expected = ours(*scipy_family.fit(values, **held))
    assert list(fit(kind, values).estimates.values()) == pytest.approx(expected, rel=1e-3)


def test_standard_errors():
    values = np.random.default_rng(4).normal(5, 2, 50)
    errors = fit(rf.Normal, values).std_errors
    assert errors == pytest.approx({"mean": values.std() / 50**0.5, "std": values.std() / 10}, rel=2e-3)


def test_condensed_data_keep_their_moments_and_their_extremes():
    values = np.round(np.random.default_rng(5).lognormal(0, 1, 50_000), 2)
    few = Weighted.of(values).condensed(1.35, [1.0])
    assert len(few.values) < 300
    assert few.values[[0, -1]].tolist() == [values.min(), values.max()]
    assert [few.weights @ few.values**k for k in range(4)] == pytest.approx(
        [(values**k).sum() for k in range(4)]
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "draw"),
    [
        (rf.Normal, lambda rng: np.round(rng.normal(30, 3, 400))),
        (rf.Gumbel, lambda rng: rng.gumbel(0, 1, 20)),
        (rf.Exponential, lambda rng: rng.exponential(2, 40)),
    ],
)
def test_a_true_family_is_seldom_rejected(kind, draw):
    p_values = np.array([fit(kind, draw(np.random.default_rng(seed))).p_value for seed in range(80)])
    # With a true rate of 5%, over 12 of 80 happen once in 5,000 tries.
    assert (p_values < 0.05).sum() <= 12
    assert np.median(p_values) < 0.9 or kind is rf.Normal


def test_the_test_has_the_published_critical_value(monkeypatch):
    """Stephens (1974, 1977) gives 1.035, 1.038 and 1.957 at 1%."""
    values = np.random.default_rng(6).gamma(9, 1, 500)
    for kind, critical in ((rf.Normal, 1.035), (rf.Gumbel, 1.038), (rf.Exponential, 1.957)):
        monkeypatch.setattr(
            "rareflow.distributions.fitting.goodness._statistic", lambda *_, own=critical: own
        )
        assert fit(kind, values).p_value == pytest.approx(0.01, rel=0.12)
