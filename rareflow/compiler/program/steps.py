"""The array operations that need nothing but their arguments, each with its reverse-mode derivative."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import numpy as np
from scipy import special

from rareflow.compiler.program.terms import Term
from rareflow.distributions import Law
from rareflow.distributions.numerics.tails import log_normal_density
from rareflow.model.expressions.operations import OPERATIONS
from rareflow.problem import Array

# Added to a margin, it turns an exact tie from failure into safety and changes nothing else.
TINY = float(np.finfo(float).tiny)
Adjoints = Sequence[Array | None]


class Step:
    """The NumPy code of a term. It is called with the values of the term's arguments."""

    # Evaluation stores know a field argument by the `stored_as`, `name` and `law` of its steps. To change
    # one of them is to lose the calls that users have stored, so `stored_as` outlives any renaming.
    stored_as: ClassVar[str]
    name: str | None = None
    # The distribution, if the step has one whose arguments are fixed.
    law: Law | None = None

    # Whether it takes the batch, before the values.
    contextual = False
    # The terms whose values it takes, if not its term's arguments.
    operands: Sequence[Term] | None = None
    # Whether the values come ready to broadcast in the term's frame, or each with its own axes only.
    aligned = True
    # Whether its result covers the whole time grid, whichever instants the batch asks for.
    whole_grid = False

    def __call__(self, *args: Any) -> Array:
        raise NotImplementedError

    def backward(self, adjoint: Array, result: Array, *args: Any) -> Adjoints:
        """The adjoint of each argument, in the frame; None where there is no slope."""
        return ()

    def explain(self, *args: Any) -> str | None:
        """Why the result is NaN for arguments that are not, if the step knows."""
        return None


def chain(adjoint: Array, partial: Array | float) -> Array:
    """Their product, in which a branch not taken stays 0 even where the other factor is inf or NaN."""
    product = adjoint * partial
    return np.where((adjoint == 0) | (partial == 0), 0.0, product) if np.isnan(product.sum()) else product


_PLAIN_PARTIALS: dict[str, Sequence[Callable[..., Any]]] = {
    "add": (lambda a, b: 1.0, lambda a, b: 1.0),
    "subtract": (lambda a, b: 1.0, lambda a, b: -1.0),
    "multiply": (lambda a, b: b, lambda a, b: a),
    "negative": (lambda a: -1.0,),
    "min": (lambda a, b: a <= b, lambda a, b: a > b),
    "max": (lambda a, b: a >= b, lambda a, b: a < b),
    "abs": (lambda a: np.where(a < 0, -1.0, 1.0),),
    "Phi": (lambda a: np.exp(log_normal_density(a)),),
    "Phi_inverse": (lambda a: np.exp(-log_normal_density(special.ndtri(a))),),
}


@functools.cache
def _partial(name: str, position: int, arity: int) -> Callable[..., Any]:
    """SymPy differentiates each smooth operation, once. No user's text or number comes near it."""
    if name in _PLAIN_PARTIALS:
        return _PLAIN_PARTIALS[name][position]
    if (name, position) == ("power", 1):
        return lambda base, exponent: special.xlogy(base**exponent, base)
    if name == "matern":
        return functools.partial(_difference, OPERATIONS[name].numpy, position)
    import sympy

    symbols = sympy.symbols("a b", real=True)[:arity]
    slope = sympy.powsimp(sympy.diff(OPERATIONS[name].sympy(sympy, *symbols), symbols[position]))
    return _numeric(slope, symbols)


def _numeric(formula: Any, symbols: Sequence[Any]) -> Callable[..., Any]:
    if formula.is_number:
        number = float(formula)
        return lambda *args: number
    if formula.is_Symbol:
        position = symbols.index(formula)
        return lambda *args: args[position]
    name = type(formula).__name__
    others = {"Pow": np.power, "gamma": special.gamma, "polygamma": lambda order, x: special.digamma(x)}
    parts = [_numeric(part, symbols) for part in formula.args]
    if name in ("Add", "Mul"):
        join = np.add if name == "Add" else np.multiply
        return lambda *args: functools.reduce(join, [part(*args) for part in parts])
    function: Any = others.get(name) or OPERATIONS[name].numpy
    return lambda *args: function(*[part(*args) for part in parts])


