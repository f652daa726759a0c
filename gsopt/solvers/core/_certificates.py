"""Measures of optimality, each relative to the scale of its problem."""

import typing
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from gsopt.groups import Groups
from gsopt.inputs._sharding import varying_like
from gsopt.linalg._numerics import count_of, divide, dot, eps, norm, totals
from gsopt.losses import LeastSquares
from gsopt.losses._base import Loss, Point
from gsopt.solvers.core._problem import Problem

GRADIENT_ULPS = 8  # the rounding in a gradient, relative to its size at 0
DUAL_ULPS = 2  # the part of that rounding which the duality gap forgives
FORGIVEN = 100  # tolerances; no more of a gradient is put down to the rounding of x
FAINT = 1e-4  # a column's squared norm, over the largest in its group
LOSS_ULPS = 64  # the rounding in a loss that should equal its budget


def subset_residual(problem: Problem, point: Point, s: Any) -> Array:
    """0 exactly at the L-stationary points of Jiang et al., Definition 8.

    The gradient must vanish on the support, and everywhere if fewer than s groups are in use.
    """
    support = problem.with_always(problem.groups.support(point.x))
    norms = problem.groups.norms(problem.feasible(point))
    if isinstance(problem.loss, LeastSquares):
        # On nearly dependent columns x is large, and rounding it moves the gradient by this much.
        allowed = problem.tol * problem.gradient_scale
        rounding = jnp.minimum(DUAL_ULPS * eps(norms) * norm(point.x), FORGIVEN * allowed)
        norms = jnp.where(norms > allowed, jnp.maximum(norms - rounding, allowed / 2), norms)
    return problem.relative(jnp.where(support | (count_of(support) < s), norms, 0))


def prox_residual(problem: Problem, point: Point, steps: Array) -> Array:
    """How far a proximal-gradient step moves x, per unit of step."""
    groups, x = problem.groups, point.x
    moved = x - problem.penalty.proximal_step(
        x - groups.expand(steps) * point.gradient, groups, steps
    )
    # Rounding swallows a short enough step, which must not pass for convergence.
    return problem.relative((groups.norms(moved) + eps(x) * groups.norms(x) / 4) / steps)


def tangent_residual(problem: Problem, point: Point, multiplier: Any = 1) -> Array:
    """First-order stationarity of multiplier * loss + penalty, which needs no prox of a concave
    penalty. The gradient in `point` is that of the loss."""
    tangent = problem.penalty.tangent(point.x, problem.groups)
    convex = problem._replace(penalty=tangent._replace(lam=tangent.lam / multiplier))
    return prox_residual(convex, point, 1 / (problem.curvature * problem.metric))


def feasible_gradient(problem: Problem, point: Point) -> Array:
    """The gradient, less what only pushes zeros against the penalty's constraints."""
    admitted = -problem.penalty.admit(-point.gradient, problem.groups)
    return jnp.where(point.x == 0, admitted, point.gradient)


def absolute_gap(problem: Problem, point: Point) -> tuple[Array, Array, Array]:
    """The gap to the dual point made by shrinking the loss's slope until it is feasible; the factor
    that does so; and the largest gradient, in the metric, of an unpenalised group, which no
    shrinking makes feasible."""
    loss = typing.cast(Loss, problem.loss)
    groups, penalty = problem.groups, problem.penalty
    weights, _ = penalty._weights(groups)
    free = weights * penalty.lam == 0
    # On a column of timestamps the gradient's rounding alone outweighs lam, and is not held against
    # the point.
    pull = penalty.admit(-point.gradient, groups)
    rounding = DUAL_ULPS * eps(pull) * problem.gradient_scale * jnp.sqrt(problem.metric)
    pull *= groups.expand(jnp.maximum(1 - divide(rounding, groups.norms(pull)), 0))
    factors, conjugates = penalty._dual(pull, groups, weights)
    unbalanced = groups.norms(feasible_gradient(problem, point)) / jnp.sqrt(problem.metric)
    costs = weights * penalty.costs(point.x, groups) + conjugates
    cost, along, least, unbalanced = totals(
        [jnp.where(free, 0, term) for term in (costs, groups.sum(point.x * point.gradient))],
        [jnp.where(free, -1, -factors), jnp.where(free, unbalanced, 0)],
    )
    gap = loss._fenchel_gap(point.prediction, -least) + cost - least * along
    # Rounding can make the sum negative or 0; its size then says how much is known.
    return jnp.maximum(jnp.abs(gap), eps(gap) * cost / 4), -least, unbalanced


