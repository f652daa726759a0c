"""Group-sparse optimization in pure JAX."""

import importlib
from types import ModuleType

from gsopt import criteria, losses, operators, penalties, solvers
from gsopt.groups import Groups, Overlapping, project
from gsopt.problems import best_subset, constrained, path, penalized, plan, recover
from gsopt.runtime._cache import enable_cache
from gsopt.solution import ConvergenceWarning, Solution, Status

__version__ = "0.1.0"

__all__ = [
    "ConvergenceWarning",
    "Groups",
    "Overlapping",
    "Solution",
    "Status",
    "best_subset",
    "constrained",
    "criteria",
    "enable_cache",
    "losses",
    "operators",
    "path",
    "penalized",
    "penalties",
    "plan",
    "project",
    "recover",
    "solvers",
]


def __getattr__(name: str) -> ModuleType:
    """These modules need optax, matplotlib or scikit-learn, so they load on first use."""
    if name in ("estimators", "nn", "plot", "sweep"):
        return importlib.import_module(f"gsopt.{name}")
    raise AttributeError(f"module 'gsopt' has no attribute {name!r}")
