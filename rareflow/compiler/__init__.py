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
from rareflow.compiler.review.design import DesignFormulas
from rareflow.compiler.transform.random_fields import Expansions

__all__ = [
    "CompiledModel",
    "DesignFormulas",
    "Expansions",
    "Resources",
    "compile_inputs",
    "compile_model",
    "depends_on_time",
    "integrates_by_level",
]
