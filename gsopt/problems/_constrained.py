"""min penalty(x) with loss(x) at most a budget."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gsopt._checks import as_parameter, cast, enforce
from gsopt._tree import Rule, select
from gsopt.problems._derivative import differentiable
from gsopt.problems._frame import Frame, Outcome, announce, as_solution
from gsopt.problems._request import Request, make_request
from gsopt.solution import Solution


def constrained(
    loss: Any,
    groups: Any,
    penalty: Any,
    budget: Any,
    *,
    method: Any = None,
    x0: Any = None,
    tol: Any = None,
    max_steps: Any = None,
    history: bool = False,
) -> Solution:
    """Minimise `penalty.value(x, groups)` over x with `loss(x) <= budget`.

    A converged x is feasible and exactly sparse, and `optimality` is its relative KKT residual. A
    budget of 0 is met to rounding: ||A x - b|| <= tol ||b||. The other arguments are those of
    `best_subset`.

    >>> from gsopt import losses, penalties
    >>> loss = losses.LeastSquares([[1, 0, 1, 0], [0, 1, 0, 0.5]], [3, 4])
    >>> constrained(loss, 2, penalties.GroupLasso(), budget=0).support.tolist()
    [True, False]
    """
    request = make_request(
        "constrained", loss, groups, penalty, method, x0, tol, max_steps, history
    )
    budget = cast(as_parameter(budget, "budget") * 1.0, request.dtype)
    enforce(_rules(request, budget))
    return announce(_solve(request, budget), "constrained")


def _rules(request: Request, budget: Array) -> list[Rule]:
    return [
        (budget > -np.inf, "budget must not be NaN or -inf"),
        (request.penalty.lam > 0, "lam must be positive in constrained, or every x is as good"),
    ]


@jax.jit
def _solve(request: Request, budget: Array) -> Solution:
    return as_solution(request, differentiable(_outcome, "budget")(request, budget))


def _outcome(request: Request, budget: Array) -> Outcome:
    frame = Frame(request, _rules(request, budget))
    problem, penalty = frame.problem, request.penalty
    origin = problem.loss._at(0 * problem.start.x, 0 * problem.start.prediction)
    met = origin.value <= budget
    problem = problem._replace(max_steps=jnp.where(met, 0, problem.max_steps))
    result = request.method._constrained(problem, penalty, budget)
    result = result._replace(
        point=select(met, origin, result.point),
        optimality=jnp.where(met, 0, result.optimality),
        finished=met | result.finished,
        infeasible=~met & result.infeasible,
    )
    return frame.outcome(result, penalty._value(result.point.x, problem.groups))
