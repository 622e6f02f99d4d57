"""What generated code needs while it runs: one `Runtime` for a run, one `SampleBatch` for an evaluation."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field

from rareflow.compiler.program.faults import Faults
from rareflow.compiler.program.terms import Term
from rareflow.errors import RareflowError
from rareflow.problem import Array, Meter, StandIn
from rareflow.solvers import Runner


@dataclass
class Runtime:
    meter: Meter = field(default_factory=Meter)
    runner: Runner = field(default_factory=Runner)
    faults: Faults = field(default_factory=Faults)
    threads: int = 1
    scales: dict[Hashable, Array] = field(default_factory=dict)
    # The log-weight up to which measurements are a condition. For the points that lay above it, by how much;
    # each is known by its spare normal.
    ceiling: float = 0.0
    excesses: dict[float, float] = field(default_factory=dict)
    # Whether solvers may answer from memory: true while samples of the estimate are looked at again.
    recall: bool = False
    # What answers in place of every solver, if anything does.
    stand_in: StandIn | None = None


@dataclass
class SampleBatch:
    runtime: Runtime
    # Normal scores, of shape (rows, samples).
    z: Array
    # Indices into the time grid, shared (instants, 1) or one for each sample (1, samples); None for all.
    instants: Array | None = None
    # Unit normals of the processes at those instants, in place of their rows of z.
    latents: Array | None = None
    given: Sequence[Array] = ()
    calibrating: bool = False
    # The rows of independent inputs that allow it hold uniform numbers, which are cheaper to draw and map.
    uniform: bool = False
    fatal: Callable[[int], bool] | None = None
    # Whether a solver may answer exact repeats from memory, and the calls that the batch costs if none does.
    once: bool = False
    price: int = 0
    asked: int = 0
    answered: int = 0
    # Of the prior's density to that of the proposal, if there is one.
    log_ratios: Array | float = 0.0
    # Filled by the reverse pass.
    ratio_adjoint: Array | None = None
    z_adjoint: Array | None = None
    latent_adjoint: Array | None = None
    given_adjoints: dict[int, Array] = field(default_factory=dict)
    # The first error of each call of a solver.
    solver_errors: dict[Term, RareflowError] = field(default_factory=dict)

    @property
    def count(self) -> int:
        return self.z.shape[1]
