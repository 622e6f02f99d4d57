"""`Model`: one method for each statement of the language."""

from __future__ import annotations

import copy
import inspect
import math
import warnings
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Literal, Self, TypeAlias

from rareflow import solvers
from rareflow.console import legible
from rareflow.data import ReadingOptions
from rareflow.distributions import Distribution, Marginal, as_distribution, is_discrete, realise
from rareflow.distributions.dependence.copulas import Copula, copula_leaves
from rareflow.errors import ModelError, did_you_mean
from rareflow.model import evidence, limits
from rareflow.model.data import Data, data_set
from rareflow.model.declarations import (
    HEADING,
    STATED_ONCE,
    CopulaPair,
    Declarations,
    Extern,
    Failure,
    Input,
    Level,
    Param,
    Statement,
)
from rareflow.model.expressions import constructors
from rareflow.model.expressions.expr import Expr, Value, node_of
from rareflow.model.expressions.usage import with_usage
from rareflow.model.fitted import bound_leaves
from rareflow.model.graph import Coordinate, Index, Named, Node, constant, make
from rareflow.model.in_time import states
from rareflow.model.in_time.trains import Train
from rareflow.model.listing import listing
from rareflow.model.origins import origin_now
from rareflow.model.statements import dependence, design
from rareflow.model.statements.fields import declare_field, leveled_constant, with_advice_on_options

OnError = Literal["stop", "fail", "safe"]

if TYPE_CHECKING:
    from rareflow.estimators import MethodName

    AnySolver: TypeAlias = solvers.Solver | Callable[..., object]
    Expansion: TypeAlias = Literal["eole", "kl"]
    SpectralDensity: TypeAlias = Callable[[Expr], Value]
    Clearable: TypeAlias = Literal["failure", "observe"]
else:
    # A wrong value must reach the check that explains it, even where annotations are enforced.
    AnySolver = Clearable = Expansion = MethodName = SpectralDensity = object


