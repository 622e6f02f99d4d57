"""What the statements of a model declare. Plain data, compared by identity."""

from __future__ import annotations

import copy
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple

from rareflow.data import Table
from rareflow.distributions import Distribution
from rareflow.distributions.dependence.copulas import Copula
from rareflow.errors import Span
from rareflow.model.graph import Coordinate, Index, Named, Node, Owner, postorder
from rareflow.problem import Array
from rareflow.solvers import Solver

# The hint for Python that declares something again, as a notebook's cell does when it runs twice.
STATED_ONCE = (
    "a declaration cannot be replaced: start again from m = rf.Model(), best in the same cell\n"
    'to try other numbers, make them params, and run with set={"name": value}'
)


@dataclass(eq=False)
class Param(Named):
    value: float
    # A design variable has one.
    range: tuple[float, float] | None = None


@dataclass(eq=False)
class Level(Named):
    first: int
    last: int
    cost: Node | None = None


@dataclass(eq=False)
class Uncertain(Named):
    """Anything with a distribution; `arguments` holds the distribution's written arguments by key."""

    distribution: Distribution
    arguments: dict[str, Node]


@dataclass(eq=False)
class Input(Uncertain):
    size: int | None

    @property
    def conditional(self) -> bool:
        return any(argument.random for argument in self.arguments.values())


@dataclass(eq=False)
class FitScores(Input):
    """The standard normals that stand for the posterior of a fit's arguments. No statement declares them."""

    key: Hashable
    # No user sees this param. At 0, the likeliest arguments are taken as known.
    switch: Param


def is_drawn_by_fit(node: Node) -> bool:
    """Whether it is a component of some `FitScores`."""
    return node.op == "item" and isinstance(node.args[0].value, FitScores)


@dataclass(eq=False)
class DataSet(Named):
    table: Table
    # None for a table from memory.
    file: str | None
    # The rows with no gap in any column that has been named. They are settled once a column is used.
    kept: Array
    is_used: bool = False


class Spectrum(NamedTuple):
    density: Node
    frequency: Index


TrainKind = Literal["pulses", "shocks", "noise"]


@dataclass(eq=False)
class Field(Uncertain):
    """A process or field, with a `kernel` or a `spectrum`; or a `train` of independent values."""

    coordinates: tuple[Coordinate, ...]
    kernel: Node | None = None
    spectrum: Spectrum | None = None
    pearson: bool = True
    expansion: str | None = None
    modes: Node | None = None
    variance: float | None = None
    train: TrainKind | None = None
    # That of one pulse, or of the step of shocks.
    duration: Node | None = None
    # Arguments that rareflow derived, and the user did not write.
    derived: frozenset[str] = frozenset()

    @property
    def structure(self) -> list[Node]:
        """All its expressions but the arguments of its marginal."""
        density = self.spectrum.density if self.spectrum else None
        return [node for node in (self.kernel, density, self.duration, self.modes) if node]


@dataclass(eq=False)
class State(Named):
    """A quantity with a memory. Its `Update` comes later, and may differ between the copies of a model."""

    time: Coordinate
    size: int | None
    start: Node
    lower: Node | None
    upper: Node | None

    @property
    def coordinates(self) -> tuple[Coordinate, ...]:
        return (self.time,)


@dataclass(frozen=True)
class Update:
    """How a state changes: by its rate, or to its value at the next instant."""

    kind: Literal["rate", "next"]
    value: Node
    span: Span | None


@dataclass(eq=False)
class Measurement(Uncertain):
    values: Node
    # Conditions: which of the values are only known to be exceeded.
    censored: Node | None = None


# A scalar random variable: an input or a field, and the component if it is a vector.
Member = tuple[Uncertain, int]


@dataclass(eq=False)
class Correlation(Named):
    kind: str
    members: tuple[Member, ...]
    # One value for all pairs, or the rows of a matrix.
    value: Node | tuple[Node, ...]


@dataclass(eq=False)
class CopulaPair(Named):
    members: tuple[Member, ...]
    copula: Copula
    arguments: dict[str, Node]


@dataclass(eq=False)
class Extern(Named):
    solver: Solver
    # Whether it calls an object of the user's, which may change, and not a plain function.
    has_state: bool = False


@dataclass(eq=False)
class Failure(Named):
    """A failure statement; an unnamed one has an empty name."""

    condition: Node


@dataclass(frozen=True)
class Target:
    """The most that P may be: over the whole life, or in each period of the length `every`."""

    beta: float
    probability: float
    every: float | None
    event: str | None
    span: Span | None = field(compare=False)


class Stated(NamedTuple):
    node: Node
    span: Span | None


# What a report says of a model beside its title.
HEADING = ("project", "author", "revision", "notes")

# A statement that adds to others of its kind: a failure, a measurement, or an observed condition.
Statement = Failure | Measurement | Node


@dataclass(frozen=True)
class Origin:
    """Where and when a statement was made."""

    # For messages, such as "line 7" or "In[3]".
    place: str
    # From Python: the file and line of the call, the execution of a cell or of an entry at a prompt, and
    # the identity of that cell.
    site: tuple[str, int] | None = None
    execution: Hashable = None
    cell: str | None = None
    # `Declarations.runs` at the time.
    runs: int = 0
    span: Span | None = None

    @property
    def sitting(self) -> Hashable:
        """Equal for statements made in one go: by a file, by one execution of a cell, or between two runs."""
        return "file" if self.span else (self.execution, self.runs)


