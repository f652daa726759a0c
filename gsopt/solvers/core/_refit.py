"""Minimising a smooth loss over a fixed support, by Newton's method with conjugate gradients."""

import typing
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from gsopt._tree import acts_as
from gsopt.linalg._linear import conjugate_gradients
from gsopt.linalg._loops import NO, iterate, while_loop
from gsopt.linalg._numerics import ROUNDING_ULPS, divide, dot, eps, inner, norm, totals
from gsopt.losses import LeastSquares, Quadratic
from gsopt.losses._base import Loss, Point
from gsopt.losses._function import Function
from gsopt.solvers.core._engine import DECREASE
from gsopt.solvers.core._problem import Problem
from gsopt.solvers.core._quasi_newton import quasi_newton
from gsopt.solvers.core._subproblem import Subproblem, capacities, solve_on

NEWTON_STEPS = 60
#: The share of the gradient that conjugate gradients may leave, and about the share of a full step
#: that is then still to go. The first pair is for least squares.
EXACT, INEXACT = (1e-5, 5e-5), (0.02, 0.1)
COLLAPSE = 100  # while a step divides the loss by this, the rule above is not to be trusted
ENOUGH = 0.01  # of the gradient that the certificate allows
#: A table this many times as tall as wide, and no wider than that, has its Hessian stored: its
#: systems take hundreds of products, and the Hessian costs only some dozens.
TALL, WIDEST = 4, 1024
BLUR_ULPS = 16  # the rounding in a loss
SLOPE_FALL = 0.8  # within that rounding, a step may leave this share of the slope
SHORTEST = 1e-9
LONGEST = 1000  # a step may promise at most this many times the range of the loss


def refit(problem: Problem, x: Array, support: Array) -> Point:
    """The best point on the given groups, starting from x."""

    def solve(sub: Subproblem) -> Array:
        return sub.unpack(newton(sub.problem, sub.pack(x)))

    sizes = capacities(problem.loss.A, problem.groups, problem.outlook)
    return problem.loss.evaluate(solve_on(problem, support, solve, sizes))


class _Newton(NamedTuple):
    x: Any  # for a loss other than least squares, its point
    done: Any


def newton(problem: Problem, x: Array) -> Array:
    """The loss's minimiser, from x."""
    if isinstance(getattr(problem.loss, "inner", problem.loss), Function):
        enough = ENOUGH * problem.tol * problem.gradient_scale * jnp.sqrt(problem.metric.min())
        return quasi_newton(problem, x, enough, problem.refit_steps)
    if acts_as(problem.loss, LeastSquares, Quadratic):
        return iterate(partial(_refine, problem), _Newton(x, NO), NEWTON_STEPS)[0].x
    first = _Newton(problem.loss.evaluate(x), NO)
    return iterate(partial(_damped_step, problem), first, NEWTON_STEPS)[0].x.x


def _direction(problem: Problem, point: Point, product: Any, forcing: float) -> Array:
    enough = ENOUGH * problem.tol * problem.gradient_scale * jnp.sqrt(problem.metric.min())
    # Below this level the gradient is rounding, and chasing it drifts along the null space.
    slope = problem.loss.value_and_slope(point.prediction)[1]
    noise = eps(point.x) * norm(slope) * jnp.sqrt(problem.metric.max())
    tolerance = jnp.maximum(forcing * norm(point.gradient), jnp.maximum(noise, enough))
    return conjugate_gradients(product, -point.gradient, tolerance, 1 / problem.curvature)


def _refine(problem: Problem, state: _Newton) -> _Newton:
    """Iterative refinement, so that float32 does not pay for the squared condition number."""
    point, (forcing, shrinkage) = problem.loss.evaluate(state.x), EXACT
    move = _direction(problem, point, problem.loss.hessian(point.prediction), forcing)
    x = point.x + move
    descent, length, size = totals((point.gradient * move, move * move, x * x))
    settled = point.value + descent / 2 > point.value / COLLAPSE
    left = jnp.sqrt(length) * jnp.where(settled, shrinkage, 1)
    return _Newton(x, ~(left > jnp.maximum(problem.tol, ROUNDING_ULPS * eps(x)) * jnp.sqrt(size)))


def _damped_step(problem: Problem, state: _Newton) -> _Newton:
    loss = typing.cast(Loss, problem.loss)
    point, (forcing, shrinkage), (rows, columns) = state.x, INEXACT, loss.A.shape
    if loss.A.is_matrix and TALL * columns <= rows and columns <= WIDEST:
        product: Callable[[Array], Array] = partial(dot, loss._hessian_matrix(point.prediction))
    else:
        product = loss.hessian(point.prediction)
    move = _direction(problem, point, product, forcing)
    # Where the loss is straight, as Huber's is, rounding alone sets the length of Newton's step.
    promised = -dot(point.gradient, move)
    move *= jnp.minimum(divide(LONGEST * (jnp.abs(point.value) + problem.loss_scale), promised), 1)
    length = _backtrack(problem, point, loss.A.apply(move), dot(point.gradient, move))
    new = loss.evaluate(point.x + length * move)
    settled = (length == 1) & (jnp.abs(new.value) > jnp.abs(point.value) / COLLAPSE)
    left = length * norm(move) * jnp.where(settled, shrinkage, 1)
    # Where some rows are separable x never settles, but the gradient falls within the tolerance.
    flat = problem.relative(problem.groups.norms(new.gradient)) <= (1 - shrinkage) * problem.tol
    return _Newton(new, ~(left > ROUNDING_ULPS * eps(left) * norm(new.x)) | flat)


def _backtrack(problem: Problem, point: Point, shift: Array, descent: Array) -> Array:
    """The first of 1, 1/2, 1/4, ... that passes Armijo's test, or 0.

    A small loss may round as coarsely as the loss at 0. Within that blur, the slope decides.
    """
    allowed = point.value + BLUR_ULPS * eps(shift) * jnp.abs(point.value)
    blurred = allowed + BLUR_ULPS * eps(shift) * problem.loss_scale

    def fails(length: Array) -> Array:
        value, slope = problem.loss.value_and_slope(point.prediction + length * shift)
        level = (value <= blurred) & (inner(slope, shift) <= -SLOPE_FALL * descent)
        return ~((value <= allowed + DECREASE * length * descent) | level) & (length > 0)

    def halve(length: Array) -> Array:
        return jnp.where(length > SHORTEST, length / 2, 0)

    return while_loop(fails, halve, jnp.ones_like(descent))
