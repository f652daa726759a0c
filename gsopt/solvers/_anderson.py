"""Proximal gradient under Anderson acceleration, for convex problems."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from gsopt._numerics import divide, dot, eps
from gsopt._tree import select
from gsopt.losses._base import Point
from gsopt.penalties._base import Penalty
from gsopt.solvers._base import Problem, Result
from gsopt.solvers._descent import PATIENCE, Certificate
from gsopt.solvers._engine import MEMORY
from gsopt.solvers._loop import iterate

DEPTH = 10  # past steps that are mixed
MIXING_STEPS = 100  # then momentum takes over
MAX_STEPS = 600  # then the caller's next round refits the step length


class _State(NamedTuple):
    point: Point
    objective: Array
    optimality: Array
    z: Array  # the next iterate is its prox
    images: Array  # of past z under the map, less the start so that mixing keeps their digits
    residuals: Array
    gram: Array
    streak: Array  # steps since the last restart
    clock: Array
    curvature: Array
    steepest: Array  # the largest curvature met along a step
    reference: Array
    idle: Array
    done: Array


def accelerate(
    problem: Problem, penalty: Penalty, curvature: Array, certificate: Certificate
) -> Result:
    """Mix past values of the map z -> x - gradient(x) / L, where x = prox(z) (Mai and Johansson).

    Mixing before the prox keeps every iterate exactly sparse. A step that does not beat a running
    mean of the objective is dropped, and the mixing restarts with a larger L. Mixing crawls along
    the flat valleys of nearly equal columns, so a long solve goes on with Nesterov's momentum.
    """
    loss, groups, start = problem.loss, problem.groups, problem.start
    metric = groups.expand(problem.metric)

    def forward(point: Point, curvature: Array) -> Array:
        return point.x - point.gradient / (curvature * metric)

    def step(state: _State) -> _State:
        steps = 1 / (state.curvature * problem.metric)
        x, cost = penalty._prox_and_value(state.z, groups, steps)
        new = loss._at(x)
        move, objective = x - state.point.x, new.value + cost
        length, bend = dot(metric * move, move), dot(move, new.gradient - state.point.gradient)
        # Near the end the objective is all rounding, but a plain step that is short enough is safe.
        safe = (state.streak == 0) & (bend <= state.curvature * length)
        accept = safe | (objective <= state.reference + 16 * eps(x) * jnp.abs(state.reference))
        accept &= jnp.isfinite(bend + objective)

        slot, image = state.streak % DEPTH, forward(new, state.curvature)
        residual = jnp.where(accept & (x != 0), jnp.sqrt(metric) * (image - state.z), 0)
        images = state.images.at[slot].set(jnp.where(accept, image - start.x, 0))
        residuals = state.residuals.at[slot].set(residual / problem.gradient_scale)
        row = dot(residuals, residuals[slot])
        here = jnp.arange(DEPTH) == slot
        gram = jnp.where(here[:, None], row, jnp.where(here, row[:, None], state.gram))
        run = jnp.minimum(state.streak, state.clock - MIXING_STEPS).astype(x.dtype)
        momentum = here + divide(run, run + 3) * (1 * here - jnp.roll(here, -1))
        weights = jnp.where(run < 0, _mixture(gram, state.streak, here), momentum)
        mixed = start.x + dot(weights, images)

        error = certificate(problem, new, penalty, steps)
        moved = length > eps(x) ** 2 * dot(metric * x, x)
        idle = jnp.where(moved & accept, 0, state.idle + (accept | (state.streak > 0)))
        point, objective, error = select(accept, (new, objective, error), state[:3])
        curvature = state.curvature * jnp.where(
            accept, 1, jnp.where(state.streak > 1, 1.25, 2)
        ).astype(x.dtype)
        return _State(
            point,
            objective,
            error,
            jnp.where(accept, mixed, forward(point, curvature)),
            images,
            residuals,
            gram,
            jnp.where(accept, state.streak + 1, 0),
            state.clock + 1,
            curvature,
            jnp.where(accept, jnp.maximum(state.steepest, divide(bend, length)), state.steepest),
            jnp.where(accept, MEMORY * state.reference + (1 - MEMORY) * objective, state.reference),
            idle,
            (error <= problem.tol) | (idle > PATIENCE),
        )

    objective = start.value + penalty._value(start.x, groups)
    error = certificate(problem, start, penalty, 1 / (curvature * problem.metric))
    past, none = jnp.zeros((DEPTH, groups.n), start.x.dtype), jnp.int32(0)
    first = _State(
        *(start, objective, error, forward(start, curvature), past, past, past[:, :1] * past[:, 0]),
        *(none, none, curvature, 0 * curvature, objective, none, error <= problem.tol),
    )
    end, steps, _ = iterate(step, first, jnp.minimum(problem.max_steps, MAX_STEPS))
    fitted = jnp.sqrt(
        end.curvature * jnp.clip(1.5 * end.steepest, end.curvature / 16, 16 * end.curvature)
    )
    return Result(
        end.point,
        end.optimality,
        steps,
        end.done,
        curvature=jnp.where(steps > 1, fitted, end.curvature),
    )


def _mixture(gram: Array, count: Array, newest: Array) -> Array:
    """The weights, summing to 1, that make the mixed residual least."""
    sizes = jnp.sqrt(jnp.diag(gram))
    unit = divide(jnp.arange(DEPTH) <= count, sizes)
    scale = unit / unit.max()
    system = unit[:, None] * gram * unit + max(1e-7, 30 * eps(gram)) * jnp.eye(
        DEPTH, dtype=gram.dtype
    )
    weights = scale * jnp.linalg.solve(system, scale)
    weights = weights / weights.sum()
    return jnp.where(jnp.isfinite(weights).all(), weights, newest)
