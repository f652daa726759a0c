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


def duality_gap(problem: Problem, point: Point, penalty: Any) -> Array:
    """The gap to the dual point made by shrinking the loss's slope until it is feasible.

    No shrinking makes an unpenalised group feasible, so for such groups the size of the gradient
    stands in.
    """
    groups = problem.groups
    weights, _ = penalty._weights(groups)
    free = weights * penalty.lam == 0
    pull = penalty._admit(-point.gradient, groups)
    factors, conjugates = penalty._dual(pull, groups, weights)
    shrink = jnp.min(jnp.where(free, 1, factors))
    gap = (
        problem.loss._fenchel_gap(point.prediction, shrink)
        + penalty._value(point.x, groups)
        + jnp.sum(jnp.where(free, 0, conjugates))
        + shrink * dot(groups._keep(point.x, ~free), point.gradient)
    )
    # Rounding can make the sum negative; its size then says how much is known.
    gap = jnp.where(gap == 0, 0, jnp.abs(gap) / problem.loss_scale)
    unbalanced = groups.norms(jnp.where(point.x == 0, pull, point.gradient))
    return jnp.maximum(gap, problem.relative(jnp.where(free, unbalanced, 0)))


def has_gap(problem: Problem, penalty: Penalty) -> bool:
    return penalty._convex and problem.loss._has_dual


def optimality(problem: Problem, point: Point, penalty: Penalty, steps: Array) -> Array:
    """The duality gap if the problem has one, and the prox residual otherwise."""
    if has_gap(problem, penalty):
        return duality_gap(problem, point, penalty)
    return prox_residual(problem, point, penalty, steps)
