"""Least squares written out as a matrix, which all right-hand sides share."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gsopt.groups import Groups
from gsopt.linalg._numerics import dot, inner
from gsopt.solvers.core._problem import Problem

PRODUCTS = 64  # taken at once, to write out a map


class Table(NamedTuple):
    """A X = B + noise, real or complex, with the row weights taken in and no more rows than
    columns."""

    A: Array
    B: Array
    groups: Groups  # of its columns
    counted: Array  # 1 for each row that is not padding
    #: Of the rows that a tall A has lost: their number, and the sum of B's squares in them.
    lost: Any
    outside: Any

    @classmethod
    def of(cls, problem: Problem) -> "Table":
        loss: Any = problem.loss
        operator, width = loss.A._shared()
        root = jnp.sqrt(loss._row_weights())[:, None]
        A, B = root * _written_out(operator, loss.b.dtype), root * loss.b.reshape(len(root), -1)
        counted = jnp.sign(root[:, 0])
        if operator._real_input:
            A, B, counted = *(jnp.vstack([M.real, M.imag]) for M in (A, B)), jnp.tile(counted, 2)
        groups = problem.groups._narrowed(width)
        if len(A) <= groups.n:
            return cls(A, B, groups, counted, 0 * counted[0], 0 * counted[0])
        basis, A = jnp.linalg.qr(A)
        inside = dot(basis.conj().T, B)
        rest, lost = B - dot(basis, inside), counted.sum() - len(A)
        return cls(A, inside, groups, jnp.ones(len(A), root.dtype), lost, inner(rest, rest))

    @property
    def parts(self) -> int:
        """The real numbers in an entry of B or X."""
        return 1 + jnp.iscomplexobj(self.B)

    def flat(self, X: Array) -> Array:
        return jnp.stack([X.real, X.imag][: self.parts], -1).ravel()


def _written_out(operator: Any, dtype: Any) -> Array:
    """By as few products as will do."""
    if operator._is_matrix:
        return operator._matrix()
    (rows, columns), real = operator.shape, jnp.finfo(dtype).dtype

    def images(product: Any, count: int, dtype: Any) -> Array:
        def image(place: Array) -> Array:
            return product(jax.nn.one_hot(place, count, dtype=dtype))

        return jax.lax.map(image, jnp.arange(count), batch_size=PRODUCTS)

    if rows > columns or operator._real_input:
        return images(operator.apply, columns, real).T
    return images(operator.adjoint, rows, dtype if operator._complex else real).conj()
