"""`best_subset` with a proof: from the default's answer to a bound."""

import contextlib
import time
import typing
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from gsopt.groups._layouts import owners_of
from gsopt.inputs._checks import is_traced
from gsopt.losses import LeastSquares
from gsopt.operators._columns import written_out
from gsopt.problems._request import Request
from gsopt.problems._series import Series, SizePath
from gsopt.runtime._programs import jitted
from gsopt.solution import ConvergenceWarning, Record, Solution, Status
from gsopt.solvers import Auto
from gsopt.solvers.proof._squares import Squares
from gsopt.solvers.proof._tree import Search

NO_BOUND = (
    "there is no bound, as A is wide or nearly singular and its supports are too many to score; "
    "a ridge would give one"
)


def check_provable(request: Request) -> None:
    if request.nonnegative or request.layout.copies is not None or request.history:
        raise ValueError("BranchAndBound takes no Overlapping groups, nonnegative or history")
    if isinstance(request.method, Series) and not isinstance(request.method, SizePath):
        raise ValueError("BranchAndBound takes no criterion; give it s, or a path over s")
    if request.chosen is not request.method and request.chosen.progress:
        raise ValueError("along a path, give progress=True to path itself")


def enumerating(request: Request) -> Request:
    """What stands for a proof under a trace."""
    count = request.groups.count
    if is_traced(request.always):
        raise ValueError("under a trace, BranchAndBound needs always as plain labels")
    s = count if is_traced(request.s) else int(np.max(request.s))
    forced = 0 if request.always is None else int(request.always.sum())
    method = request.chosen._under_a_trace(request.groups, s, forced)
    if isinstance(request.method, Series):
        method = request.method._replace(method=method)
    return request._replace(method=method)


def proven(request: Request, default: Callable[[Request], Solution], announce: bool) -> Solution:
    """Each point of a path gets a proof, and a time limit, of its own."""
    method = request.chosen
    if request.s.ndim:
        points = [request._replace(method=method, s=np.asarray(s)) for s in request.s]
        found = [proven(point, default, announce) for point in points]
        return jax.device_put(jax.tree.map(lambda *parts: np.stack(parts), *found))
    deadline = time.perf_counter() + method.seconds
    first = default(request._replace(method=Auto(), max_steps=np.int32(Auto.step_limit)))
    table = _Table(request)
    always = np.zeros(request.groups.count, bool) if request.always is None else request.always
    with jax.enable_x64(True), jax.default_device(_host()):
        eps = float(np.finfo(request.dtype).eps)
        search = Search(table.squares, always, int(request.s), method.gap, table.constant, eps)
        search.offer(np.flatnonzero(np.asarray(first.support) | always))
        ending = _run(search, deadline, int(request.max_steps), method.progress)
    solution = table.solution(search)
    # A proof of the least loss does not show that another support could not be the true one.
    sure = first.info["sure"] & np.array_equal(first.support, solution.support)
    solution = solution._replace(_record=jax.device_put(Record.of_one("BranchAndBound", sure)))
    if announce and solution.status:
        reason = NO_BOUND if search.hopeless else ending
        gap = f"objective {float(solution.objective):.6g}, bound {float(solution.bound):.6g}"  # type: ignore[arg-type]
        message = f"best_subset is not proven ({gap}): {reason}"
        warnings.warn(message, ConvergenceWarning, stacklevel=5)
    return solution


def _host() -> Any:
    """A TPU has no float64."""
    return jax.devices("cpu")[0] if jax.default_backend() == "tpu" else None


def _run(search: Search, deadline: float, most: int, progress: bool) -> str:
    """Why it ended, if the gap is left open."""
    from tqdm.auto import tqdm

    with contextlib.suppress(KeyboardInterrupt), tqdm(unit="node", disable=not progress) as bar:
        for _ in search.run():
            bar.set_postfix_str(f"at most {search.objective - search.bound:.3g} too high", False)
            bar.update(search.nodes - bar.n)
            if search.nodes >= most:
                return "it ran out of steps; raise max_steps or gap"
            if time.perf_counter() > deadline:
                return "it ran out of time; raise seconds, gap or ridge"
        return "rounding keeps the gap open; raise gap"
    return "it was interrupted"


class _Table:
    """The user's least squares in float64, with its weights and intercept taken in."""

    def __init__(self, request: Request) -> None:
        self.request = request
        loss = typing.cast(LeastSquares, request.loss)
        A = loss.A.matrix if hasattr(loss.A, "matrix") else jitted(_written_out, loss)
        A = np.asarray(A, float)
        b = np.asarray(loss.b, float)
        weights = np.ones(len(b)) if loss.sample_weight is None else loss.sample_weight
        weights = np.asarray(weights, float)
        self.means: tuple[Any, Any] = np.zeros(A.shape[1]), 0.0
        if loss.intercept:
            origin = A[weights.argmax()]  # so that a constant column becomes exactly 0
            A = A - origin
            shift = np.average(A, 0, weights)
            self.means = origin + shift, np.average(b, 0, weights)
            A = A - shift
            b = b - self.means[1]
        if loss.sample_weight is not None:
            A = (A.T * weights**0.5).T[weights > 0]
            b = (b * weights**0.5)[weights > 0]
        self.owners = owners_of(request.groups)
        self.order = np.argsort(self.owners, kind="stable")
        A = A[:, self.order] if (np.diff(self.owners) < 0).any() else A
        ridge = 0.0 if request.ridge is None else float(request.ridge)
        self.squares = Squares(A, b, ridge, np.bincount(self.owners))
        self.constant = 0.0 if loss._constant() is None else float(-b @ b / 2)

    def solution(self, search: Search) -> Solution:
        A, b, ridge, _ = self.squares
        dtype = self.request.dtype
        x = np.zeros(len(search.x))
        x[self.order] = search.x
        slopes = ((A @ search.x - b) @ A + ridge * search.x)[search.x != 0]
        closed = search.bound >= search.cut
        unproven = Status.STALLED if search.hopeless else Status.MAX_STEPS
        bound = -np.inf if search.hopeless else search.bound + self.constant - search.rounding
        floats = {
            "x": x,
            "intercept": self.means[1] - self.means[0] @ x,
            "objective": search.objective + self.constant,
            "optimality": np.abs(slopes).max(initial=0) / (np.abs(b @ A).max() or 1),
            "bound": bound,
        }
        solution = Solution(
            **{name: np.asarray(value, dtype) for name, value in floats.items()},  # type: ignore[arg-type]
            support=np.bincount(self.owners, x != 0) > 0,  # type: ignore[arg-type]
            steps=np.int32(search.nodes),  # type: ignore[arg-type]
            status=np.int32(Status.CONVERGED if closed else unproven),  # type: ignore[arg-type]
        )
        return jax.device_put(solution)


def _written_out(loss: LeastSquares) -> Any:
    return written_out(loss.A, loss.b.dtype)
