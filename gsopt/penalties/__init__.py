"""Group penalties: pytrees with `value(x, groups)` and an exact `prox(z, groups, step)`.

Each takes `lam` first, then its own parameters, and the keywords `weights=None` (one per group,
in order or as a dict or Series by label; 0 frees a group, inf excludes it) and `nonnegative=False`.
Complex x needs p = 2, and no `nonnegative`.

In the formulas, x_g is a group of x, and t = ||x_g|| is its Euclidean norm.
"""

from gsopt.penalties._base import Penalty
from gsopt.penalties._concave import (
    GroupCappedL1,
    GroupCappedLog,
    GroupL0,
    GroupLog,
    GroupMCP,
    GroupSCAD,
)
from gsopt.penalties._convex import GroupElasticNet, SparseGroupLasso
from gsopt.penalties._lq import GroupLq
from gsopt.penalties._norms import GroupLasso
from gsopt.penalties._trimmed import GroupTrimmed

__all__ = [
    "GroupCappedL1",
    "GroupCappedLog",
    "GroupElasticNet",
    "GroupL0",
    "GroupLasso",
    "GroupLog",
    "GroupLq",
    "GroupMCP",
    "GroupSCAD",
    "GroupTrimmed",
    "Penalty",
    "SparseGroupLasso",
]
