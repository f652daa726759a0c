"""The Hessian of a loss on a working set, which several lams share.

With row curvatures D, it is level * S C'C S, where S holds the roots of the metric and C the
columns, centred, weighed by the roots of D / level, and divided by S. It is all in float32, and
only ever meets differences from a point whose gradient is exact. So what it loses to rounding
costs steps but no accuracy.
"""

import typing
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gsopt._tree import Pytree, static
from gsopt.groups._gathering import gather
from gsopt.linalg._inverse import inverse
from gsopt.linalg._loops import cond
from gsopt.linalg._numerics import divide, dot
from gsopt.losses._base import Loss
from gsopt.operators._columns import stored_columns
from gsopt.operators._moments import moments
from gsopt.solvers.core._problem import Problem
from gsopt.solvers.core._subproblem import Subproblem

SINGLE = np.float32
#: With fewer columns than this, a step is no cheaper.
NARROWEST = 128
#: Beyond this many columns for each row, the inverse is taken on the side of the rows.
WIDE = 1.3
#: Inverting a matrix of this size takes about a second.
LARGEST_INVERSE = 4096
#: A row's curvature is kept above this share of the mean, as changes are divided by its root.
FLATTEST = 1e-4
#: The least rho, for each column. Rounding may move an eigenvalue of C'C by nearly as much.
LEAST_RHO = 2.5e-7


class Factors(NamedTuple):
    """What a room keeps from round to round."""

    gram: Array | None  # C'C, if the room is not wide
    inverse: Array  # of C'C + rho I, or of C C' + rho I


class Room(Pytree):
    """A working set's size, which is fixed in a compiled program."""

    capacity: int = static()
    wide: bool = static()

    def part(self, problem: Problem, known: Array) -> Subproblem:
        if self.capacity == problem.groups.n:
            return Subproblem(problem, jnp.ones_like(known))
        return Subproblem(problem, known, gather(problem.groups, known, self.capacity))

    def blank(self, problem: Problem) -> Factors:
        side = problem.loss.A.shape[0] if self.wide else self.capacity
        zeros = jnp.zeros((side, side), SINGLE)
        return Factors(None if self.wide else zeros, zeros)


def rooms(problem: Problem) -> list[Room]:
    """From the narrowest to all columns, each about twice as wide as the last."""
    groups = problem.groups
    unit = groups.largest_size if groups.largest_size == groups.smallest_size else 1
    capacities = [groups.n]
    while capacities[0] // 2 >= max(NARROWEST, 2 * groups.largest_size):
        capacities.insert(0, capacities[0] // 2 // unit * unit)
    return [Room(size, size > WIDE * problem.loss.A.shape[0]) for size in capacities]


class Hessian:
    """On a subproblem's columns. Its methods take and give a column for each lam."""

    def __init__(self, sub: Subproblem, curvatures: Array, rho: Array) -> None:
        self.loss = loss = typing.cast(Loss, sub.whole.loss)
        self.table, self.places = stored_columns(loss.A, sub.gathered and sub.gathered.columns)
        self.roots = jnp.sqrt(sub.problem.groups.expand(sub.problem.metric))
        self.scale = sub.mask * (sub.pack(sub.whole.energies) > 0) / self.roots
        weights = loss.weights_by_row()
        self.level = curvatures.sum() / weights.sum()
        self.shares = jnp.maximum(divide(curvatures, self.level), FLATTEST * weights)
        self.rho = jnp.maximum(rho, LEAST_RHO * len(self.roots))
        self.columns = self._weighed_columns()
        # Only a wide room uses this copy, by which a CPU multiplies twice as fast.
        self.rows = lax.optimization_barrier(self.columns).T

    def _weighed_columns(self) -> Array:
        """C. XLA drops it where nothing asks for it."""
        matrix = self.table.matrix
        matrix = matrix if self.places is None else jnp.take(matrix, self.places, 1, mode="clip")
        if self.loss.ignores_shifts:
            matrix -= dot(self.shares, matrix) / self.shares.sum()
        return (jnp.sqrt(self.shares)[:, None] * matrix * self.scale).astype(SINGLE)

    def factors(self, old: Factors, new_gram: Array, new_rho: Array) -> Factors:
        """Those that are given, but for what is out of date."""

        def gram_matrix() -> Array:
            options: Any = {"columns": self.places, "scale": self.scale, "dtype": SINGLE}
            return moments(self.table, self.shares, self.loss.ignores_shifts, **options)[0]

        def inverted() -> Array:
            matrix = gram
            if matrix is None:
                matrix = dot(self.columns, self.rows)
            return inverse(matrix + self.rho.astype(SINGLE) * jnp.eye(len(matrix), dtype=SINGLE))

        gram = None if old.gram is None else cond(new_gram, gram_matrix, lambda: old.gram)
        return Factors(gram, cond(new_gram | new_rho, inverted, lambda: old.inverse))

    def image(self, columns: Array) -> Array:
        return dot(self.columns, columns)

    def gradients(self, slopes: Array, unit: Array) -> Array:
        """The centred columns' products with slopes of about that size."""
        weighed = slopes.T * divide(1, unit * jnp.sqrt(self.shares))
        return (dot(weighed.astype(SINGLE), self.columns) * (unit * self.roots)).T

    def product(self, factors: Factors, columns: Array) -> Array:
        """C'C times the columns."""
        if factors.gram is None:
            return dot(self.rows, self.image(columns))
        return dot(factors.gram, columns)

    def solve(self, factors: Factors, columns: Array) -> Array:
        """inv(C'C + rho I) times the columns; in a wide room by Woodbury's identity."""
        if factors.gram is not None:
            return dot(factors.inverse, columns)
        explained = dot(self.rows, dot(factors.inverse, self.image(columns)))
        return (columns - explained) * (1 / self.rho).astype(SINGLE)
