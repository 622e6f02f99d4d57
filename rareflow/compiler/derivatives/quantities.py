"""Every number that the user wrote and that gets a sensitivity, and how that can be found."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np

from rareflow.compiler.compiled import Compiled
from rareflow.compiler.derivatives.grid_moves import GridMoves, is_fixed_jump
from rareflow.compiler.derivatives.zeros import without_zero
from rareflow.compiler.lowering.lowering import Lowering, traits_of
from rareflow.compiler.lowering.scopes import COMPONENT
from rareflow.compiler.lowering.variant import Perturbation
from rareflow.compiler.program.terms import Axis, Trait
from rareflow.compiler.transform.correlations import stated_matrix
from rareflow.distributions import invalid, is_discrete, role, step_scale
from rareflow.model.declarations import (
    CopulaPair,
    Correlation,
    Field,
    Input,
    Measurement,
    Param,
    Uncertain,
    member_name,
)
from rareflow.model.graph import Named, Node
from rareflow.problem import Quantity

# A larger matrix gets one sensitivity only, to a common change of all its entries.
_LISTED_MATRIX = 12
# The arguments that move with the zero of an input.
_PLACING = ("mean", "loc", "median", "characteristic", "mode", "lower", "upper", "shift")


@dataclass(kw_only=True)
class WrittenNumber(Quantity):
    """A quantity with its place in the model: a param, or the argument `key` of a statement."""

    owner: Named
    key: str
    # The arguments of inputs, and the statements of dependence, that it sets and that the event uses.
    arguments: list[tuple[Input | Field, str]] = field(default_factory=list)
    statements: list[Correlation | CopulaPair] = field(default_factory=list)

    @property
    def matters(self) -> bool:
        return self.moves_boundary or bool(self.arguments or self.statements)

    def perturbation(self, step: float) -> Perturbation:
        return Perturbation(self.owner, self.key, step)


def _number(name: str, owner: Named, key: str, value: float, scale: float) -> WrittenNumber:
    return WrittenNumber(
        name=name,
        value=value,
        scale=scale,
        kind="param" if isinstance(owner, Param) else "argument" if key else "correlation",
        owner=owner,
        key=key,
    )


def written_number(quantity: Quantity) -> WrittenNumber:
    """A quantity that a study hands back, which is always one that `quantities` made."""
    assert isinstance(quantity, WrittenNumber)
    return quantity


def _statement_nodes(statement: Correlation | CopulaPair) -> list[Node]:
    if isinstance(statement, CopulaPair):
        return list(statement.arguments.values())
    return [statement.value] if isinstance(statement.value, Node) else list(statement.value)


def _ends(seen: Measurement) -> dict[str, Node]:
    """The arguments that place the ends of a likelihood's support, if a sample can lie beyond one."""
    ends = {key: node for key, node in seen.arguments.items() if role(seen.distribution, key) == "support"}
    return ends if any(node.random for node in (seen.values, *ends.values())) else {}


def _has_score(compiled: Compiled, owner: Field) -> bool:
    """Independent values of one fixed law. Single instants measure pulses without states more sharply."""
    is_fixed = not any(node.random or node.free for node in owner.arguments.values())
    is_dependent = any(
        member is owner for each in compiled.declared.correlations for member, _ in each.members
    )
    is_sharper = not compiled.finest.scan and owner.train != "shocks"
    return bool(owner.train and is_fixed and not is_dependent and not is_sharper)


