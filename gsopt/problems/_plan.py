"""Asking what a solve would run."""

from gsopt.defaults._plan import Plan, stages_of
from gsopt.inputs._checks import as_count, as_parameter, cast, enforce, is_traced
from gsopt.losses import LeastSquares, Logistic
from gsopt.losses._base import DataTerm
from gsopt.losses._function import Function
from gsopt.losses._residual import ResidualLoss
from gsopt.penalties import Penalty
from gsopt.problems._frame import pose
from gsopt.problems._request import Request, make_request
from gsopt.problems._restrictions import Restrictions
from gsopt.problems._single import recovery_request
from gsopt.problems._solve import prepared
from gsopt.problems._types import GroupsLike, Labels, LossLike, Scalar, Start
from gsopt.solvers import Solver

FAMILIES = {
    LeastSquares: "least squares",
    ResidualLoss: "another loss of the residual",
    Logistic: "logistic labels",
    Function: "a plain function",
    DataTerm: "another smooth loss",
}


def plan(
    loss: LossLike,
    groups: GroupsLike,
    s: Scalar | None = None,
    *,
    penalty: Penalty | None = None,
    budget: Scalar | None = None,
    always: Labels = None,
    ridge: Scalar = 0.0,
    nonnegative: bool = False,
    method: Solver | None = None,
    x0: Start = None,
) -> Plan:
    """What gsopt would run: each stage, why it is there, and its cost. Nothing is solved.

    With `s` it is the plan of `best_subset`, with `penalty` that of `penalized`, with `budget` too
    that of `constrained`, and with none of these that of `recover`. The other arguments are theirs.
    Print the result, or read the `name`, `reason`, `cost` and `steps` of its `stages`.

    >>> import numpy as np
    >>> from gsopt.losses import LeastSquares
    >>> A = np.random.default_rng(0).normal(size=(60, 120))
    >>> [stage.name for stage in plan(LeastSquares(A, A[:, 0]), 4, s=3).stages[:2]]
    ['AMP', 'swaps']
    """
    if s is not None and (penalty is not None or budget is not None):
        raise ValueError("plan takes either s, or a penalty with or without a budget")
    kind = _kind_of(s, penalty, budget)
    restrictions = Restrictions(always, ridge, nonnegative)
    if kind == "recover":
        if method is not None or x0 is not None:
            raise ValueError("recover takes no method or x0; give plan s or a penalty")
        request = recovery_request(loss, groups, None, None, None, None)
    else:
        request = make_request(
            kind, loss, groups, penalty, method, x0, None, None, False, restrictions
        )
    if s is not None:
        request = request._replace(s=as_count(s, "s"))
    if budget is not None:
        request = request._replace(budget=cast(as_parameter(budget, "budget") * 1.0, request.dtype))
    if is_traced(request):
        raise TypeError("plan needs concrete arguments; under a transform, read Solution.info")
    enforce(request._rules())
    problem = pose(prepared(request.with_outlook())).problem
    return Plan(_headline(kind, request), stages_of(request.method, problem))


def _kind_of(s: Scalar | None, penalty: Penalty | None, budget: Scalar | None) -> str:
    if s is not None:
        return "best_subset"
    if budget is not None:
        return "constrained"
    return "recover" if penalty is None else "penalized"


def _headline(kind: str, request: Request) -> str:
    rows, columns = request.loss.A.shape
    size = f"{columns:,} unknowns" if request.unknowns else f"{rows:,} x {columns:,}"
    family = next(name for kind, name in FAMILIES.items() if isinstance(request.loss, kind))
    return f"{kind} for {family}, {size} in {request.groups.count:,} groups"
