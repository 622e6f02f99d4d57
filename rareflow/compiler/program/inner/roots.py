"""The zero of a function within a bracket, for many samples at once."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rareflow.compiler.program.inner.body import Body, InnerProgram
from rareflow.compiler.program.primitives import Pure
from rareflow.compiler.program.program import pure_step
from rareflow.compiler.program.steps import Adjoints, Step, chain
from rareflow.compiler.program.terms import Term, Trait, alignment
from rareflow.problem import Array

# Differences of a root must keep their digits, so it is found to a few roundings. One at 0 has no size of
# its own, and is found to the second share of the bracket.
_ROUNDINGS, _OF_BRACKET = 4 * float(np.finfo(float).eps), 1e-30
# A bracket is wide until it has shrunk to this share of the first.
_WIDE = 1e-3
# Bisection alone would be done by then.
_MOST_ITERATIONS = 120


@dataclass(frozen=True)
class Root(Pure):
    """Its arguments are the ends of the bracket, and then what the body has captured."""

    body: Body

    def traits(self, term: Term) -> Trait:
        return self.body.traits if term.random else Trait.NONE

    def step(self, term: Term) -> Step:
        return RootStep(self.body, term)


class RootStep(Step):
    stored_as = "Root"
    aligned = False

    def __init__(self, body: Body, term: Term) -> None:
        self._program = InnerProgram(body, body.outputs, pure_step)
        self._places = [alignment(arg.axes, term.axes) for arg in term.args]
        # Along these, the arguments tell the length: a batch may ask for some instants only.
        self._along = [
            [arg.axes.index(axis) if axis in arg.axes else None for axis in term.axes] for arg in term.args
        ]

    def _bracket(self, args: Sequence[Array]) -> tuple[Array, Array]:
        lengths = [[1 if k is None else arg.shape[k] for k in along] for arg, along in zip(args, self._along)]
        shape = np.broadcast_shapes(*((*own, arg.shape[-1]) for own, arg in zip(lengths, args)))
        low, high = (np.broadcast_to(arg[place], shape) for arg, place in zip(args[:2], self._places))
        return low, high

    def _function(self, args: Sequence[Array]) -> Callable[[Array], Array]:
        run = self._program.runner()
        return lambda x: run([x, *args[2:]])[0]

    def __call__(self, *args: Any) -> Array:
        return zero_between(self._function(args), *self._bracket(args))

    def backward(self, adjoint: Array, result: Array, *args: Any) -> Adjoints:
        """By the implicit function theorem."""
        pull = self._program.linearised([result, *args[2:]])
        slope = pull([np.ones(result.shape)]).get(0, np.inf)
        found = pull([chain(adjoint, -1 / slope)])
        return [None, None, *(found.get(position) for position in range(1, len(args) - 1))]

    def explain(self, *args: Any) -> str | None:
        function, ends = self._function(args), self._bracket(args)
        place = np.isnan(self(*args)).argmax()
        (low, high), (first, last) = (
            [each.flat[place] for each in pair] for pair in (ends, map(function, ends))
        )
        values = f"its expression is {first:.6g} at {low:.6g}, and {last:.6g} at {high:.6g}"
        if first * last > 0:
            return f"root() finds no change of sign: {values}. Widen the bracket"
        if np.isnan(first * last):
            return f"root() needs a number at both ends of its bracket, but {values}"
        return f"root() finds a pole or a gap where it seeks a zero: {values}. Narrow the bracket"


def zero_between(function: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """Chandrupatla (1997): inverse quadratic interpolation where that is safe, and else bisection.

    SciPy's own takes each element as a problem of its own, and here they share arrays.
    """
    a, b, at_a, at_b = low, high, function(low), function(high)
    height = np.maximum(np.abs(at_a), np.abs(at_b))
    found, is_open = np.full(low.shape, np.nan), np.sign(at_a) * np.sign(at_b) <= 0
    c, at_c, floor = a, at_a, _OF_BRACKET * np.abs(high - low)
    for _ in range(_MOST_ITERATIONS):
        is_nearer = np.abs(at_a) < np.abs(at_b)
        best, residual = np.where(is_nearer, a, b), np.abs(np.where(is_nearer, at_a, at_b))
        least = (_ROUNDINGS * np.abs(best) + floor) / np.abs(b - a)
        is_done = is_open & ((least > 0.5) | (residual == 0))
        # At a pole, the function outgrows all that it was while the bracket was wide.
        height = np.where(np.abs(b - a) > _WIDE * np.abs(high - low), np.maximum(height, residual), height)
        found = np.where(is_done & (residual <= height), best, found)
        is_open = is_open & ~is_done & ~np.isnan(at_a)
        if not is_open.any():
            break
        xi, phi = (a - b) / (c - b), (at_a - at_b) / (at_c - at_b)
        share = at_a / (at_b - at_a) * at_c / (at_b - at_c)
        share = share + (c - a) / (b - a) * at_a / (at_c - at_a) * at_b / (at_c - at_b)
        share = np.where((phi**2 < xi) & ((1 - phi) ** 2 < 1 - xi), share, 0.5)
        x = a + np.clip(share, least, 1 - least) * (b - a)
        at_x = function(x)
        stays = np.sign(at_x) == np.sign(at_a)
        b, c = np.where(stays, b, a), np.where(stays, a, b)
        at_b, at_c = np.where(stays, at_b, at_a), np.where(stays, at_a, at_b)
        a, at_a = x, at_x
    return found