class _Reach:
    """Where in the event each declaration has an effect."""

    def __init__(self, compiled: Compiled) -> None:
        declared, layout = compiled.declared, compiled.layout
        self._declared = declared
        self.inputs = [owner for owner in declared.inputs if len(layout.used(owner))]
        self.fields = list(compiled.fields)
        roots = [*(failure.condition for failure in compiled.failures), *declared.observed]
        structure = [node for field in self.fields for node in field.structure]
        structure += [node for c in declared.coordinates for node in (c.start, c.end, c.steps) if node]
        self.structural = self.owners(structure)
        of_fields = [node for owner in self.fields for node in owner.arguments.values()]
        self.trains = [owner for owner in self.fields if _has_score(compiled, owner)]
        unscored = [
            node for owner in self.fields if owner not in self.trains for node in owner.arguments.values()
        ]
        direct = declared.reachable([*roots, *structure, *unscored], through_distributions=False)
        everything = declared.reachable([*roots, *structure])
        self.direct = {node.value for node in direct if node.op == "param"}
        self.quantiled = {node.value for node in everything if node.op == "quantile"}
        self.solver = self.owners(
            arg for node in everything if Trait.CALLS_SOLVER in traits_of(node) for arg in node.args
        )
        jumps = [node.args[0] for node in everything if Trait.JUMPS in traits_of(node)]
        jumps += [node.args[1] for node in everything if node.op == "item"]
        # A score cannot see a jump, even one inside the argument of a distribution.
        self.direct |= self.owners((node for node in jumps if node.random), through_distributions=False)
        jumps += [
            node
            for node in everything
            if isinstance(node.value, Uncertain) and is_discrete(node.value.distribution)
        ]
        self.jump = self.owners(node for node in jumps if node.random)
        for seen in declared.measurements:
            if ends := _ends(seen):
                self.jump |= self.owners([seen.values, *ends.values()])
        fixed_jumps = [node for node in everything if is_fixed_jump(node)]
        pulses = [owner for owner in self.fields if owner.duration]
        self.step = self.owners(fixed_jumps)
        if pulses or any(node.coordinates for node in fixed_jumps):
            self.step |= self.owners(
                place for node in everything if node.op == "at" for place in node.args[1:]
            )
        counting = [node for f in pulses for c in f.coordinates for node in (f.duration, c.start, c.end)]
        self.step |= self.owners(node for node in counting if node)
        spectra = declared.reachable(field.spectrum.density for field in self.fields if field.spectrum)
        self._cutting = self.owners(filter(is_fixed_jump, spectra))
        self.grid_moves = GridMoves(compiled, declared.reachable([*roots, *of_fields]))
        statements: list[Correlation | CopulaPair] = [*declared.correlations, *declared.copulas]
        self.statements = [
            s for s in statements if sum(len(layout.of(member)) > 0 for member in s.members) > 1
        ]
        self.dependent = {owner for statement in self.statements for owner, _ in statement.members}
        # Linear measurements tie these together, through a map that each of them moves.
        linear = compiled.finest.residuals
        self.conditioned = self.owners(
            node for seen in linear for node in (seen.values, *seen.arguments.values())
        )
        self.conditioned |= {*linear, *(self.dependent if self.conditioned & self.dependent else ())}

    def owners(self, nodes: Iterable[Node], through_distributions: bool = True) -> set[Named]:
        found = self._declared.reachable(nodes, through_distributions=through_distributions)
        return {node.value for node in found if node.op in ("param", "input", "field", "quantile")}

    def mark(self, quantity: WrittenNumber, owners: Iterable[Named]) -> WrittenNumber:
        """Fill in what follows from the declarations whose values the quantity changes."""
        changed = set(owners) | {owner for owner, _ in quantity.arguments}
        changed |= {owner for statement in quantity.statements for owner, _ in statement.members}
        if changed & self.dependent:
            changed |= self.dependent
        is_expanded = any(isinstance(owner, Field) and owner not in self.trains for owner in changed)
        quantity.reaches_field = is_expanded or bool(changed & self.structural)
        if changed & self.structural:
            changed |= set(self.fields)
        if changed & self.conditioned:
            changed, quantity.moves_boundary = changed | self.conditioned, True
        quantity.reaches_solver, quantity.reaches_jump = (
            bool(changed & self.solver),
            bool(changed & self.jump),
        )
        if isinstance(quantity.owner, Measurement):
            quantity.reaches_jump |= quantity.key in _ends(quantity.owner)
        if isinstance(quantity.owner, Param):
            self._mark_steps(quantity, quantity.owner)
        members = [owner for statement in quantity.statements for owner, _ in statement.members]
        scored = [owner for owner, _ in quantity.arguments]
        quantity.moves_boundary |= (
            any(role(owner.distribution, key) != "score" for owner, key in quantity.arguments)
            or any(isinstance(owner, Field) for owner in members)
            # A discrete input has no single normal score, which the copula's density needs.
            or (
                any(o in self.dependent for o in [*scored, *members])
                and any(is_discrete(o.distribution) for o in self.dependent)
            )
            or any(
                isinstance(owner, Input)
                and owner.conditional
                and any(
                    Trait.CALLS_SOLVER in traits_of(n)
                    for n in self._declared.reachable(owner.arguments.values())
                )
                for owner in scored
            )
        )
        return quantity

    def _mark_steps(self, quantity: WrittenNumber, param: Param) -> None:
        """Jumps that are the same for every sample, so that the samples do not smooth them."""
        with np.errstate(all="ignore"):
            cell = self.grid_moves.cell(param, quantity.scale)
        if math.isinf(cell):
            quantity.obstacle = "it moves jumps between the points of a grid, so P changes with it in steps"
        else:
            quantity.grid_cell = cell
        if param in self._cutting:
            quantity.obstacle = "it moves a jump of a spectrum, which is probed at fixed frequencies"
        quantity.reaches_step = param in self.step
        if quantity.obstacle or quantity.grid_cell:
            quantity.reaches_jump = quantity.moves_boundary = True


