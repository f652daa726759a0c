"""The proximal-gradient step under Anderson acceleration, for convex problems."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gsopt._tree import select
from gsopt.linalg._linear import solve_small
from gsopt.linalg._loops import NO, NONE, iterate
from gsopt.linalg._numerics import divide, dot, eps
from gsopt.losses._base import Point
from gsopt.runtime._batch import on_cpu
from gsopt.solvers.core._descent import Certificate, Descended
from gsopt.solvers.core._engine import PATIENCE, PLAIN, count_idle, forward, try_point
from gsopt.solvers.core._problem import Problem

DEPTH = 10  # past steps that are mixed
MIXING_STEPS = 100  # then momentum takes over
MAX_STEPS = 600  # then the caller's next round refits the step length
SLACK_ULPS = 16  # mixing rounds more coarsely than a plain step
RESTART_GROWTH = 1.25  # on L when a mixed step fails, which need not be L's fault
RIDGE, RIDGE_ULPS = 1e-7, 30  # past residuals are nearly dependent
HEADROOM, MOST_CHANGE = 1.5, 16  # the next round's L: over the steepest met, within this factor


class _Past(NamedTuple):
    """The last steps since a restart."""

    images: Array  # of z under the map, less the start so that mixing keeps their digits
    residuals: Array
    gram: Array
    count: Any


class _State(NamedTuple):
    point: Point
    z: Array  # the next iterate is its prox
    past: _Past
    curvature: Array
    steepest: Array  # the largest curvature met along a step
    reference: Array  # a running mean of past objectives
    clock: Any = NONE
    idle: Any = NONE
    done: Any = NO


def accelerate(problem: Problem, curvature: Array, certificate: Certificate) -> Descended:
    """Mix past values of the map z -> x - gradient(x) / L, where x = prox(z) (Mai and Johansson).

    Mixing before the prox keeps every iterate exactly sparse. A step that does not beat a running
    mean of the objective is dropped, and the mixing restarts with a larger L. Mixing crawls along
    the flat valleys of nearly equal columns, so a long solve goes on with Nesterov's momentum. An
    accelerator starts with that, as the small solve of mixing would take most of its kernels.
    """
    groups, start, penalty = problem.groups, problem.start, problem.penalty
    metric = groups.expand(problem.metric)
    mixing = MIXING_STEPS if on_cpu() else 0
    depth = DEPTH if mixing else 2

    def step(state: _State) -> _State:
        steps, streak = 1 / (state.curvature * problem.metric), state.past.count
        x, cost = penalty.proximal_step_and_cost(state.z, groups, steps)
        new, length, change, secant = try_point(problem.loss, state.point, x, metric)
        objective = new.value + cost
        # Near the end the objective is all rounding, but a plain step that is short enough is safe.
        safe = (streak == 0) & (secant <= state.curvature * length)
        lower = objective <= state.reference + SLACK_ULPS * eps(x) * jnp.abs(state.reference)
        accept = (safe | lower) & jnp.isfinite(secant + objective)

        image = forward(new, state.curvature, metric)
        residual = jnp.sqrt(metric) * (image - state.z) / problem.gradient_scale
        past = _remember(state.past, image - start.x, jnp.where(x != 0, residual, 0), accept)
        mixed = start.x + dot(_weights(past.gram, streak, state.clock, mixing), past.images)
        raised = state.curvature * jnp.where(streak > 1, RESTART_GROWTH, 2).astype(x.dtype)

        steepest = jnp.maximum(state.steepest, divide(secant, length))
        reference = PLAIN.memory * state.reference + (1 - PLAIN.memory) * objective
        taken = new, mixed, past, state.curvature, steepest, reference
        dropped = state.point, forward(state.point, raised, metric), past, raised, *state[4:6]
        idle = count_idle(state.idle, jnp.where(accept, change, jnp.inf), accept | (streak > 0))
        done = accept & (certificate(problem, new, steps) <= problem.tol) | (idle > PATIENCE)
        return _State(*select(accept, taken, dropped), state.clock + 1, idle, done)

    level = start.value + penalty.total_cost(start.x, groups)
    blank = jnp.zeros((depth, groups.n), metric.dtype)
    past = _Past(blank, blank, jnp.zeros((depth, depth), metric.dtype), NONE)
    first = _State(start, forward(start, curvature, metric), past, curvature, 0 * curvature, level)
    end, steps = iterate(step, first, jnp.minimum(problem.max_steps, MAX_STEPS))
    met = jnp.clip(HEADROOM * end.steepest / end.curvature, 1 / MOST_CHANGE, MOST_CHANGE)
    return Descended(end.point, steps, end.curvature * jnp.where(steps > 1, jnp.sqrt(met), 1))


def _remember(past: _Past, image: Array, residual: Array, accept: Array) -> _Past:
    depth = len(past.gram)
    slot = past.count % depth
    images = lax.dynamic_update_index_in_dim(past.images, jnp.where(accept, image, 0), slot, 0)
    residual = jnp.where(accept, residual, 0)
    residuals = lax.dynamic_update_index_in_dim(past.residuals, residual, slot, 0)
    row = dot(residuals, residual)
    here = np.arange(depth, dtype=np.int32) == slot
    gram = jnp.where(here[:, None], row, jnp.where(here, row[:, None], past.gram))
    return _Past(images, residuals, gram, jnp.where(accept, past.count + 1, 0))


def _weights(gram: Array, streak: Array, clock: Array, mixing: int) -> Array:
    """The weights, summing to 1, that make the mixed residual least; after `mixing` steps, those
    of momentum."""
    depth = len(gram)
    slots = np.arange(depth, dtype=np.int32)
    newest = slots == streak % depth
    before = slots == (streak - 1) % depth
    run = jnp.minimum(streak, clock - mixing).astype(gram.dtype)
    momentum = newest + jnp.maximum(run, 0) / (jnp.abs(run) + 3) * (1 * newest - before)
    if not mixing:
        return momentum

    identity = np.eye(depth, dtype=gram.dtype)
    # Slots that are not in use get the equation weight = 0.
    used = (slots <= streak) & (jnp.diag(gram) > 0)
    ridged = gram * (1 + max(RIDGE, RIDGE_ULPS * eps(gram)) * identity)
    system = jnp.where(used[:, None] & used, ridged / gram[0, 0], identity)
    weights = solve_small(system, used.astype(gram.dtype))
    total = weights.sum()
    return jnp.where((run < 0) & jnp.isfinite(1 / total + total), weights / total, momentum)
