"""InISSAPL's outer loop for a smooth loss, with working sets in place of ADMM."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from gsopt._numerics import eps
from gsopt._tree import select
from gsopt.losses._base import Point
from gsopt.penalties._base import Penalty
from gsopt.solvers._base import Problem, Result
from gsopt.solvers._certificates import tangent_residual
from gsopt.solvers._loop import Progress, iterate
from gsopt.solvers._rounds import solve_in_rounds
from gsopt.solvers._working_set import WorkingSet


class _State(NamedTuple):
    point: Point
    anchor: Array  # where the next tangent is taken
    objective: Array
    tol: Array
    curvature: Array
    working_set: WorkingSet | None
    progress: Progress
    steps: Array
    done: Array


def shrink_support(problem: Problem, penalty: Penalty, anchor: Array, first_tol: float) -> Result:
    """Minimise loss + tangent, ever more exactly. Later steps must lower the objective."""
    groups, start = problem.groups, problem.start

    def step(state: _State) -> _State:
        inner = problem.restarted(
            state.point,
            state.tol,
            state.steps,
            working_set=state.working_set,
            last_curvature=state.curvature,
        )
        result = solve_in_rounds(inner, penalty._tangent(state.anchor, groups))
        objective = result.point.value + penalty._value(result.point.x, groups)
        lower = (state.steps == 0) | (objective <= state.objective * (1 + 4 * eps(objective)))
        point, objective = select(lower, (result.point, objective), (state.point, state.objective))
        error = tangent_residual(problem, point, penalty)
        progress = state.progress.update(error, objective)
        return _State(
            point,
            point.x,
            objective,
            jnp.maximum(
                jnp.minimum(state.tol / 4, error / 10), eps(error) ** 2
            ),  # a gap is a square
            result.curvature,
            result.working_set,
            progress,
            state.steps + jnp.maximum(result.steps, 1),
            (error <= problem.tol) | progress.stalled(20),
        )

    settled = (problem.gradient_scale == 0) & ~groups.support(start.x).any()
    first = _State(
        start,
        anchor,
        start.value,
        jnp.full_like(start.value, first_tol),
        problem.curvature,
        WorkingSet.empty(problem),
        Progress.at(jnp.where(settled, 0, jnp.inf + start.value)),
        jnp.int32(0),
        settled,
    )
    end, steps, history = iterate(
        step,
        first,
        problem.max_steps,
        problem.history,
        lambda state: {
            "optimality": state.progress.error,
            "groups": groups.support(state.point.x).sum(),
        },
        spent=lambda state: state.steps,
    )
    return Result(end.point, end.progress.error, steps, end.done, history)