@dataclass(eq=False, repr=False, slots=True)
class Use:
    """An expression where it stands in a text. Equal expressions share a node, but each has its own use.

    The use of a defined name is that of its definition.
    """

    # None for a statement, a distribution or a string.
    node: Node | None
    # None for a name or a number, which is too little to blame.
    span: Span | None = None
    # Whether it runs on past the line of its span.
    continues: bool = False
    parts: tuple[Use, ...] = ()
    # Whether it calls a user's function. Its parts are then the arguments, and last the body.
    expands: bool = False
    # For a parameter in a function's body, its number.
    parameter: int | None = None


@dataclass(eq=False)
class Declarations(Owner):
    title: str = ""
    heading: dict[str, str] = field(default_factory=dict)
    # The statement being built, which a front end that has a text keeps up to date.
    span: Span | None = None
    source: str | None = None
    path: str | None = None
    names: dict[str, Span | None] = field(default_factory=dict)
    # The expressions of each statement but the definitions, by the statement's span.
    uses: dict[Span, Use] = field(default_factory=dict)
    handles: dict[Named, Node] = field(default_factory=dict)
    definitions: dict[str, Node] = field(default_factory=dict)
    data: list[DataSet] = field(default_factory=list)
    params: list[Param] = field(default_factory=list)
    inputs: list[Input] = field(default_factory=list)
    fields: list[Field] = field(default_factory=list)
    states: list[State] = field(default_factory=list)
    updates: dict[State, Update] = field(default_factory=dict)
    level: Level | None = None
    correlations: list[Correlation] = field(default_factory=list)
    copulas: list[CopulaPair] = field(default_factory=list)
    externs: list[Extern] = field(default_factory=list)
    failures: list[Failure] = field(default_factory=list)
    conditions: list[Node] = field(default_factory=list)
    condition_spans: dict[Node, Span] = field(default_factory=dict)
    measurements: list[Measurement] = field(default_factory=list)
    targets: list[Target] = field(default_factory=list)
    requirements: list[Stated] = field(default_factory=list)
    objective: Stated | None = None
    shown: dict[str, Node] = field(default_factory=dict)
    # Constants that a file passes to sin, cos or tan, by their text. The graph keeps only the results.
    constant_angles: dict[str, float] = field(default_factory=dict)
    defaults: dict[str, object] = field(default_factory=dict)
    defaults_span: Span | None = None
    origins: list[tuple[Statement, Origin]] = field(default_factory=list)
    # It grows whenever the model is compiled.
    runs: int = 0

    @property
    def time(self) -> Coordinate | None:
        return next((coordinate for coordinate in self.coordinates if coordinate.is_time), None)

    @property
    def written_inputs(self) -> list[Input]:
        return [owner for owner in self.inputs if not isinstance(owner, FitScores)]

    @property
    def with_paths(self) -> list[Field | State]:
        """All that has a value at each point of a grid."""
        return [*(each for each in self.fields if each.train != "noise"), *self.states]

    @property
    def observed(self) -> list[Node]:
        """The expressions of all the evidence."""
        measured = (node for seen in self.measurements for node in (seen.values, *seen.arguments.values()))
        return [*self.conditions, *measured]

    def reachable(self, roots: Iterable[Node], *, through_distributions: bool = True) -> list[Node]:
        """All that the roots depend on: through states, and by default through the arguments of inputs."""

        def children(node: Node) -> Iterable[Node]:
            if node.op == "state":
                state, update = node.value, self.updates.get(node.value)
                return filter(None, [state.start, state.lower, state.upper, update.value if update else None])
            if isinstance(node.value, Uncertain) and (through_distributions or node.op == "quantile"):
                return (*node.args, *node.value.arguments.values())
            return node.args

        return list(postorder(roots, children))

    def without_evidence(self) -> Declarations:
        return replace(self, conditions=[], measurements=[])

    def branch(self) -> Declarations:
        """A copy that can use all handles made so far. This one must not be added to afterwards."""
        own = {name: copy.copy(part) for name, part in vars(self).items() if isinstance(part, list | dict)}
        twin = replace(self, parent=self)
        vars(twin).update(own)
        # So that many copies of one model do not make a long line of ancestors.
        if isinstance(self.parent, Declarations) and self._owned() == self.parent._owned():
            twin.parent = self.parent
        return twin

    def _owned(self) -> int:
        return len(self.handles) + len(self.externs)

    def drop(self, *, failures: bool) -> None:
        """Forget all failure statements, or else all evidence."""
        dropped = [origin for stated, origin in self.origins if isinstance(stated, Failure) == failures]
        self.origins = [each for each in self.origins if isinstance(each[0], Failure) != failures]
        if failures:
            self.failures = []
        else:
            self.conditions, self.condition_spans, self.measurements = [], {}, []
        for origin in dropped:
            if origin.span:
                # The text no longer describes the model, and no error may point at this statement.
                self.source = self.path = None
                self.uses.pop(origin.span, None)


def member_name(member: Member) -> str:
    owner, component = member
    return f"{owner.name}[{component}]" if isinstance(owner, Input) and owner.size else owner.name
