"""The proximal-gradient step: Barzilai-Borwein lengths under a nonmonotone search."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from gsopt._numerics import eps, sums
from gsopt._tree import select
from gsopt.losses._base import Loss, Point

#: (z, step) -> the prox of z, and the penalty there.
Shrink = Callable[[Array, Array], tuple[Array, Array]]

MEMORY = 0.7  # how much of the past the reference value keeps
DECREASE = 1e-4  # the share of the model's decrease that a step must deliver
LONGEST_LEAP = 64  # far from the point, a steep loss says little about the curvature at it


class Pace(NamedTuple):
    """How the search sets L from the curvature that it measured along the last try."""

    memory: float = MEMORY
    damping: float = 1.0  # after an accepted step, L is this multiple of that curvature
    leap: float = 0.0  # after a rejected one, L doubles, or rises to this multiple


PLAIN = Pace()


class Search(NamedTuple):
    point: Point
    penalty: Array
    curvature: Array  # the next step's length is its inverse
    reference: Array  # a running mean of past objectives, which a step must beat
    memory: Array  # the weight of that mean
    change: Array  # ||dx||^2 / ||x||^2 of the last try, or inf if it was rejected

    @property
    def objective(self) -> Array:
        return self.point.value + self.penalty

    @property
    def accepted(self) -> Array:
        return self.change < jnp.inf


def begin(point: Point, penalty: Array, curvature: Array) -> Search:
    one = jnp.ones_like(curvature)
    return Search(point, penalty, curvature, point.value + penalty, one, one * jnp.inf)


def try_step(
    loss: Loss, search: Search, shrink: Shrink, metric: Any = 1.0, pace: Pace = PLAIN
) -> Search:
    """Try x+ = prox(x - gradient / L), then accept it or raise L.

    The test is F(x+) <= reference - c L ||x+ - x||^2 / 2, eq. (20) of Jiang et al., with a slack
    of a few ulps. `pace` sets the next L from the curvature along the step. A rejection is a step
    of its own rather than an inner loop, so problems in a batch never wait for each other.
    `metric` scales each coefficient's step.
    """
    old, curvature = search.point, search.curvature
    x, penalty = shrink(old.x - old.gradient / (curvature * metric), 1 / curvature)
    new = loss._at(x)

    move, turn = x - old.x, new.gradient - old.gradient
    length, size, bend = sums(metric * move * move, metric * x * x, move * turn)
    objective = new.value + penalty
    slack = 4 * eps(x) * jnp.abs(search.reference)
    lower = objective <= search.reference + slack - DECREASE * curvature * length / 2
    # For a convex loss, a step this short descends whatever rounding or a selection rule makes of
    # the objective. One too short to move x ends the search in any case.
    safe = 2 * bend <= curvature * length if loss._convex else length == 0
    accept = (lower | safe) & jnp.isfinite(bend + objective)

    memory, measured = pace.memory * search.memory + 1, bend / length
    accepted = Search(
        point=new,
        penalty=penalty,
        curvature=jnp.where(
            bend > 0, jnp.maximum(pace.damping * measured, 1e-6 * curvature), curvature
        ),
        reference=objective + jnp.maximum(search.reference - objective, 0) * (1 - 1 / memory),
        memory=memory,
        change=jnp.where(length == 0, 0, length / jnp.maximum(size, length)),
    )
    raised = jnp.minimum(jnp.fmax(pace.leap * measured, 2 * curvature), LONGEST_LEAP * curvature)
    rejected = search._replace(curvature=raised, change=jnp.full_like(length, jnp.inf))
    return select(accept, accepted, rejected)