def has_gap(problem: Problem) -> bool:
    return problem.penalty.has_dual and problem.loss.has_dual


def optimality(problem: Problem, point: Point, steps: Array) -> Array:
    """The duality gap if the problem has one, and the prox residual otherwise."""
    if not has_gap(problem):
        return prox_residual(problem, point, steps)
    gap, _, unbalanced = absolute_gap(problem, point)
    return jnp.maximum(
        jnp.where(gap == 0, 0, gap / problem.loss_scale),
        jnp.where(unbalanced == 0, 0, unbalanced / problem.gradient_scale),
    )


def faint_residual(problem: Problem, point: Point, penalty: Any) -> Array:
    """What active columns that are faint in their group could still gain, over the loss's range.

    Steps and certificates go by a group's strongest column, and so hardly see these.
    """
    groups, energies = problem.groups, problem.energies
    faint = (point.x != 0) & (energies < FAINT * groups.expand(problem.metric))
    norms = groups.norms(point.x)  # XLA is slow to differentiate these
    slopes = jax.grad(penalty.total_cost)(varying_like(norms, penalty), Groups(1, groups.count))
    unbalanced = point.gradient + groups.expand(divide(slopes, norms)) * point.x
    gain = jnp.where(faint, divide(unbalanced * unbalanced, energies), 0).max()
    return divide(gain, 2 * problem.gradient_scale**2)


def kkt_residual(
    problem: Problem, point: Point, multiplier: Any, slack: Array, excess: Array, feasible: Array
) -> Array:
    """Conditions (6) to (8) of Nie et al. An infeasible point never passes.

    `slack` says how far the budget is from binding, and `excess` how far it is overdrawn. Where the
    penalty is flat, the multiplier is 0 and only the excess counts.
    """
    rounding = GRADIENT_ULPS * eps(slack)
    unbalanced = tangent_residual(problem, point, multiplier) - rounding
    size = problem.relative(problem.groups.norms(point.gradient))
    stationarity = divide(jnp.maximum(unbalanced, 0), size, unbalanced > 0)
    flat = problem.penalty.tangent(point.x, problem.groups).total_cost(point.x, problem.groups) == 0
    error = jnp.where(flat, excess, jnp.maximum(slack, stationarity))
    return jnp.where(feasible, error, jnp.maximum(error, 2 * problem.tol))


def balancing_multiplier(problem: Problem, point: Point) -> Array:
    """The multiplier that balances the slopes of loss and penalty along x."""
    tangent = problem.penalty.tangent(point.x, problem.groups)
    rise = jax.jvp(lambda x: tangent.total_cost(x, problem.groups), (point.x,), (point.x,))[1]
    return divide(rise, -dot(point.x, point.gradient))


def budget_residual(problem: Problem, point: Point, multiplier: Array) -> Array:
    """`kkt_residual` for any smooth loss, with the unused budget priced at the multiplier."""
    budget, groups = problem.budget, problem.groups
    cost = problem.penalty.tangent(point.x, groups).total_cost(point.x, groups)
    rounding = LOSS_ULPS * eps(budget) * jnp.abs(budget)
    slack = divide(multiplier * jnp.maximum(jnp.abs(budget - point.value) - rounding, 0), cost)
    exact = (budget == 0) & (point.value <= problem.tol**2 * problem.loss_scale)
    feasible = (point.value <= budget) | exact
    return kkt_residual(problem, point, multiplier, slack, 0 * slack, feasible)
