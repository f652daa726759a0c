"""The stored Hessian of a tall table's loss."""

import typing
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from gsopt.groups._gathering import gather
from gsopt.linalg._loops import NONE, cond, switch
from gsopt.linalg._numerics import divide
from gsopt.linalg._ranking import top
from gsopt.losses._base import Loss, Point
from gsopt.operators._moments import moments
from gsopt.solvers.core._descent import entry_lams
from gsopt.solvers.core._problem import Problem

#: It is renewed once it mistakes the gradient's change by this share, and has served a step for
#: each so many columns, which take about as long.
MISMATCH, COLUMNS_PER_STEP = 0.1, 200
NARROWEST = 128  # with fewer columns, it costs no more than reading A
RIDGE = 1e-6  # on the diagonal, lest rounding make it indefinite


class Hessian(NamedTuple):
    """At a recent point, on the `known` groups.

    It only shapes the steps, while gradients are exact. So it is multiplied out in float32, and
    what that loses to the squared condition number costs steps but no accuracy.
    """

    matrix: Array
    known: Array
    age: Any = NONE

    @classmethod
    def empty(cls, problem: Problem) -> "Hessian":
        n = problem.groups.n
        return cls(jnp.zeros((n, n), problem.tol.dtype), jnp.zeros_like(problem.live))

    def renewed(self, problem: Problem, point: Point, wanted: Array, mismatch: Array) -> "Hessian":
        """Itself, unless it lacks a wanted group or has grown stale."""
        served = self.age * COLUMNS_PER_STEP >= problem.groups.width(self.known)
        due = (wanted & ~self.known).any() | served & (mismatch > MISMATCH)
        fresh = partial(self.at, problem, point, wanted)
        return cond(due, fresh, lambda: self._replace(age=self.age + 1))

    @classmethod
    def at(cls, problem: Problem, point: Point, wanted: Array) -> "Hessian":
        """On a quarter, a half or all of the columns: those wanted, and the nearest to entering."""
        loss = typing.cast(Loss, problem.loss)
        groups, curvatures = problem.groups, loss._curvatures(point.prediction)
        width = groups.width(wanted)

        def gram(energies: Array, columns: Array | None = None) -> Array:
            units = jnp.sqrt(energies * curvatures.sum() / loss.weights_by_row().sum())
            options: Any = {"columns": columns, "scale": divide(1, units), "dtype": np.float32}
            matrix = moments(loss.A, curvatures, loss.intercept, **options)[0]
            return (
                matrix
                * (1 + RIDGE * jnp.eye(len(units), dtype=units.dtype))
                * units
                * units[:, None]
            )

        def on_all() -> "Hessian":
            return cls(gram(problem.energies), jnp.ones_like(wanted))

        def on_some(capacity: int) -> "Hessian":
            nearness = jnp.where(wanted, 0, entry_lams(problem, point, problem.curvature))
            known = wanted | top(nearness, (capacity - width) // groups.largest_size)
            columns = gather(groups, known, capacity).columns
            part = gram(jnp.take(problem.energies, columns, fill_value=0), columns)
            whole = cls.empty(problem).matrix.at[columns[:, None], columns].set(part, mode="drop")
            return cls(whole, known)

        sizes = [size for size in (groups.n // 4, groups.n // 2) if size >= NARROWEST]
        ways: list[Any] = [*(partial(on_some, size) for size in sizes), on_all]
        return switch(jnp.sum(width > np.array(sizes, np.int32)), ways)
