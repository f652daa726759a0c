"""One round of a working-set method: solve on some groups, then take the whole gradient."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from gsopt._ranking import top
from gsopt.penalties._base import Penalty
from gsopt.solvers._base import Problem, Result
from gsopt.solvers._working_set import Subproblem, WorkingSet

#: Groups this close to entering are taken along, which usually saves a round.
MARGIN = 0.94


def solve_restricted(
    problem: Problem, penalty: Penalty, chosen: Array, solve: Callable[[Problem, Penalty], Result]
) -> Result:
    """`solve` on the chosen groups, gathered into the problem's working set if it has one."""

    def solve_part(sub: Subproblem) -> Result:
        start = sub.problem.loss._at(sub.pack(problem.start.x))
        result = solve(sub.problem._replace(start=start), sub.pack_penalty(penalty))
        x, gradient = sub.unpack(result.point.x), sub.unpack(result.point.gradient)
        return result._replace(point=result.point._replace(x=x, gradient=gradient))

    working_set: WorkingSet | None = problem.working_set
    if working_set is None:
        result = solve_part(Subproblem(problem, chosen))
    else:
        result, working_set = working_set.solve_on(problem, chosen, solve_part)
    if working_set is None or working_set.recall is None:
        point = problem.loss._at(result.point.x, result.point.prediction)
    else:
        point, recall = working_set.recall.complete(problem, penalty, result.point, chosen)
        working_set = working_set._replace(recall=recall)
    return result._replace(point=point, working_set=working_set)


def likely_groups(problem: Problem, penalty: Penalty, curvature: Array) -> Array:
    """The start's groups and those that most want to join them."""
    groups, start = problem.groups, problem.start
    support = groups.support(start.x)
    if problem.working_set is None or not penalty._separable:
        return jnp.ones_like(support)
    steps = 1 / (curvature * problem.metric)
    entry = penalty._entry_lams(-groups.expand(steps) * start.gradient, groups, steps)
    close = ~support & (entry > MARGIN * penalty.lam)
    scores = jnp.where(close, jnp.minimum(entry, jnp.finfo(entry.dtype).max), 0)
    room = (problem.working_set.gathered.groups.n - groups._width(support)) // groups._largest
    wanted = jnp.minimum(close.sum(), support.sum() // 2 + 20)
    return support | top(scores, jnp.where(room >= 5, jnp.minimum(wanted, room), wanted), close)
