"""The operator interface, dense matrices and column scaling."""

import abc

import jax.numpy as jnp
from jax import Array, lax

from gsopt._numerics import centre, dot
from gsopt._tree import Node, static


class Operator(Node, abc.ABC):
    """A linear map from coefficients to predictions."""

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, int]: ...

    @abc.abstractmethod
    def apply(self, x: Array) -> Array:
        """A x."""

    @abc.abstractmethod
    def adjoint(self, r: Array) -> Array:
        """A^T r."""

    def column_energies(self, weights: Array | None) -> Array:
        """Each column's weighted sum of squares."""
        raise TypeError

    def columns(self, indices: Array) -> Array:
        """The given columns as a matrix. An index past the end gives a zero column."""
        raise TypeError

    @property
    def _is_matrix(self) -> bool:
        return False

    @property
    def _gathers_matrix(self) -> bool:
        return self._is_matrix

    def _take(self, indices: Array) -> "Operator":
        return Dense(self.columns(indices))

    def _matrix(self) -> Array | None:
        """The map as a real matrix, if it is stored as one."""
        return None


class Dense(Operator):
    matrix: Array

    @property
    def shape(self) -> tuple[int, int]:
        rows, columns = self.matrix.shape
        return rows, columns

    def apply(self, x: Array) -> Array:
        return dot(self.matrix, x)

    def adjoint(self, r: Array) -> Array:
        return dot(r, self.matrix)  # A.T @ r would transpose A on every call

    def column_energies(self, weights: Array | None) -> Array:
        # Row by row, because XLA may otherwise store all of A squared.
        def add_row(row: Array, total: Array) -> Array:
            return total + (1 if weights is None else weights[row]) * self.matrix[row] ** 2

        rows, columns = self.shape
        return lax.fori_loop(0, rows, add_row, jnp.zeros(columns, self.matrix.dtype), unroll=4)

    def columns(self, indices: Array) -> Array:
        return jnp.take(self.matrix, indices, axis=1, mode="clip") * (indices < self.shape[1])

    def _matrix(self) -> Array | None:
        return self.matrix

    @property
    def _is_matrix(self) -> bool:
        return True

    def centred(self, weights: Array | None) -> "Dense":
        return Dense(centre(self.matrix, weights))


class Identity(Operator):
    size: int = static()
    dtype: jnp.dtype = static()

    @property
    def shape(self) -> tuple[int, int]:
        return self.size, self.size

    def apply(self, x: Array) -> Array:
        return x

    def adjoint(self, r: Array) -> Array:
        return r

    def column_energies(self, weights: Array | None) -> Array:
        return jnp.ones(self.size, self.dtype)

    def columns(self, indices: Array) -> Array:
        return (jnp.arange(self.size)[:, None] == indices).astype(self.dtype)


class Scaled(Operator):
    """A diag(scale), without a copy of A. A scale of 0 takes a column out."""

    inner: Operator
    scale: Array

    @property
    def shape(self) -> tuple[int, int]:
        return self.inner.shape

    def apply(self, x: Array) -> Array:
        return self.inner.apply(self.scale * x)

    def adjoint(self, r: Array) -> Array:
        return self.scale * self.inner.adjoint(r)

    def column_energies(self, weights: Array | None) -> Array:
        return self.scale**2 * self.inner.column_energies(weights)

    def columns(self, indices: Array) -> Array:
        return self.inner.columns(indices) * jnp.take(self.scale, indices, mode="clip")

    def _matrix(self) -> Array | None:
        matrix = self.inner._matrix()
        return None if matrix is None else matrix * self.scale

    @property
    def _is_matrix(self) -> bool:
        return self.inner._is_matrix
