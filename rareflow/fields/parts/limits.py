"""How large an expansion may be. Each limit keeps its step under about 1 GB and half a minute."""

from __future__ import annotations

from rareflow.errors import ModelError

POINTS = 5_000_000
NORMALS = 5_000_000
MODES = 100_000
FACTORED = 5_000
"""Points in a dense Cholesky factorisation."""
DIAGONALISED = 4_096
"""Nodes in a dense eigenproblem."""
ENTRIES = 50_000_000
"""Numbers in a stored basis."""
EVALUATIONS = 1_000_000_000
"""Values of the kernel in one step."""

COARSEN = "use fewer steps, or keep only the leading modes with modes="
SHORTEN = (
    "ask for fewer modes or a smaller share of the variance, or for neither, which gives the exact field"
)


def too_large(name: str, reason: str, remedy: str) -> ModelError:
    return ModelError("expansion-too-large", f"'{name}' is too large to expand: {reason}", remedy)


def require_storable(name: str, points: int, modes: int) -> None:
    if points * modes > ENTRIES:
        reason = f"{modes:,} modes at {points:,} points pass the limit of {ENTRIES:,} numbers"
        raise too_large(name, reason, "use fewer steps or fewer modes")
