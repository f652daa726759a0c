"""Solutions along a range of lam or s, each started from the last."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gsopt._checks import as_count, as_parameter, cast, check_range, enforce
from gsopt._numerics import eps
from gsopt._tree import Rule
from gsopt.groups import count_rule
from gsopt.losses._base import Point
from gsopt.penalties._base import Penalty
from gsopt.problems._best_subset import solve_subset
from gsopt.problems._derivative import differentiable
from gsopt.problems._frame import Frame, Outcome, announce, as_solution
from gsopt.problems._penalized import penalized_outcome
from gsopt.problems._request import Request, make_request
from gsopt.solution import Solution
from gsopt.solvers import Auto
from gsopt.solvers._base import Problem
from gsopt.solvers._linear import group_curvature
from gsopt.solvers._recall import Recall
from gsopt.solvers._refit import refit
from gsopt.solvers._rounds import largest_lam
from gsopt.solvers._working_set import WorkingSet

MAX_POINTS = 100_000


def path(
    loss: Any,
    groups: Any,
    penalty: Any = None,
    *,
    lams: Any = None,
    s: Any = None,
    num: int = 50,
    min_ratio: float = 0.01,
    method: Any = None,
    x0: Any = None,
    tol: Any = None,
    max_steps: Any = None,
    history: bool = False,
) -> Solution:
    """`penalized` at many lams, or `best_subset` at many s. Each field gains a leading axis.

    Args:
        penalty: The penalty, whose own lam is not used. Leave it out for a path over `s`.
        lams: The lams, in any order. Left out, they are `num` values that fall geometrically from
            the least lam that gives 0 to `min_ratio` times that. `Solution.lam` holds them.
        s: The group counts, in any order.
        max_steps: The most steps for each point.

    >>> from gsopt import losses, penalties
    >>> loss = losses.LeastSquares([[1, 0, 0], [0, 1, 0], [0, 0, 1]], [3, 4, 1])
    >>> path(loss, [0, 0, 1], penalties.GroupLasso(), num=3).support.sum(1).tolist()
    [0, 2, 2]
    """
    if (penalty is None) == (s is None) or (s is not None and lams is not None):
        raise ValueError("path needs either a penalty, with or without lams, or counts s")
    kind = "penalized" if s is None else "best_subset"
    request = make_request(kind, loss, groups, penalty, method, x0, tol, max_steps, history)
    if s is not None:
        counts = _points(as_count(s, "s", ndim=1), "s")
        enforce([count_rule(counts, request.groups)])
        return announce(_solve(request, counts, _over_counts), "path")
    if lams is None:
        values = lam_ratios(num, min_ratio)
    else:
        values = _points(as_parameter(lams, "lams", ndim=1) * 1.0, "lams")
        enforce([lam_rule(values)])
    scan = _over_ratios if lams is None else _over_lams
    return announce(_solve(request, cast(values, request.dtype), scan), "path")


@partial(jax.jit, static_argnums=2)
def _solve(request: Request, values: Array, scan: Any) -> Solution:
    if scan is not _over_ratios:
        scan = differentiable(scan, "none" if scan is _over_counts else "lams")
    return as_solution(request, scan(request, values))


@jax.custom_jvp
def _over_ratios(request: Request, ratios: Array) -> Outcome:
    return _over_lams(request, ratios, relative=True)


@_over_ratios.defjvp
def _over_ratios_jvp(primals: Any, tangents: Any) -> Any:
    raise ValueError(
        "no derivative through path's own grid; pass lams, such as an earlier path's lam"
    )


def _points(values: Any, name: str) -> Any:
    check_range(len(values), f"the length of {name}", f"[1, {MAX_POINTS}]")
    return values


def lam_ratios(num: int, min_ratio: float) -> np.ndarray:
    check_range(num, "num", f"[1, {MAX_POINTS}]", whole=True)
    check_range(min_ratio, "min_ratio", "(0, 1]")
    return np.geomspace(1, min_ratio, num)


def lam_rule(lams: Any) -> Rule:
    return (lams >= 0) & (lams < np.inf), "lams must be finite and not negative"


def _in_order(step: Any, start: Any, values: Array, keys: Array) -> Outcome:
    """Scan over the values by rising key, and put each result at its place in the user's order."""

    def visit(state: Any, place: Array) -> tuple[Any, None]:
        carry, outcome = step(state[0], values[place])
        return (
            carry,
            jax.tree.map(lambda rows, row: rows.at[place].set(row), state[1], outcome),
        ), None

    step = jax.jit(step)  # so that it is traced once
    shapes = jax.eval_shape(step, start, values[0])[1]
    blank = jax.tree.map(lambda leaf: jnp.zeros((len(values), *leaf.shape), leaf.dtype), shapes)
    return lax.scan(visit, (start, blank), jnp.argsort(keys))[0][1]


