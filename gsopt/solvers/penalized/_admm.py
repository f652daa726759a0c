"""ADMM for the convex problems of InISSAPL, with copies z of x and s of A x."""

import typing
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from gsopt.linalg._linear import conjugate_gradients, inverse_factor
from gsopt.linalg._loops import NO, NONE, fori_loop, iterate
from gsopt.linalg._numerics import divide, dot, eps, inner, norm
from gsopt.losses._residual import ResidualLoss
from gsopt.solvers.core._problem import Problem

SWEEP = 5  # steps between checks
MAX_STEPS = 1000
RELAXATION = 1.6
BALANCE = 10.0  # the dual residual may be this many times the primal one
SETTLING = 50  # steps over which the changes to rho die down, so that ADMM still converges
PROJECTION_ULPS = 100  # how exactly conjugate gradients project

Projection = Callable[[Array, Array], tuple[Array, Array]]


class Admm(NamedTuple):
    z: Array
    z_dual: Array  # both multipliers are scaled by rho
    s: Array
    s_dual: Array
    rho: Array
    beta: Array  # the weight of the proximal term
    residual: Array
    steps: Any = NONE
    done: Any = NO


def solve_by_admm(
    problem: Problem, project: Projection, first: Admm, centre: Array, proximal: Any, ceiling: Array
) -> Admm:
    """Minimise loss + penalty + beta ||x - centre||^2 / 2, to the tolerance and below the ceiling.

    The last term counts only if `proximal`.
    """
    loss = typing.cast(ResidualLoss, problem.loss)
    groups, penalty = problem.groups, problem.penalty
    ridge, beta = problem.mean_metric, first.beta * proximal

    def length(x_part: Array, s_part: Array) -> Array:
        return jnp.sqrt(ridge * dot(x_part, x_part) + inner(loss.weigh(s_part), s_part))

    def step(state: Admm) -> tuple[Admm, Array, Array]:
        target = state.s - state.s_dual
        x, u = project(state.z - state.z_dual, target)
        if loss.intercept:  # A is centred, so the constant part of the projection stands apart
            u = u + loss.weighted_mean(target - u)
        z_relaxed = state.z_dual + RELAXATION * x + (1 - RELAXATION) * state.z
        s_relaxed = state.s_dual + RELAXATION * u + (1 - RELAXATION) * state.s
        weight = state.rho * ridge + beta
        z = penalty.proximal_step(
            z_relaxed + beta / weight * (centre - z_relaxed), groups, 1 / weight
        )
        s = loss._prox(s_relaxed, 1 / state.rho)
        new = state._replace(z=z, z_dual=z_relaxed - z, s=s, s_dual=s_relaxed - s)
        return new, length(x - z, u - s), length(z - state.z, s - state.s)

    def sweep(state: Admm) -> Admm:
        start = state, state.rho, state.rho
        state, primal, dual = fori_loop(0, SWEEP, lambda _, last: step(last[0]), start)
        primal = divide(primal, length(state.z, loss._ordinary_b))
        dual = divide(dual, length(state.z_dual, state.s_dual)) / BALANCE
        steps, move, residual = state.steps + SWEEP, state.z - centre, jnp.maximum(primal, dual)
        limit = (1 + 2 / (1 + steps / SETTLING) ** 2).astype(dual.dtype)
        factor = jnp.clip(jnp.sqrt(divide(primal, dual, 1)), 1 / limit, limit)
        cost = penalty.total_cost(state.z, groups) + beta * dot(move, move) / 2
        objective = loss.value_and_slope(loss.A.apply(state.z))[0] + cost
        done = (residual <= problem.tol) & (objective <= ceiling) | ~jnp.isfinite(objective)
        z_dual, s_dual, rho = state.z_dual / factor, state.s_dual / factor, state.rho * factor
        return Admm(state.z, z_dual, state.s, s_dual, rho, state.beta, residual, steps, done)

    sweeps = -(-jnp.minimum(problem.max_steps, MAX_STEPS) // SWEEP)
    return iterate(sweep, first._replace(steps=NONE, done=NO), sweeps)[0]


def graph_projection(loss: Any, ridge: Array) -> Projection:
    """The map from (c, d) to the (x, A x) that minimises ridge ||x - c||^2 + ||A x - d||_W^2.

    It factorises the smaller Gram matrix once, or runs conjugate gradients if A is no matrix.
    """
    operator = loss.A

    def ridged(v: Array) -> Array:
        return ridge * v + operator.adjoint(loss.weigh(operator.apply(v)))

    def by_products(c: Array, d: Array) -> tuple[Array, Array]:
        target = operator.adjoint(loss.weigh(d - operator.apply(c)))
        x = c + conjugate_gradients(ridged, target, PROJECTION_ULPS * eps(c) * norm(target))
        return x, operator.apply(x)

    if not operator.is_matrix:
        return by_products

    matrix = operator.as_matrix()
    rows, columns = matrix.shape
    root = jnp.sqrt(loss.weigh(jnp.ones(rows, matrix.dtype)))
    if columns <= rows:
        weighted = root[:, None] * matrix
        inverse = _inverse(dot(weighted.T, weighted), ridge)
    else:
        gram = root[:, None] * dot(matrix, matrix.T) * root
        inverse = root[:, None] * _inverse(gram, ridge) * root

    def tall(c: Array, d: Array) -> tuple[Array, Array]:
        x = dot(inverse, ridge * c + operator.adjoint(loss.weigh(d)))
        return x, operator.apply(x)

    def wide(c: Array, d: Array) -> tuple[Array, Array]:
        dual = dot(inverse, d - operator.apply(c))
        return c + operator.adjoint(dual), d - ridge * dual / jnp.where(root > 0, root**2, 1)

    return tall if columns <= rows else wide


def _inverse(gram: Array, ridge: Array) -> Array:
    """Explicit, as the ridge keeps it accurate and a product beats two triangular solves."""
    half = inverse_factor(gram, ridge)
    return dot(half.T, half)
