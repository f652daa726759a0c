"""Minimising a function by limited-memory BFGS, in the compact form of Byrd, Nocedal and Schnabel.

That form takes seven small products a step, where the usual two loops launch a hundred kernels.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from gsopt._tree import select
from gsopt.linalg._loops import NO, NONE, iterate
from gsopt.linalg._numerics import ROUNDING_ULPS, divide, dot, eps, totals
from gsopt.losses._base import Point
from gsopt.solvers.core._engine import DECREASE
from gsopt.solvers.core._problem import Problem

MEMORY = 24  # past steps
PATIENCE = 12  # tries in a row that lower neither the loss nor the gradient
#: Where the loss is all rounding, a step must leave at most this share of the slope.
SLOPE_FALL = 0.9
LONGER = 4  # the factor on the step after one along which the loss did not curve upwards


class Memory(NamedTuple):
    """Past steps S and changes of the gradient Y, as rows in a ring."""

    steps: Array
    changes: Array
    inverse: Array  # of the triangle R, which has s_i . y_j wherever i is no later than j
    secants: Array  # s_i . y_i
    scale: Array  # gamma, the inverse curvature that is assumed off these directions
    count: Any = NONE

    @classmethod
    def empty(cls, like: Array, scale: Array) -> "Memory":
        rows = jnp.zeros((MEMORY, like.size), like.dtype)
        square = jnp.zeros((MEMORY, MEMORY), like.dtype)
        return cls(rows, rows, square, square[0], scale)

    def direction(self, gradient: Array) -> Array:
        """-H g = -(r + S' R^-T (D q - Y r)), with q = R^-1 S g and r = gamma (g - Y' q)."""
        q = dot(self.inverse, dot(self.steps, gradient))
        r = self.scale * (gradient - dot(q, self.changes))
        p = dot(self.secants * q - dot(self.changes, r), self.inverse)
        return -(r + dot(p, self.steps))

    def learned(self, step: Array, change: Array, secant: Array, usable: Array) -> "Memory":
        """With this pair in place of the oldest, if it is usable."""
        slot = jnp.where(usable, self.count % MEMORY, MEMORY)
        here = jnp.arange(MEMORY) == slot
        kept = jnp.where(here | here[:, None], 0, self.inverse)
        column = divide(here - dot(kept, dot(self.steps, change)), secant)
        return Memory(
            steps=self.steps.at[slot].set(step, mode="drop"),
            changes=self.changes.at[slot].set(change, mode="drop"),
            inverse=jnp.where(here, column[:, None], kept),
            secants=jnp.where(here, secant, self.secants),
            scale=jnp.where(usable, divide(secant, dot(change, change)), self.scale),
            count=self.count + usable,
        )


class _State(NamedTuple):
    point: Point
    memory: Memory
    length: Array  # of the next try, as a share of the quasi-Newton step
    least_slope: Array  # the smallest squared gradient so far
    idle: Any = NONE
    done: Any = NO


def quasi_newton(problem: Problem, x: Array, tolerance: Any, max_steps: Any) -> Array:
    """From x, until the gradient's norm is within the tolerance or rounding hides all progress.

    A rejected try is a step of its own, so that the problems of a batch never wait for each other.
    """

    def step(state: _State) -> _State:
        old = state.point
        move = state.length * state.memory.direction(old.gradient)
        new = problem.loss.evaluate(old.x + move)
        change = new.gradient - old.gradient
        descent, secant, slope = totals((old.gradient * move, change * move, new.gradient**2))
        fall = old.value - new.value
        rounding = ROUNDING_ULPS * eps(x) * jnp.abs(old.value)
        blur = rounding + ROUNDING_ULPS * eps(x) * problem.loss_scale
        level = (fall >= -blur) & (jnp.abs(descent + secant) <= -SLOPE_FALL * descent)
        accept = ((fall > -DECREASE * descent) | level) & jnp.isfinite(fall + slope)
        curved = secant > -eps(x) * descent
        # The least of the parabola through both values and the first slope.
        shorter = jnp.nan_to_num(descent / (2 * (fall + descent))).clip(0.1, 0.5)
        longer = jnp.where(curved, 1, LONGER * state.length)
        gained = accept & ((fall > rounding) | (slope < state.least_slope))
        idle = jnp.where(gained, 0, state.idle + 1)
        return _State(
            point=select(accept, new, old),
            memory=state.memory.learned(move, change, secant, accept & curved),
            length=jnp.where(accept, longer, shorter * state.length),
            least_slope=jnp.where(accept, jnp.minimum(slope, state.least_slope), state.least_slope),
            idle=idle,
            done=accept & (slope <= tolerance**2) | (idle >= PATIENCE),
        )

    start = problem.loss.evaluate(x)
    slope = dot(start.gradient, start.gradient)
    memory = Memory.empty(x, 1 / problem.metric.max())
    first = _State(start, memory, jnp.ones_like(slope), slope, done=~(slope > tolerance**2))
    return iterate(step, first, max_steps)[0].point.x
