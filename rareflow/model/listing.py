"""A model's statements as text, for display."""

from __future__ import annotations

from rareflow.distributions import describe
from rareflow.distributions.dependence.copulas import describe_copula
from rareflow.model.declarations import Declarations, Failure, Field, Input, Measurement, Statement, Uncertain
from rareflow.model.evidence import Exactly
from rareflow.model.expressions.notation import to_text
from rareflow.model.graph import Node


def names_of(declared: Declarations) -> dict[Node, str]:
    """The definitions that are worth calling by name."""
    return {node: name for name, node in reversed(declared.definitions.items()) if node.args}


def distribution_text(owner: Uncertain, names: dict[Node, str]) -> str:
    texts = {key: names.get(node) or to_text(node, names) for key, node in owner.arguments.items()}
    text = describe(owner.distribution, texts)
    if not isinstance(owner, Field):
        return text
    if owner.train == "pulses" and owner.duration:
        return f"Pulses(each={text}, duration={to_text(owner.duration, names)})"
    if owner.kernel:
        options = [f"{'corr' if owner.pearson else 'gaussian_corr'}={to_text(owner.kernel, names)}"]
    elif owner.spectrum:
        options = [f"spectrum={to_text(owner.spectrum.density, names)}"]
    else:
        return text
    options += [f'expansion="{owner.expansion}"'] if owner.expansion else []
    options += [f"modes={to_text(owner.modes, names)}"] if owner.modes else []
    options += [f"variance={owner.variance:g}"] if owner.variance else []
    kind = "Process" if all(coordinate.is_time for coordinate in owner.coordinates) else "Field"
    return f"{kind}({text}, {', '.join(options)})"


def heading(owner: Input | Field) -> str:
    if isinstance(owner, Field):
        return f"{owner.name}({', '.join(coordinate.name for coordinate in owner.coordinates)})"
    return f"{owner.name}[{owner.size}]" if owner.size else owner.name


def state_lines(declared: Declarations, names: dict[Node, str]) -> list[str]:
    lines = []
    for state in declared.states:
        parts = {"start": state.start, "lower": state.lower, "upper": state.upper}
        options = "".join(
            f", {key}={names.get(node) or to_text(node, names)}" for key, node in parts.items() if node
        )
        lines.append(
            f"state {state.name}{f'[{state.size}]' if state.size else ''}({state.time.name}){options}"
        )
    return lines


def update_lines(declared: Declarations, names: dict[Node, str]) -> list[str]:
    return [
        f"{update.kind} {state.name} = {names.get(update.value) or to_text(update.value, names)}"
        for state, update in declared.updates.items()
    ]


def _digits(text: str) -> int:
    return len(text.partition("=")[2].partition("e")[0].replace(".", "").strip("0"))


def design_lines(declared: Declarations, names: dict[Node, str]) -> list[str]:
    lines = [
        # The one that was written is the rounder.
        f"target {min(f'beta={target.beta:.6g}', f'probability={target.probability:.6g}', key=_digits)}"
        + (f", every={target.every:.12g}" if target.every else "")
        + (f', event="{target.event}"' if target.event else "")
        for target in declared.targets
    ]
    stated = [*(("require", each) for each in declared.requirements), ("minimize", declared.objective)]
    lines += [f"{word} {names.get(each.node) or to_text(each.node, names)}" for word, each in stated if each]
    return [*lines, f"show {', '.join(declared.shown)}"] if declared.shown else lines


def dependence_lines(declared: Declarations, names: dict[Node, str]) -> list[str]:
    lines = []
    for stated in declared.correlations:
        value = stated.value
        text = to_text(value, names) if isinstance(value, Node) else f"[{', '.join(map(to_text, value))}]"
        lines.append(f"{stated.name} = {text}")
    for pair in declared.copulas:
        texts = {key: to_text(node, names) for key, node in pair.arguments.items()}
        lines.append(f"{pair.name} = {describe_copula(pair.copula, texts)}")
    return lines


def statement_text(statement: Statement, names: dict[Node, str]) -> str:
    if isinstance(statement, Measurement):
        values, law = to_text(statement.values), distribution_text(statement, names)
        if isinstance(statement.distribution, Exactly):
            return f"observe {law} == {values}"
        return f"observe {values} ~ {law}" + (
            f", censored={to_text(statement.censored)}" if statement.censored else ""
        )
    if isinstance(statement, Failure):
        label = f"{statement.name} " if statement.name else ""
        return f"failure {label}when {names.get(statement.condition) or to_text(statement.condition, names)}"
    return f"observe {to_text(statement, names)}"


def listing(declared: Declarations) -> list[str]:
    """The statements, grouped by kind."""
    names = names_of(declared)
    lines = [f'model "{declared.title}"'] if declared.title else []
    lines += [f'data {each.name} = "{each.file}"' for each in declared.data if each.file]
    for param in declared.params:
        ends = ", range=[{:.12g}, {:.12g}]".format(*param.range) if param.range else ""
        lines.append(f"param {param.name} = {param.value:.12g}{ends}")
    if (level := declared.level) and level.cost:
        lines.append(f"level {level.name} in {level.first}..{level.last}, cost={to_text(level.cost, names)}")
    for axis in declared.coordinates:
        steps = f", steps={to_text(axis.steps, names)}" if axis.steps else ""
        interval = f"[{to_text(axis.start)}, {to_text(axis.end)}]"
        lines.append(f"{'time' if axis.is_time else 'space'} {axis.name} in {interval}{steps}")
    owners: list[Input | Field] = [*declared.written_inputs, *declared.fields]
    lines += [f"{heading(owner)} ~ {distribution_text(owner, names)}" for owner in owners]
    lines += dependence_lines(declared, names)
    lines += [f"extern {extern.name} = {extern.solver.describe()}" for extern in declared.externs]
    lines += state_lines(declared, names)
    lines += [f"{name} = {to_text(node, names)}" for name, node in declared.definitions.items()]
    lines += update_lines(declared, names)
    statements: list[Statement] = [*declared.conditions, *declared.measurements, *declared.failures]
    return [
        *lines,
        *(statement_text(statement, names) for statement in statements),
        *design_lines(declared, names),
    ]
