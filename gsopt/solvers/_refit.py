"""Minimising a smooth loss over a fixed support by Newton-CG."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from gsopt._numerics import dot, eps, norm
from gsopt.losses import LeastSquares
from gsopt.losses._base import Loss, Point
from gsopt.solvers._base import Problem
from gsopt.solvers._linear import conjugate_gradients
from gsopt.solvers._loop import iterate
from gsopt.solvers._working_set import Subproblem, capacities, solve_on

NEWTON_STEPS = 60
FORCING = 1e-4  # each Newton system is solved to this relative residual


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
    loss, operator = problem.loss, problem.loss._operator

    quadratic = isinstance(loss, LeastSquares)
    shrinkage = 5 * FORCING if quadratic else 0.05

    def step(state: _Newton) -> _Newton:
        slope, curve = jax.linearize(lambda u: loss._fit(u)[1], state.prediction)
        gradient = operator.adjoint(slope)
        # Below this level the gradient is rounding, and chasing it drifts along the null space.
        noise = eps(x) * norm(slope) * jnp.sqrt(problem.metric.max())
        direction = conjugate_gradients(
            lambda v: operator.adjoint(curve(operator.apply(v))),
            -gradient,
            jnp.maximum(FORCING * norm(gradient), noise),
            fallback=1 / problem.curvature,
        )
        length: Any = 1.0
        if not quadratic:
            length = _backtrack(loss, state, operator.apply(direction), dot(gradient, direction))
        x_new = state.x + length * direction
        prediction = operator.apply(x_new)
        value = loss._fit(prediction)[0]
        # A full step leaves about FORCING times itself, unless the loss is still collapsing.
        settled = (length == 1) & (jnp.abs(value) > jnp.abs(state.objective) / 100)
        left = length * norm(direction) * jnp.where(settled, shrinkage, 1)
        return _Newton(
            x_new, prediction, value, left <= jnp.maximum(problem.tol, 8 * eps(x)) * norm(x_new)
        )

    prediction = operator.apply(x)
    start = _Newton(x, prediction, loss._fit(prediction)[0], jnp.array(False))
    end = iterate(step, start, NEWTON_STEPS).state
    return end.x, end.prediction


def _backtrack(loss: Loss, state: _Newton, shift: Array, descent: Array) -> Array:
    """The first of 1, 1/2, 1/4, ... that passes Armijo's test, or 0."""
    allowed = state.objective + 16 * eps(shift) * jnp.abs(state.objective)

    def fails(length: Array) -> Array:
        value = loss._fit(state.prediction + length * shift)[0]
        return ~(value <= allowed + 1e-4 * length * descent) & (length > 0)

    def halve(length: Array) -> Array:
        return jnp.where(length > 1e-9, length / 2, 0)

    return lax.while_loop(fails, halve, jnp.ones_like(descent))
