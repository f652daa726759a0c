"""The forms of the problem: a count of groups, a penalty, a budget for the loss, or none."""

from typing import Any

import numpy as np

from gsopt._tree import acts_as
from gsopt.criteria import _Criterion
from gsopt.defaults._recovery import Recovery
from gsopt.groups import Overlapping
from gsopt.inputs._checks import as_count, as_parameter, cast
from gsopt.losses import LeastSquares
from gsopt.penalties import Penalty
from gsopt.problems._repeats import remembered
from gsopt.problems._request import Request, make_request
from gsopt.problems._restrictions import Restrictions
from gsopt.problems._series import SizeChoice
from gsopt.problems._solve import solve
from gsopt.problems._transform import transformed_request
from gsopt.problems._types import Count, GroupsLike, Labels, LossLike, Scalar, Start
from gsopt.solution import Solution
from gsopt.solvers import Solver


def best_subset(
    loss: LossLike,
    groups: GroupsLike,
    s: Count,
    *,
    always: Labels = None,
    ridge: Scalar = 0.0,
    nonnegative: bool = False,
    method: Solver | None = None,
    x0: Start = None,
    tol: Scalar | None = None,
    max_steps: Scalar | None = None,
    history: bool = False,
) -> Solution:
    """Minimise `loss(x)` over x with at most `s` nonzero groups.

    The problem is combinatorial: `converged` certifies an L-stationary point, not a global optimum.
    `info["sure"]` says whether the data single out the support, and is false if the search gave up.
    Where the loss ranks supports badly, the default returns the likeliest instead: for labels that
    s groups nearly separate, and for many right-hand sides on columns that are much alike.

    Args:
        loss: A loss from `gsopt.losses`, or a smooth function of x together with `x0`.
        groups: A group size, one label per coefficient, a list of index lists, or `Groups`. For a
            pytree x0, a dict as in `gsopt.nn`; leaves that it does not name are free.
        s: The most groups to use, or a rule from `gsopt.criteria` that chooses how many.
        always: The labels of groups that are in whatever they gain. `s` does not count them.
        ridge: Adds ridge ||x||^2 / 2 to the loss, and so to `objective`.
        nonnegative: Whether x must have no negative entry.
        method: A solver from `gsopt.solvers`. Left out, it follows `gsopt.plan`.
        x0: The starting point; zero by default.
        tol: The bound on `optimality`; 1e-5 in float32 and 1e-10 in float64 by default.
        max_steps: The most steps to take.
        history: Whether to record each step in `Solution.history`.

    >>> from gsopt.losses import LeastSquares
    >>> A = [[1, 0, 0, 1], [0, 1, 0, 0], [0, 0, 1, 0], [1, 0, 0, 0]]
    >>> best_subset(LeastSquares(A, [2, 0, 3, 0]), 2, s=1).support.tolist()
    [False, True]
    """
    options = always, ridge, nonnegative, method, x0, tol, max_steps, history
    return solve(remembered(_subset_request, loss, groups, s, *options), "best_subset")


def _subset_request(
    loss: Any, groups: Any, s: Any, always: Any, ridge: Any, nonnegative: bool, *settings: Any
) -> Request:
    options: Any = *settings, Restrictions(always, ridge, nonnegative)
    request = make_request("best_subset", loss, groups, None, *options)
    if isinstance(s, _Criterion):
        s._check(request.loss)
        count, width = np.array([request.groups.count, request.groups.n], request.dtype)
        rule = cast(s, request.dtype)
        return request.in_series(SizeChoice, criterion=rule, count=count, width=width)
    if isinstance(s, str):
        raise TypeError(f"s must be a number or like gsopt.criteria.EBIC(), not {s!r}")
    return request._replace(s=as_count(s, "s"))


def penalized(
    loss: LossLike,
    groups: GroupsLike,
    penalty: Penalty,
    *,
    transform: Any = None,
    method: Solver | None = None,
    x0: Start = None,
    tol: Scalar | None = None,
    max_steps: Scalar | None = None,
    history: bool = False,
) -> Solution:
    """Minimise `loss(x) + penalty.value(x, groups)`.

    For a convex problem `tol` bounds the duality gap over the loss's range at the null model,
    which is ||b||^2 / 2 for least squares. Otherwise it bounds a relative stationarity residual.
    The other arguments are those of `best_subset`.

    With a matrix or operator D as `transform`, the penalty and the groups act on D x. `support` is
    then that of D x, which is 0 there to within `tol`, a bound on the KKT residual.

    >>> from gsopt import losses, penalties
    >>> loss = losses.LeastSquares([[1, 0, 0], [0, 1, 0], [0, 0, 1]], [3, 4, 1])
    >>> fit = penalized(loss, [0, 0, 1], penalties.GroupLasso(2.5))
    >>> [round(value, 2) for value in fit.x.tolist()]
    [1.5, 2.0, 0.0]
    """
    options = method, x0, tol, max_steps, history
    if transform is not None:
        return solve(transformed_request(loss, groups, penalty, transform, *options), "penalized")
    return solve(make_request("penalized", loss, groups, penalty, *options), "penalized")


def constrained(
    loss: LossLike,
    groups: GroupsLike,
    penalty: Penalty,
    budget: Scalar,
    *,
    method: Solver | None = None,
    x0: Start = None,
    tol: Scalar | None = None,
    max_steps: Scalar | None = None,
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
    return solve(request._replace(budget=budget), "constrained")


def recover(
    loss: LossLike,
    groups: GroupsLike,
    noise: Scalar | None = None,
    *,
    rate: Scalar | None = None,
    tol: Scalar | None = None,
    max_steps: Scalar | None = None,
) -> Solution:
    """The posterior of x, under a group-sparse prior that is learned from the data.

    It needs no s and no lam, and suits signals that fade as well as exactly sparse ones. `x` is the
    posterior mean, which is small but not 0 off the `support`: the groups whose `probability` of
    being active is over a half. That and `std` take the learned prior as known, so they err on the
    confident side. `info["sure"]` says whether the data single out the support. `objective` is the
    loss at x.

    Args:
        loss: `LeastSquares`, real or complex, with one right-hand side or many.
        groups: As for `best_subset`, but not `Overlapping`.
        noise: The standard deviation of the noise in an entry of b. Left out, it is learned.
        rate: The share of the groups that are active, between 0 and 1. Left out, it is learned.
        tol: The bound on `optimality`, which is how much the last step changed the fit.
        max_steps: The most steps to take.

    >>> import numpy as np
    >>> A = np.random.default_rng(0).normal(size=(20, 24))
    >>> fit = recover(LeastSquares(A, A[:, 4:8].sum(1)), 4)
    >>> np.flatnonzero(fit.support).tolist()
    [1]
    """
    request = remembered(recovery_request, loss, groups, noise, rate, tol, max_steps)
    return solve(request, "recover")


def recovery_request(
    loss: LossLike,
    groups: GroupsLike,
    noise: Scalar | None,
    rate: Scalar | None,
    tol: Scalar | None,
    max_steps: Scalar | None,
) -> Request:
    if not (isinstance(loss, LeastSquares) and acts_as(loss, LeastSquares)):
        raise TypeError(f"recover needs the LeastSquares loss, not {type(loss).__name__}")
    if isinstance(groups, Overlapping):
        raise TypeError("recover needs groups that do not overlap")
    method = Recovery(noise=noise, rate=rate, centred=loss.intercept)
    return make_request("recover", loss, groups, None, method, None, tol, max_steps, False)
