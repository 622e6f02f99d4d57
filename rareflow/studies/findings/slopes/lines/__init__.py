"""Sensitivities along lines: failing samples slide to the limit state, and show how each number moves it.

A failing sample lies on a stretch of its line that fails throughout. A number changes the probability of that
stretch only by moving its ends. So for an end at distance c along the line, and the margin g,

    ∂ ln P / ∂θ = E[ Σ over the ends of  φ(c) / P(stretch) · (-∂g/∂θ) / |∂g/∂c|,  given failure ].

That holds for any direction that crosses the limit state. A system needs one for each mode: so space is
divided into regions, one behind each tangent plane, and a stretch also stops where its region does.
"""

from rareflow.studies.findings.slopes.lines.derivatives import along_lines

__all__ = ["along_lines"]
