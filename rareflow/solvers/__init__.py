"""Calls of a user's solver: in this process, on a pool or a cluster, and through a store."""

from rareflow.solvers.calls import Argument, Call, FieldArgument, Outcome, PerSample
from rareflow.solvers.program.programs import command
from rareflow.solvers.python_function.functions import function, python
from rareflow.solvers.runner import Runner
from rareflow.solvers.server.servers import umbridge
from rareflow.solvers.solver import Solver

__all__ = [
    "Argument",
    "Call",
    "FieldArgument",
    "Outcome",
    "PerSample",
    "Runner",
    "Solver",
    "command",
    "function",
    "python",
    "umbridge",
]
