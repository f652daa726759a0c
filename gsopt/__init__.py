"""Group-sparse optimization in pure JAX."""

from gsopt import losses, penalties, solvers
from gsopt.groups import Groups, project
from gsopt.problems import best_subset, constrained, path, penalized
from gsopt.solution import ConvergenceWarning, Solution, Status

__version__ = "0.1.0"

__all__ = [
    "ConvergenceWarning",
    "Groups",
    "Solution",
    "Status",
    "best_subset",
    "constrained",
    "losses",
    "path",
    "penalized",
    "penalties",
    "project",
    "solvers",
]
