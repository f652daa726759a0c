"""Running a request: one pure function, which an eager call runs under `jit`."""

import contextlib
import warnings
from collections.abc import Iterator
from contextvars import ContextVar
from functools import partial
from typing import Any

import jax
import numpy as np

from gsopt._tree import acts_as
from gsopt.defaults._penalized import TINY
from gsopt.defaults._recovery import Recovery
from gsopt.defaults._subset_rounds import opens_with_elimination, opens_with_messages
from gsopt.groups._layouts import narrowed
from gsopt.inputs._checks import enforce, is_traced
from gsopt.losses import LeastSquares
from gsopt.operators._moments import is_tall
from gsopt.problems._crowding import crowding
from gsopt.problems._derivative import differentiable
from gsopt.problems._frame import Posed, as_solution, final_outcome, pose
from gsopt.problems._outcome import Outcome
from gsopt.problems._padding import padded, unpadded
from gsopt.problems._proof import check_provable, enumerating, proven
from gsopt.problems._request import Request
from gsopt.problems._series import LamPath
from gsopt.runtime._batch import in_turn, on_cpu
from gsopt.runtime._meshes import on_any_mesh
from gsopt.runtime._programs import compiled, fetch, is_eager, is_transformed, jitted, program_for
from gsopt.solution import ADVICE, ConvergenceWarning, Solution, Status
from gsopt.solvers import Auto, BranchAndBound
from gsopt.solvers.core._driver import SMALL, Run, complete
from gsopt.solvers.core._subproblem import capacities

#: With this many rows for each column, a float64 Gram matrix costs less than the passes it spares.
COMPRESSIBLE = 32

#: Up to this many entries of A, times the right-hand sides, a default search ends within seconds.
UNPAUSED = 2**23

_announcing = ContextVar("announcing", default=True)


@contextlib.contextmanager
def unannounced() -> Iterator[None]:
    """For a caller that reports the statuses itself. A warning filter would reach other threads."""
    token = _announcing.set(False)
    try:
        yield
    finally:
        _announcing.reset(token)


def solve(request: Request, kind: str) -> Solution:
    if request.work is not None:
        solution = _padded_solve(request.work, request)
    else:
        enforce(request._rules())
        if isinstance(request.chosen, BranchAndBound):
            check_provable(request)
            if is_eager(request):
                return proven(request, _planned, _announcing.get())
            request = enumerating(request)
        solution = _planned(request)
    if not is_traced(solution.status) and _announcing.get():
        _warn_unless_converged(solution, kind)
        _warn_if_crowded(solution, request)
    return solution if request.unknowns is None else request.unknowns.restored(solution)


def _planned(request: Request) -> Solution:
    return on_any_mesh(_solved, request.with_outlook())


def _solved(request: Request) -> Solution:
    # A user's code may close over a part of a batch, of which the request shows nothing.
    if not is_eager(request) or (request.runs_users_code and is_transformed()):
        outlook = request.outlook._replace(masks=not on_cpu())
        return jitted(_traced, request._replace(outlook=outlook), outermost=False)
    return _padded_solve(prepared(request), request)


def _padded_solve(work: Request, request: Request) -> Solution:
    return unpadded(_completed(work), work, request)


def _completed(work: Request) -> Solution:
    """A search for a support is one program, unless it is so long that Ctrl-C needs pauses."""
    entries = work.loss.A.product_cost * work.layout.width
    if not isinstance(work.method, Auto | Recovery) or work.penalty is not None:
        return complete(pose, _conclude, work, entries <= SMALL and not work.method._steered)
    if _opens(work):
        opening, leaves = program_for(_opening, work)
        if not opening.superseded:
            solution = _awaited(opening(leaves), entries)
            if not fetch(solution.status):
                return solution
            opening.superseded = True
    if entries * getattr(work.method, "effort", 1) <= UNPAUSED:
        return _awaited(jitted(_whole, work), entries)
    return complete(pose, _conclude, work, small=False)


