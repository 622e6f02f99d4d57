"""Recursion without Python's stack, since a long sum or a chain of functions is thousands deep."""

from __future__ import annotations

from collections.abc import Generator, Iterable
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:  # At run time, typeguard would hold a generator's return value to this alias.
    # A generator that yields each step whose result it needs, and is sent that result.
    Step = Generator["Step", Any, Any]


def run(step: Step) -> Any:
    """The step's result. An exception leaves at once, without passing the steps that wait."""
    stack, result = [step], None
    while stack:
        try:
            stack.append(stack[-1].send(result))
            result = None
        except StopIteration as finished:
            stack.pop()
            result = finished.value
    return result


def each(steps: Iterable[Step]) -> Step:
    results = []
    for step in steps:
        results.append((yield step))
    return results
