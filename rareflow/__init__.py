"""rareflow: a modelling language for rare events.

The names in `__all__` are the public interface. Every submodule is private, and may change in any release.
"""

from rareflow._version import __version__
from rareflow.distributions.composite.mixture import Mixture
from rareflow.distributions.composite.wrappers import Maximum, Minimum, Truncated
from rareflow.distributions.dependence.copulas import Clayton, Frank, GumbelCopula, StudentCopula
from rareflow.distributions.families.bounded import Beta, Triangular, Uniform
from rareflow.distributions.families.counts import Bernoulli, Binomial, Poisson
from rareflow.distributions.families.discrete import Discrete
from rareflow.distributions.families.heavy import GEV, GeneralizedPareto, StudentT
from rareflow.distributions.families.positive import Exponential, Frechet, Gamma, LogNormal, Rayleigh, Weibull
from rareflow.distributions.families.tabulated import Tabulated
from rareflow.distributions.families.unbounded import Gumbel, GumbelMin, Laplace, Logistic, Normal
from rareflow.errors import ModelError, RareflowError, RunError
from rareflow.language import load, parse
from rareflow.model.builder import Model
from rareflow.model.expressions.expr import Expr
from rareflow.model.expressions.functions import (
    Phi,
    Phi_inverse,
    abs,
    acos,
    all,
    any,
    asin,
    at,
    at_least,
    atan,
    atan2,
    ceil,
    cos,
    cosh,
    cumulative,
    erf,
    exp,
    floor,
    gamma_function,
    inf,
    integral,
    interp,
    lag,
    linsolve,
    log,
    log10,
    matern,
    max,
    maximum,
    mean,
    min,
    minimum,
    path,
    pi,
    probability,
    prod,
    quantile,
    radians,
    root,
    sign,
    sin,
    sinh,
    sqrt,
    step,
    sum,
    tan,
    tanh,
    where,
)
from rareflow.model.fitted import Fitted
from rareflow.model.in_time.trains import Pulses, Shocks, WhiteNoise
from rareflow.results import Calibration, Grid, Optimum, Result, Sensitivity, Solution, Sweep, load_result
from rareflow.solvers import command, python, umbridge
from rareflow.studies.calibrating import calibrate
from rareflow.studies.estimation import estimate
from rareflow.studies.explanation import explain
from rareflow.studies.optimizing import optimize
from rareflow.studies.sampling import sample
from rareflow.studies.solving import solve
from rareflow.studies.sweeping import sweep

# fmt: off
__all__ = [
    "Model", "Expr", "load", "parse", "estimate", "explain", "sample", "solve", "sweep", "optimize",
    "calibrate", "Result", "Sensitivity", "Solution", "Sweep", "Grid", "Optimum", "Calibration",
    "load_result", "RareflowError", "ModelError", "RunError", "__version__",
    # Distributions, copulas and solvers
    "Normal", "LogNormal", "Gumbel", "GumbelMin", "Logistic", "Laplace", "Weibull", "Frechet", "Gamma", "GEV",
    "GeneralizedPareto", "Exponential", "Uniform", "Beta", "Triangular", "Rayleigh", "StudentT", "Bernoulli",
    "Poisson", "Binomial", "Discrete", "Truncated", "Maximum", "Minimum", "Mixture", "Fitted", "Tabulated",
    "Pulses", "Shocks", "WhiteNoise",
    "Clayton", "Frank", "GumbelCopula", "StudentCopula", "command", "python", "umbridge",
    # Functions of the language
    "pi", "inf", "sqrt", "exp", "log", "log10", "sin", "cos", "tan", "asin", "acos", "atan", "atan2", "sinh",
    "cosh", "tanh", "abs", "sign", "floor", "ceil", "erf", "gamma_function", "radians", "matern", "quantile",
    "Phi", "Phi_inverse", "min", "max", "sum", "mean", "prod", "any", "all", "where", "at_least",
    "lag", "at", "path", "integral", "cumulative", "maximum", "minimum", "step", "interp", "root", "linsolve",
    "probability",
]
# fmt: on
