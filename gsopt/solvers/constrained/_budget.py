"""What the methods for `constrained` share: scales, and the tests that end them."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from gsopt.linalg._numerics import divide, eps, power
from gsopt.losses import LeastSquares
from gsopt.losses._base import Point
from gsopt.losses._budgets import RESOLVED_ULPS, Ball
from gsopt.solvers.core._certificates import feasible_gradient, kkt_residual
from gsopt.solvers.core._problem import Problem

SLOPE_ULPS = 10  # the rounding in a gradient, relative to its size at 0


def scales_of(problem: Problem, ball: Ball) -> dict[str, Array]:
    """The problem's scales under least squares, for a robust loss's own would misjudge it."""
    if isinstance(problem.loss, LeastSquares):
        return {}
    origin = ball.squares.evaluate(0 * problem.start.x, 0 * problem.start.prediction)
    steepest = jnp.max(problem.groups.norms(origin.gradient) / jnp.sqrt(problem.metric))
    return {"gradient_scale": steepest, "loss_scale": origin.value}


def ball_residual(
    problem: Problem, point: Point, slope: Array, multiplier: Any, ball: Ball
) -> Array:
    """`kkt_residual` for the dual vector `slope`, at a point whose gradient is A^T slope.

    The residual must be the point of the ball's boundary whose normal is that vector. Asking this
    of the residual, not of its direction, holds for a budget of 0 too.
    """
    residual = ball.squares.residual_at(point.prediction)
    normal = divide(slope, ball.squares.weigh(jnp.ones_like(residual.real)))
    misfit = ball.norm(residual - divide(ball.radius, ball.norm(normal)) * normal)
    excess = ball.norm(residual) - ball.radius
    feasible = ~ball.resolved | (excess <= -ball.margin(problem.tol) / 4)
    slack, excess = divide(misfit, ball.scale), divide(jnp.maximum(excess, 0), ball.scale)
    return kkt_residual(problem, point, multiplier, slack, excess, feasible)


def cannot_meet(problem: Problem, point: Point, budget: Array) -> Array:
    """Whether the loss is over the budget by far more than its gradient could still remove."""
    slope = problem.relative(problem.groups.norms(feasible_gradient(problem, point)))
    excess = power(jnp.maximum(divide(point.value - budget, problem.loss_scale, 1), 0), 0.5)
    rounding = SLOPE_ULPS * eps(slope)
    flat = slope <= jnp.maximum(rounding**0.5 * excess, rounding)
    return flat & (excess > RESOLVED_ULPS * eps(slope))


def prune(problem: Problem, x: Array, ball: Ball) -> Array:
    """Zero the groups that a budget of 0 leaves decaying below the tolerance."""
    sizes = problem.groups.norms(x) * jnp.sqrt(problem.metric)
    floor = jnp.where(ball.resolved, 0, problem.tol * ball.scale / 4)
    return problem.groups.keep(x, ~(sizes < floor))
