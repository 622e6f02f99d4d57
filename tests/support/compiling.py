"""A model's margin as a function of standard normal points."""

import numpy as np

import rareflow as rf
from rareflow.compiler import Resources
from rareflow.compiler.evaluation.problems import CompiledProblem
from rareflow.studies.explanation import checked


def compile_model(model: str | rf.Model) -> CompiledProblem:
    prepared = checked(rf.parse(model) if isinstance(model, str) else model, {})
    return prepared.compiled.problems(Resources()).problem()


def points(problem: CompiledProblem, count: int = 50) -> np.ndarray:
    return np.random.default_rng(1).standard_normal((count, problem.dimension))


def differences(problem: CompiledProblem, u: np.ndarray, step: float = 1e-6) -> np.ndarray:
    shifts = step * np.eye(u.shape[1])
    return np.column_stack([problem.margin(u + h) - problem.margin(u - h) for h in shifts]) / (2 * step)
