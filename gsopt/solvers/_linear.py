"""Linear algebra that needs only products."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gsopt._numerics import divide, dot, eps, norm, sums
from gsopt.losses._base import Loss, Point
from gsopt.solvers._base import Problem
from gsopt.solvers._loop import iterate


def hessian(loss: Loss, prediction: Array) -> Callable[[Array], Array]:
    """The product with the loss's Hessian in x."""
    _, curve = jax.linearize(lambda u: loss._fit(u)[1], prediction)
    return lambda v: loss._operator.adjoint(curve(loss._operator.apply(v)))


def group_curvature(problem: Problem, point: Point) -> Array:
    """The loss's curvature, in the metric, along the largest group of the gradient."""
    groups = problem.groups
    norms = groups.norms(point.gradient) / jnp.sqrt(problem.metric)
    largest = jnp.arange(groups.count) == norms.argmax()
    along = groups._keep(divide(point.gradient, norms.max()), largest)
    bend = dot(along, hessian(problem.loss, point.prediction)(along))
    found = divide(bend, dot(groups.expand(problem.metric) * along, along))
    return jnp.where(found > 0, found, problem.curvature)


class _Power(NamedTuple):
    vector: Array
    objective: Array
    done: Array


def largest_eigenvalue(product: Callable[[Array], Array], like: Array) -> Array:
    """Of a symmetric map, by the power method. It comes from below, and has no derivative."""

    def step(state: _Power) -> _Power:
        image = jax.lax.stop_gradient(product(state.vector))
        size = norm(image)
        return _Power(divide(image, size), size, size <= 1.001 * state.objective)

    start = jnp.cos(jnp.arange(like.size, dtype=like.dtype) ** 1.5)  # orthogonal to nothing likely
    first = _Power(start / norm(start), jnp.zeros((), like.dtype), jnp.array(False))
    return iterate(step, first, 100).state.objective


class _CG(NamedTuple):
    solution: Array
    residual: Array
    direction: Array
    objective: Array  # the squared residual
    steepest: Array  # the largest curvature met so far
    done: Array


def conjugate_gradients(
    product: Callable[[Array], Array], target: Array, tolerance: Any, fallback: Any = 0.0
) -> Array:
    """Solve product(v) = target for a symmetric map, to a residual of `tolerance`.

    It stops at a direction of no or negative curvature, so a singular system gets a finite
    answer. If the very first direction is one, the answer is `fallback * target`.
    """
    scale = norm(target)  # a unit target keeps the squares below in range
    unit, goal = divide(target, scale), divide(tolerance, scale, 1) ** 2

    def step(state: _CG) -> _CG:
        image = product(state.direction)
        bend, size = sums(state.direction * image, state.direction * state.direction)
        curvature = divide(bend, size)
        flat = ~(curvature > eps(target) * state.steepest)
        length = jnp.where(flat, fallback * (state.steepest == 0), divide(state.objective, bend))
        residual = state.residual - length * image
        squared = dot(residual, residual)
        return _CG(
            solution=state.solution + length * state.direction,
            residual=residual,
            direction=residual + squared / state.objective * state.direction,
            objective=squared,
            steepest=jnp.maximum(state.steepest, curvature),
            done=flat | (squared <= goal),
        )

    start = _CG(0 * unit, unit, unit, dot(unit, unit), 0 * scale, goal >= 1)
    return scale * iterate(step, start, 4 * target.size + 50).state.solution
