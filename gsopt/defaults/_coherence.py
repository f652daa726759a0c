"""Whether most columns have a near copy, on which message passing and thresholding fail."""

import typing

import jax
import jax.numpy as jnp
from jax import Array

from gsopt.losses._base import Loss
from gsopt.operators._columns import shared_map
from gsopt.runtime._programs import compiled
from gsopt.solvers.core._problem import Problem
from gsopt.solvers.subset._orthogonal import is_squares, shared_groups

ROUNDED = 0.01
PROBES = 9  # columns, evenly spaced
COHERENT = 0.9  # the correlation with a column of another group that makes it a near copy


@compiled
def is_coherent(problem: Problem) -> Array:
    loss = typing.cast(Loss, problem.loss)
    groups = shared_groups(problem)
    owners = groups.expand(jnp.arange(groups.count))
    ranks = jnp.cumsum(groups.expand(problem.live))
    if is_squares(problem):
        loss = loss._replace(A=shared_map(loss.A)[0])
    product = loss.hessian(problem.start.prediction)

    def row_of(column: Array) -> Array:
        return product(jax.nn.one_hot(column, groups.n, dtype=problem.tol.dtype))

    def has_copy(share: Array) -> Array:
        column = jnp.argmax(ranks > share * ranks[-1])
        row = row_of(column)
        nearest = jnp.argmax(jnp.abs(row) * (owners != owners[column]))
        own = row[column].real
        other = own if is_squares(problem) else row_of(nearest)[nearest]
        correlation = jnp.abs(row[nearest]) / jnp.sqrt(own * other)
        # Where the loss is not convex, this can be anything.
        convex = (own > 0) & (correlation < 1 + ROUNDED)
        return convex & (correlation > COHERENT) & (owners[nearest] != owners[column])

    shares = jnp.arange(0.5, PROBES, dtype=problem.tol.dtype) / PROBES
    return 2 * jax.vmap(has_copy)(shares).sum() > PROBES
