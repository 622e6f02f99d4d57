"""The steps through which randomness enters a program, and those that read the state of the run."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np
from scipy import special

from rareflow.compiler.program.primitives import Scaled
from rareflow.compiler.program.program import Pick
from rareflow.compiler.program.runtime import SampleBatch
from rareflow.compiler.program.steps import Adjoints, Step, chain
from rareflow.compiler.program.terms import Term, union
from rareflow.distributions import Distribution, Law, invalid, realise, step_scale
from rareflow.errors import ModelError
from rareflow.fields import LinearMap
from rareflow.model.declarations import Uncertain
from rareflow.problem import Array

# Keeps a weight finite. Any point so far above the ceiling has that raised.
_LARGEST_EXCESS = 50.0


class UnitField(Protocol):
    """A field's normal scores as a linear map of `size` normals: an `Expansion`, or a train of pulses."""

    @property
    def size(self) -> int: ...

    @property
    def description(self) -> str: ...

    @property
    def warnings(self) -> Sequence[str]: ...

    def kept(self, modes: int | None = None) -> float:
        """The share of the variance in the leading modes."""

    def at(self, points: Array, modes: int | None = None) -> LinearMap: ...


class Rows(Step):
    """Rows of the normal scores. Row -1 is one that the event never reads, and stays at its median."""

    stored_as = "Rows"
    contextual = whole_grid = True

    def __init__(self, rows: Array | np.integer[Any]) -> None:
        rows = np.asarray(rows)
        self.rows, self.unread = rows, bool((rows < 0).any())
        self.index: Any = rows if rows.ndim else int(rows)
        if (
            rows.ndim == 1
            and np.array_equal(rows, np.arange(rows[0], rows[0] + len(rows)))
            and not self.unread
        ):
            self.index = slice(int(rows[0]), int(rows[0]) + len(rows))

    def __call__(self, *args: Any) -> Array:
        values = args[0].z[self.index]
        return np.where((self.rows < 0)[..., None], 0.0, values) if self.unread else values

    def backward(self, adjoint: Array, result: Array, *args: Any) -> Adjoints:
        if isinstance(self.index, int | slice):
            args[0].z_adjoint[self.index] += adjoint
        else:
            np.add.at(args[0].z_adjoint, self.index, adjoint)
        return ()


class FieldValues(Step):
    """A unit field at fixed points."""

    stored_as = "FieldValues"
    contextual = whole_grid = True

    def __init__(self, term: Term, expansion: UnitField, rows: Array, points: Array) -> None:
        self.expansion, self.rows, self.points = expansion, Rows(rows), points
        self.shape = (*(axis.size for axis in term.axes), -1)
        self.map = expansion.at(points, len(rows))

    def __call__(self, *args: Any) -> Array:
        return self.map.apply(self.rows(*args)).reshape(self.shape)

    def backward(self, adjoint: Array, result: Array, *args: Any) -> Adjoints:
        return self.rows.backward(self.map.adjoint(adjoint.reshape(len(self.points), -1)), result, *args)


class ProcessValues(FieldValues):
    """A unit process at the instants of the batch, which may also hand over its values."""

    stored_as = "ProcessValues"
    whole_grid = False

    def __init__(self, term: Term, expansion: UnitField, rows: Array, points: Array, position: int) -> None:
        super().__init__(term, expansion, rows, points)
        self.position, self.spread = position, np.sqrt(self.map.variance())

    def __call__(self, *args: Any) -> Array:
        (batch,) = args
        if batch.latents is not None:
            return self.spread[batch.instants] * batch.latents[self.position]
        if batch.instants is not None and batch.instants.shape[1] == 1 and batch.count > 64:
            coarse = self.expansion.at(self.points[batch.instants[:, 0]], len(self.rows.rows))
            return coarse.apply(self.rows(batch))
        return Pick()(batch, super().__call__(batch))

    def backward(self, adjoint: Array, result: Array, *args: Any) -> Adjoints:
        (batch,) = args
        if batch.latents is not None:
            batch.latent_adjoint[self.position] += (self.spread[batch.instants] * adjoint)[0]
            return ()
        (whole,) = Pick().backward(adjoint, result, batch, np.empty((len(self.points), batch.count)))
        return super().backward(whole, result, batch)