def _difference(function: Callable[..., Array], position: int, *args: Array) -> Array:
    step = 1e-6 * (1 + np.abs(args[position]))
    up, down = ([a + sign * step if k == position else a for k, a in enumerate(args)] for sign in (1, -1))
    return (function(*up) - function(*down)) / (2 * step)


def _cube(base: Array, exponent: object) -> Array:
    return base * base * base


def _fourth(base: Array, exponent: object) -> Array:
    return np.square(np.square(base))


def _square(base: Array, exponent: object) -> Array:
    return base * base


class ElementwiseStep(Step):
    stored_as = "Elementwise"

    def __init__(self, name: str, term: Term) -> None:
        self.name: str = name
        self.random = [arg.random for arg in term.args]
        self.function = OPERATIONS[self.name].numpy
        exponent = term.args[-1]
        if self.name == "power" and exponent.is_constant and not exponent.axes and term.random:
            # A product is ten times as fast as pow().
            self.function = {2.0: _square, 3.0: _cube, 4.0: _fourth}.get(float(exponent), self.function)

    def __call__(self, *args: Any) -> Array:
        return self.function(*args)

    def backward(self, adjoint: Array, result: Array, *args: Any) -> Adjoints:
        if OPERATIONS[self.name].jumps:
            return ()
        return [
            chain(adjoint, _partial(self.name, position, len(args))(*args)) if random else None
            for position, random in enumerate(self.random)
        ]


class HoldsStep(Step):
    stored_as = "Holds"

    def __init__(self, strict: bool) -> None:
        self.strict = strict

    def __call__(self, *args: Any) -> Array:
        return args[0] + TINY if self.strict else args[0]

    def backward(self, adjoint: Array, result: Array, *args: Any) -> Adjoints:
        return [adjoint]


class NotStep(Step):
    stored_as = "Not"

    def __call__(self, *args: Any) -> Array:
        return TINY - args[0]

    def backward(self, adjoint: Array, result: Array, *args: Any) -> Adjoints:
        return [-adjoint]


class WhereStep(Step):
    stored_as = "Where"

    def __call__(self, *args: Any) -> Array:
        test, then, otherwise = args
        result = np.where(test <= 0, then, otherwise)
        unknown = np.isnan(test)
        return np.where(unknown, np.nan, result) if unknown.any() else result

    def backward(self, adjoint: Array, result: Array, *args: Any) -> Adjoints:
        taken = args[0] <= 0
        return [None, np.where(taken, adjoint, 0.0), np.where(taken, 0.0, adjoint)]


class BranchStep(Step):
    stored_as = "Branch"

    def __call__(self, *args: Any) -> Array:
        test, condition = args
        return np.where(test > 0, np.fmax(test, condition), np.maximum(test, condition))

    def backward(self, adjoint: Array, result: Array, *args: Any) -> Adjoints:
        ruling = args[1] >= args[0]
        return [np.where(ruling, 0.0, adjoint), np.where(ruling, adjoint, 0.0)]


class ReductionStep(Step):
    stored_as = "Reduce"

    def __init__(self, kind: str, axis: int, rank: int) -> None:
        self.kind, self.axis, self.rank = kind, axis, rank

    def __call__(self, *args: Any) -> Array:
        (values,) = args
        if self.kind != "order":
            return getattr(values, self.kind)(axis=self.axis)
        chosen = np.partition(values, self.rank, axis=self.axis).take(self.rank, axis=self.axis)
        return np.where(np.isnan(values).any(axis=self.axis), np.nan, chosen)

    def backward(self, adjoint: Array, result: Array, *args: Any) -> Adjoints:
        (values,) = args
        adjoint, result = np.expand_dims(adjoint, self.axis), np.expand_dims(result, self.axis)
        if self.kind == "sum":
            return [np.broadcast_to(adjoint, values.shape)]
        if self.kind == "prod":
            zero = values == 0
            others = np.where(zero, 1.0, values).prod(axis=self.axis, keepdims=True) / np.where(
                zero, 1.0, values
            )
            return [chain(adjoint, np.where(zero.sum(axis=self.axis, keepdims=True) > zero, 0.0, others))]
        active = np.zeros(values.shape)
        np.put_along_axis(active, (values == result).argmax(axis=self.axis, keepdims=True), 1.0, self.axis)
        return [chain(adjoint, active)]


