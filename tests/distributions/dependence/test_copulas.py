import mpmath as mp
import numpy as np
import pytest
from scipy import special
from support.exact_laws import student

from rareflow.distributions.dependence.copulas import (
    Clayton,
    Frank,
    GumbelCopula,
    StudentCopula,
    copula_leaves,
    realise_copula,
)
from rareflow.errors import ModelError


def coupling(copula):
    return realise_copula(copula, copula_leaves(copula))


def given_first(joint):
    return lambda u, v: mp.diff(lambda u: joint(u, v), u)


def gumbel(theta):
    return given_first(
        lambda u, v: mp.exp(-mp.power((-mp.log(u)) ** theta + (-mp.log(v)) ** theta, 1 / theta))
    )


def frank(theta):
    return given_first(
        lambda u, v: -mp.log1p(mp.expm1(-theta * u) * mp.expm1(-theta * v) / mp.expm1(-theta)) / theta
    )


def student_given_first(u, v):
    """For rho = 0.5 and two degrees of freedom, whose quantiles have a closed form."""
    first, second = ((2 * p - 1) / mp.sqrt(2 * p * (1 - p)) for p in (u, v))
    return student(3, (second - first / 2) / mp.sqrt((2 + first**2) / 4))


CASES = [
    (Clayton(theta=2), given_first(lambda u, v: (u**-2 + v**-2 - 1) ** -0.5)),
    (GumbelCopula(theta=2.5), gumbel(mp.mpf(2.5))),
    (GumbelCopula(theta=1), lambda u, v: v),
    (Frank(theta=6), frank(6)),
    (Frank(theta=-30), frank(-30)),
    (Frank(theta=0), lambda u, v: v),
    (StudentCopula(rho=0.5, dof=2), student_given_first),
]
each_copula = pytest.mark.parametrize(("copula", "conditional"), CASES, ids=[repr(case[0]) for case in CASES])


@each_copula
def test_second_inverts_the_conditional_distribution(copula, conditional):
    z1, u2 = (each.ravel() for each in np.meshgrid([-8, -1, 0.5, 8], [-8, -0.3, 2, 8]))
    for first, drawn, second in zip(z1, u2, coupling(copula).second(z1, u2)):
        low, high = (conditional(mp.ncdf(first), mp.ncdf(second + side)) for side in (-1e-9, 1e-9))
        assert low < mp.ncdf(drawn) < high


@each_copula
def test_the_density_is_the_jacobian_of_the_map(copula, conditional):
    pair = coupling(copula)
    z1, u2 = np.meshgrid(np.linspace(-7, 7, 6), np.linspace(-6, 6, 6))
    z2 = pair.second(z1, u2)
    slope = (pair.second(z1, u2 + 1e-4) - pair.second(z1, u2 - 1e-4)) / 2e-4
    np.testing.assert_allclose(pair.log_density(z1, z2), (z2**2 - u2**2) / 2 - np.log(slope), atol=1e-6)


@each_copula
def test_finite_far_out(copula, conditional):
    z1, u2 = np.meshgrid(np.linspace(-38, 38, 9), np.linspace(-38, 38, 9))
    assert np.isfinite(coupling(copula).second(z1, u2)).all()


@pytest.mark.parametrize(
    "copula",
    [
        Clayton(tau=0.4),
        GumbelCopula(tau=0.4),
        Frank(tau=-0.4),
        Frank(tau=0.02),
        StudentCopula(tau=0.4, dof=5),
    ],
    ids=repr,
)
def test_tau_is_kendalls(copula):
    # tau = 1 - 4 E[∂C/∂u ∂C/∂v] under independence; each factor is read off the map by interpolation.
    z, drawn = np.linspace(-5, 5, 101), np.linspace(-9, 9, 3001)
    pair, weights = coupling(copula), np.exp(-z * z / 2) / np.exp(-z * z / 2).sum()
    given = special.ndtr([np.interp(z, pair.second(first, drawn), drawn) for first in z])
    assert 1 - 4 * weights @ (given * given.T) @ weights == pytest.approx(
        copula_leaves(copula)["tau"], abs=1e-5
    )


@pytest.mark.parametrize(
    ("call", "expected"),
    [
        (lambda: Clayton(2), "Clayton(theta=...)"),
        (lambda: Frank(theta=1, tau=0.1), "not both"),
        (lambda: StudentCopula(rho=0.5, nu=3), "did you mean 'dof'?"),
        (lambda: coupling(Clayton(tau=-0.2)), "use Frank"),
        (lambda: coupling(GumbelCopula(theta=0.5)), "at least 1"),
        (lambda: coupling(Frank(tau=1)), "tau=1"),
        (lambda: coupling(Frank(theta=np.nan)), "finite"),
        (lambda: coupling(StudentCopula(rho=0.5, dof=0)), "dof=0"),
    ],
)
def test_mistakes(call, expected):
    with pytest.raises(ModelError) as caught:
        call()
    assert expected in str(caught.value)
