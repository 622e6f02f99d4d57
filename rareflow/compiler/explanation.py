"""What the compiler made of a model, as text: the transform, the event and the score functions."""

from __future__ import annotations

from collections.abc import Iterator

from rareflow.compiler.compiled import Compiled
from rareflow.compiler.derivatives.quantities import WrittenNumber, quantities
from rareflow.compiler.evaluation.problems import problem_of
from rareflow.compiler.program.runtime import Runtime
from rareflow.distributions import map_formula, score_formula
from rareflow.model.declarations import Field, Input, member_name
from rareflow.model.listing import (
    dependence_lines,
    distribution_text,
    heading,
    names_of,
    state_lines,
    update_lines,
)
from rareflow.problem import Explanation

# So that a generated model does not flood the screen: the most entries of a list, the inputs of a matrix
# whose correlations are shown, and the terms of one score.
_LISTED, _CORRELATED, _SCORE_TERMS = 60, 5, 4


def explanation_of(compiled: Compiled) -> Explanation:
    return Explanation(list(_transform(compiled)), list(_event(compiled)), list(_scores(compiled)))


def _transform(compiled: Compiled) -> Iterator[str]:
    declared = compiled.declared
    names = names_of(declared)
    owners: list[Input | Field] = [*declared.inputs, *declared.fields]
    for owner in owners[:_LISTED]:
        yield f"{heading(owner)} ~ {distribution_text(owner, names)}"
        rows = len(compiled.layout.used(owner))
        if not rows:
            yield "    not used by the event, so it takes no dimension"
            continue
        conditional = (
            ", given the inputs in its arguments (Rosenblatt)"
            if isinstance(owner, Input) and owner.conditional
            else ""
        )
        yield f"    {map_formula(owner.distribution)}{conditional}"
        if isinstance(owner, Field):
            yield f"    z: {compiled.fields[owner].expansion.description}"
        elif rows < (owner.size or 1):
            yield f"    the event reads {rows} of its components"
    if len(owners) > _LISTED:
        yield f"... and {len(owners) - _LISTED} more"
    yield from dependence_lines(declared, names)[:_LISTED]
    for part in compiled.transform.mixings:
        members = [member_name(part.block.members[k]) for k in part.positions]
        yield f"    Nataf: z = L u for {len(members)} inputs, whose normal scores have these correlations"
        pairs = [(i, j) for i in range(min(len(members), _CORRELATED)) for j in range(i)]
        yield from (f"      {members[j]}, {members[i]}: {part.matrix[i, j]:.6g}" for i, j in pairs)
        yield from ["      ..."] * (len(members) > _CORRELATED)
    for pair in compiled.transform.pairings:
        yield f"    {pair.statement.name}: the second score follows from the first (Rosenblatt)"


def _event(compiled: Compiled) -> Iterator[str]:
    declared, lowering, problem = compiled.declared, compiled.lowering, problem_of(compiled, Runtime())
    gradients = "the chain rule" if problem.gradients.possible else "differences"
    if problem.gradients.possible and not problem.exact:
        gradients += ", if each solver gives its own and it matches differences"
    yield f"{problem.modes} visible mode{'s' * (problem.modes > 1)}; gradients by {gradients}"
    yield from (f"extern {extern.name}: {extern.solver.describe()}" for extern in declared.externs)
    for axis in declared.coordinates:
        refined = (
            ", to be refined until their bias is below half the target error" if axis.steps is None else ""
        )
        start, end = lowering.interval(axis)
        yield f"{axis.name} in [{start:g}, {end:g}]: {lowering.steps(axis)} steps{refined}"
    if problem.evaluator.integrates:
        yield from [*state_lines(declared, names := names_of(declared)), *update_lines(declared, names)][
            :_LISTED
        ]
        scheme = (
            "rates by the Runge-Kutta scheme of fourth order"
            if lowering.has_rate
            else "no scheme, and so no bias"
        )
        calls = problem.calls_per_sample
        yield f"states: {scheme}; gradients by the adjoint; a path counts as {calls:,} calls"
    for level in problem.levels if declared.level else ():
        yield f"level {level.level}: dimension {level.dimension}, cost {level.cost:g}"
    event = compiled.finest
    if count := sum(term.width for term in event.residuals.values()):
        yield f"measured values that are linear in u, and so conditioned on exactly, at no call: {count:,}"
    if count := sum(each.axis.size for each in event.weighed):
        yield f"measured values that weigh the draws, once a search has found their posterior: {count:,}"
    if event.evidence:
        yield "with evidence: P = P(failure and evidence) / P(evidence), from two independent runs"


def _scores(compiled: Compiled) -> Iterator[str]:
    found = quantities(compiled)
    dependent = compiled.transform.dependent_rows()
    yield from (f"{quantity.name}: {_how(compiled, quantity, dependent)}" for quantity in found[:_LISTED])
    if len(found) > _LISTED:
        yield f"... and {len(found) - _LISTED} more"


def _how(compiled: Compiled, quantity: WrittenNumber, dependent: set[int]) -> str:
    if not quantity.matters:
        return "0, as the event does not depend on it"
    if quantity.moves_boundary:
        cost = (
            "calls of the solver"
            if quantity.reaches_solver
            else "no call of the solver"
            if compiled.has_solver
            else "a call for each sample used"
        )
        return f"no score, as it moves the limit state or a support; by differences, at {cost}"
    terms = []
    for owner, key in quantity.arguments[:_SCORE_TERMS]:
        formula = (
            score_formula(owner.distribution, key, owner.name)
            or f"d ln f({owner.name}) / d {key}, numerically"
        )
        formula = f"sum of {formula}" if isinstance(owner, Field) or owner.size else formula
        terms.append(
            formula if quantity.owner is owner else f"({formula}) * d {owner.name}.{key} / d {quantity.name}"
        )
    if quantity.statements or any(
        dependent.intersection(compiled.layout.used(owner).tolist()) for owner, _ in quantity.arguments
    ):
        terms.append("d ln(copula density)")
    return " + ".join(terms)