def _awaited(solution: Solution, entries: int) -> Solution:
    """Ctrl-C ends this wait, and would not end NumPy's, which is quicker."""
    if entries > SMALL:
        solution.status.block_until_ready()
    return solution


def _opens(work: Request) -> bool:
    """Whether the search begins with a round that often ends it."""
    if work.x0 is not None or work.history:
        return False
    if opens_with_messages(work.loss, work.groups, work.outlook):
        return True
    unrestricted = work.ridge is None and not work.nonnegative
    return unrestricted and opens_with_elimination(work.loss, work.outlook)


def _opening(work: Request) -> Solution:
    return _whole(work._replace(outlook=work.outlook._replace(opening=True)))


def _whole(work: Request) -> Solution:
    return as_solution(work, _outcome(work))


def prepared(request: Request) -> Request:
    """A concrete request in a shared shape, with what the host knows of it."""
    work = padded(request)
    if work.penalty is None:
        return work._replace(valid=True, fits=_fits(work))
    outlook = work.outlook._replace(alone=True)
    return work._replace(valid=True, compress=_compresses(work), outlook=outlook)


def _fits(request: Request) -> bool:
    """Whether any s groups fit the columns that a refit gathers."""
    if request.s is None or request.outlook.capacity or request.layout.copies is not None:
        return False
    sizes = capacities(request.loss.A, request.groups, request.outlook)
    most = request.s.max() + (0 if request.always is None else request.always.sum())
    return bool(sizes and most * request.groups.largest_size <= sizes[-1])


def _compresses(request: Request) -> bool:
    loss = request.loss
    penalized = request.penalty is not None and request.budget is None
    exact = acts_as(loss, LeastSquares) and loss.A.is_matrix and request.dtype == np.float64
    real = not request.layout.complex
    rows, columns = loss.A.shape
    pays = is_tall(loss.A) and rows >= COMPRESSIBLE * columns
    return penalized and exact and real and acts_as(request.chosen, Auto) and pays


@compiled
def _conclude(posed: Posed, run: Run) -> Solution:
    return as_solution(posed.request, final_outcome(posed, run))


def _traced(request: Request) -> Solution:
    # A path fills the products by itself, and in a batch would make a working set for each problem.
    alone = isinstance(request.method, LamPath) and request.loss.A.is_matrix
    solved = partial(in_turn, _outcome, always=alone and request.loss.A.product_cost > TINY)
    attach = _underivable if isinstance(request.method, Recovery) else differentiable
    return as_solution(request, attach(solved)(request))


def _underivable(function: Any) -> Any:
    def refuse(*_: Any) -> Any:
        raise TypeError("recover has no derivative; differentiate best_subset or penalized instead")

    guarded = jax.custom_jvp(lambda request: function(request))
    guarded.defjvp(refuse)
    return guarded


def _outcome(request: Request) -> Outcome:
    request = request._replace(compress=_compresses(request))
    return complete(pose, final_outcome, request, small=False)


def _warn_unless_converged(solution: Solution, kind: str) -> None:
    statuses = np.asarray(solution.status)
    if np.count_nonzero(statuses):
        failed = np.flatnonzero(statuses)
        where = f" at {failed.size} of {statuses.size} points" if statuses.ndim else ""
        reached = np.ravel(np.asarray(solution.optimality))[failed[0]]
        advice = ADVICE[Status(statuses.flat[failed[0]])]
        message = f"{kind} did not converge{where} (optimality {reached:.1e}): {advice}"
        warnings.warn(message, ConvergenceWarning, stacklevel=4)


def _warn_if_crowded(solution: Solution, request: Request) -> None:
    loss: Any = request.loss
    if request.s is None or request.s.ndim or request.ridge is not None or request.unknowns:
        return
    groups = narrowed(request.groups, request.layout.width)
    forced = 0 if request.always is None else int(request.always.sum())
    if message := crowding(loss.A.shape, loss.b, groups, int(request.s) + forced, solution):
        warnings.warn(message, stacklevel=4)
