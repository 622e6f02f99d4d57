"""`sample`: the random inputs themselves, with no event."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping

import numpy as np

from rareflow.errors import ModelError, RunError
from rareflow.estimators.common.mcmc import Cloud, Walker
from rareflow.model.builder import Model, declarations
from rareflow.model.graph import Named
from rareflow.problem import Array
from rareflow.studies.run.conditional import ConditionalProbability
from rareflow.studies.run.preparation import prepare_inputs
from rareflow.studies.run.session import Session
from rareflow.studies.run.settings import settings_for
from rareflow.studies.run.time_steps import require_sound_steps

# Numbers in one batch, and in all that `sample` returns: 8 MB and 1.6 GB.
_NUMBERS_AT_ONCE, _MOST_NUMBERS = 2**20, 2 * 10**8
# The most values of other inputs that an error lists.
_LISTED = 24
# The run on the evidence sets the shares of the posterior's modes, to about this error. A chain then makes so
# many walks of so many steps, of which a third or more are accepted.
_EVIDENCE_COV, _WALKS, _STEPS = 0.02, 6, 4


class Sampler:
    """Draws the inputs in batches, so that any number of samples can be streamed."""

    def __init__(
        self,
        model: Model,
        count: int,
        seed: int | None,
        changes: Mapping[str, float] | None,
        level: int | None,
        posterior: bool = False,
    ) -> None:
        if isinstance(count, bool) or not isinstance(count, int | np.integer) or count < 1:
            raise ModelError(
                "bad-setting", f"the number of samples must be a whole number, at least 1, not {count!r}"
            )
        declared = declarations(model)
        settings = settings_for(declared, {"seed": seed, "set": changes, "level": level})
        if not declared.inputs and not declared.with_paths:
            raise ModelError("no-input", "the model has no random input to sample")
        self.count, self.session = count, Session(settings)
        if posterior and not (declared.conditions or declared.measurements):
            raise ModelError("bad-setting", "the model observes nothing, so it has no posterior")
        self._prepared = prepare_inputs(declared if posterior else declared.without_evidence(), settings)
        self.inputs = self._prepared.problems(self.session).all_inputs()
        owners: list[Named] = [*declared.written_inputs, *declared.with_paths]
        self._owners = {owner.name: owner for owner in owners}

    @property
    def columns(self) -> list[str]:
        return [label for name in self._owners for label in self.inputs.labels(name)]

    def batches(self) -> Iterator[dict[str, Array]]:
        """By the name of the input, arrays of shape (components, samples)."""
        dimension = self.inputs.dimension
        size = max(1, _NUMBERS_AT_ONCE // max(dimension, self.inputs.width))
        with self.session:
            require_sound_steps(self.session, self._prepared)
            rng = self.session.stream()
            draw = self._of_event(rng) if self._prepared.compiled.outline.has_event_evidence else None
            for start in range(0, self.count, size):
                count = min(size, self.count - start)
                values = self.inputs.at(draw(count) if draw else rng.standard_normal((count, dimension)))
                self._refuse_undefined(values)
                yield values

    def _of_event(self, rng: np.random.Generator) -> Callable[[int], Array]:
        """Chains from the failing points of a run on the evidence, which walk until they have parted."""
        run = ConditionalProbability(self.session, self._prepared)
        found = run.evidence(_EVIDENCE_COV)
        starts = found.estimate.failures
        if starts is None or found.estimate.doubts or not found.estimate.finished:
            cause = (
                " ".join(found.estimate.doubts) or f"The run {self.session.stopped or 'did not converge'}."
            )
            raise RunError("no-posterior", "no trustworthy sample of the posterior was found", cause)
        self.inputs, walker = run.problems.all_inputs(), Walker(found.factors[0].problem.margin, rng)

        @np.errstate(all="ignore")
        def draw(count: int) -> Array:
            rows = rng.choice(len(starts), count, p=starts.shares)
            cloud = Cloud.at(starts.points[rows], starts.margins[rows])
            for _ in range(_WALKS):
                cloud = walker.walk(cloud, 0.0, _STEPS)[-1]
            return cloud.points

        return draw

    def _refuse_undefined(self, values: dict[str, Array]) -> None:
        states = {state.name for state in self._prepared.declared.states}
        for name, rows in values.items():
            for column in np.flatnonzero(np.isnan(rows).any(axis=0))[:1]:
                others = [
                    f"{other} = {own[0, column]:.6g}"
                    for other, own in values.items()
                    if len(own) == 1 and other != name
                ]
                raise RunError(
                    "not-a-number",
                    f"'{name}' is not a number"
                    if name in states
                    else f"an argument of '{name}' has left its range",
                    f"in the sample {', '.join(others[:_LISTED])}",
                    self._owners[name].span,
                )


def sample(
    model: Model,
    /,
    n: int = 1000,
    *,
    seed: int | None = None,
    set: Mapping[str, float] | None = None,
    level: int | None = None,
    posterior: bool = False,
) -> dict[str, Array]:
    """Samples of every random input.

    Args:
        model: The model. It needs no failure statement.
        n: How many samples to draw.
        seed: The seed of the random numbers. By default, one is drawn.
        set: Other values for params, by name, as for `estimate`.
        level: The level whose grids and expansions to use. By default, the finest.
        posterior: Whether to draw them given the evidence. Unless that is linear, each takes some calls.

    Returns:
        The samples by the name of the input. Each array has the shape (n,), or (n, k) for a vector, or for
        a field or a state on its grid.

    Raises:
        ModelError: If the model or a setting is not valid, or the samples would hold too many numbers.
        RunError: If, in some sample, an argument of a distribution leaves its range.

    Examples:
        >>> m = rf.Model()
        >>> loads = m.random("loads", rf.Normal(mean=10, std=2), size=3)
        >>> rf.sample(m, 100, seed=1)["loads"].shape
        (100, 3)
    """
    sampler = Sampler(model, n, seed, set, level, posterior)
    if n * sampler.inputs.width > _MOST_NUMBERS:
        raise ModelError(
            "too-large",
            f"{n:,} samples would hold more than {_MOST_NUMBERS:,} numbers",
            "`rareflow sample` streams any number",
        )
    batches = list(sampler.batches())
    columns = {name: np.concatenate([batch[name] for batch in batches], axis=1) for name in batches[0]}
    scalars = {owner.name for owner in declarations(model).inputs if not owner.size}
    return {name: rows[0] if name in scalars else rows.T for name, rows in columns.items()}
