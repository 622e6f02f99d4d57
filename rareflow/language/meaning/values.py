"""What a name can stand for, and the names that the language brings."""

from __future__ import annotations

import math
from collections import ChainMap
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from rareflow import solvers
from rareflow.distributions.catalogue import CATALOGUE
from rareflow.distributions.dependence.copulas import COPULAS
from rareflow.language.syntax import Syntax
from rareflow.model import fitted
from rareflow.model.expressions.builtin import Builtin
from rareflow.model.expressions.expr import Expr, node_of
from rareflow.model.expressions.functions import FUNCTIONS
from rareflow.model.graph import Coordinate, Node, constant
from rareflow.model.in_time.trains import Pulses, Shocks, WhiteNoise

Scope = Mapping[str, Any]

CONSTANTS = {"pi": math.pi, "inf": math.inf}
SOLVERS = {
    "python": Builtin("python", solvers.python, 'write python("solver.py", "tip")'),
    "command": Builtin("command", solvers.command, 'write command("ccx beam", template="beam.inp")'),
    "umbridge": Builtin("umbridge", solvers.umbridge, 'write umbridge("http://localhost:4242", "forward")'),
}


@dataclass(eq=False)
class NamedSolver:
    """A declared `extern`."""

    call: Callable[..., Expr]


@dataclass(eq=False)
class Function:
    """A user's function: a macro over handles."""

    name: str
    parameters: list[str]
    body: Syntax
    # The names of the body as they stood at the definition, which a later declaration must not change.
    captured: Scope
    # The parameters that have a coordinate's name.
    axes: dict[str, Expr]
    # The coordinates that the body may depend on other than through a parameter's value.
    reaches: frozenset[Coordinate]
    # Whether the body calls an extern, itself or through another function.
    solves: bool
    # By whether the call stands in an `observe`, and by its arguments.
    results: dict[tuple[bool, tuple[Node, ...]], Any] = field(default_factory=dict)
    # Its argument, once it serves as a spectrum.
    frequency: Node | None = None


@dataclass(eq=False)
class NamedLaw:
    """A distribution bound to a name with `=`, which more often than not was meant to be `~`."""

    law: Any
    statement: Syntax
    used: bool = False


class Varying:
    """`Process(...)` or `Field(...)`, until its statement gives it coordinates."""

    def __init__(self, marginal: Any, /, **options: Any) -> None:
        self.marginal, self.options = marginal, options


LAWS = {
    **{name: Builtin(name, kind) for name, kind in CATALOGUE.items()},
    **{name: Builtin(name, kind) for name, kind in COPULAS.items()},
    "Fitted": Builtin("Fitted", fitted.Fitted, fitted.USAGE),
    **{kind.__name__: Builtin(kind.__name__, kind) for kind in (Pulses, Shocks, WhiteNoise)},
    "Process": Builtin("Process", Varying, "write Process(Normal(mean=1, std=0.2), corr=exp(-lag(t) / 2))"),
    "Field": Builtin("Field", Varying, "write Field(Normal(mean=1, std=0.2), corr=exp(-lag(x) / 2))"),
}
BUILTINS: dict[str, Builtin | Expr] = {
    **FUNCTIONS,
    **LAWS,
    **{name: Expr(constant(value)) for name, value in CONSTANTS.items()},
}


def plain(value: Any) -> Any:
    """Numbers, booleans and lists as a Python user would write them; anything else unchanged."""
    if isinstance(value, list):
        return [plain(item) for item in value]
    if not isinstance(value, Expr):
        return value
    node = node_of(value)
    if node.op == "vector":
        return [plain(Expr(item)) for item in node.args]
    if node.op == "truth":
        return node.value
    if node.op != "constant" or math.isnan(node.value):
        return value
    return int(node.value) if node.value.is_integer() and abs(node.value) < 2**63 else node.value


def within(scope: Scope, local: dict[str, Any]) -> Scope:
    """The scope with local names on top, without copying it."""
    outer: list[Any] = scope.maps if isinstance(scope, ChainMap) else [scope]
    return ChainMap(local, *outer)
