"""`Model`: one method for each statement of the language."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

from rareflow import solvers
from rareflow.distributions import Distribution, as_distribution, is_discrete, leaves, realise
from rareflow.distributions.dependence.copulas import Copula, copula_leaves
from rareflow.errors import ModelError
from rareflow.model import dependence, limits
from rareflow.model.declarations import (
    CopulaPair,
    Declarations,
    Extern,
    Failure,
    Input,
    Level,
    Measurement,
    Param,
)
from rareflow.model.expressions import constructors
from rareflow.model.expressions.expr import Expr, Value, node_of
from rareflow.model.fields import declare_field, leveled_constant
from rareflow.model.graph import Coordinate, Index, Named, Node, constant, make
from rareflow.model.listing import listing


class Model:
    """What is uncertain, and what counts as failure."""

    def __init__(self, title: str = "") -> None:
        if not isinstance(title, str):
            raise ModelError("wrong-type", "the title of a model is a string")
        self._declared = Declarations(title)

    def define(self, name: str, value: Value) -> Expr:
        """Name a number, a list or a condition, for messages and reports."""
        node = self._own(value)
        self._claim(name)
        self._declared.definitions[name] = node
        return Expr(node)

    def param(self, name: str, value: Value) -> Expr:
        """A constant that gets a sensitivity, and that `set`, `sweep` and `solve` can change."""
        number = self._literal(value, f"the param '{name}'")
        param = Param(self._claim(name), self._declared.span, number)
        self._declared.params.append(param)
        return self._handle("param", param)

    def random(self, name: str, distribution: object, size: Value | None = None) -> Expr:
        """A random input, or with `size` a vector of independent ones."""
        length = None
        if size is not None:
            what = f"the length of '{name}'"
            length = limits.whole_number(self._literal(size, what), what, 1, limits.VECTOR_LENGTH)
        law = as_distribution(distribution)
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

    def corr(self, *inputs: Expr, value: Value) -> None:
        """The Pearson correlation of the inputs themselves: one value for all pairs, or a matrix."""
        self._correlate("corr", inputs, value)

    def spearman(self, *inputs: Expr, value: Value) -> None:
        """Spearman's rank correlation."""
        self._correlate("spearman", inputs, value)

    def kendall(self, *inputs: Expr, value: Value) -> None:
        """Kendall's rank correlation."""
        self._correlate("kendall", inputs, value)

    def gaussian_corr(self, *inputs: Expr, value: Value) -> None:
        """The correlation of the underlying normals."""
        self._correlate("gaussian_corr", inputs, value)

    def copula(self, a: Expr, b: Expr, value: Copula) -> None:
        """Join two inputs by a copula, such as `Clayton(theta=2)`."""
        if not isinstance(value, Copula):
            raise ModelError("wrong-type", "a copula is Clayton, Frank, GumbelCopula or StudentCopula")
        name, members = dependence.copula_members(self._declared, [self._own(a), self._own(b)])
        arguments = {
            key: constructors.fixed(self._own(leaf), f"'{key}'") for key, leaf in copula_leaves(value).items()
        }
        if any(node.free for node in arguments.values()):
            raise ModelError("dependence", "an argument of a copula must be a constant or a param")
        self._declared.copulas.append(CopulaPair(name, self._declared.span, members, value, arguments))

    def time(self, name: str, start: Value, end: Value, steps: Value | None = None) -> Expr:
        """The time axis. Without `steps`, the grid is refined until its bias is negligible."""
        if self._declared.time:
            raise ModelError("duplicate", f"the model already has the time axis '{self._declared.time.name}'")
        return self._coordinate(name, True, start, end, steps)

    def space(self, name: str, start: Value, end: Value, steps: Value | None = None) -> Expr:
        """One axis of a field."""
        return self._coordinate(name, False, start, end, steps)

    def process(self, name: str, time: Expr, marginal: object, **options: Any) -> Expr:
        """A random process, or `Pulses`. Options: corr or gaussian_corr, expansion, modes, variance."""
        return self.field(name, time, marginal, **options)

    def field(self, name: str, axes: Expr | Sequence[Expr], marginal: object, **options: Any) -> Expr:
        """A random field over one to three coordinates, with the options of `process`."""
        nodes = [self._own(axis) for axis in (axes if isinstance(axes, list | tuple) else [axes])]
        field = declare_field(name, self._declared.span, nodes, marginal, options)
        parts = [node for node in (*field.arguments.values(), field.kernel, field.modes) if node]
        for node in parts:
            self._own(Expr(node))
        _check_literals(name, field.distribution, field.arguments)
        self._claim(name)
        self._declared.fields.append(field)
        levels = {variable for node in parts for variable in node.free if isinstance(variable, Level)}
        free = frozenset([*field.coordinates, *levels])
        continuous = not is_discrete(field.distribution)
        return self._handle("field", field, free=free, random=True, has_field=True, continuous=continuous)

    def level(
        self, name: str, first: Value, last: Value, cost: Value | Callable[[Expr], Value] | None = None
    ) -> Expr:
        """Discretisation levels, ends included. `cost` is a function of the level, by default 2^level."""
        if self._declared.level:
            raise ModelError("duplicate", f"the model already has the level '{self._declared.level.name}'")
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

    def extern(
        self, solver: object, name: str | None = None, *, vectorized: bool = True
    ) -> Callable[..., Expr]:
        """Make a Python function, a `command(...)` or a `umbridge(...)` callable on handles."""
        if not isinstance(solver, solvers.Solver):
            if not callable(solver):
                raise ModelError("wrong-type", "an extern is a function, a command(...) or a umbridge(...)")
            label = getattr(solver, "__name__", "solver")
            solver = solvers.function(solver, vectorized=vectorized)
        else:
            label = "solver"
        extern = Extern(label if name is None else self._claim(name), self._declared.span, solver)
        self._declared.externs.append(extern)

        def call(*positional: Value, **keywords: Value) -> Expr:
            named = {key: node_of(value) for key, value in keywords.items()}
            return Expr(
                constructors.call(extern, self._declared, [node_of(value) for value in positional], named)
            )

        return call

    def failure(self, condition: Value, name: str | None = None) -> None:
        """The event, or one named mode of it. With several, the system fails if any does."""
        node = constructors.scalar(constructors.condition(self._own(condition)), "a failure condition")
        for coordinate in node.coordinates:
            if not coordinate.is_time:
                raise ModelError(
                    "free-coordinate",
                    f"the failure condition does not say where along '{coordinate.name}' it holds",
                    f"for failure anywhere, write minimum(margin, {coordinate.name}) <= 0",
                )
        _refuse_loose_variables(node)
        if name is not None and not (isinstance(name, str) and name):
            raise ModelError("wrong-type", "the name of a failure is a string")
        if name and any(failure.name == name for failure in self._declared.failures):
            raise ModelError("duplicate", f"there is already a failure named '{name}'")
        self._declared.failures.append(Failure(name or "", self._declared.span, node))

    def observe(self, seen: Value, distribution: object = None) -> None:
        """Condition on what was seen: a condition, or measured values and their distribution."""
        node = self._own(seen)
        if distribution is None:
            node = constructors.condition(node)
            node = constructors.reduce("all", [node]) if node.size else constructors.scalar(node, "")
            _check_evidence([node])
            self._declared.conditions.append(node)
            return
        if node.random or node.free or node.op == "table":
            hint = (
                "the measured number comes first, and the model's quantity is in its distribution: "
                "observe 0.021 ~ Normal(mean=deflection, std=0.002)"
            )
            raise ModelError("measurement", "a measurement is a constant, or a list of constants", hint)
        law = as_distribution(distribution)
        name = f"observe[{len(self._declared.measurements)}]"
        arguments = self._arguments("the measurement", law, constructors.number(node).size)
        _check_evidence(list(arguments.values()))
        if not any(argument.random for argument in arguments.values()):
            message = "the distribution of this measurement depends on no random input, so it tells nothing"
            raise ModelError(
                "measurement", message, "write, say, observe 0.021 ~ Normal(mean=deflection, std=0.002)"
            )
        self._declared.measurements.append(Measurement(name, self._declared.span, law, arguments, node))

    def estimate(self, /, **defaults: object) -> None:
        """This model's defaults for `rareflow.estimate`, such as `cov=0.02`. It runs nothing."""
        for key in defaults.keys() & self._declared.defaults.keys():
            raise ModelError("duplicate", f"the default '{key}' is set twice")
        self._declared.defaults.update(defaults)
        self._declared.defaults_span = self._declared.span

    def __repr__(self) -> str:
        return "\n".join(listing(self._declared)) or "Model()"

    def _repr_html_(self) -> str:
        import html

        return f"<pre>{html.escape(repr(self))}</pre>"

    def _claim(self, name: str) -> str:
        if not isinstance(name, str) or not name:
            raise ModelError("wrong-type", "a declaration starts with its name, as a string")
        if name in self._declared.names:
            earlier = self._declared.names[name]
            hint = f"it was first declared on line {earlier.line}" if earlier else None
            raise ModelError("duplicate", f"'{name}' is declared twice", hint)
        self._declared.names[name] = self._declared.span
        return name

    def _own(self, value: object) -> Node:
        node = node_of(value)
        if node.owner not in (None, self._declared):
            raise ModelError("other-model", "this handle belongs to another model")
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

    def _arguments(self, name: str, distribution: Distribution, size: int | None) -> dict[str, Node]:
        arguments = {}
        for key, leaf in leaves(distribution).items():
            node = constructors.number(self._own(leaf))
            if node.op == "table" or node.size not in (None, size):
                has = f"{size} components" if size else "one value"
                message = f"'{key}' is a list of {node.size}, but {name} has {has}"
                raise ModelError("length-mismatch", message, f"a vector is declared as x[{node.size}] ~ ...")
            _refuse_loose_variables(node)
            arguments[key] = constructors.scalar(node, "") if node.open else node
        _check_literals(name, distribution, arguments)
        return arguments

    def _correlate(self, kind: str, inputs: Sequence[Expr], value: Value) -> None:
        handles = [self._own(handle) for handle in inputs]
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


def _refuse_loose_variables(node: Node) -> None:
    for variable in node.free:
        if isinstance(variable, Index):
            raise ModelError("free-coordinate", f"'{variable.name}' has no meaning outside its kernel or sum")


def _check_evidence(nodes: Sequence[Node]) -> None:
    for node in nodes:
        _refuse_loose_variables(node)
        for coordinate in node.coordinates:
            name = coordinate.name
            raise ModelError(
                "free-coordinate",
                f"the observation does not say at which '{name}' it was made",
                f"write at(..., {name}=10) for one point, or maximum(..., {name}) for the whole interval",
            )
