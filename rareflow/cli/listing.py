"""The calls of a store, as text or CSV. Lines are made one at a time, as a store may hold millions."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator, Sequence

from rareflow.report.text import printable
from rareflow.solvers.cache.contents import Contents, Group, KeptCall

# A spreadsheet takes a cell that starts with one of these for a formula.
_FORMULA_STARTS = ("=", "+", "-", "@")
_HEADINGS = ("solver", "description", "kind", "format")
# The text is for the eye: this many digits, in columns that hold them with a sign and an exponent.
_DIGITS, _WIDTH = 8, 14
_NO_INPUTS = "format 1 kept neither the solver nor the inputs"


def as_text(contents: Contents, name: str) -> Iterator[str]:
    total = sum(group.count for group in contents.groups) + contents.bare_count
    seed = f", seed {contents.seed}" if contents.seed else ""
    yield printable(f"{name}: format {contents.format}{seed}, {_calls(total)}")
    for group in contents.groups:
        yield ""
        yield printable(f"solver {group.solver}: {group.description}")
        yield printable(f"  identity {group.identity.hex()[:12]}, {_calls(group.count)}")
        for argument in group.arguments:
            if argument.type == "field":
                yield printable(f"  {argument.name} is a field, shown by the numbers that determine it")
        yield from _table([*_input_names(group), *_output_names(group.outputs)], contents.calls(group), True)
    if contents.bare_count:
        yield ""
        yield f"{_calls(contents.bare_count)} with no inputs: {_NO_INPUTS}"
        yield "  A run that reuses such a call adds them."
        yield from _table(_output_names(contents.bare_outputs), contents.bare_calls(), False)


def as_rows(contents: Contents) -> Iterator[Sequence[object]]:
    """One table for all solvers. A cell is empty where a call has no such input or output."""
    inputs = dict.fromkeys(name for group in contents.groups for name in _input_names(group))
    outputs = _output_names(max([contents.bare_outputs, *(group.outputs for group in contents.groups)]))
    yield [*_HEADINGS, *map(_as_text_cell, inputs), *outputs]
    for group in contents.groups:
        heading = [group.solver, _as_text_cell(group.description), _as_text_cell(group.kind)]
        names = _input_names(group)
        whole = [argument.type == "integer" for argument in group.arguments for _ in range(argument.size)]
        for call in contents.calls(group):
            cells = {name: int(x) if is_whole else x for name, is_whole, x in zip(names, whole, call.inputs)}
            yield [*heading, call.format, *map(cells.get, inputs), *_padded(call.outputs, len(outputs))]
    for call in contents.bare_calls():
        heading = ["", f"no inputs: {_NO_INPUTS}", "value", call.format]
        yield [*heading, *_padded([], len(inputs)), *_padded(call.outputs, len(outputs))]


def _table(names: list[str], calls: Iterable[KeptCall], marks_age: bool) -> Iterator[str]:
    widths = [max(_WIDTH, len(name)) for name in names]
    yield printable("".join(f"  {name:>{width}}" for name, width in zip(names, widths)))
    for call in calls:
        line = "".join(f"  {x:{width}.{_DIGITS}g}" for x, width in zip(call.inputs + call.outputs, widths))
        yield f"{line}  (made under format 1)" if marks_age and call.format == 1 else line


def _input_names(group: Group) -> list[str]:
    names: list[str] = []
    for argument in group.arguments:
        is_taken = argument.name in (*_HEADINGS, "output")
        name = f"input {argument.name}" if is_taken else argument.name
        if argument.type == "field":
            name = f"field {name}"
        places = itertools.product(*map(range, argument.shape))
        names += [name + "".join(f"[{index}]" for index in place) for place in places]
    return names


def _output_names(count: int) -> list[str]:
    return ["output"] if count == 1 else [f"output[{index}]" for index in range(count)]


def _padded(numbers: list[float], size: int) -> list[float | None]:
    return [*numbers, *[None] * (size - len(numbers))]


def _as_text_cell(text: str) -> str:
    text = printable(text)
    return f"'{text}" if text.lstrip().startswith(_FORMULA_STARTS) else text


def _calls(count: int) -> str:
    return f"{count:,} call{'' if count == 1 else 's'}"
