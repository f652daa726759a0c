"""Solutions along a range of lam or s, each started from the last."""

from typing import Any

import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from gsopt.inputs._checks import as_count, as_parameter, cast, check_range, enforce
from gsopt.penalties import Penalty
from gsopt.problems._frame import pose
from gsopt.problems._padding import padded
from gsopt.problems._request import Request, make_request
from gsopt.problems._restrictions import Restrictions
from gsopt.problems._series import LamPath, SizePath, lam_max, lam_rule
from gsopt.problems._solve import solve
from gsopt.problems._transform import transformed_request
from gsopt.problems._types import GroupsLike, Labels, LossLike, Scalar, Start
from gsopt.runtime._programs import compiled
from gsopt.runtime._progress import progress_bar
from gsopt.solution import Solution
from gsopt.solvers import Solver

MAX_POINTS = 100_000


def path(
    loss: LossLike,
    groups: GroupsLike,
    penalty: Penalty | None = None,
    *,
    lams: ArrayLike | None = None,
    s: ArrayLike | None = None,
    num: int = 50,
    min_ratio: float = 0.01,
    transform: Any = None,
    always: Labels = None,
    ridge: Scalar = 0.0,
    nonnegative: bool = False,
    method: Solver | None = None,
    x0: Start = None,
    tol: Scalar | None = None,
    max_steps: Scalar | None = None,
    history: bool = False,
    progress: bool = False,
) -> Solution:
    """`penalized` at many lams, or `best_subset` at many s. Each field gains a leading axis.

    Args:
        penalty: The penalty. Its own lam is not used, unless it has one per group: those then
            multiply each of `lams`. Leave it out for a path over `s`.
        lams: The lams, in any order. Left out, they are `num` values that fall geometrically from
            the least lam that gives 0 to `min_ratio` times that. `Solution.lam` holds them.
        s: The group counts, in any order.
        transform: As for `penalized`. The grid then starts where D x is 0.
        always, ridge, nonnegative: For a path over `s`, as for `best_subset`.
        max_steps: The most steps for each point.
        progress: Whether an eager call shows a progress bar.

    >>> from gsopt import losses, penalties
    >>> loss = losses.LeastSquares([[1, 0, 0], [0, 1, 0], [0, 0, 1]], [3, 4, 1])
    >>> path(loss, [0, 0, 1], penalties.GroupLasso(), num=3).support.sum(1).tolist()
    [0, 2, 2]
    """
    if (penalty is None) == (s is None) or (s is not None and lams is not None):
        raise ValueError("path needs either a penalty, with or without lams, or counts s")
    kind = "penalized" if s is None else "best_subset"
    options = method, x0, tol, max_steps, history, Restrictions(always, ridge, nonnegative)
    if transform is None:
        request = make_request(kind, loss, groups, penalty, *options)
    else:
        request = transformed_request(loss, groups, penalty, transform, *options)
    if s is not None:
        counts = _points(as_count(s, "s", ndim=1), "s")
        series = request.in_series(SizePath, order=counts.argsort().astype(np.int32))
        with progress_bar(progress, len(counts)):
            return solve(series._replace(s=counts), "path")
    values = lam_ratios(num, min_ratio) if lams is None else as_lams(lams)
    values, order = cast(values, request.dtype), (-values).argsort().astype(np.int32)
    series = request.in_series(LamPath, lams=values, order=order, relative=lams is None)
    with progress_bar(progress, len(values)):
        return solve(series, "path")


def _points(values: Any, name: str) -> Any:
    check_range(len(values), f"the length of {name}", f"[1, {MAX_POINTS}]")
    return values


def lam_ratios(num: int, min_ratio: float) -> np.ndarray:
    check_range(num, "num", f"[1, {MAX_POINTS}]", whole=True)
    check_range(min_ratio, "min_ratio", "(0, 1]")
    return np.geomspace(1, min_ratio, num)


def as_lams(lams: Any) -> Any:
    values = _points(as_parameter(lams, "lams", ndim=1) * 1.0, "lams")
    enforce([lam_rule(values)])
    return values


def first_lam(loss: LossLike, groups: GroupsLike, penalty: Penalty) -> Array:
    """Where `path` starts its own grid."""
    request = make_request("penalized", loss, groups, penalty, None, None, None, None, False)
    return _first_lam(padded(request))


@compiled
def _first_lam(request: Request) -> Array:
    posed = pose(request)
    return lam_max(posed.problem, posed.solver)
