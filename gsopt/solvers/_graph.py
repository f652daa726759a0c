"""Projection on the graph of A: the linear step of ADMM."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from gsopt._numerics import dot, eps, norm
from gsopt.solvers._linear import conjugate_gradients


def graph_projection(loss: Any, ridge: Array) -> Callable[[Array, Array], tuple[Array, Array]]:
    """The map from (c, d) to the (x, A x) that minimises ridge ||x - c||^2 + ||A x - d||_W^2.

    It factorises the smaller Gram matrix once, or runs conjugate gradients if A is no matrix.
    """
    operator = loss._operator

    def by_products(c: Array, d: Array) -> tuple[Array, Array]:
        target = operator.adjoint(loss._weigh(d - operator.apply(c)))
        x = c + conjugate_gradients(
            lambda v: ridge * v + operator.adjoint(loss._weigh(operator.apply(v))),
            target,
            100 * eps(c) * norm(target),
        )
        return x, operator.apply(x)

    if not operator._is_matrix:
        return by_products

    matrix = operator._matrix()
    rows, columns = matrix.shape
    root = jnp.sqrt(loss._weigh(jnp.ones(rows, matrix.dtype)))
    if columns <= rows:
        weighted = root[:, None] * matrix
        inverse = _inverse(dot(weighted.T, weighted), ridge)
    else:
        inverse = (
            root[:, None] * _inverse(root[:, None] * dot(matrix, matrix.T) * root, ridge) * root
        )

    def tall(c: Array, d: Array) -> tuple[Array, Array]:
        x = dot(inverse, ridge * c + operator.adjoint(loss._weigh(d)))
        return x, operator.apply(x)

    def wide(c: Array, d: Array) -> tuple[Array, Array]:
        pull = dot(inverse, d - operator.apply(c))
        return c + operator.adjoint(pull), d - ridge * pull / jnp.where(root > 0, root**2, 1)

    return tall if columns <= rows else wide


def _inverse(gram: Array, ridge: Array) -> Array:
    """Explicit, as the ridge keeps it accurate and a product beats two triangular solves."""
    identity = jnp.eye(len(gram), dtype=gram.dtype)
    half = solve_triangular(jnp.linalg.cholesky(gram + ridge * identity), identity, lower=True)
    return dot(half.T, half)
