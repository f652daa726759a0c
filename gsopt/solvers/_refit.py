"""Minimising a smooth loss over a fixed support by Newton-CG."""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from gsopt._numerics import dot, eps, inner, norm
from gsopt.losses import LeastSquares
from gsopt.losses._base import Point
from gsopt.solvers._base import Problem
from gsopt.solvers._linear import conjugate_gradients, hessian
from gsopt.solvers._loop import iterate
from gsopt.solvers._working_set import Subproblem, capacities, solve_on

NEWTON_STEPS = 60


def refit(problem: Problem, x: Array, support: Array) -> Point:
    """The best point on the given groups, starting from x.

    For least squares, the Newton steps after the first are iterative refinement, so float32 does
    not pay for the squared condition number of the normal equations.
    """

    def solve(sub: Subproblem) -> tuple[Array, Array]:
        x_fit, prediction = newton(sub.problem, sub.pack(x))
        return sub.unpack(x_fit), prediction

    return problem.loss._at(*solve_on(problem, support, solve, capacities(problem, 1, [1])))


class _Newton(NamedTuple):
    x: Array
    prediction: Array
    objective: Array
    done: Array


def newton(problem: Problem, x: Array) -> tuple[Array, Array]:
    """Minimise the loss from x; return the minimiser and its prediction."""
    loss: Any = problem.loss
    operator, quadratic = loss._operator, isinstance(loss, LeastSquares)
    forcing, shrinkage = (1e-4, 5e-4) if quadratic else (0.02, 0.1)
    enough = 0.01 * problem.tol * problem.gradient_scale * jnp.sqrt(problem.metric.min())
    # These systems take hundreds of products, and a tall table's Hessian costs only some dozens.
    rows, columns = operator.shape
    stored = not quadratic and operator._is_matrix and 4 * columns <= min(rows, 4096)

    def step(state: _Newton) -> _Newton:
        slope = loss._fit(state.prediction)[1]
        gradient = operator.adjoint(slope)
        # Below this level the gradient is rounding, and chasing it drifts along the null space.
        noise = eps(x) * norm(slope) * jnp.sqrt(problem.metric.max())
        direction = conjugate_gradients(
            partial(dot, loss._hessian(state.prediction))
            if stored
            else hessian(loss, state.prediction),
            -gradient,
            jnp.maximum(forcing * norm(gradient), jnp.maximum(noise, enough)),
            fallback=1 / problem.curvature,
        )
        length: Any = 1.0
        if not quadratic:
            length = _backtrack(problem, state, operator.apply(direction), dot(gradient, direction))
        new = loss._at(state.x + length * direction)
        # A full step leaves about `forcing` times itself, unless the loss is still collapsing.
        settled = (length == 1) & (jnp.abs(new.value) > jnp.abs(state.objective) / 100)
        left = length * norm(direction) * jnp.where(settled, shrinkage, 1)
        done = left <= jnp.maximum(problem.tol * quadratic, 8 * eps(x)) * norm(new.x)
        if not quadratic:  # where some rows are separable, x never settles
            done |= problem.relative(problem.groups.norms(new.gradient)) <= 0.9 * problem.tol
        return _Newton(new.x, new.prediction, new.value, done)

    prediction = operator.apply(x)
    start = _Newton(x, prediction, loss._fit(prediction)[0], jnp.array(False))
    end = iterate(step, start, NEWTON_STEPS).state
    return end.x, end.prediction


def _backtrack(problem: Problem, state: _Newton, shift: Array, descent: Array) -> Array:
    """The first of 1, 1/2, 1/4, ... that passes Armijo's test, or 0.

    A small loss may round as coarsely as the loss at 0. Within that blur, the slope decides.
    """
    allowed = state.objective + 16 * eps(shift) * jnp.abs(state.objective)
    blurred = allowed + 16 * eps(shift) * problem.loss_scale

    def fails(length: Array) -> Array:
        value, slope = problem.loss._fit(state.prediction + length * shift)
        level = (value <= blurred) & (inner(slope, shift) <= -0.8 * descent)
        return ~((value <= allowed + 1e-4 * length * descent) | level) & (length > 0)

    def halve(length: Array) -> Array:
        return jnp.where(length > 1e-9, length / 2, 0)

    return lax.while_loop(fails, halve, jnp.ones_like(descent))
