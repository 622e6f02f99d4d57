"""Checks of `corr` and `copula` statements that need no numbers."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from rareflow.distributions import is_discrete
from rareflow.distributions.tables import is_labelled
from rareflow.errors import ModelError
from rareflow.model import limits
from rareflow.model.declarations import (
    STATED_ONCE,
    CopulaPair,
    Correlation,
    Declarations,
    Field,
    Input,
    Member,
    is_drawn_by_fit,
    member_name,
)
from rareflow.model.expressions import constructors
from rareflow.model.expressions.notation import to_text
from rareflow.model.graph import Node


def correlation(declared: Declarations, kind: str, handles: Sequence[Node], value: Node) -> Correlation:
    members = _members(kind, handles)
    if len(members) < 2:
        raise ModelError("arguments", f"{kind}() needs two or more inputs, or a vector")
    limits.whole_number(len(members), "the number of correlated inputs", 2, limits.CORRELATED_INPUTS)
    _refuse_overlap(declared.copulas, members)
    for earlier in declared.correlations:
        shared = set(earlier.members) & set(members)
        if len(shared) > 1:
            first, second = sorted(map(member_name, shared))[:2]
            message = f"the correlation of {first} and {second} is stated twice"
            raise ModelError("dependence", message, None if declared.span else STATED_ONCE)
    for owner in {owner for owner, _ in members}:
        if kind in ("spearman", "kendall") and is_discrete(owner.distribution):
            message = f"{kind}() needs continuous inputs, and '{owner.name}' has ties"
            raise ModelError("dependence", message, "use corr() or gaussian_corr()")
    _check_fields(members)
    if value.random or value.free:
        raise ModelError("dependence", "a correlation must be a constant or a param")
    if value.size is not None and (value.op != "table" or {value.size, value.args[0].size} != {len(members)}):
        count = len(members)
        raise ModelError(
            "dependence", f"{count} inputs take one value for all pairs, or a {count}x{count} matrix"
        )
    stated = value.args if value.size else constructors.number(value)
    return Correlation(_name(kind, handles), declared.span, kind, members, stated)


def in_order_of(handles: Sequence[Node], value: Any) -> Any:
    """A DataFrame that is labelled with the inputs' names, as `data.corr()` is, goes by those names."""
    if not (is_labelled(value) and hasattr(value, "columns")):
        return value
    names = [to_text(handle) for handle in handles]
    by_name = set(names) <= set(value.columns) & set(value.index)
    return value.loc[names, names] if by_name else value


def copula_members(declared: Declarations, handles: Sequence[Node]) -> tuple[str, tuple[Member, ...]]:
    members = _members("copula", handles)
    if len(members) != 2 or not all(isinstance(owner, Input) for owner, _ in members):
        raise ModelError("dependence", "a copula joins exactly two scalar inputs", "for more, use corr()")
    if not declared.span and any(set(earlier.members) == set(members) for earlier in declared.copulas):
        message = f"the copula of {' and '.join(map(member_name, members))} is stated twice"
        raise ModelError("dependence", message, STATED_ONCE)
    _refuse_overlap([*declared.copulas, *declared.correlations], members)
    return _name("copula", handles), members


def _name(kind: str, handles: Sequence[Node]) -> str:
    return f"{kind}({','.join(to_text(handle) for handle in handles)})"


def _members(kind: str, handles: Sequence[Node]) -> tuple[Member, ...]:
    members: list[Member] = []
    for handle in handles:
        if handle.op in ("input", "field"):
            members += [(handle.value, component) for component in range(handle.size or 1)]
        elif handle.op == "item" and handle.args[0].op == "input" and handle.args[1].op == "constant":
            members.append((handle.args[0].value, round(handle.args[1].value)))
        else:
            raise ModelError(
                "not-an-input", f"{kind}() takes random inputs, and '{to_text(handle)}' is not one"
            )
    if len(set(members)) < len(members):
        raise ModelError("dependence", f"{kind}() names the same input twice")
    for owner in {owner for owner, _ in members}:
        random = [argument for argument in owner.arguments.values() if argument.random]
        if random and all(map(is_drawn_by_fit, random)):
            if kind == "corr":
                message = (
                    f"the shape of the fitted '{owner.name}' is uncertain, so corr() has no single meaning"
                )
                raise ModelError(
                    "dependence", message, "use spearman(), kendall(), gaussian_corr() or a copula"
                )
        elif random:
            raise ModelError(
                "dependence",
                f"'{owner.name}' already depends on other inputs through its arguments, so {kind}() cannot "
                "also hold for it",
                "state its dependence one way: in its arguments, or by a correlation or copula",
            )
    return tuple(members)


def _refuse_overlap(statements: Sequence[Correlation | CopulaPair], members: Sequence[Member]) -> None:
    for earlier in statements:
        for member in set(earlier.members) & set(members):
            raise ModelError(
                "dependence",
                f"'{member_name(member)}' is already in {earlier.name}, and a copula together with another "
                "dependence on the same input leaves the joint distribution open",
                "use corr() for all of them, or make one input's arguments depend on the others",
            )


def _check_fields(members: Sequence[Member]) -> None:
    fields = [owner for owner, _ in members if isinstance(owner, Field)]
    if fields and len(fields) < len(members):
        raise ModelError(
            "dependence",
            f"'{fields[0].name}' varies along a coordinate, so it cannot be correlated with a scalar input",
            "let its mean depend on that input instead",
        )
    forms = {(f.coordinates, f.train, f.expansion, f.variance, *f.structure) for f in fields}
    if len(forms) > 1:
        names = " and ".join(field.name for field in fields)
        raise ModelError(
            "dependence", f"{names} can be correlated only if they share a kernel and its options"
        )