def quantities(compiled: Compiled) -> list[WrittenNumber]:
    declared, lowering, reach = compiled.declared, compiled.lowering, _Reach(compiled)
    scored: list[Input | Field] = [*reach.inputs, *reach.trains]
    used = set(scored)
    by_param: dict[Named, WrittenNumber] = {}
    shifted = without_zero(declared)
    for param in declared.params:
        value = compiled.variant.value(param)
        by_param[param] = _number(param.name, param, "", value, abs(value) or 1.0)
        by_param[param].moves_boundary = param in reach.direct
        by_param[param].convention = "zero" if param in shifted else None
    for owner in scored if by_param else ():
        for key, node in owner.arguments.items():
            if node.op == "param" and key == "mu_log":
                by_param[node.value].convention = "units"
            elif node.op == "param" and key in _PLACING and owner in shifted:
                by_param[node.value].convention = "zero"
            for source in reach.owners([node], through_distributions=False) & by_param.keys():
                by_param[source].arguments.append((owner, key))
    for statement in reach.statements if by_param else ():
        for source in reach.owners(_statement_nodes(statement)) & by_param.keys():
            by_param[source].statements.append(statement)
    found = [reach.mark(quantity, [param]) for param, quantity in by_param.items()]

    uncertain: list[Uncertain] = [*declared.inputs, *declared.fields, *declared.measurements]
    for holder in uncertain:
        for quantity in _written(lowering, holder):
            quantity.place, word = (holder.name, quantity.key), quantity.key.rpartition(".")[2]
            if word == "mu_log":
                quantity.convention = "units"
            elif holder in shifted and word in _PLACING:
                quantity.convention = "zero"
            if holder in used and isinstance(holder, Input | Field):
                quantity.arguments.append((holder, quantity.key))
            quantity.moves_boundary = (
                holder in reach.quantiled
                or (holder in reach.fields and holder not in used)
                or holder in declared.measurements
            )
            found.append(reach.mark(quantity, [holder]))
    statements: list[Correlation | CopulaPair] = [*declared.correlations, *declared.copulas]
    for statement in statements:
        for quantity in _dependence(lowering, statement):
            quantity.statements += [statement] if statement in reach.statements else []
            found.append(reach.mark(quantity, []))
    _name_apart(found)
    return found


def _name_apart(found: list[WrittenNumber]) -> None:
    """Python allows a param to be named "y.mean". Params come first, and so keep the names that set them."""
    taken: set[str] = set()
    for quantity in found:
        while quantity.name in taken:
            quantity.name += f" ({quantity.kind})"
        taken.add(quantity.name)


def _written(lowering: Lowering, owner: Uncertain) -> Iterator[WrittenNumber]:
    """The arguments that are numbers. A list counts as its mean, and all its entries move together."""
    values: dict[str, float] = {}
    for key, node in owner.arguments.items():
        if node.op == "constant":
            values[key] = node.value
        elif not node.random and not node.coordinates:
            components = lowering.terms.along(Axis(0, node.size or 1))
            values[key] = float(lowering.lower(node, {COMPONENT: components}).value.mean())
    complete = len(values) == len(owner.arguments) and not invalid(owner.distribution, values).any()
    for key, value in values.items():
        derived = isinstance(owner, Field) and key in owner.derived
        if np.isfinite(value) and not derived and role(owner.distribution, key) != "none":
            scale = step_scale(owner.distribution, values, key) if complete else abs(value) or 1.0
            yield _number(f"{owner.name}.{key}", owner, key, value, scale)


def _dependence(lowering: Lowering, statement: Correlation | CopulaPair) -> Iterator[WrittenNumber]:
    if isinstance(statement, CopulaPair):
        for key, node in statement.arguments.items():
            value = lowering.number(node)
            yield _number(f"{statement.name}.{key}", statement, key, value, max(abs(value), 0.1))
        return
    matrix, count = stated_matrix(lowering, statement), len(statement.members)
    room = 1 - float(np.abs(matrix).max())
    value = matrix[0, 1] if isinstance(statement.value, Node) else matrix.sum() / (count * (count - 1))
    yield _number(statement.name, statement, "", float(value), room)
    if not isinstance(statement.value, Node) and 2 < count <= _LISTED_MATRIX:
        for i, j in itertools.combinations(range(count), 2):
            name = (
                f"{statement.kind}({member_name(statement.members[i])},{member_name(statement.members[j])})"
            )
            yield _number(name, statement, f"{i} {j}", float(matrix[i, j]), room)
