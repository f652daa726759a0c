"""The defaults for `penalized` and `constrained`. The first row that applies is the method."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from gsopt._tree import acts_as
from gsopt.losses import LeastSquares
from gsopt.losses._residual import SquaredLoss
from gsopt.operators._columns import is_real_table, stored_columns
from gsopt.operators._moments import is_tall
from gsopt.penalties import GroupL0
from gsopt.penalties._transformed import Transformed
from gsopt.runtime._batch import on_cpu
from gsopt.runtime._shapes import MAX_PADDED, rounded
from gsopt.solvers.constrained._multipliers import Multipliers
from gsopt.solvers.constrained._spa import SPA
from gsopt.solvers.core._problem import Problem
from gsopt.solvers.core._solver import Solver
from gsopt.solvers.penalized._continuation import Continuation
from gsopt.solvers.penalized._hessian import LARGEST_INVERSE, WIDE, rooms
from gsopt.solvers.penalized._newton import Newton
from gsopt.solvers.penalized._primal_dual import PrimalDual
from gsopt.solvers.subset._local_search import LARGEST_GROUP
from gsopt.solvers.subset._priced import CAPACITY, PricedSwaps
from gsopt.solvers.subset._table import Table

#: On up to this many entries of A any path takes milliseconds, so the shorter compilation wins.
TINY = 2**13
#: From this many rows, the inverses of a wide table cost more than the first-order steps of a path.
DEAR_ROWS = 256
#: A group is small if the table has this many rows for each of its columns.
ROWS_PER_MEMBER = 64


class Row(NamedTuple):
    name: str
    when: str  # `applies`, in words
    reason: str
    applies: Callable[[Problem], Any]
    solver: Callable[[Problem], Solver]


def _steps_are_cheaper(problem: Problem) -> bool:
    """Large groups, single columns and a curvature that varies would all make the steps many."""
    rows, columns = map(rounded, problem.loss.A.shape)
    small = 1 < problem.groups.largest_size <= rows / ROWS_PER_MEMBER
    dear = rows >= DEAR_ROWS and columns > WIDE * rows
    return isinstance(problem.loss, LeastSquares) and small and dear


def _inverts(problem: Problem) -> bool:
    loss = problem.loss
    penalty = problem.penalty
    convex = loss.has_curvatures and penalty.convex and penalty.is_separable
    table = is_real_table(loss.A) and min(loss.A.shape) <= LARGEST_INVERSE
    entries = math.prod(map(rounded, stored_columns(loss.A, None)[0].shape)) if table else 0
    long = problem.on_path and entries > TINY
    # In a batch, each problem would hold a Hessian of its own.
    large = problem.outlook.alone and math.prod(loss.A.shape) > MAX_PADDED
    # An accelerator is better filled by first-order solves.
    pays = (long or large) and on_cpu() and not _steps_are_cheaper(problem)
    return convex and table and (is_tall(loss.A) or pays)


def _has_prices(problem: Problem) -> bool:
    priced = acts_as(problem.penalty, GroupL0) and problem.penalty.weights is not None
    room = min(problem.loss.A.shape) + problem.groups.largest_size <= CAPACITY
    searchable = room and problem.groups.largest_size <= LARGEST_GROUP
    return priced and not problem.penalty.nonnegative and searchable and Table.applies(problem)


PENALIZED = [
    Row(
        PrimalDual.__name__,
        "there is a transform",
        "The penalty then has no prox, but its dual has.",
        applies=lambda problem: isinstance(problem.penalty, Transformed),
        solver=lambda problem: PrimalDual(),
    ),
    Row(
        PricedSwaps.__name__,
        "least squares has GroupL0 with a lam or a weight for each group, and a short side of A",
        "Exact moves weigh what a group gains against its price, however alike its columns are.",
        applies=_has_prices,
        solver=lambda problem: PricedSwaps(),
    ),
    Row(
        Newton.__name__,
        "the penalty is convex, the loss is least squares, Huber's, Cox's or a GLM's, and A is a"
        " tall table; or on a CPU, a table of over 8,192 entries for a path, or of over 262,144 for"
        " one eager solve, unless it is wide least squares with at least 256 rows and small groups",
        "The inverse of a working set's Hessian serves many steps, and many lams at once.",
        applies=_inverts,
        solver=lambda problem: Newton(steered=len(rooms(problem)) > 1),
    ),
    Row(
        Continuation.__name__,
        "otherwise",
        "Proximal gradient steps on a working set are cheap while lam comes down in stages.",
        applies=lambda problem: True,
        solver=lambda problem: Continuation(),
    ),
]
CONSTRAINED = [
    Row(
        Multipliers.__name__,
        "the loss is a function of the squared residual",
        "With tangents to the loss and the penalty, a round is a convex problem on a working set.",
        applies=lambda problem: isinstance(problem.loss, SquaredLoss),
        solver=lambda problem: Multipliers(),
    ),
    Row(
        SPA.__name__,
        "otherwise",
        "A smoothed penalty on the excess over the budget needs only gradients.",
        applies=lambda problem: True,
        solver=lambda problem: SPA(multipliers=True),
    ),
]


def row_for(problem: Problem) -> Row:
    table = PENALIZED if problem.budget is None else CONSTRAINED
    return next(row for row in table if row.applies(problem))
