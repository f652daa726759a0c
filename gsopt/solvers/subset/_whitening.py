"""Rows made orthogonal, which does for AMP what VAMP's linear estimate does."""

import typing

import jax.numpy as jnp
from jax import Array

from gsopt.linalg._linear import inverse_factor
from gsopt.linalg._numerics import divide, dot
from gsopt.losses._base import Loss
from gsopt.operators._columns import shared_map, with_matrix
from gsopt.operators._matrices import Dense
from gsopt.solvers.core._problem import Problem

#: Over the mean eigenvalue of A A'. Fainter directions, where noise rules, are lifted only in part.
RIDGE = 3e-3


def whitened(problem: Problem) -> tuple[Loss, Array]:
    """Least squares on inv(L) A and inv(L) b, for L L' = A A' + ridge I and a stored A.

    Its columns have unit norm again. The second result turns its x into the problem's.
    """
    loss = typing.cast(Loss, problem.loss)
    operator, width = shared_map(loss.A)
    root = jnp.sqrt(loss.weights_by_row())
    A = root[:, None] * operator.as_matrix()
    mean_eigenvalue = problem.live_width / loss.equation_count()
    half = inverse_factor(dot(A, A.conj().T), RIDGE * mean_eigenvalue)
    white = Dense(dot(half, A))
    units = divide(1, jnp.sqrt(white.column_energies(jnp.ones_like(root)))).repeat(width)
    loss = loss._replace(
        A=with_matrix(loss.A, white, units),
        b=dot(half * root, loss.b),
        sample_weight=None if loss.sample_weight is None else jnp.sign(root),
    )
    return loss, units