class FieldAtPoints(Step):
    """A unit field at the points that a solver asks for."""

    stored_as = "FieldAtPoints"

    def __init__(self, expansion: UnitField, modes: int) -> None:
        self.expansion, self.modes = expansion, modes

    def __call__(self, *args: Any) -> Array:
        weights = args[0]
        # The weights lie along an axis of their own, the second of the frame.
        positions = np.broadcast_arrays(*(position[:, 0] for position in args[1:]))
        if positions[0].shape[-1] != 1:
            raise ModelError(
                "field-argument", "the points at which a solver reads a field cannot depend on time"
            )
        points = np.stack([position.ravel() for position in positions], axis=1)
        values = self.expansion.at(points, self.modes).apply(weights.reshape(self.modes, -1))
        return values.reshape(*positions[0].shape[:-1], -1)


class _Distributed(Step):
    """A step on a distribution whose arguments follow its first operand."""

    def __init__(self, owner: Uncertain, term: Term) -> None:
        arguments = term.args[1:]
        self.name, self.keys = owner.name, list(owner.arguments)
        # Dropped once the law is fixed, as a worker needs only one of the two.
        self.distribution: Distribution | None = owner.distribution
        self.random = [argument.random for argument in arguments]
        if all(argument.is_constant and not argument.in_time for argument in arguments):
            frame = union(term.args)
            values = {k: a.aligned(frame) if a.axes else float(a) for k, a in zip(self.keys, arguments)}
            self.law, self.operands = realise(owner.distribution, values), term.args[:1]
            self.distribution = None

    def resolve(self, arguments: Sequence[Array]) -> tuple[Law | None, Array | None]:
        """The law, and where its arguments are invalid. Those places borrow valid arguments."""
        if self.law is not None:
            return self.law, None
        assert self.distribution is not None
        values = dict(zip(self.keys, arguments))
        bad = invalid(self.distribution, values)
        if not bad.any():
            return realise(self.distribution, values), None
        if bad.all():
            return None, bad
        borrowed = {k: np.where(bad, np.broadcast_to(v, bad.shape)[~bad][0], v) for k, v in values.items()}
        return realise(self.distribution, borrowed), bad

    def evaluate(self, method: str, first: Array, arguments: Sequence[Array]) -> Array:
        law, bad = self.resolve(arguments)
        values = first if law is None else getattr(law, method)(first)
        return values if bad is None else np.where(bad, np.nan, values)

    def slopes(
        self, method: str, adjoint: Array, first: Array, arguments: Sequence[Array]
    ) -> list[Array | None]:
        """Adjoints of the random arguments, by central differences."""
        adjoints: list[Array | None] = []
        for position, argument in enumerate(arguments):
            if not self.random[position]:
                adjoints.append(None)
                continue
            step = 1e-7 * np.maximum(np.abs(argument), self._size(arguments, position))
            up, down = (
                [a + sign * step if k == position else a for k, a in enumerate(arguments)] for sign in (1, -1)
            )
            change = self.evaluate(method, first, up) - self.evaluate(method, first, down)
            adjoints.append(chain(adjoint, change / (2 * step)))
        return adjoints

    def _size(self, arguments: Sequence[Array], position: int) -> float:
        assert self.distribution is not None
        first = {key: float(argument.flat[0]) for key, argument in zip(self.keys, arguments)}
        return (
            1.0
            if invalid(self.distribution, first).any()
            else step_scale(self.distribution, first, self.keys[position])
        )

    def explain(self, *args: Any) -> str | None:
        try:
            if self.distribution is not None:
                realise(self.distribution, dict(zip(self.keys, args[1:])))
        except ModelError as error:
            return f"an argument of '{self.name}' has left its range: {error.message}"
        return None

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "operands": ()}


class MarginalStep(_Distributed):
    """From a normal score to the value of an input."""

    stored_as = "Map"
    contextual = True

    def __init__(self, owner: Uncertain, term: Term, uniform: bool) -> None:
        super().__init__(owner, term)
        self.uniform = uniform

    def __call__(self, *args: Any) -> Array:
        batch, score, *arguments = args
        if self.uniform and batch.uniform and self.law and self.law.from_uniform:
            return self.law.from_uniform(score)
        return self.evaluate("from_normal", score, arguments)

    def backward(self, adjoint: Array, result: Array, *args: Any) -> Adjoints:
        _, score, *arguments = args
        law, _ = self.resolve(arguments)
        slope = np.nan if law is None else law.slope(score, result)
        return [chain(adjoint, slope), *self.slopes("from_normal", adjoint, score, arguments)]


