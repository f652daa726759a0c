"""From the end of a run to its objective and status."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from gsopt._tree import select
from gsopt.losses._base import Point
from gsopt.runtime._programs import compiled
from gsopt.solution import Record, Status
from gsopt.solvers.core._certificates import faint_residual
from gsopt.solvers.core._driver import Run, Task
from gsopt.solvers.core._problem import Belief, Image


class Outcome(NamedTuple):
    """A `Solution` in the solvers' flat real coefficients."""

    z: Array
    objective: Array
    lam: Any
    optimality: Array
    steps: Array
    status: Array
    history: dict[str, Array] | None
    record: Record
    belief: Belief | None = None
    bound: Any = None
    image: Image | None = None


@compiled
def outcome_of(task: Task, run: Run) -> tuple[Point, Outcome]:
    problem, finished = task.problem, run.state.done
    groups, penalty = problem.groups, problem.penalty
    point, error, lam, infeasible, belief, record, bound, image, sure = task.solver._result(
        problem, run.state
    )
    objective, free = point.value, groups.expand(problem.metric**-0.5) * (point.x != 0)
    if penalty is not None:
        lam = penalty.lam if lam is None else lam
        penalty = penalty._replace(lam=lam)
        if problem.budget is not None:
            origin = problem.origin()
            met = origin.value <= problem.budget
            point = select(met, origin, point)
            error = jnp.where(met, 0, error)
            finished = finished | met
            infeasible = infeasible & ~met
            objective = 0 * objective
        elif groups.largest_size > 1 and penalty.is_radial and problem.loss.smooth:
            error = jnp.maximum(error, faint_residual(problem, point, penalty))
        objective += penalty.total_cost(point.x, groups)
        free = groups.keep(free, penalty._flat(point.x, groups))
    if problem.ridge is not None:
        free *= problem.ridge == 0
    unbounded = problem.budget is None and problem.loss._separates(*point[:2], free)
    finite = jnp.isfinite(objective + point.x.sum()) & ~jnp.isnan(error)
    endings = {
        Status.UNBOUNDED: unbounded,
        Status.INFEASIBLE: infeasible,
        Status.NONFINITE: ~finite,
        Status.MAX_STEPS: jnp.logical_not(finished),
        Status.CONVERGED: error <= problem.tol,
    }
    status = first_that_applies(endings, jnp.int32(Status.STALLED))
    history = run.history and run.history.entries
    record = record or Record.of_one(task.solver._title, sure)
    if problem.s is not None:
        bound = jnp.full_like(objective, -jnp.inf) if bound is None else bound
        bound = jnp.where(finite, jnp.minimum(bound, objective), -jnp.inf)
    return point, Outcome(
        point.x, objective, lam, error, run.steps, status, history, record, belief, bound, image
    )


def first_that_applies(endings: dict[Status, Any], otherwise: Array) -> Array:
    for ending, applies in reversed(endings.items()):
        if applies is not False:
            otherwise = jnp.where(applies, int(ending), otherwise)
    return otherwise
