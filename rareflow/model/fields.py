"""Declarations of processes, fields and pulses, and their checks."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar, cast, overload

from rareflow.distributions import Distribution, Marginal, as_distribution, leaves
from rareflow.distributions.composite.wrappers import Maximum
from rareflow.distributions.forms import Form, HasForms, Signature
from rareflow.errors import ModelError, did_you_mean
from rareflow.model.declarations import Declarations, Field, Level
from rareflow.model.expressions import constructors
from rareflow.model.expressions.expr import Expr, Value, node_of
from rareflow.model.fitted import bound_leaves
from rareflow.model.graph import Coordinate, Node

OPTIONS = ("corr", "gaussian_corr", "expansion", "modes", "variance")

_Method = TypeVar("_Method", bound=Callable[..., Expr])


class Pulses(HasForms):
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

    @overload
    def __init__(self, /, *, each: Marginal, duration: Value) -> None: ...
    @overload
    def __init__(self, /, *, maximum: Marginal, over: Value, duration: Value) -> None: ...
    def __init__(self, /, *positional: object, **keywords: object) -> None:
        if positional or set(keywords) not in [set(form.required) for form in self._signature().forms]:
            raise ModelError(
                "arguments",
                "Pulses must say whether its distribution is that of each pulse or of a maximum",
                "write Pulses(each=D, duration=1) or Pulses(maximum=D, over=1, duration=1/365)",
            )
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


def _period(value: object, what: str) -> Node:
    node = constructors.fixed(node_of(value), f"'{what}'")
    if node.free or (node.op == "constant" and not 0 < node.value < float("inf")):
        raise ModelError("out-of-range", f"'{what}' must be a positive constant")
    return node


def check_options(given: Iterable[str]) -> None:
    for key in given:
        if key not in OPTIONS:
            hint = did_you_mean(key, OPTIONS) or f"the options are {', '.join(OPTIONS)}"
            raise ModelError("arguments", f"a process or field has no option '{key}'", hint)


def with_advice_on_options(method: _Method) -> _Method:
    """Answer a keyword that the method lacks with a `ModelError` and a hint, and not with a TypeError."""
    known = inspect.signature(method).parameters

    @functools.wraps(method)
    def checked(*positional: object, **keywords: object) -> object:
        check_options(key for key, value in keywords.items() if key not in known and value is not None)
        return method(*positional, **{key: value for key, value in keywords.items() if key in known})

    return cast(_Method, checked)


def declare_field(
    declared: Declarations, name: str, axes: Sequence[Node], marginal: object, options: dict[str, Any]
) -> Field:
    span = declared.span
    coordinates = tuple(constructors.coordinate_of(axis, f"each argument of '{name}'") for axis in axes)
    if not 1 <= len(set(coordinates)) == len(coordinates) <= 3:
        raise ModelError("arguments", f"'{name}' needs one to three different coordinates")
    options = {key: value for key, value in options.items() if value is not None}
    if isinstance(marginal, Pulses):
        if options or len(coordinates) > 1:
            raise ModelError("arguments", "Pulses take one coordinate, and no correlation or expansion")
        distribution = marginal._distribution
        derived = frozenset(key for key, leaf in leaves(distribution).items() if leaf is marginal._share)
        arguments = _arguments(declared, name, distribution, coordinates)
        return Field(
            name, span, distribution, arguments, coordinates, duration=marginal._duration, derived=derived
        )
    distribution = as_distribution(marginal)
    field = Field(
        name, span, distribution, _arguments(declared, name, distribution, coordinates), coordinates
    )
    field.kernel, field.pearson = _kernel(field, options), "corr" in options
    _truncate(field, options)
    return field


def _arguments(
    declared: Declarations, name: str, distribution: Distribution, coordinates: Sequence[Coordinate]
) -> dict[str, Node]:
    arguments = {}
    for key, leaf in bound_leaves(declared, name, distribution).items():
        node = arguments[key] = constructors.scalar(
            constructors.number(node_of(leaf)), f"'{key}' of '{name}'"
        )
        for variable in node.free:
            if variable not in coordinates and not isinstance(variable, Level):
                raise ModelError(
                    "free-coordinate", f"'{key}' depends on '{variable.name}', and '{name}' does not"
                )
    return arguments


def _kernel(field: Field, options: dict[str, Any]) -> Node:
    example = f"corr=exp(-lag({field.coordinates[0].name}) / 2)"
    if ("corr" in options) == ("gaussian_corr" in options):
        message = f"'{field.name}' needs either corr= or gaussian_corr="
        raise ModelError("arguments", message, f"for example {example}")
    kernel = constructors.fixed(
        node_of(options.get("corr", options.get("gaussian_corr"))), "a correlation function"
    )
    lags = {coordinate.lag for coordinate in field.coordinates}
    for variable in kernel.free - lags - set(field.coordinates):
        message = f"the correlation function of '{field.name}' cannot depend on '{variable.name}'"
        raise ModelError("free-coordinate", message)
    if not kernel.free & lags and not (kernel.op == "constant" and kernel.value == 1):
        message = f"the correlation function of '{field.name}' does not use the distance between two points"
        raise ModelError("kernel", message, f"write it with lag(), as in {example}")
    return kernel


def _truncate(field: Field, options: dict[str, Any]) -> None:
    field.expansion = options.get("expansion")
    if not isinstance(field.expansion, str | None) or field.expansion not in (None, "eole", "kl"):
        raise ModelError("arguments", 'expansion= is "eole" or "kl"')
    if "modes" in options and "variance" in options:
        raise ModelError("arguments", "modes= and variance= both set the truncation", "give one of them")
    if "modes" in options:
        field.modes = leveled_constant(options["modes"], "modes=")
    if "variance" in options:
        share = node_of(options["variance"])
        if share.op != "constant" or not 0 < share.value <= 1:
            raise ModelError("out-of-range", "variance= is a share between 0 and 1, such as 0.99")
        field.variance = share.value


def leveled_constant(value: object, what: str) -> Node:
    """A number that may depend on params and the level, and on nothing else."""
    node = constructors.fixed(node_of(value), what)
    for variable in node.free:
        if not isinstance(variable, Level):
            raise ModelError("free-coordinate", f"{what} cannot depend on '{variable.name}'")
    return node
