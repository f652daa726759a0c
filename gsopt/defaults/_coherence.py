"""How alike the columns are. Message passing and thresholding fail on near copies."""

import typing

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gsopt.losses import LeastSquares
from gsopt.losses._base import DataTerm, Loss
from gsopt.operators._columns import shared_map
from gsopt.operators._matrices import Dense
from gsopt.runtime._programs import compiled
from gsopt.solvers.core._problem import Problem
from gsopt.solvers.subset._orthogonal import is_squares, shared_groups

ROUNDED = 0.01
PROBES = 9  # columns, evenly spaced
COHERENT = 0.9  # the correlation with a column of another group that makes it a near copy
SAMPLED = 16  # columns
SAMPLED_ROWS = 256
BEYOND_CHANCE = 1.6  # over 4 standard deviations, for so many columns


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


def looks_independent(loss: DataTerm) -> bool:
    """Whether some neighbouring columns of a matrix on the host are no more alike than by chance.

    For independent columns of m rows, m times a squared correlation has a mean of 1.
    """
    if not (isinstance(loss, LeastSquares) and isinstance(loss.A, Dense)):
        return False
    if not isinstance(loss.A.matrix, np.ndarray):
        return False
    middle = max(loss.A.shape[1] - SAMPLED, 0) // 2
    sample = loss.A.matrix[:SAMPLED_ROWS, middle : middle + SAMPLED]
    sample = sample - sample.mean(0) if loss.intercept else sample
    with np.errstate(all="ignore"):
        sample = sample / np.linalg.norm(sample, axis=0)
        excess = np.linalg.norm(sample.conj().T @ sample) ** 2 - SAMPLED
    return bool(len(sample) * excess < BEYOND_CHANCE * SAMPLED * (SAMPLED - 1))
