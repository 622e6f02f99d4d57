"""What a user's function returned, as a row of numbers for each sample: values, or their derivatives."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rareflow.errors import RunError
from rareflow.problem import Array
from rareflow.solvers.abilities import ONE_AT_A_TIME, ArgumentKey
from rareflow.solvers.calls import Call, PerSample

Shape = tuple[int, ...]


def read_values(returned: object, count: int, description: str, vectorized: bool) -> Array:
    """Shape (count, outputs)."""
    values = _as_array(returned)
    if not _is_real(values):
        found = f"{values.dtype} values" if values.ndim else repr(returned)[:80]
        raise RunError("solver-shape", f"{description} must return real numbers, not {found}")
    values = _as_floats(values)
    if not vectorized:
        if values.size and values.ndim <= 1:
            return values.reshape(1, -1)
        wanted, hint = "a number or a list of numbers", None
    else:
        if isinstance(returned, tuple) and values.ndim == 2:
            values = values.T  # `return stress, deflection`
        if values.size and values.ndim in (1, 2) and len(values) == count:
            return values.reshape(count, -1)
        wanted, hint = f"shape ({count},) or ({count}, outputs) for {count} samples", ONE_AT_A_TIME
    raise RunError(
        "solver-shape", f"{description} returned shape {values.shape}, but must return {wanted}", hint
    )


@dataclass(frozen=True)
class Jacobian:
    """The derivatives that are wanted of a gradient function: of so many outputs, by these arguments."""

    by: tuple[ArgumentKey, ...]
    outputs: int

    def read(
        self, returned: object, call: Call, target: Callable[..., Any], description: str, vectorized: bool
    ) -> Array:
        """Shape (count, outputs * numbers), with the numbers of the arguments in the order of `by`."""
        order = _in_order_of_parameters(call, target)
        leading = (call.count,) * vectorized + (self.outputs,) * (self.outputs > 1)
        shapes = {key: leading + _own_shape(call, key) for key in order if key in self.by}
        readings = list(_readings(returned, order, shapes))
        if not (vectorized and isinstance(returned, tuple | list)):
            readings.append(_split(_as_array(returned), shapes, leading))
        for entries in filter(None, readings):
            blocks = [_fitted(entries[key], shapes[key], vectorized, self.outputs > 1) for key in self.by]
            fitting = [block.reshape(call.count, self.outputs, -1) for block in blocks if block is not None]
            if len(fitting) == len(blocks):
                return np.concatenate(fitting, axis=2).reshape(call.count, -1)
        names = (f"argument {key + 1}" if isinstance(key, int) else key for key in shapes)
        wanted = ", ".join(f"{shape} for {name}" for name, shape in zip(names, shapes.values()))
        raise RunError(
            "solver-shape",
            f"{description} returned {_outline(returned)}, "
            "but must return a tuple with the derivative by each random argument",
            f"their shapes here: {wanted}",
        )


def _in_order_of_parameters(call: Call, target: Callable[..., Any]) -> list[ArgumentKey]:
    """The function cannot know in which order a model writes its keywords."""
    try:
        names = list(inspect.signature(target).parameters)
    except (TypeError, ValueError):
        names = []  # Compiled functions may have none.
    keywords = sorted(call.keywords, key=lambda name: names.index(name) if name in names else len(names))
    return [*range(len(call.positional)), *keywords]


def _own_shape(call: Call, key: ArgumentKey) -> Shape:
    argument = call.positional[key] if isinstance(key, int) else call.keywords[key]
    assert isinstance(argument, PerSample)
    return argument.values.shape[1:]


def _readings(
    returned: object, order: Sequence[ArgumentKey], shapes: dict[ArgumentKey, Shape]
) -> Iterator[dict[ArgumentKey, object]]:
    """The ways in which it might hold an entry for each random argument."""
    entries = list(returned) if isinstance(returned, tuple | list) else []
    if len(entries) == len(shapes):
        yield dict(zip(shapes, entries))
    if len(shapes) == 1:
        yield dict.fromkeys(shapes, returned)
    # One for every argument, so that the function need not change when an input becomes a param.
    if len(entries) == len(order):
        yield dict(zip(order, entries))


def _split(whole: Array, shapes: dict[ArgumentKey, Shape], leading: Shape) -> dict[ArgumentKey, object]:
    """The entries of one array whose last axis runs over all the random numbers; none if it does not."""
    sizes = [math.prod(shape[len(leading) :]) for shape in shapes.values()]
    if whole.shape != (*leading, sum(sizes)):
        return {}
    parts = np.split(whole, np.cumsum(sizes)[:-1], axis=-1)
    return {key: part.reshape(shape) for (key, shape), part in zip(shapes.items(), parts)}


def _fitted(entry: object, shape: Shape, vectorized: bool, several_outputs: bool) -> Array | None:
    """None if it does not fit. Whether it does must not depend on the size of the batch."""
    if vectorized and isinstance(entry, tuple):
        # As for the values, a tuple runs over the outputs.
        parts = [_fitted(part, shape[:1] + shape[2:], True, False) for part in entry if several_outputs]
        fitting = [part for part in parts if part is not None]
        return np.stack(fitting, axis=1) if fitting and len(fitting) == len(parts) == shape[1] else None
    values = _as_array(entry)
    if not _is_real(values):
        return None
    # A derivative that is the same for all samples may be given once.
    is_shared = vectorized and not several_outputs and values.shape == shape[1:]
    if values.shape == shape or is_shared or (not values.ndim and values == 0):
        return np.broadcast_to(_as_floats(values), shape)
    return None


def _outline(returned: object) -> str:
    if isinstance(returned, tuple | list):
        return f"a {type(returned).__name__} of {len(returned)}: {', '.join(map(_outline, returned[:8]))}"
    values = _as_array(returned)
    return f"shape {values.shape}" if _is_real(values) else repr(returned)[:80]


def _as_array(returned: object) -> Array:
    try:
        return np.ma.asarray(returned) if np.ma.isMaskedArray(returned) else np.array(returned)
    except (TypeError, ValueError, RuntimeError):
        return np.array(None)


def _is_real(values: Array) -> bool:
    return values.dtype.kind in "fiub"


def _as_floats(values: Array) -> Array:
    return np.ma.filled(values.astype(np.float64), np.nan)
