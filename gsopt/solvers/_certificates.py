"""Measures of optimality, each relative to the scale of its problem."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from gsopt._numerics import dot, eps
from gsopt.losses._base import Point
from gsopt.penalties._base import Penalty
from gsopt.solvers._base import Problem


def subset_residual(problem: Problem, point: Point, s: Any) -> Array:
    """0 exactly at the L-stationary points of Jiang et al., Definition 8.

    The gradient must vanish on the support, and everywhere if fewer than s groups are in use.
    """
    support = problem.groups.support(point.x)
    norms = problem.groups.norms(point.gradient)
    return problem.relative(jnp.where(support | (support.sum() < s), norms, 0))


def prox_residual(problem: Problem, point: Point, penalty: Penalty, steps: Array) -> Array:
    """How far a proximal-gradient step moves x, per unit of step."""
    groups = problem.groups
    moved = point.x - penalty._prox(point.x - groups.expand(steps) * point.gradient, groups, steps)
    # Rounding swallows a short enough step, which must not pass for convergence.
    return problem.relative((groups.norms(moved) + eps(moved) * groups.norms(point.x) / 4) / steps)


def absolute_gap(problem: Problem, point: Point, penalty: Any) -> tuple[Array, Array]:
    """The gap to the dual point made by shrinking the loss's slope until it is feasible, and the
    factor that does so."""
    groups = problem.groups
    weights, _ = penalty._weights(groups)
    free = weights * penalty.lam == 0
    factors, conjugates = penalty._dual(penalty._admit(-point.gradient, groups), groups, weights)
    shrink = jnp.min(jnp.where(free, 1, factors))
    gap = (
        problem.loss._fenchel_gap(point.prediction, shrink)  # type: ignore[attr-defined]
        + penalty._value(point.x, groups)
        + jnp.sum(jnp.where(free, 0, conjugates))
        + shrink * dot(groups._keep(point.x, ~free), point.gradient)
    )
    # Rounding can make the sum negative; its size then says how much is known.
    return jnp.abs(gap), shrink


def duality_gap(problem: Problem, point: Point, penalty: Penalty) -> Array:
    """No shrinking makes an unpenalised group feasible, so there its gradient stands in."""
    groups = problem.groups
    gap, _ = absolute_gap(problem, point, penalty)
    free = penalty._weights(groups)[0] * penalty.lam == 0
    pull = jnp.where(point.x == 0, penalty._admit(-point.gradient, groups), point.gradient)
    unbalanced = problem.relative(jnp.where(free, groups.norms(pull), 0))
    return jnp.maximum(jnp.where(gap == 0, 0, gap / problem.loss_scale), unbalanced)


def tangent_residual(problem: Problem, point: Point, penalty: Penalty) -> Array:
    """First-order stationarity for a concave penalty, which needs no prox of it."""
    tangent = penalty._tangent(point.x, problem.groups)
    return prox_residual(problem, point, tangent, 1 / (problem.curvature * problem.metric))


def has_gap(problem: Problem, penalty: Penalty) -> bool:
    return penalty._convex and problem.loss._has_dual


def optimality(problem: Problem, point: Point, penalty: Penalty, steps: Array) -> Array:
    """The duality gap if the problem has one, and the prox residual otherwise."""
    if has_gap(problem, penalty):
        return duality_gap(problem, point, penalty)
    return prox_residual(problem, point, penalty, steps)