class StackStep(Step):
    stored_as = "Stack"

    def __init__(self, axis: int) -> None:
        self.axis = axis

    def __call__(self, *args: Any) -> Array:
        return np.stack(np.broadcast_arrays(*args), axis=self.axis)

    def backward(self, adjoint: Array, result: Array, *args: Any) -> Adjoints:
        return list(np.moveaxis(adjoint, self.axis, 0))


def positions_along(size: int, index: Array) -> tuple[Array, Array]:
    """Indices as integers, and where they are valid. The others become 0."""
    valid = (np.abs(index - np.rint(index)) < 1e-9) & (index > -0.5) & (index < size - 0.5)
    return np.where(valid, np.rint(index), 0).astype(np.intp), np.asarray(valid)


class TakeStep(Step):
    """Components along an axis. An index that is not one of them gives NaN."""

    stored_as = "Take"

    def __init__(self, axis: int) -> None:
        self.axis = axis

    def _positions(self, values: Array, index: Array) -> tuple[Array, Array]:
        return positions_along(values.shape[self.axis], index)

    def __call__(self, *args: Any) -> Array:
        positions, valid = self._positions(*args)
        if positions.size == 1 and valid.all():
            return args[0].take(positions.item(), axis=self.axis)
        taken = np.take_along_axis(args[0], positions, self.axis)
        return (taken if valid.all() else np.where(valid, taken, np.nan)).squeeze(self.axis)

    def backward(self, adjoint: Array, result: Array, *args: Any) -> Adjoints:
        values = args[0]
        index: list[Any] = list(np.indices(values.shape, sparse=True))
        index[self.axis] = self._positions(*args)[0]
        total = np.zeros(values.shape)
        np.add.at(total, tuple(index), np.expand_dims(adjoint, self.axis))
        return [total, None]

    def explain(self, *args: Any) -> str | None:
        _, valid = self._positions(*args)
        return f"the index {args[1].flat[valid.argmin()]:g} is not one of 0 to {args[0].shape[self.axis] - 1}"


class ComponentStep(TakeStep):
    """One that is known in advance. Within a scan, the general way would take most of a step's time."""

    stored_as = TakeStep.stored_as

    def __init__(self, axis: int, position: int) -> None:
        super().__init__(axis)
        self._index: Any = (*[slice(None)] * axis, position)

    def __call__(self, *args: Any) -> Array:
        return args[0][self._index]

    def backward(self, adjoint: Array, result: Array, *args: Any) -> Adjoints:
        total = np.zeros(args[0].shape)
        total[self._index] = adjoint
        return [total, None]


class RenameStep(Step):
    stored_as = "Rename"

    def __init__(self, order: Sequence[int]) -> None:
        self.order = (*order, len(order))

    def __call__(self, *args: Any) -> Array:
        return args[0].transpose(self.order)

    def backward(self, adjoint: Array, result: Array, *args: Any) -> Adjoints:
        return [adjoint.transpose(np.argsort(self.order))]


class RunningIntegralStep(Step):
    """The trapezoid rule from the start of a grid up to each of its points."""

    stored_as = "Running"

    def __init__(self, axis: int) -> None:
        self.axis = axis

    def __call__(self, *args: Any) -> Array:
        values, grid = (np.moveaxis(arg, self.axis, 0) for arg in args)
        areas = np.cumsum((values[1:] + values[:-1]) * np.diff(grid, axis=0) / 2, axis=0)
        return np.moveaxis(np.concatenate([np.zeros_like(areas[:1]), areas]), 0, self.axis)

    def backward(self, adjoint: Array, result: Array, *args: Any) -> Adjoints:
        adjoint, grid = np.moveaxis(adjoint, self.axis, 0), np.moveaxis(args[1], self.axis, 0)
        halves = np.cumsum(adjoint[:0:-1], axis=0)[::-1] * np.diff(grid, axis=0) / 2
        total = np.zeros(adjoint.shape)
        total[1:] += halves
        total[:-1] += halves
        return [np.moveaxis(total, 0, self.axis), None]
