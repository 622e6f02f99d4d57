"""Nataf: from the stated correlations to those of the underlying normals, block by block."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from rareflow.compiler.lowering.lowering import Lowering
from rareflow.compiler.lowering.scopes import COMPONENT
from rareflow.compiler.program.terms import Axis
from rareflow.distributions import Law, realise
from rareflow.distributions.dependence import nataf
from rareflow.errors import ModelError, Span
from rareflow.model import limits
from rareflow.model.declarations import (
    Correlation,
    Declarations,
    Field,
    Input,
    Member,
    Uncertain,
    member_name,
)
from rareflow.model.graph import Node
from rareflow.problem import Array


@dataclass(frozen=True)
class Block:
    """Inputs that correlations connect."""

    members: tuple[Member, ...]
    statements: tuple[Correlation, ...]


def blocks(declared: Declarations) -> list[Block]:
    home: dict[Member, Member] = {}

    def root(member: Member) -> Member:
        while home.setdefault(member, member) != member:
            home[member] = member = home[home[member]]
        return member

    for statement in declared.correlations:
        for member in statement.members:
            home[root(member)] = root(statement.members[0])
    members: dict[Member, list[Member]] = {}
    statements: dict[Member, list[Correlation]] = {}
    for member in list(home):
        members.setdefault(root(member), []).append(member)
    for statement in declared.correlations:
        statements.setdefault(root(statement.members[0]), []).append(statement)
    for group in members.values():
        limits.whole_number(len(group), "the number of correlated inputs", 2, limits.CORRELATED_INPUTS)
    return [Block(tuple(members[key]), tuple(statements[key])) for key in members]


def component_laws(lowering: Lowering, owner: Uncertain) -> list[Law]:
    """The law of each component; one for all if they share it. A field's is that at its start."""
    terms = lowering.terms
    if isinstance(owner, Field):
        scope = {
            coordinate: terms.constant(lowering.interval(coordinate)[0]) for coordinate in owner.coordinates
        }
        return [lowering.law(owner, lowering.run(lowering.arguments(owner, dict(scope.items()))))]
    assert isinstance(owner, Input)
    arguments = lowering.run(lowering.arguments(owner, {COMPONENT: terms.along(Axis(0, owner.size or 1))}))
    lowering.law(owner, arguments)
    count = max(term.width for term in arguments.values())
    columns = {key: np.broadcast_to(term.value.ravel(), count) for key, term in arguments.items()}
    return [
        realise(owner.distribution, {key: float(v[k]) for key, v in columns.items()}) for k in range(count)
    ]


def stated_matrix(lowering: Lowering, statement: Correlation) -> Array:
    count = len(statement.members)
    if isinstance(statement.value, Node):
        matrix = np.full((count, count), lowering.number(statement.value, statement.span))
    else:
        matrix = np.array([_row(lowering, row, statement.span) for row in statement.value])
        if not np.allclose(matrix, matrix.T, rtol=0, atol=1e-12) or not np.allclose(np.diag(matrix), 1):
            message = f"the matrix of {statement.name} must be symmetric, with 1 on its diagonal"
            raise ModelError("dependence", message, span=statement.span)
    perturbation = lowering.variant.perturbation
    if perturbation and perturbation.owner is statement:
        pair = [int(part) for part in perturbation.key.split()]
        matrix[(pair, pair[::-1]) if pair else ...] += perturbation.step
    np.fill_diagonal(matrix, 0.0)
    if not (np.abs(matrix) < 1).all():
        worst = matrix.flat[np.abs(matrix).argmax()]
        hint = "for full dependence, define one input from the other" if abs(worst) == 1 else None
        message = f"{statement.name} must lie strictly between -1 and 1, not at {worst:g}"
        raise ModelError("out-of-range", message, hint, statement.span)
    return matrix


def _row(lowering: Lowering, row: Node, span: Span | None) -> Array:
    if row.op == "vector":
        return np.array([lowering.number(entry, span) for entry in row.args])
    return np.broadcast_to(
        lowering.lower(row, {COMPONENT: lowering.terms.along(Axis(0, row.size or 1))}, span).value.ravel(),
        row.size or 1,
    )


class Marginals:
    """The Hermite coefficients of members, found once for each."""

    def __init__(
        self, lowering: Lowering, known: Callable[[Uncertain], Array | None] = lambda owner: None
    ) -> None:
        self._lowering, self._known = lowering, known
        self._found: dict[Uncertain, Array] = {}

    def of(self, owner: Uncertain) -> Array:
        if owner not in self._found:
            known = self._known(owner)
            try:
                laws = component_laws(self._lowering, owner) if known is None else []
                self._found[owner] = (
                    np.array([nataf.coefficients(law) for law in laws]) if known is None else known
                )
            except ModelError as error:
                raise ModelError(
                    error.code, f"{owner.name}: {error.message}", error.hint, owner.span
                ) from None
        return self._found[owner]

    def table(self, members: Sequence[Member]) -> Array:
        return np.array([(found := self.of(owner))[component % len(found)] for owner, component in members])


