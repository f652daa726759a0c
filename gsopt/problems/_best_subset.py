"""min loss(x) with at most s nonzero groups."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from gsopt._checks import as_count, cast, enforce
from gsopt._tree import select
from gsopt.criteria import NoiseLevel, _Criterion
from gsopt.groups import count_rule
from gsopt.losses._base import Point
from gsopt.problems._derivative import differentiable
from gsopt.problems._frame import Frame, Outcome, announce, as_solution
from gsopt.problems._request import Request, make_request
from gsopt.solution import Solution, Status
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
        s: The most groups to use, or a rule from `gsopt.criteria` that chooses how many.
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
    if isinstance(s, _Criterion):
        s._check(request.loss)
        return announce(_solve(request, cast(s, request.dtype)), "best_subset")
    if isinstance(s, str):
        raise TypeError(f"s must be a number or like gsopt.criteria.EBIC(), not {s!r}")
    s = as_count(s, "s")
    enforce([count_rule(s, request.groups)])
    return announce(_solve(request, s), "best_subset")


@jax.jit
def _solve(request: Request, s: Any) -> Solution:
    solve = _choose if isinstance(s, _Criterion) else _outcome
    return as_solution(request, differentiable(solve, "none")(request, s))


def _outcome(request: Request, s: Array) -> Outcome:
    frame = Frame(request, [count_rule(s, request.groups)], standardise=True)
    return solve_subset(frame, frame.problem, s)[1]


def solve_subset(frame: Frame, problem: Problem, s: Array) -> tuple[Point, Outcome]:
    result = frame.request.method._best_subset(problem, s)
    point = result.point
    return point, frame.outcome(result, point.value, problem.loss._separates(point.prediction))


class _Choice(NamedTuple):
    s: Array
    last: Point
    best: Outcome
    score: Array
    steps: Array
    done: Array


def _choose(request: Request, criterion: Any) -> Outcome:
    """The point of the path over s that the criterion likes best."""
    frame = Frame(request, criterion._rules(), standardise=True)
    problem = frame.problem
    limit = jnp.where(frame.valid & frame.finite, criterion._limit(problem.loss, problem.groups), 0)

    def step(state: _Choice) -> _Choice:
        point, outcome = solve_subset(frame, problem._replace(guess=state.last), state.s)
        score, done = criterion._score(problem.loss, problem.groups, point, problem.loss_scale)
        best = select(
            (state.s == 0) | (score < state.score), (outcome, score), (state.best, state.score)
        )
        return _Choice(state.s + 1, point, *best, state.steps + outcome.steps, jnp.asarray(done))

    none = jnp.int32(0)
    shapes = jax.eval_shape(lambda: solve_subset(frame, problem, none)[1])
    blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
    first = _Choice(none, problem.start, blank, blank.objective, none, jnp.array(False))
    end = lax.while_loop(lambda state: ~state.done & (state.s <= limit), step, first)
    missed = isinstance(criterion, NoiseLevel) & ~end.done & (end.best.status == 0)
    return end.best._replace(
        steps=end.steps, status=jnp.where(missed, int(Status.INFEASIBLE), end.best.status)
    )