def _over_counts(request: Request, counts: Array) -> Outcome:
    frame = Frame(request, [count_rule(counts, request.groups)], standardise=True)

    def step(last: Point, s: Array) -> tuple[Point, Outcome]:
        return solve_subset(frame, frame.problem._replace(guess=last), s)

    return _in_order(step, frame.problem.start, counts, counts)


def _over_lams(request: Request, lams: Array, relative: bool = False) -> Outcome:
    frame = Frame(request, [lam_rule(lams)])
    problem, groups, method = frame.problem, frame.problem.groups, request.method
    if relative:
        lams = lams * lam_max(problem, request.penalty)

    def step(carry: Any, lam: Array) -> tuple[Any, Outcome]:
        (last, last_lam), (before, lam_before), left = carry
        penalty, warm = request.penalty._replace(lam=lam), problem
        if method._warm_starts:
            warm = problem._replace(start=last, warm=True, **left)
        if method._warm_starts and penalty._convex:
            # The solution is piecewise smooth in lam, so a straight line through two predicts it.
            reach = jnp.clip(jnp.nan_to_num((lam - last_lam) / (last_lam - lam_before)), 0, 1)
            guess = jax.tree.map(lambda new, old: new + reach * (new - old), last, before)
            x = jnp.where(
                groups.expand(groups.sum(guess.x * last.x) > 0), penalty._admit(guess.x, groups), 0
            )
            warm = warm._replace(guess=guess._replace(x=x))
        result = method._penalized(warm, penalty)
        if left:
            left = {"working_set": result.working_set, "last_curvature": result.curvature}
        return ((result.point, lam), (last, last_lam), left), penalized_outcome(
            frame, result, penalty
        )

    unknown = (problem.start, jnp.full_like(lams[0], jnp.nan))
    left = {}
    if isinstance(method, Auto) and request.penalty._separable:
        recall = Recall.empty(problem, request.penalty) if request.penalty._convex else None
        left = {
            "working_set": WorkingSet.empty(problem, recall),
            "last_curvature": problem.curvature,
        }
    return _in_order(step, (unknown, unknown, left), lams, -lams)


def lam_max(problem: Problem, penalty: Penalty) -> Array:
    """The least lam at which all penalised groups stay zero."""
    zero = 0 * problem.start.x
    point = problem.loss._at(zero) if problem.warm else problem.start
    if penalty.weights is not None:
        point = refit(problem, zero, penalty.weights == 0)
    # For a nonconvex penalty it depends on the step, so that must be a realistic one.
    curvature = problem.curvature if penalty._convex else group_curvature(problem, point)
    return largest_lam(problem, point, penalty, curvature) * (1 + 16 * eps(zero))


def first_lam(loss: Any, groups: Any, penalty: Any) -> Array:
    """Where `path` starts its own grid."""
    request = make_request("penalized", loss, groups, penalty, None, None, None, None, False)
    return lam_max(Frame(request, []).problem, request.penalty)
