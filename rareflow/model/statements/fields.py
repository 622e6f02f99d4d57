"""Declarations of processes and fields, and their checks."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar, cast

from rareflow.distributions import Distribution, as_distribution
from rareflow.errors import ModelError, did_you_mean
from rareflow.model.declarations import Declarations, Field, Level, Spectrum
from rareflow.model.expressions import constructors
from rareflow.model.expressions.expr import Expr, node_of
from rareflow.model.expressions.functions import running_index
from rareflow.model.fitted import bound_leaves
from rareflow.model.graph import Coordinate, Node, refuse_noise
from rareflow.model.in_time.trains import Train

OPTIONS = ("corr", "gaussian_corr", "spectrum", "expansion", "modes", "variance")

_Method = TypeVar("_Method", bound=Callable[..., Expr])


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
    if isinstance(marginal, Train):
        if options or len(coordinates) > 1:
            message = f"{type(marginal).__name__} takes one coordinate, and no correlation or expansion"
            raise ModelError("arguments", message)
        kind, distribution, duration, derived = marginal._along(axes[0])
        arguments = _arguments(declared, name, distribution, coordinates)
        return Field(
            name, span, distribution, arguments, coordinates, train=kind, duration=duration, derived=derived
        )
    distribution = as_distribution(marginal)
    field = Field(
        name, span, distribution, _arguments(declared, name, distribution, coordinates), coordinates
    )
    if "spectrum" in options:
        field.spectrum, field.pearson = _spectrum(field, options), False
    else:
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
        refuse_noise(node)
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


def _spectrum(field: Field, options: dict[str, Any]) -> Spectrum:
    density, example = options["spectrum"], "define S(w) = 1 / (1 + w^4), and write spectrum=S"
    if options.keys() & {"corr", "gaussian_corr"}:
        raise ModelError("arguments", "spectrum= takes the place of a correlation", "give one of them")
    if len(field.coordinates) > 1:
        raise ModelError("arguments", "spectrum= is for one coordinate", "over several, give gaussian_corr=")
    if not isinstance(density, Spectrum):
        if isinstance(density, Expr) or not callable(density):
            raise ModelError("arguments", "spectrum= names a function of the angular frequency", example)
        frequency = running_index("w")
        try:
            density = Spectrum(node_of(density(frequency)), node_of(frequency).value)
        except (TypeError, ValueError) as error:
            if isinstance(error, ModelError):
                raise
            message = f"the function of spectrum= cannot take the frequency as a handle: {error}"
            hint = 'for a table, write lambda w: rf.interp(w, frequencies, heights, outside="hold")'
            raise ModelError("arguments", message, hint) from None
    for variable in constructors.fixed(density.density, "a spectrum").free - {density.frequency}:
        hint = "to vary the process's size, let its marginal depend on that"
        raise ModelError("free-coordinate", f"a spectrum cannot depend on '{variable.name}'", hint)
    return density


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
