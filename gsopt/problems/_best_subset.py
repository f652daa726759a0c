"""min loss(x) with at most s nonzero groups."""

from typing import Any

import jax
from jax import Array

from gsopt._checks import as_count, enforce
from gsopt.groups import count_rule
from gsopt.problems._frame import Frame, announce
from gsopt.problems._request import Request, make_request
from gsopt.solution import Solution
from gsopt.losses._base import Point
from gsopt.solvers._base import Problem


def best_subset(
    loss: Any,
    groups: Any,
    s: Any,
    *,
    method: Any = None,
    x0: Any = None,
    tol: Any = None,
    max_steps: Any = None,
    history: bool = False,
) -> Solution:
    """Minimise `loss(x)` over x with at most `s` nonzero groups.

    The problem is combinatorial: `converged` certifies an L-stationary point, not a global optimum.

    Args:
        loss: A loss from `gsopt.losses`, or a smooth function of x together with `x0`.
        groups: A group size, one label per coefficient, a list of index lists, or `Groups`.
        s: The most groups to use.
        method: A solver from `gsopt.solvers`. Left out, gsopt picks one.
        x0: The starting point; zero by default.
        tol: The bound on `optimality`; 1e-5 in float32 and 1e-10 in float64 by default.
        max_steps: The most steps to take.
        history: Whether to record each step in `Solution.history`.

    >>> from gsopt.losses import LeastSquares
    >>> A = [[1, 0, 0, 1], [0, 1, 0, 0], [0, 0, 1, 0], [1, 0, 0, 0]]
    >>> best_subset(LeastSquares(A, [2, 0, 3, 0]), 2, s=1).support.tolist()
    [False, True]
    """
    request = make_request("best_subset", loss, groups, None, method, x0, tol, max_steps, history)
    s = as_count(s, "s")
    enforce([count_rule(s, request.groups)])
    return announce(_solve(request, s), "best_subset")


@jax.jit
def _solve(request: Request, s: Array) -> Solution:
    frame = Frame(request, [count_rule(s, request.groups)], standardise=True)
    return solve_subset(frame, frame.problem, s)[1]


def solve_subset(frame: Frame, problem: Problem, s: Array) -> tuple[Point, Solution]:
    result = frame.request.method._best_subset(problem, s)
    point = result.point
    return point, frame.solution(result, point.value, problem.loss._separates(point.prediction))
