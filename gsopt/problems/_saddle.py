"""Leaving a start at which a function is flat but not least, as phase retrieval is at 0."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gsopt._tree import select
from gsopt.linalg._curvature import lowest_direction
from gsopt.linalg._loops import cond
from gsopt.linalg._numerics import ROUNDING_ULPS, eps
from gsopt.losses._base import Point
from gsopt.solvers.core._problem import Problem

#: The lengths to try, both ways, over the one at which unit curvature would use up the loss.
LENGTHS = 2.0 ** np.arange(-12, 6)
BALANCED_NORM = 2.0  # about the largest eigenvalue of a Hessian whose rows have unit norm


def off_the_saddle(problem: Problem, energies: Array) -> Point:
    """The best point along the direction of least curvature, among the flat coefficients.

    A coefficient is flat if its own Newton step would gain less than rounding. `energies` is the
    loss's curvature in each. Where no step lowers the objective, the start stays as it is.
    """
    start, loss, groups, penalty = problem.start, problem.loss, problem.groups, problem.penalty
    rounding = ROUNDING_ULPS * eps(start.x) * jnp.abs(start.value)
    flat = start.gradient**2 <= rounding * energies
    units = flat * lax.rsqrt(energies)

    def admitted(x: Array) -> Array:
        x = jnp.maximum(x, 0) if problem.nonnegative else x
        return x if penalty is None else penalty.admit(x, groups)

    def objective(x: Array) -> Array:
        value = loss.value_and_slope(loss.A.apply(x))[0]
        if penalty is not None and problem.budget is None:
            value += penalty.total_cost(x, groups)
        return jnp.where(jnp.isnan(value), jnp.inf, value)

    def search() -> Point:
        curve = loss.hessian(start.prediction)
        generic = flat * jnp.cos(jnp.arange(groups.n, dtype=units.dtype) ** 1.5)
        direction = lowest_direction(lambda v: units * curve(units * v), generic, BALANCED_NORM)
        reach = jnp.sqrt(jnp.where(start.value == 0, 1, jnp.abs(start.value)))
        lengths = reach * np.concatenate([[0], LENGTHS, -LENGTHS]).astype(units.dtype)

        def along(length: Array) -> Array:
            return admitted(start.x + length * units * direction)

        values = lax.map(lambda length: objective(along(length)), lengths)
        lower = values.min() < values[0] - rounding
        return select(lower, loss.evaluate(along(lengths[values.argmin()])), start)

    return cond(flat.any(), search, lambda: start)
