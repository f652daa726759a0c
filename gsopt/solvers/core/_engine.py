"""The proximal-gradient step, with Barzilai-Borwein lengths under a nonmonotone line search."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from gsopt._tree import select
from gsopt.linalg._numerics import eps, totals
from gsopt.losses._base import DataTerm, Point

DECREASE = 1e-4  # the share of the model's decrease that a step must deliver
SLACK_ULPS = 4  # an objective may rise by this much through rounding alone
LONGEST_LEAP = 64  # far from the point, a steep loss says little about the curvature at it
LONGEST_FALL = 1e-6  # and a nearly flat direction says little about the others
PATIENCE = 30  # steps that move x by no more than rounding, before a method gives up


class LineSearch(NamedTuple):
    """How L follows the curvature that was measured along the last try."""

    memory: float = 0.7  # how much of the past the reference value keeps
    damping: float = 1.0  # after an accepted step, L is this multiple of that curvature
    leap: float = 0.0  # after a rejected one, L doubles, or rises to this multiple


PLAIN = LineSearch()


class Trial(NamedTuple):
    """A new point, and the move dx to it."""

    point: Point
    length: Array  # ||dx||^2 in the metric
    change: Array  # that over ||x||^2
    secant: Array  # dx . (the change in the gradient), which is curvature times length


def try_point(loss: DataTerm, old: Point, x: Array, metric: Any) -> Trial:
    new = loss.evaluate(x)
    move = x - old.x
    terms = metric * move * move, metric * x * x, move * (new.gradient - old.gradient)
    length, size, secant = totals(terms)
    return Trial(new, length, jnp.where(length == 0, 0, length / jnp.maximum(size, length)), secant)


def count_idle(idle: Array, change: Array, counted: Any) -> Array:
    """The steps since x last moved by more than rounding. `change` is inf for a rejected one."""
    return jnp.where((change > eps(change) ** 2) & (change < jnp.inf), 0, idle + counted)


class Search(NamedTuple):
    point: Point
    cost: Array  # the penalty there
    curvature: Array  # L; the next step's length is its inverse
    reference: Array  # a running mean of past objectives, which a step must beat
    memory: Array  # the weight of that mean
    change: Array  # of the last try, or inf if it was rejected

    @classmethod
    def at(cls, point: Point, cost: Array, curvature: Array) -> "Search":
        one = jnp.ones_like(curvature)
        return cls(point, cost, curvature, point.value + cost, one, one * jnp.inf)

    @property
    def objective(self) -> Array:
        return self.point.value + self.cost

    @property
    def accepted(self) -> Array:
        return self.change < jnp.inf


def forward(point: Point, curvature: Array, metric: Any = 1.0) -> Array:
    """z = x - gradient / L. `metric` scales each coefficient's step."""
    return point.x - point.gradient / (curvature * metric)


def try_step(
    loss: DataTerm, search: Search, x: Array, cost: Array, metric: Any = 1.0, rule: Any = PLAIN
) -> Search:
    """Accept x, which is the prox of `forward` and has that cost, or raise L.

    The test is F(x+) <= reference - c L ||x+ - x||^2 / 2, eq. (20) of Jiang et al. A rejection is
    a step of its own rather than an inner loop, so problems in a batch never wait for each other.
    """
    curvature = search.curvature
    new, length, change, secant = try_point(loss, search.point, x, metric)
    objective = new.value + cost
    slack = SLACK_ULPS * eps(x) * jnp.abs(search.reference)
    lower = objective <= search.reference + slack - DECREASE * curvature * length / 2
    # For a convex loss, a step this short descends whatever rounding or a selection rule makes of
    # the objective. One too short to move x ends the search in any case.
    safe = 2 * secant <= curvature * length if loss.convex else length == 0
    accept = (lower | safe) & jnp.isfinite(secant + objective)

    memory, measured = rule.memory * search.memory + 1, secant / length
    fitted = jnp.maximum(rule.damping * measured, LONGEST_FALL * curvature)
    fitted = jnp.where(secant > 0, fitted, curvature)
    reference = objective + jnp.maximum(search.reference - objective, 0) * (1 - 1 / memory)
    accepted = Search(new, cost, fitted, reference, memory, change)
    raised = jnp.minimum(jnp.fmax(rule.leap * measured, 2 * curvature), LONGEST_LEAP * curvature)
    rejected = search._replace(curvature=raised, change=jnp.full_like(length, jnp.inf))
    return select(accept, accepted, rejected)
