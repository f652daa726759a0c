"""Minimising a smooth loss over a fixed support, by Newton's method with conjugate gradients."""

import typing
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from gsopt._tree import acts_as
from gsopt.linalg._linear import CG_EXTRA, CG_SWEEPS, conjugate_gradients
from gsopt.linalg._loops import NO, iterate, while_loop
from gsopt.linalg._numerics import ROUNDING_ULPS, divide, dot, eps, inner, norm, totals
from gsopt.losses import LeastSquares, Quadratic
from gsopt.losses._base import Loss, Point
from gsopt.losses._function import Function
from gsopt.runtime._batch import unless_batched
from gsopt.solvers.core._engine import DECREASE
from gsopt.solvers.core._problem import Problem
from gsopt.solvers.core._quasi_newton import quasi_newton
from gsopt.solvers.core._subproblem import Subproblem, capacities, solve_on

NEWTON_STEPS = 60
#: The share of the gradient that conjugate gradients may leave, and about the share of a full step
#: that is then still to go.
INEXACT = 0.02, 0.1
COLLAPSE = 100  # while a step divides the loss by this, the rule above is not to be trusted
ENOUGH = 0.01  # of the gradient that the certificate allows
#: A table this many times as tall as wide, and no wider than that, has its Hessian stored: its
#: systems take hundreds of products, and the Hessian costs only some dozens.
TALL, WIDEST = 4, 1024
#: Least squares ends once its gradient is this share of what the certificate allows, and a step
#: gains no more than so much rounding.
CERTIFIED = 0.9
GAIN_ULPS = 10
NOISE_ULPS = 2  # the rounding in a gradient, over the residual
BLUR_ULPS = 16  # the rounding in a loss
SLOPE_FALL = 0.8  # within that rounding, a step may leave this share of the slope
SHORTEST = 1e-9
LONGEST = 1000  # a step may promise at most this many times the range of the loss


def refit(problem: Problem, x: Array, support: Array) -> Point:
    """The best point on the given groups, starting from x."""
    sizes = capacities(problem.loss.A, problem.groups, problem.outlook)
    known = problem.outlook.capacity
    if sizes and known and known <= sizes[-1]:
        sizes = [known]
        problem = problem._replace(fits=True)

    def solved(sizes: list[int], problem: Problem, x: Array, support: Array) -> Array:
        def solve(sub: Subproblem) -> Array:
            return sub.unpack(newton(sub.problem, sub.pack(x)))

        return solve_on(problem, support, solve, sizes)

    fit: Any = partial(solved, sizes)
    if sizes and _is_squares(problem):
        # Gathering makes a matrix for each problem of a batch, where masks keep the one product.
        fit = unless_batched(fit, partial(solved, []))
    return problem.loss.evaluate(fit(problem, x, support))


def _is_squares(problem: Problem) -> bool:
    return acts_as(problem.loss, LeastSquares, Quadratic) and not problem.loss.intercept  # type: ignore[attr-defined]


class _Newton(NamedTuple):
    point: Point
    done: Any


def newton(problem: Problem, x: Array) -> Array:
    """The loss's minimiser, from x."""
    if isinstance(getattr(problem.loss, "inner", problem.loss), Function):
        enough = ENOUGH * problem.tol * problem.gradient_scale * jnp.sqrt(problem.metric.min())
        return quasi_newton(problem, x, enough, problem.refit_steps)
    if _is_squares(problem):
        return _least_squares(problem, x)
    first = _Newton(problem.loss.evaluate(x), NO)
    return iterate(
        partial(_damped_step, problem), first, jnp.minimum(NEWTON_STEPS, problem.refit_steps)
    )[0].point.x


def _direction(problem: Problem, point: Point, product: Any, forcing: float) -> Array:
    enough = ENOUGH * problem.tol * problem.gradient_scale * jnp.sqrt(problem.metric.min())
    # Below this level the gradient is rounding, and chasing it drifts along the null space.
    slope = problem.loss.value_and_slope(point.prediction)[1]
    noise = eps(point.x) * norm(slope) * jnp.sqrt(problem.metric.max())
    tolerance = jnp.maximum(forcing * norm(point.gradient), jnp.maximum(noise, enough))
    return conjugate_gradients(product, -point.gradient, tolerance, 1 / problem.curvature)


class _Conjugate(NamedTuple):
    x: Array
    residual: Array
    direction: Array
    steepness: Array  # the squared norm of the last gradient
    done: Any = NO


def _least_squares(problem: Problem, x: Array) -> Array:
    """Conjugate gradients that carry the residual (CGLS), so that float32 does not pay for the
    squared condition number: p = -g + p |g|^2 / |g_old|^2, and x goes to the least loss along p."""
    loss = typing.cast(Loss, problem.loss)
    faintest, loudest = totals(maxima=[-problem.metric, problem.metric])
    allowed = CERTIFIED * problem.tol * problem.gradient_scale * jnp.sqrt(-faintest)
    noise = (NOISE_ULPS * eps(x)) ** 2 * loudest
    enough = allowed**2 + noise * dot(x, x)  # rounding x moves the gradient too
    least_gain = GAIN_ULPS * eps(x)

    def step(state: _Conjugate) -> _Conjugate:
        slope = loss.weigh(state.residual)
        gradient = loss.A.adjoint(slope)
        steepness = dot(gradient, gradient)
        share = steepness / state.steepness
        direction = share * state.direction - gradient
        descent = -dot(gradient, direction)
        image = loss.A.apply(direction)
        misfit = inner(slope, state.residual)
        # Below this level the gradient is rounding, and chasing it drifts along the null space.
        rounding = ~(steepness > noise * misfit) | (misfit < exact)
        length = divide(descent, inner(loss.weigh(image), image))
        settled = length * descent <= least_gain * (misfit + least_gain * problem.loss_scale)
        settled |= state.steepness == jnp.inf  # a start that is good enough stays
        done = rounding | settled & (steepness <= enough)
        length = jnp.where(done, 0, length)  # a step may steepen the gradient that has passed
        return _Conjugate(
            x=state.x + length * direction,
            residual=state.residual + length * image,
            direction=direction,
            steepness=steepness,
            done=done,
        )

    exact = eps(x) ** 2 * problem.loss_scale / 8
    first = _Conjugate(
        x, loss.A.apply(x) - loss.b, jnp.zeros_like(x), jnp.full_like(allowed, jnp.inf)
    )
    return iterate(step, first, jnp.minimum(CG_SWEEPS * x.size + CG_EXTRA, problem.refit_steps))[
        0
    ].x


def _damped_step(problem: Problem, state: _Newton) -> _Newton:
    loss = typing.cast(Loss, problem.loss)
    point, (forcing, shrinkage), (rows, columns) = state.point, INEXACT, loss.A.shape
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
