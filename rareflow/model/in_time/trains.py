"""The processes that are independent from one stretch of time to the next."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple, overload

import numpy as np

from rareflow.distributions import Distribution, Marginal, as_distribution, leaves
from rareflow.distributions.base import Values, checked_leaf
from rareflow.distributions.checks import Checks
from rareflow.distributions.composite.shocks import LargestShock
from rareflow.distributions.composite.wrappers import Maximum
from rareflow.distributions.families.unbounded import Normal, NormalLaw
from rareflow.distributions.forms import Form, HasForms, Signature
from rareflow.errors import ModelError
from rareflow.model.declarations import Level, TrainKind
from rareflow.model.expressions import constructors
from rareflow.model.expressions.expr import Expr, Value, node_of
from rareflow.model.graph import Node
from rareflow.problem import Array

_CONVERSIONS = (
    "spectral densities differ by their convention, so give the intensity:\n"
    "2 * pi * S0 if S0 is two-sided in rad/s, pi * G0 if one-sided in rad/s,\n"
    "S0 itself if two-sided in Hz, and G0 / 2 if one-sided in Hz"
)


class Layout(NamedTuple):
    """A train on its coordinate, as `Field` holds it."""

    kind: TrainKind
    distribution: Distribution
    duration: Node | None
    derived: frozenset[str] = frozenset()


class Train(HasForms):
    """It stands where `Model.process` takes a marginal, and takes no correlation."""

    def __init__(self, /, *positional: object, **keywords: object) -> None:
        self._check_call(positional, keywords)
        self._keep(keywords)

    def _check_call(self, positional: tuple[object, ...], keywords: Mapping[str, object]) -> None:
        if positional:
            raise self._signature().refuse_positional()
        self._signature().match(keywords)

    @abstractmethod
    def _keep(self, keywords: Mapping[str, object]) -> None: ...

    @abstractmethod
    def _along(self, axis: Node) -> Layout: ...


class Pulses(Train):
    """A process with an independent value for each period (Ferry Borges and Castanheta).

    It stands as the marginal of `Model.process`, by `each, duration` or by `maximum, over, duration`.

    Args:
        each: The distribution of one pulse.
        duration: The length of one pulse, in the unit of the time axis.
        maximum: In place of `each`: the distribution of the largest pulse in a longer period.
        over: The length of that period.

    Examples:
        >>> live = rf.Pulses(each=rf.Gamma(mean=0.5, std=0.3), duration=5)
        >>> wind = rf.Pulses(maximum=rf.Gumbel(mean=24, cov=0.12), over=1, duration=1 / 365)
    """

    if TYPE_CHECKING:

        @overload
        def __init__(self, /, *, each: Marginal, duration: Value) -> None: ...
        @overload
        def __init__(self, /, *, maximum: Marginal, over: Value, duration: Value) -> None: ...
        def __init__(self, /, *positional: object, **keywords: object) -> None: ...

    def _check_call(self, positional: tuple[object, ...], keywords: Mapping[str, object]) -> None:
        if positional or set(keywords) not in [set(form.required) for form in self._signature().forms]:
            raise ModelError(
                "arguments",
                "Pulses must say whether its distribution is that of each pulse or of a maximum",
                "write Pulses(each=D, duration=1) or Pulses(maximum=D, over=1, duration=1/365)",
            )

    def _keep(self, keywords: Mapping[str, object]) -> None:
        self._duration = _period(keywords["duration"], "duration")
        if "each" in keywords:
            self._distribution, self._share = as_distribution(keywords["each"]), None
        else:
            self._share = Expr(
                constructors.elementwise("divide", self._duration, _period(keywords["over"], "over"))
            )
            self._distribution = Maximum(as_distribution(keywords["maximum"]), n=self._share)

    @classmethod
    def _signature(cls) -> Signature:
        return Signature("Pulses", [Form(("each", "duration")), Form(("maximum", "over", "duration"))])

    def _along(self, axis: Node) -> Layout:
        derived = frozenset(key for key, leaf in leaves(self._distribution).items() if leaf is self._share)
        return Layout("pulses", self._distribution, self._duration, derived)


class Shocks(Train):
    """Poisson arrivals: the largest in the step of the grid that starts now, and 0 if there is none.

    It stands as the marginal of `Model.process`.

    Args:
        each: The distribution of one shock.
        rate: Their mean number in a unit of time. It may change with time.

    Examples:
        >>> storms = rf.Shocks(each=rf.Gumbel(mean=1, std=0.25), rate=0.4)
    """

    if TYPE_CHECKING:

        def __init__(self, *, each: Marginal, rate: Value) -> None: ...

    def _keep(self, keywords: Mapping[str, object]) -> None:
        self._each, self._rate = as_distribution(keywords["each"]), keywords["rate"]

    @classmethod
    def _signature(cls) -> Signature:
        return Signature("Shocks", [Form(("each", "rate"))])

    def _along(self, axis: Node) -> Layout:
        step = constructors.step(axis)
        if any(isinstance(variable, Level) for variable in step.free):
            message = "Shocks are drawn step by step, so the steps of their grid cannot depend on the level"
            raise ModelError("arguments", message, "give a number of steps, or leave them out")
        distribution = LargestShock(self._each, rate=self._rate, step=Expr(step))
        return Layout("shocks", distribution, step, frozenset(["step"]))


class _Intensity(Normal):
    """What scales unit white noise."""

    def __init__(self, intensity: object) -> None:
        self._leaves = {"intensity": checked_leaf("WhiteNoise", "intensity", intensity)}

    def _build(self, values: Values, checks: Checks) -> NormalLaw:
        intensity = values["intensity"]
        message = "the 'intensity' of WhiteNoise must be finite, and not negative"
        checks.require((intensity >= 0) & (intensity < np.inf), message, "it is a variance", values)
        return NormalLaw(0.0, np.sqrt(intensity))

    def _size(self, values: Values, key: str) -> object:
        return values[key]

    def _score(self, values: Values, key: str, x: Array) -> Array:
        return (x**2 / values[key] - 1) / (2 * values[key])

    def _score_formula(self, key: str, name: str) -> str:
        return "(z^2 - 1) / (2 * intensity)"

    def _describe(self, text: Mapping[str, str]) -> str:
        return f"WhiteNoise(intensity={text['intensity']})"

    def _map_formula(self) -> str:
        return "its mean over a step is sqrt(intensity / step) * z"


class WhiteNoise(Train):
    """Gaussian noise with E[W(t) W(s)] = intensity δ(t - s). It has no value outside a rate or an integral.

    It stands as the marginal of `Model.process`.

    Args:
        intensity: 2π times a two-sided spectral density in rad/s. It may change with time.

    Examples:
        >>> ground = rf.WhiteNoise(intensity=2 * rf.pi * 0.01)
    """

    if TYPE_CHECKING:

        def __init__(self, *, intensity: Value) -> None: ...

    def _keep(self, keywords: Mapping[str, object]) -> None:
        self._intensity = _Intensity(keywords["intensity"])

    @classmethod
    def _signature(cls) -> Signature:
        slips = dict.fromkeys(("psd", "S0", "G0", "S", "spectrum", "density"), _CONVERSIONS)
        slips["std"] = "white noise has no finite spread. Its integral has the variance intensity * time"
        return Signature("WhiteNoise", [Form(("intensity",))], slips=slips)

    def _along(self, axis: Node) -> Layout:
        return Layout("noise", self._intensity, None)


def _period(value: object, what: str) -> Node:
    node = constructors.fixed(node_of(value), f"'{what}'")
    if node.free or (node.op == "constant" and not 0 < node.value < float("inf")):
        raise ModelError("out-of-range", f"'{what}' must be a positive constant")
    return node