def underlying_rows(lowering: Lowering, marginals: Marginals, block: Block, rows: Array) -> Array:
    """These rows of the block's matrix of correlations between normal scores."""
    place = {member: k for k, member in enumerate(block.members)}
    wanted = np.full(len(block.members), -1)
    wanted[rows] = np.arange(len(rows))
    matrix = np.zeros((len(rows), len(block.members)))
    for statement in block.statements:
        columns = np.array([place[member] for member in statement.members])
        inside = np.flatnonzero(wanted[columns] >= 0)
        if inside.size:
            values = _convert(statement, stated_matrix(lowering, statement)[inside], inside, marginals)
            values[np.arange(len(inside)), inside] = 0.0
            matrix[np.ix_(wanted[columns[inside]], columns)] += values
    matrix[np.arange(len(rows)), rows] = 1.0
    return matrix


def _convert(statement: Correlation, stated: Array, rows: Array, marginals: Marginals) -> Array:
    if statement.kind != "corr":
        rank = {"spearman": nataf.from_spearman, "kendall": nataf.from_kendall}.get(statement.kind)
        return np.array(rank(stated)) if rank else stated
    try:
        distinct, kinds = np.unique(marginals.table(statement.members), axis=0, return_inverse=True)
    except ModelError as error:
        raise error.at(statement.span) from None
    # Each distinct pair of marginals and value is solved once.
    first, second = np.broadcast_arrays(kinds.ravel()[rows, None], kinds.ravel())
    pair = np.minimum(first, second) * len(distinct) + np.maximum(first, second)
    cases, inverse = np.unique(pair + 1j * stated, return_inverse=True)
    a, b = np.divmod(cases.real.astype(int), len(distinct))
    parts = np.array_split(np.arange(len(cases)), 1 + len(cases) // 20_000)
    solved = np.concatenate([nataf.underlying(distinct[a[p]], distinct[b[p]], cases.imag[p]) for p in parts])
    values = solved[inverse].reshape(stated.shape)
    for row, column in np.argwhere(~(np.abs(values) < 1))[:1]:
        low, high = nataf.feasible(distinct[first[row, column]], distinct[second[row, column]])
        names = " and ".join(member_name(statement.members[k]) for k in (rows[row], column))
        raise ModelError(
            "correlation-out-of-reach",
            f"{names} cannot have the Pearson correlation {stated[row, column]:g}: "
            f"their marginals allow only {float(low):.4g} to {float(high):.4g}",
            "if the figure is a rank correlation, or that of the underlying normals, "
            "use spearman() or gaussian_corr()",
            statement.span,
        )
    return values


def underlying(lowering: Lowering, marginals: Marginals, block: Block) -> Array:
    """The whole matrix, checked before and after the conversion."""
    place = {member: k for k, member in enumerate(block.members)}
    if len({statement.kind for statement in block.statements}) == 1:
        stated = np.eye(len(place))
        for statement in block.statements:
            columns = [place[member] for member in statement.members]
            stated[np.ix_(columns, columns)] += stated_matrix(lowering, statement)
        _require_definite(stated, block, "as stated")
    matrix = underlying_rows(lowering, marginals, block, np.arange(len(place)))
    _require_definite(matrix, block, "after conversion to the underlying normals")
    return matrix


def _require_definite(matrix: Array, block: Block, stage: str) -> None:
    try:
        if np.diag(np.linalg.cholesky(matrix)).min() > 1e-7:
            return
    except np.linalg.LinAlgError:
        pass
    values, vectors = np.linalg.eigh(matrix)
    involved = np.flatnonzero(np.abs(vectors[:, 0]) > 0.2 * np.abs(vectors[:, 0]).max())
    names = ", ".join(member_name(block.members[k]) for k in involved[:8]) + (
        ", ..." if len(involved) > 8 else ""
    )
    off_diagonal = 1 / (1 - values[0])
    raise ModelError(
        "not-positive-definite",
        f"the correlations of {names} are not positive definite {stage} "
        f"(smallest eigenvalue {values[0]:.3g})",
        f"pairs that no statement names have correlation 0; "
        f"all values times less than {off_diagonal:.3g} would be feasible",
        block.statements[-1].span,
    )