class Model:
    """What is uncertain, and what counts as failure.

    There is one method for each statement of the language. A declaration returns a handle, an `Expr`, from
    which later ones are built. Each method raises a `ModelError` that says what is wrong with a bad call.

    Args:
        title: The heading of results and reports.
        project: For the first page of a report, as are the next three.
        author: Who made the model.
        revision: Which version of it this is.
        notes: Anything else that a checker should read first.

    Examples:
        >>> m = rf.Model("Bar")
        >>> resistance = m.random("resistance", rf.Normal(300, 30))
        >>> load = m.random("load", rf.Normal(150, 40))
        >>> m.failure(resistance <= load)
        >>> round(rf.estimate(m, seed=1).beta)
        3
    """

    def __init__(
        self,
        title: str = "",
        *,
        project: str = "",
        author: str = "",
        revision: str | int = "",
        notes: str = "",
    ) -> None:
        if not isinstance(title, str):
            raise ModelError("wrong-type", "the title of a model is a string")
        self._declared = Declarations(
            title, design.heading_of(dict(zip(HEADING, (project, author, revision, notes))))
        )

    @with_usage
    def define(self, name: str, value: Value) -> Expr:
        """Name a number, a list or a condition, for messages and reports.

        Args:
            name: The name, which nothing else in the model may have.
            value: What it stands for.

        Returns:
            A handle on the same value.

        Examples:
            >>> m = rf.Model()
            >>> area = m.define("area", rf.pi * m.param("radius", 10) ** 2)
        """
        node = self._own(value)
        self._claim(name)
        self._declared.definitions[name] = node
        return Expr(node)

    @with_usage
    def param(self, name: str, value: Value, *, range: Value | None = None) -> Expr:
        """A constant that gets a sensitivity, and that `set`, `sweep` and `solve` can change.

        Args:
            name: Its name in results, messages and reports.
            value: A plain number.
            range: Its lowest and highest value, which make it a design variable for `optimize`.

        Examples:
            >>> area = rf.Model().param("area", 1200)
        """
        number = self._literal(value, f"the param '{name}'")
        ends = None if range is None else design.range_of(name, number, self._own(range))
        param = Param(self._claim(name), self._declared.span, number, ends)
        self._declared.params.append(param)
        return self._handle("param", param)

    @with_usage
    def data(
        self,
        name: str,
        source: Any,
        *,
        skip: int | None = None,
        separator: str | None = None,
        decimal: str | None = None,
        missing: str | float | Sequence[str | float] | None = None,
        sheet: str | int | None = None,
    ) -> Data:
        """A table. A row with a gap in any column that the model reads is left out of all of them.

        Args:
            name: Its name in results, messages and reports.
            source: The path of a text file or an xlsx workbook; or a DataFrame, or a dict of columns.
            skip: How many lines at the top to pass over.
            separator: The character between cells, or " " for any run of spaces.
            decimal: The decimal mark, "." or ",".
            missing: Further texts or numbers that stand for a gap.
            sheet: The sheet of a workbook, by its name or its number from 0.

        Returns:
            A handle that gives a column by its name or its number from 0. A column of words can be compared
            with a word. Name all columns before you use any, as later ones may leave rows out.

        Examples:
            >>> m = rf.Model()
            >>> tests = m.data("tests", {"cycles": [2e5, 6e5, None, 1e7], "end": ["break"] * 3 + ["stop"]})
            >>> cycles, stopped = tests["cycles"], tests["end"] == "stop"
            >>> len(cycles)
            3
        """
        options = ReadingOptions.checked(skip, separator, decimal, missing, sheet)
        declared = data_set(name, self._declared.span, source, options)
        self._claim(name)
        self._declared.data.append(declared)
        return Data(declared)

    @with_usage
    def random(self, name: str, distribution: Marginal, size: Value | None = None) -> Expr:
        """A random input, or a vector of independent ones.

        Args:
            name: Its name in results, messages and reports.
            distribution: One of rareflow's, or a frozen one of `scipy.stats`. Its arguments may be handles
                on params and earlier inputs, and for a vector, lists with a value for each component.
            size: The length, for a vector.

        Examples:
            >>> m = rf.Model()
            >>> batch = m.random("batch", rf.LogNormal(mean=400, cov=0.05))
            >>> bars = m.random("bars", rf.Normal(mean=batch, std=10), size=4)
        """
        length, law = self._length(name, size), as_distribution(distribution)
        arguments = self._arguments(name, law, length)
        for key, node in arguments.items():
            if node.has_field or node.coordinates:
                raise ModelError(
                    "process-as-argument",
                    f"'{key}' of the scalar input '{name}' depends on a coordinate, a process or a field",
                    f"declare '{name}' as a Process or Field, "
                    "or draw a standard input and scale it in a definition",
                )
        declared = Input(self._claim(name), self._declared.span, law, arguments, length)
        self._declared.inputs.append(declared)
        free = frozenset().union(*(node.free for node in arguments.values()))
        return self._handle(
            "input", declared, size=length, free=free, random=True, continuous=not is_discrete(law)
        )

    @with_usage
    def corr(self, *inputs: Value, value: Value | None = None) -> None:
        """State the Pearson correlation of the inputs themselves.

        Args:
            *inputs: Two or more random inputs, or a vector; or processes or fields that share a kernel.
            value: One value for all pairs, or a matrix. It may depend on params. It may also follow
                the inputs without its keyword.

        Examples:
            >>> m = rf.Model()
            >>> height = m.random("height", rf.Weibull(shape=1.5, scale=2.8))
            >>> period = m.random("period", rf.LogNormal(mean=7, cov=0.2))
            >>> m.corr(height, period, value=0.4)
        """
        self._correlate("corr", inputs, value)

    @with_usage
    def spearman(self, *inputs: Value, value: Value | None = None) -> None:
        """State Spearman's rank correlation of continuous inputs.

        Args:
            *inputs: Two or more random inputs, or a vector; or processes or fields that share a kernel.
            value: One value for all pairs, or a matrix. It may depend on params. It may also follow
                the inputs without its keyword.

        Examples:
            >>> m = rf.Model()
            >>> height = m.random("height", rf.Weibull(shape=1.5, scale=2.8))
            >>> period = m.random("period", rf.LogNormal(mean=7, cov=0.2))
            >>> m.spearman(height, period, value=0.4)
        """
        self._correlate("spearman", inputs, value)

    @with_usage
    def kendall(self, *inputs: Value, value: Value | None = None) -> None:
        """State Kendall's rank correlation of continuous inputs.

        Args:
            *inputs: Two or more random inputs, or a vector; or processes or fields that share a kernel.
            value: One value for all pairs, or a matrix. It may depend on params. It may also follow
                the inputs without its keyword.

        Examples:
            >>> m = rf.Model()
            >>> height = m.random("height", rf.Weibull(shape=1.5, scale=2.8))
            >>> period = m.random("period", rf.LogNormal(mean=7, cov=0.2))
            >>> m.kendall(height, period, value=0.3)
        """
        self._correlate("kendall", inputs, value)

    @with_usage
    def gaussian_corr(self, *inputs: Value, value: Value | None = None) -> None:
        """State the correlation of the inputs' underlying normals.

        Args:
            *inputs: Two or more random inputs, or a vector; or processes or fields that share a kernel.
            value: One value for all pairs, or a matrix. It may depend on params. It may also follow
                the inputs without its keyword.

        Examples:
            >>> m = rf.Model()
            >>> height = m.random("height", rf.Weibull(shape=1.5, scale=2.8))
            >>> period = m.random("period", rf.LogNormal(mean=7, cov=0.2))
            >>> m.gaussian_corr(height, period, value=0.4)
        """
        self._correlate("gaussian_corr", inputs, value)

    @with_usage
    def copula(self, a: Expr, b: Expr, value: Copula) -> None:
        """Join two scalar inputs by a copula. Neither may be in another copula or correlation.

        Args:
            a: The first input.
            b: The second.
            value: A `Clayton`, `Frank`, `GumbelCopula` or `StudentCopula`.

        Examples:
            >>> m = rf.Model()
            >>> height = m.random("height", rf.Weibull(shape=1.5, scale=2.8))
            >>> period = m.random("period", rf.LogNormal(mean=7, cov=0.2))
            >>> m.copula(height, period, rf.GumbelCopula(tau=0.5))
        """
        if not isinstance(value, Copula):
            raise ModelError("wrong-type", "a copula is Clayton, Frank, GumbelCopula or StudentCopula")
        name, members = dependence.copula_members(self._declared, [self._own(a), self._own(b)])
        arguments = {
            key: constructors.fixed(self._own(leaf), f"'{key}'") for key, leaf in copula_leaves(value).items()
        }
        if any(node.free for node in arguments.values()):
            raise ModelError("dependence", "an argument of a copula must be a constant or a param")
        self._declared.copulas.append(CopulaPair(name, self._declared.span, members, value, arguments))

    @with_usage
    def time(
        self, name: str, start: Value, end: Value, steps: Value | None = None, *, unit: str = ""
    ) -> Expr:
        """The time axis. A failure condition that depends on it counts if it holds at any instant.

        Args:
            name: Its name in results, messages and reports.
            start: The start of the interval, a constant or a param.
            end: Its end.
            steps: The number of steps of the grid. It may depend on the level. Without it, the grid is
                refined until its bias is negligible.
            unit: A word for the report, such as "year".

        Examples:
            >>> t = rf.Model().time("t", 0, 50)
        """
        if self._declared.time:
            raise self._duplicate(f"the model already has the time axis '{self._declared.time.name}'")
        text = design.heading_of({"unit": unit}).get("unit", "")
        handle = self._coordinate(name, True, start, end, steps)
        self._declared.coordinates[-1].unit = text
        return handle

    @with_usage
    def space(self, name: str, start: Value, end: Value, steps: Value | None = None) -> Expr:
        """One axis of a field.

        Args:
            name: Its name in results, messages and reports.
            start: The start of the interval, a constant or a param.
            end: Its end.
            steps: The number of steps of the grid. It may depend on the level.

        Examples:
            >>> x = rf.Model().space("x", 0, 6, steps=60)
        """
        return self._coordinate(name, False, start, end, steps)

    @with_advice_on_options
    @with_usage
    def process(
        self,
        name: str,
        time: Expr,
        marginal: Marginal | Train,
        *,
        corr: Value | None = None,
        gaussian_corr: Value | None = None,
        spectrum: SpectralDensity | None = None,
        expansion: Expansion | None = None,
        modes: Value | None = None,
        variance: Value | None = None,
    ) -> Expr:
        """A random process.

        Args:
            name: Its name in results, messages and reports.
            time: The handle from `Model.time`.
            marginal: The distribution at each instant, whose arguments may depend on time. Or `Pulses`,
                `Shocks` or `WhiteNoise`, which take none of the keywords below.
            corr: The Pearson correlation of the values at two points, written with `lag`.
            gaussian_corr: In place of `corr`: the correlation of the underlying normals.
            spectrum: In place of either: their one-sided spectrum, as a function of the angular frequency.
                Only its shape counts.
            expansion: "eole" or "kl" (Karhunen-Loève), for a truncated series of modes.
            modes: How many modes to keep. It may depend on the level.
            variance: In place of `modes`: the share of the variance to keep, such as 0.99.

        Examples:
            >>> m = rf.Model()
            >>> t = m.time("t", 0, 50)
            >>> load = m.process("load", t, rf.Normal(10, 2), corr=rf.exp(-rf.lag(t) / 2))
            >>> live = m.process("live", t, rf.Pulses(each=rf.Gamma(mean=5, std=3), duration=5))
        """
        return self.field(
            name,
            time,
            marginal,
            corr=corr,
            gaussian_corr=gaussian_corr,
            spectrum=spectrum,
            expansion=expansion,
            modes=modes,
            variance=variance,
        )

    @with_advice_on_options
    @with_usage
    def field(
        self,
        name: str,
        axes: Expr | Sequence[Expr],
        marginal: Marginal | Train,
        *,
        corr: Value | None = None,
        gaussian_corr: Value | None = None,
        spectrum: SpectralDensity | None = None,
        expansion: Expansion | None = None,
        modes: Value | None = None,
        variance: Value | None = None,
    ) -> Expr:
        """A random field.

        Args:
            name: Its name in results, messages and reports.
            axes: One to three coordinates.
            marginal: The distribution at each point, whose arguments may depend on the coordinates.
            corr: The Pearson correlation of the values at two points, written with `lag`.
            gaussian_corr: In place of `corr`: the correlation of the underlying normals.
            spectrum: In place of either: their one-sided spectrum, as a function of the angular frequency.
                Only its shape counts.
            expansion: "eole" or "kl" (Karhunen-Loève), for a truncated series of modes.
            modes: How many modes to keep. It may depend on the level.
            variance: In place of `modes`: the share of the variance to keep, such as 0.99.

        Examples:
            >>> m = rf.Model()
            >>> x, y = m.space("x", 0, 20), m.space("y", 0, 5)
            >>> kernel = rf.exp(-rf.lag(x) / 10 - rf.lag(y))
            >>> cohesion = m.field("cohesion", [x, y], rf.LogNormal(mean=25, cov=0.3), gaussian_corr=kernel)
        """
        nodes = [self._own(axis) for axis in (axes if isinstance(axes, list | tuple) else [axes])]
        options = {
            "corr": corr,
            "gaussian_corr": gaussian_corr,
            "spectrum": spectrum,
            "expansion": expansion,
            "modes": modes,
            "variance": variance,
        }
        field = declare_field(self._declared, name, nodes, marginal, options)
        parts = [*field.arguments.values(), *field.structure]
        for node in parts:
            self._own(Expr(node))
        _check_literals(name, field.distribution, field.arguments)
        self._claim(name)
        self._declared.fields.append(field)
        levels = {variable for node in parts for variable in node.free if isinstance(variable, Level)}
        free = frozenset([*field.coordinates, *levels])
        continuous = not is_discrete(field.distribution)
        noise = frozenset(field.coordinates if field.train == "noise" else ())
        return self._handle(
            "field", field, free=free, random=True, has_field=True, continuous=continuous, noise=noise
        )

    @with_usage
    def state(
        self,
        name: str,
        time: Expr,
        start: Value,
        *,
        lower: Value | None = None,
        upper: Value | None = None,
        size: Value | None = None,
    ) -> Expr:
        """A quantity with a memory, which serves from here on like a process. It needs a `rate` or a `next`.

        Args:
            name: Its name in results, messages and reports.
            time: The handle from `Model.time`.
            start: Its first value, which may be random.
            lower: A bound that holds it from below.
            upper: One from above.
            size: The length, for a vector. Its other arguments may then be lists.

        Examples:
            >>> m = rf.Model()
            >>> flaw = m.random("flaw", rf.LogNormal(mean=0.15, cov=0.6))
            >>> crack = m.state("crack", m.time("t", 0, 25), start=flaw, upper=25)
        """
        first, *bounds = (None if value is None else self._own(value) for value in (start, lower, upper))
        length = self._length(name, size)
        state = states.declare_state(self._declared, name, self._own(time), length, first, *bounds)
        self._claim(name)
        self._declared.states.append(state)
        traits = {"free": frozenset([state.time]), "random": True, "has_field": True, "continuous": True}
        return self._handle("state", state, size=length, **traits)

    @with_usage
    def rate(self, state: Expr, value: Value) -> None:
        """State the derivative of a state by time.

        Args:
            state: The handle from `Model.state`.
            value: It may read all states at the current instant, and `WhiteNoise`.

        Examples:
            >>> m = rf.Model()
            >>> t = m.time("t", 0, 10)
            >>> level = m.state("level", t, start=0)
            >>> m.rate(level, -level + m.process("inflow", t, rf.WhiteNoise(intensity=2)))
        """
        self._update("rate", state, value)

    @with_usage
    def next(self, state: Expr, value: Value) -> None:
        """State the value of a state at the next instant. The grid is then part of the model.

        Args:
            state: The handle from `Model.state`.
            value: It reads all states, and all else, at the current instant.

        Examples:
            >>> m = rf.Model()
            >>> t = m.time("t", 0, 50, steps=50)
            >>> inflow = m.process("inflow", t, rf.Pulses(each=rf.Gamma(mean=10, std=4), duration=1))
            >>> storage = m.state("storage", t, start=30, upper=40)
            >>> m.next(storage, storage + inflow - 8)
        """
        self._update("next", state, value)

    @with_usage
    def level(
        self, name: str, first: Value, last: Value, cost: Value | Callable[[Expr], Value] | None = None
    ) -> Expr:
        """The levels of a discretisation. The probability is that of the finest.

        Args:
            name: Its name in results, messages and reports.
            first: The coarsest level.
            last: The finest.
            cost: What a call costs, as a function of the level's handle. By default it is 2^level.

        Examples:
            >>> level = rf.Model().level("level", 0, 5, cost=lambda level: 4**level)
            >>> mesh_size = 2.0**-level
        """
        if self._declared.level:
            raise self._duplicate(f"the model already has the level '{self._declared.level.name}'")
        low = limits.whole_number(self._literal(first, "the first level"), "the first level", 0, 10**6)
        high = limits.whole_number(self._literal(last, "the last level"), "the last level", low, 10**6)
        limits.whole_number(high - low + 1, "the number of levels", 1, limits.LEVELS)
        level = Level(name, self._declared.span, low, high)
        handle = self._handle("variable", level, free=frozenset([level]))
        price = cost(handle) if callable(cost) and not isinstance(cost, Expr) else cost
        level.cost = leveled_constant(2**handle if price is None else price, "cost=")
        self._claim(name)
        self._declared.level = level
        return handle

    @with_usage
    def extern(
        self,
        solver: AnySolver,
        name: str | None = None,
        *,
        vectorized: bool = True,
        thread_safe: bool = False,
        check_batch: bool = True,
        gradient: Callable[..., Any] | None = None,
        seconds: float | None = None,
    ) -> Callable[..., Expr]:
        """Make a solver callable on handles.

        Args:
            solver: A Python function, or what `python`, `command` or `umbridge` returns.
            name: Its name in messages and reports. By default it is that of the function.
            vectorized: Whether a Python function takes arrays with a row for each sample. If not, it is
                called once for each.
            thread_safe: Whether one process may run several calls of a Python function at once.
            check_batch: Whether to test, once in a run, that a sample's value does not depend on its batch.
            gradient: A function that takes the same arguments, and returns the derivative by each random one.
            seconds: About what a call takes. From 0.05 on, `auto` learns the solver to save calls.

        Returns:
            A function of handles and numbers. Index its result if the solver has several outputs.

        Examples:
            >>> m = rf.Model()
            >>> load = m.random("load", rf.Gumbel(mean=1, cov=0.2))
            >>> sag = m.extern(lambda load, span: load * span**3 / 48, "sag")
            >>> m.failure(sag(load, span=6) > 10)
        """
        if not isinstance(solver, solvers.Solver):
            if not callable(solver):
                raise ModelError("wrong-type", "an extern is a function, a command(...) or a umbridge(...)")
            label = getattr(solver, "__name__", "solver")
            has_state = not inspect.isfunction(solver)
            solver = solvers.function(
                solver,
                vectorized=vectorized,
                thread_safe=thread_safe,
                check_batch=check_batch,
                gradient=gradient,
                seconds=seconds,
            )
        elif (
            gradient is not None or seconds is not None or check_batch is not True or thread_safe is not False
        ):
            raise ModelError(
                "bad-solver-setting",
                f"{solver.describe()} has its own settings, so m.extern takes none for it",
                'give them where it is made, as in rf.python("solver.py", "tip", gradient="slope")',
            )
        else:
            label, has_state = "solver", False
            # Neither applied nor refused: released programs pass it, with functions that need their batches.
            if not (vectorized or solver.slow):
                warnings.warn(
                    f"vectorized=False has no effect in m.extern, as {solver.describe()} has its own "
                    'settings: give it there, as in rf.python("solver.py", "tip", vectorized=False)',
                    stacklevel=3,  # Past `with_usage`.
                )
        declared = self._declared
        extern = Extern(label if name is None else self._claim(name), declared.span, solver, has_state)
        declared.externs.append(extern)

        def call(*positional: Value, **keywords: Value) -> Expr:
            named = {key: node_of(value) for key, value in keywords.items()}
            return Expr(constructors.call(extern, declared, [node_of(value) for value in positional], named))

        return call

    @with_usage
    def failure(self, condition: Value, name: str | None = None) -> None:
        """State the event, or one mode of it. With several, the system fails if any does.

        Args:
            condition: A comparison, or several joined by `&`, `|` and `~`.
            name: The mode's name in `Result.failure_modes` and for `event=`.

        Examples:
            >>> m = rf.Model()
            >>> force = m.random("force", rf.Normal(0, 50))
            >>> m.failure(force > 200, name="yielding")
            >>> m.failure(force < -160, name="buckling")
        """
        node = constructors.scalar(constructors.condition(self._own(condition)), "a failure condition")
        for coordinate in node.coordinates:
            if not coordinate.is_time:
                raise ModelError(
                    "free-coordinate",
                    f"the failure condition does not say where along '{coordinate.name}' it holds",
                    f"for failure anywhere, write minimum(margin, {coordinate.name}) <= 0",
                )
        evidence.refuse_loose_variables(node)
        if name is not None and not (isinstance(name, str) and name):
            raise ModelError("wrong-type", "the name of a failure is a string")
        if name and any(failure.name == name for failure in self._declared.failures):
            hint = 'to replace it, call m.clear("failure") first, and state all failures again'
            raise self._duplicate(f"there is already a failure named '{name}'", hint)
        failure = Failure(name or "", self._declared.span, node)
        self._declared.failures.append(failure)
        self._note_origin(failure)

    @with_usage
    def observe(
        self, seen: Value, distribution: Marginal | None = None, *, censored: Value | None = None
    ) -> None:
        """Condition the probability on what was seen.

        Args:
            seen: A condition that held; a measured number, or a list of them; or an exact value of a
                field, as `cohesion(5) == 35`.
            distribution: For measured numbers, their distribution given the model's inputs.
            censored: For each of them, whether it is only known to be exceeded.

        Examples:
            >>> m = rf.Model()
            >>> resistance = m.random("resistance", rf.LogNormal(mean=300, cov=0.1))
            >>> m.observe(resistance > 250)
            >>> m.observe([310, 295], rf.Normal(mean=resistance, std=15))
        """
        node, declared = self._own(seen), self._declared
        if distribution is not None:
            evidence.require_measured(node)
            law = as_distribution(distribution)
            arguments = self._arguments("the measurement", law, node.size, evidence.next_name(declared))
            marks = None if censored is None else self._own(censored)
            declared.measurements.append(evidence.measurement(declared, node, law, arguments, marks))
        elif censored is not None:
            raise ModelError("measurement", "censored= is for measured values, which need a distribution")
        elif node.op == "exact":
            declared.measurements.append(evidence.exact_reading(declared, node))
        else:
            declared.conditions.append(evidence.observed_condition(node))
            self._note_origin(declared.conditions[-1])
            return
        self._note_origin(declared.measurements[-1])

    @with_usage
    def target(
        self,
        *,
        beta: Value | None = None,
        probability: Value | None = None,
        every: Value | None = None,
        event: str | None = None,
    ) -> None:
        """State the least reliability that will do. Each target gets a verdict in `Result.targets`.

        Args:
            beta: The least reliability index.
            probability: In its place: the largest failure probability.
            every: A length of time. The target then holds for each period, and not for the whole life.
            event: The name of the one failure statement that it is for. By default, all count.

        Examples:
            >>> rf.Model().target(beta=3.8)
        """
        given = {"beta": beta, "probability": probability, "every": every}
        index, chance, length = (
            None if value is None else self._literal(value, f"'{key}'") for key, value in given.items()
        )
        design.require_plausible(index)
        target = design.target_of(index, chance, length, event, self._declared.span)
        if target not in self._declared.targets:
            self._declared.targets.append(target)

    @with_usage
    def require(self, condition: Value) -> None:
        """State a constraint among params, which `optimize` keeps.

        Args:
            condition: A comparison, or several joined by `&`.

        Examples:
            >>> m = rf.Model()
            >>> m.require(m.param("depth", 400, range=[200, 900]) <= 3 * m.param("width", 200))
        """
        self._declared.requirements.append(design.requirement(self._declared, self._own(condition)))

    @with_usage
    def minimize(self, cost: Value) -> None:
        """State what `optimize` is to make least.

        Args:
            cost: A formula of params, and for an expected cost of `probability()`.

        Examples:
            >>> m = rf.Model()
            >>> m.minimize(7.85 * m.param("area", 900, range=[400, 3000]))
        """
        if self._declared.objective:
            raise self._duplicate("the model already has a minimize")
        self._declared.objective = design.objective(self._declared, self._own(cost))

    @with_usage
    def show(self, /, *named: Expr, **values: Value) -> None:
        """Ask for values at the inputs' medians and at the failure point, in `Result.shown`.

        Args:
            *named: Handles that have a name, as from `Model.define`.
            **values: Others, each with a name for it.

        Examples:
            >>> m = rf.Model()
            >>> m.show(stress=m.random("load", rf.Gumbel(mean=6e4, cov=0.2)) / 314)
        """
        names = {node: owner.name for owner, node in self._declared.handles.items()}
        names |= {node: name for name, node in self._declared.definitions.items()}
        nodes = {name: self._own(value) for name, value in values.items()}
        for node in map(self._own, named):
            if node not in names:
                raise ModelError(
                    "arguments", "show() needs a name for this value", "write m.show(stress=...)"
                )
            self._declared.shown[names[node]] = design.shown(names[node], node)
        self._declared.shown |= {name: design.shown(name, node) for name, node in nodes.items()}

    @with_usage
    def clear(self, statements: Clearable) -> None:
        """Drop all failure statements, or all evidence, so that a notebook's cell can state them afresh.

        Args:
            statements: "failure" or "observe".

        Examples:
            >>> m = rf.Model()
            >>> load = m.random("load", rf.Normal(150, 40))
            >>> m.failure(load > 250)
            >>> m.clear("failure")
            >>> m.failure(load > 270)
            >>> round(rf.estimate(m, method="form", seed=1).beta, 2)
            3.0
        """
        if not isinstance(statements, str) or statements not in ("failure", "observe"):
            hint = did_you_mean(str(statements), ("failure", "observe")) or STATED_ONCE
            raise ModelError("arguments", f'clear() takes "failure" or "observe", not {statements!r}', hint)
        self._declared.drop(failures=statements == "failure")

    @with_usage
    def defaults(
        self,
        /,
        *,
        method: MethodName | None = None,
        cov: float | None = None,
        seed: int | None = None,
        max_calls: float | None = None,
        max_seconds: float | None = None,
        event: str | None = None,
        level: int | None = None,
        during: tuple[float, float] | str | None = None,
        every: float | None = None,
        hindsight: bool | None = None,
        sensitivities: bool | None = None,
        on_error: OnError | None = None,
        **options: Value,
    ) -> None:
        """Set this model's defaults for `estimate`, `sweep` and `solve`, whose own keywords override them.

        It is the `estimate` statement of a file. The values are checked when the model runs.

        Args:
            method: The estimator.
            cov: The target for the estimate's relative standard error.
            seed: The seed of the random numbers.
            max_calls: The most evaluations of the limit state.
            max_seconds: The longest time to run.
            event: The one named failure to estimate.
            level: The level to take as the finest.
            during: A window of time, for the probability of failing in it given survival until then.
            every: A length of time, for that probability in each window of this length.
            hindsight: Whether each of those windows is given all the evidence.
            sensitivities: Whether to estimate them.
            on_error: Whether a sample that gives no number stops the run, fails or is safe.
            **options: The method's options, such as `particles=1000`.

        Raises:
            ModelError: If a default is set twice.

        Examples:
            >>> rf.Model().defaults(cov=0.02, seed=1)
        """
        settings = {
            "method": method,
            "cov": cov,
            "seed": seed,
            "max_calls": max_calls,
            "max_seconds": max_seconds,
            "event": event,
            "level": level,
            "during": during,
            "every": every,
            "hindsight": hindsight,
            "sensitivities": sensitivities,
            "on_error": on_error,
        }
        self.estimate(**{key: value for key, value in settings.items() if value is not None}, **options)

    def estimate(self, /, **defaults: object) -> None:
        """Another name for `Model.defaults`. It runs nothing: `rareflow.estimate` does.

        Args:
            **defaults: The keywords of `Model.defaults`.

        Examples:
            >>> rf.Model().estimate(cov=0.02)
        """
        for key in defaults.keys() & self._declared.defaults.keys():
            hint = f"a keyword of the run overrides it: rf.estimate(m, {key}=...)"
            raise self._duplicate(f"the default '{key}' is set twice", hint)
        self._declared.defaults.update(defaults)
        self._declared.defaults_span = self._declared.span

    def __copy__(self) -> Self:
        """Each goes its own way from here, and the handles made so far serve both."""
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        self._declared, twin._declared = self._declared.branch(), self._declared.branch()
        return twin

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """Statements never change, so they are shared, unless they lead to a solver's object, which may."""
        twin = memo[id(self)] = self.__copy__()
        if not any(extern.has_state for extern in self._declared.externs):
            memo[id(twin._declared)] = twin._declared
        vars(twin).update(copy.deepcopy(vars(twin), memo))
        return twin

    def __repr__(self) -> str:
        return legible(self._listing())

    def _listing(self) -> str:
        return "\n".join(listing(self._declared)) or "Model()"

    def _repr_html_(self) -> str:
        import html

        return f"<pre>{html.escape(self._listing())}</pre>"

    def _claim(self, name: str) -> str:
        if not isinstance(name, str) or not name:
            raise ModelError("wrong-type", "a declaration starts with its name, as a string")
        if name in self._declared.names:
            earlier = self._declared.names[name]
            first = f"it was first declared on line {earlier.line}\n" if earlier else ""
            raise ModelError("duplicate", f"'{name}' is declared twice", first + STATED_ONCE)
        self._declared.names[name] = self._declared.span
        return name

    def _duplicate(self, message: str, hint_in_python: str = STATED_ONCE) -> ModelError:
        return ModelError("duplicate", message, None if self._declared.span else hint_in_python)

    def _note_origin(self, statement: Statement) -> None:
        self._declared.origins.append((statement, origin_now(self._declared)))

    def _own(self, value: object) -> Node:
        node = node_of(value)
        if not self._declared.includes(node.owner):
            hint = "after a new rf.Model(), declare the inputs again; a copy shares only the earlier handles"
            raise ModelError("other-model", "this handle belongs to another model", hint)
        return node

    def _handle(self, op: str, declared: Named, **traits: Any) -> Expr:
        node = self._declared.handles[declared] = make(op, value=declared, owner=self._declared, **traits)
        return Expr(node)

    def _literal(self, value: object, what: str) -> float:
        node = self._own(value)
        if node.op != "constant" or not math.isfinite(node.value):
            hint = "it may use constants defined above, but no param, level or random input"
            raise ModelError("not-constant", f"{what} must be a plain finite number", hint)
        return node.value

    def _length(self, name: str, size: Value | None) -> int | None:
        what = f"the length of '{name}'"
        if size is None:
            return None
        return limits.whole_number(self._literal(size, what), what, 1, limits.VECTOR_LENGTH)

    def _update(self, kind: Literal["rate", "next"], state: Expr, value: Value) -> None:
        target = self._own(state)
        update = states.update_of(self._declared, kind, target, self._own(value))
        self._declared.updates[target.value] = update

    def _arguments(
        self, name: str, distribution: Distribution, size: int | None, owner: str = ""
    ) -> dict[str, Node]:
        arguments = {}
        for key, leaf in bound_leaves(self._declared, owner or name, distribution).items():
            node = constructors.number(self._own(leaf))
            if node.op == "table" or node.size not in (None, size):
                has = f"{size} components" if size else "one value"
                message = f"'{key}' is a list of {node.size}, but {name} has {has}"
                raise ModelError("length-mismatch", message, f"a vector is declared as x[{node.size}] ~ ...")
            evidence.refuse_loose_variables(node)
            arguments[key] = constructors.scalar(node, "") if node.open else node
        _check_literals(name, distribution, arguments)
        return arguments

    def _correlate(self, kind: str, inputs: Sequence[Value], value: Value | None) -> None:
        if value is None:
            if not inputs or (isinstance(inputs[-1], Expr) and node_of(inputs[-1]).random):
                raise ModelError("arguments", f"{kind}() needs a value", f"write m.{kind}(a, b, value=0.3)")
            *inputs, value = inputs
        handles = [self._own(handle) for handle in inputs]
        value = dependence.in_order_of(handles, value)
        self._declared.correlations.append(
            dependence.correlation(self._declared, kind, handles, self._own(value))
        )

    def _coordinate(self, name: str, is_time: bool, start: Value, end: Value, steps: Value | None) -> Expr:
        ends = [constructors.fixed(self._own(value), "an end of the interval") for value in (start, end)]
        if any(node.free for node in ends):
            raise ModelError("not-constant", "the ends of an interval must be constants or params")
        count = None if steps is None else leveled_constant(steps, "steps=")
        if count is not None and count.op == "constant":
            count = constant(limits.whole_number(count.value, "steps=", 1, limits.STEPS))
        span = self._declared.span
        coordinate = Coordinate(
            self._claim(name), span, is_time, ends[0], ends[1], count, Index(f"lag({name})", span)
        )
        self._declared.coordinates.append(coordinate)
        return self._handle("variable", coordinate, free=frozenset([coordinate]))


def declarations(model: Model) -> Declarations:
    """The package's own view of a model."""
    if not isinstance(model, Model):
        hint = "rareflow.load(path) reads a file, and rareflow.parse(text) a text"
        raise ModelError("wrong-type", f"a Model is needed, not a {type(model).__name__}", hint)
    return model._declared


def _check_literals(name: str, distribution: Distribution, arguments: dict[str, Node]) -> None:
    """Report a bad number at its statement. The compiler checks arguments that are not plain numbers."""
    if all(node.op == "constant" for node in arguments.values()):
        try:
            realise(distribution, {key: node.value for key, node in arguments.items()})
        except ModelError as error:
            raise ModelError(error.code, f"{name}: {error.message}", error.hint) from None
