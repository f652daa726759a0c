"""The defaults for `penalized` and `constrained`. The first row that applies is the method."""

from gsopt.defaults._table import Row, Setting
from gsopt.losses._residual import SquaredLoss
from gsopt.operators._moments import is_tall
from gsopt.solvers.constrained._multipliers import Multipliers
from gsopt.solvers.constrained._spa import SPA
from gsopt.solvers.penalized._continuation import Continuation
from gsopt.solvers.penalized._newton import Newton


def _is_tall_and_convex(at: Setting) -> bool:
    loss = at.problem.loss
    return loss._has_curvatures and at.problem.penalty.convex and is_tall(loss.A)


PENALIZED = [
    Row(
        Newton.__name__,
        "the table is tall, the penalty convex, and the loss least squares or a GLM's",
        "A small Hessian spares most passes over the rows.",
        applies=_is_tall_and_convex,
        solver=lambda at: Newton(),
    ),
    Row(
        Continuation.__name__,
        "otherwise",
        "Proximal gradient steps on a working set are cheap while lam comes down in stages.",
        applies=lambda at: True,
        solver=lambda at: Continuation(),
    ),
]
CONSTRAINED = [
    Row(
        Multipliers.__name__,
        "the loss is a function of the squared residual",
        "With tangents to the loss and the penalty, a round is a convex problem on a working set.",
        applies=lambda at: isinstance(at.problem.loss, SquaredLoss),
        solver=lambda at: Multipliers(),
    ),
    Row(
        SPA.__name__,
        "otherwise",
        "A smoothed penalty on the excess over the budget needs only gradients.",
        applies=lambda at: True,
        solver=lambda at: SPA(multipliers=True),
    ),
]


def row_for(at: Setting) -> Row:
    table = PENALIZED if at.problem.budget is None else CONSTRAINED
    return next(row for row in table if row.applies(at))
