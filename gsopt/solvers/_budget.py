"""What the methods for `constrained` share: the ball that stands for a budget, and the tests."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from gsopt._numerics import divide, eps, find_root, inner, power
from gsopt.losses import LeastSquares
from gsopt.losses._base import Point
from gsopt.penalties._base import Penalty
from gsopt.solvers._base import Problem
from gsopt.solvers._certificates import prox_residual


class Ball(NamedTuple):
    """The residuals of weighted norm at most `radius`. All of them meet the budget."""

    squares: LeastSquares  # holds the weights
    radius: Array

    @classmethod
    def inside(cls, loss: Any, u: Array, budget: Array, pull_in: Any = False) -> "Ball":
        """The ball that touches the budget's set at prediction u: eq. (12) of Nie et al.

        With `pull_in`, a residual that is over the budget is first scaled down to meet it.
        """
        if isinstance(loss, LeastSquares):
            return cls(loss, power(jnp.maximum(2 * budget, 0), 0.5))
        residual = loss._residual(u)

        def overshoot(share: Array) -> Array:
            return loss._weigh(loss._phi(share * jnp.abs(residual) ** 2)).sum() - budget

        zero = jnp.zeros_like(budget)
        share = jnp.where(
            pull_in & (overshoot(zero + 1) > 0), find_root(overshoot, zero, zero + 1), 1
        )
        trust = loss._trust(jnp.sqrt(share) * residual)
        weights = loss._weigh(divide(trust, trust.max(), 1))
        room = share * inner(weights * residual, residual) - divide(
            2 * overshoot(share), trust.max()
        )
        squares = LeastSquares._unchecked(
            A=loss.A, b=loss.b, sample_weight=weights, intercept=loss.intercept
        )
        return cls(squares, power(jnp.maximum(room, 0), 0.5))

    def norm(self, residual: Array) -> Array:
        return power(inner(self.squares._weigh(residual), residual), 0.5)

    @property
    def scale(self) -> Array:
        return self.norm(self.squares.b)

    @property
    def resolved(self) -> Array:
        """Whether rounding can tell the radius from 0."""
        return self.radius > 100 * eps(self.radius) * self.scale

    def margin(self, tol: Array) -> Array:
        """How far inside to aim, so that an iterate that is close enough is feasible."""
        floor = 8 * eps(tol) * self.scale
        margin = jnp.maximum(jnp.minimum(tol * self.scale / 2, self.radius / 50), floor)
        return jnp.minimum(margin, self.radius)

    def overshoot(self, residual: Array, margin: Any = 0.0) -> Array:
        """The residual minus its projection on the ball."""
        return residual * jnp.maximum(1 - divide(self.radius - margin, self.norm(residual), 1), 0)


def as_squares(problem: Problem, ball: Ball) -> Problem:
    """The problem with the scales of least squares, which a robust loss's own would misjudge."""
    if isinstance(problem.loss, LeastSquares):
        return problem
    origin = ball.squares._at(0 * problem.start.x, 0 * problem.start.prediction)
    pull = jnp.max(problem.groups.norms(origin.gradient) / jnp.sqrt(problem.metric))
    return problem._replace(gradient_scale=pull, loss_scale=origin.value)


def stationarity(problem: Problem, point: Point, penalty: Penalty) -> Array:
    """Condition (8) beyond rounding, relative to the gradient. `penalty` holds the multiplier."""
    residual = prox_residual(problem, point, penalty, 1 / (problem.curvature * problem.metric))
    pull = problem.relative(problem.groups.norms(point.gradient))
    return divide(jnp.maximum(residual - 8 * eps(pull), 0), pull, residual > 8 * eps(pull))


def kkt_residual(
    problem: Problem, point: Point, slope: Array, tangent: Penalty, ball: Ball
) -> Array:
    """Conditions (6) to (8) of Nie et al. for the dual vector `slope`, with gradient A^T slope.

    The residual must be the point of the ball's boundary whose normal is that vector. Asking this
    of the residual, not of its direction, holds for a budget of 0 too. `tangent` and `ball` are
    those at the point. An infeasible point never passes.
    """
    residual = ball.squares._residual(point.prediction)
    normal = divide(slope, ball.squares._weigh(jnp.ones_like(residual.real)))
    misfit = ball.norm(residual - divide(ball.radius, ball.norm(normal)) * normal)
    error = jnp.maximum(divide(misfit, ball.scale), stationarity(problem, point, tangent))
    excess = ball.norm(residual) - ball.radius
    # Where the penalty is flat, the multiplier is 0 and the budget need not bind.
    flat = tangent._value(point.x, problem.groups) == 0
    error = jnp.where(flat, divide(jnp.maximum(excess, 0), ball.scale), error)
    feasible = ~ball.resolved | (excess <= -ball.margin(problem.tol) / 4)
    return jnp.where(feasible, error, jnp.maximum(error, 2 * problem.tol))


def cannot_meet(problem: Problem, point: Point, penalty: Penalty, budget: Array) -> Array:
    """Whether the loss is over the budget by far more than its gradient could still remove."""
    pull = jnp.where(point.x == 0, penalty._admit(-point.gradient, problem.groups), point.gradient)
    slope = problem.relative(problem.groups.norms(pull))
    excess = power(jnp.maximum(divide(point.value - budget, problem.loss_scale, 1), 0), 0.5)
    rounding = 10 * eps(slope)
    return (excess > 10 * rounding) & (slope <= jnp.maximum(rounding**0.5 * excess, rounding))


def prune(problem: Problem, x: Array, ball: Ball) -> Array:
    """Zero the groups that a budget of 0 leaves decaying below the tolerance."""
    sizes = problem.groups.norms(x) * jnp.sqrt(problem.metric)
    floor = jnp.where(ball.resolved, 0, problem.tol * ball.scale / 4)
    return problem.groups._keep(x, ~(sizes < floor))
