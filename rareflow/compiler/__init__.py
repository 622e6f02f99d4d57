"""From a model to a Problem: the transform, expansions, margins, scores and generated code.

This is the front door. What comes out of it is declared in `rareflow.problem`.
"""

from rareflow.compiler.compilation import (
    CompiledModel,
    compile_inputs,
    compile_model,
    depends_on_time,
    integrates_by_level,
)
from rareflow.compiler.evaluation.family import Resources

__all__ = [
    "CompiledModel",
    "Resources",
    "compile_inputs",
    "compile_model",
    "depends_on_time",
    "integrates_by_level",
]
