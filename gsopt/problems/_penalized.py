"""min loss(x) + penalty(x)."""

from typing import Any

import jax

from gsopt.penalties._base import Penalty
from gsopt.problems._derivative import differentiable
from gsopt.problems._frame import Frame, Outcome, announce, as_solution
from gsopt.problems._request import Request, make_request
from gsopt.solution import Solution
from gsopt.solvers._base import Result


def penalized(
    loss: Any,
    groups: Any,
    penalty: Any,
    *,
    method: Any = None,
    x0: Any = None,
    tol: Any = None,
    max_steps: Any = None,
    history: bool = False,
) -> Solution:
    """Minimise `loss(x) + penalty.value(x, groups)`.

    For a convex problem `tol` bounds the duality gap over the loss's range at 0, which is
    ||b||^2 / 2 for least squares. Otherwise it bounds a relative stationarity residual. The other
    arguments are those of `best_subset`.

    >>> from gsopt import losses, penalties
    >>> loss = losses.LeastSquares([[1, 0, 0], [0, 1, 0], [0, 0, 1]], [3, 4, 1])
    >>> fit = penalized(loss, [0, 0, 1], penalties.GroupLasso(2.5))
    >>> [round(value, 2) for value in fit.x.tolist()]
    [1.5, 2.0, 0.0]
    """
    request = make_request("penalized", loss, groups, penalty, method, x0, tol, max_steps, history)
    return announce(_solve(request), "penalized")


@jax.jit
def _solve(request: Request) -> Solution:
    return as_solution(request, differentiable(_outcome, "none")(request, None))


def _outcome(request: Request, _: None) -> Outcome:
    frame = Frame(request, [])
    result = request.method._penalized(frame.problem, request.penalty)
    return penalized_outcome(frame, result, request.penalty)


def penalized_outcome(frame: Frame, result: Result, penalty: Penalty) -> Outcome:
    result = result._replace(penalty=(penalty := result.penalty or penalty))
    point, groups = result.point, frame.problem.groups
    cost = penalty._value(point.x, groups)
    flat = penalty._value(2 * point.x, groups) <= cost
    unbounded = flat & frame.problem.loss._separates(point.prediction)
    return frame.outcome(result, point.value + cost, unbounded)