class LogDensityStep(_Distributed):
    stored_as = "LogDensity"

    def __call__(self, *args: Any) -> Array:
        return self.evaluate("log_likelihood", args[0], args[1:])

    def backward(self, adjoint: Array, result: Array, *args: Any) -> Adjoints:
        return [None, *self.slopes("log_likelihood", adjoint, args[0], args[1:])]


class LogSurvivalStep(_Distributed):
    stored_as = "LogSurvival"

    def __call__(self, *args: Any) -> Array:
        return self.evaluate("log_survival", args[0], args[1:])

    def backward(self, adjoint: Array, result: Array, *args: Any) -> Adjoints:
        return [None, *self.slopes("log_survival", adjoint, args[0], args[1:])]


class MeasuredScoreStep(_Distributed):
    stored_as = "MeasuredScore"

    def __call__(self, *args: Any) -> Array:
        return self.evaluate("to_normal", args[0], args[1:])


class AcceptanceStep(Step):
    """A spare normal lies below the quantile of the weight over its ceiling.

    Straub and Papaioannou (2015), Bayesian updating with structural reliability methods.
    """

    stored_as = "Accept"
    contextual = True

    def __init__(self, is_finest: bool) -> None:
        self.is_finest = is_finest

    def __call__(self, *args: Any) -> Array:
        batch, spare, likelihood = args
        logs = likelihood + batch.log_ratios - batch.runtime.ceiling
        if self.is_finest and (above := logs > 0).any():
            spares, excesses = (np.broadcast_to(each, above.shape)[above] for each in (spare, logs))
            batch.runtime.excesses.update(
                zip(spares.tolist(), np.minimum(excesses, _LARGEST_EXCESS).tolist())
            )
        return spare - special.ndtri_exp(np.minimum(logs, -1e-12))

    def backward(self, adjoint: Array, result: Array, *args: Any) -> Adjoints:
        batch, spare, _ = args
        by_logs = chain(adjoint, -np.sqrt(np.pi / 2) * special.erfcx((result - spare) / np.sqrt(2)))
        batch.ratio_adjoint = by_logs = np.where(
            args[2] + batch.log_ratios > batch.runtime.ceiling, 0.0, by_logs
        )
        return [adjoint, by_logs]


class ScaleStep(Step):
    """A comparison over its spread in the pilot, so that metres do not lose to pascals."""

    stored_as = "Scale"
    contextual = True

    def __init__(self, key: Scaled, term: Term) -> None:
        self.key = key
        self.sampled = (-2, -1) if term.in_time else (-1,)

    def _scale(self, batch: SampleBatch, difference: Array) -> Array:
        scales = batch.runtime.scales
        if batch.calibrating and self.key not in scales:
            scales[self.key] = _spread(difference, self.sampled)
        scale = scales.get(self.key, np.ones(1))
        # On another level, a vector of comparisons may have another length.
        cut = -len(self.sampled)
        return (
            scale
            if scale.shape[:cut] == difference.shape[:cut]
            else np.median(scale, keepdims=True).reshape(1)
        )

    def __call__(self, *args: Any) -> Array:
        return args[1] / self._scale(*args)

    def backward(self, adjoint: Array, result: Array, *args: Any) -> Adjoints:
        return [adjoint / self._scale(*args)]


def _spread(values: Array, sampled: tuple[int, ...]) -> Array:
    kept = values.shape[: -len(sampled)]
    ordered = np.sort(np.nan_to_num(values, posinf=0.0, neginf=0.0).reshape(*kept, -1), axis=-1)
    count = ordered.shape[-1]
    spread = (ordered[..., 3 * count // 4] - ordered[..., count // 4]) / 1.349
    for fallback in (ordered[..., -1] - ordered[..., 0], np.abs(ordered[..., 0]), 1.0):
        spread = np.where(spread > 0, spread, fallback)
    return spread.reshape(*kept, *(1 for _ in sampled))
