"""The operator interface."""

import abc
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gsopt._tree import Pytree
from gsopt.inputs._checks import as_array
from gsopt.linalg._loops import fori_loop
from gsopt.linalg._numerics import divide

#: Up to this many columns, a map's column norms are found one by one. Beyond, they are estimated.
EXACT_NORMS = 2048
PROBES = 32
#: A fast transform takes about as long per entry as a dense product takes for this many.
TRANSFORM_COST = 100


class Operator(Pytree, abc.ABC):
    """A linear map. `A @ x` applies it to a vector or to the columns of a matrix, `A @ B` composes,
    and `A.H` is the adjoint."""

    __array_ufunc__ = None  # so that `matrix @ operator` comes here

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, int]: ...

    @property
    def H(self) -> "Operator":
        return Adjoint(self)

    def __matmul__(self, other: Any) -> Any:
        if isinstance(other, Operator):
            return compose(self, other)
        x = as_array(other, "x", real=False)
        if x.ndim not in (1, 2) or len(x) != self.shape[1]:
            raise ValueError(f"an operator of shape {self.shape} cannot multiply shape {x.shape}")
        return _apply(self, jnp.asarray(x) * 1.0)

    def __rmatmul__(self, other: Any) -> "Operator":
        return compose(wrapped(other), self)

    @abc.abstractmethod
    def apply(self, x: Array) -> Array:
        """A x, for a vector x."""

    @abc.abstractmethod
    def adjoint(self, r: Array) -> Array:
        """A^H r, for a vector r."""

    @property
    def is_complex(self) -> bool:
        """Whether it maps real vectors to complex ones."""
        return False

    @property
    def takes_real_only(self) -> bool:
        """Whether it is defined on real vectors only, though its values are complex."""
        return False

    @property
    def is_matrix(self) -> bool:
        """Whether `as_matrix` works."""
        return False

    @property
    def product_cost(self) -> int:
        """About the time of a product, in entries of a dense matrix."""
        return TRANSFORM_COST * sum(self.shape)

    def as_matrix(self) -> Array:
        """The map as a real matrix."""
        raise TypeError(f"{type(self).__name__} is not stored as a matrix")

    def _columns(self, indices: Array, run: int = 1) -> Array:
        """The given columns as a real matrix. An index past the end gives a zero column.

        They are fetched faster if they are known to be whole, aligned runs of several columns.
        """
        return self.runs_of_columns(indices, run) * (indices < self.shape[1])

    def runs_of_columns(self, indices: Array, run: int) -> Array:
        rows = self.shape[0]
        runs = self.as_matrix().reshape(rows, -1, run)
        return jnp.take(runs, indices[::run] // run, 1, mode="clip").reshape(rows, -1)

    def column_energies(self, weights: Array) -> Array:
        """Each column's weighted sum of squares. They only scale steps, so an estimate will do."""
        rows, columns = self.shape
        dtype = jnp.result_type(weights, 1j) if self.is_complex else weights.dtype
        if columns <= EXACT_NORMS:

            def energy(column: Array) -> Array:
                image = self.apply(jax.nn.one_hot(column, columns, dtype=weights.dtype))
                return jnp.sum(weights * jnp.abs(image) ** 2)

            return lax.map(energy, jnp.arange(columns))

        def add_probe(number: Array, total: Array) -> Array:
            probe = jax.random.normal(jax.random.key(number), (rows,), dtype)
            return total + jnp.abs(self.adjoint(jnp.sqrt(weights) * probe)) ** 2 / PROBES

        found = fori_loop(0, PROBES, add_probe, jnp.zeros(columns, weights.dtype))
        found *= 1 + self.takes_real_only
        # Columns within the estimate's error of the mean get the mean, so that noise favours none.
        ratio = divide(found, found.mean(), 1)
        return jnp.where((ratio > np.exp(-1.2)) & (ratio < np.exp(1)), found.mean(), found)


@functools.singledispatch
def wrapped(A: Any) -> Operator:
    """A matrix as an operator. The module of the matrices, which builds on this one, says how."""
    raise TypeError(f"{type(A).__name__} is not a matrix")


class Adjoint(Operator):
    inner: Operator

    @property
    def shape(self) -> tuple[int, int]:
        return self.inner.shape[1], self.inner.shape[0]

    @property
    def is_complex(self) -> bool:
        return self.inner.is_complex and not self.inner.takes_real_only

    def apply(self, x: Array) -> Array:
        return self.inner.adjoint(x)

    def adjoint(self, r: Array) -> Array:
        return self.inner.apply(r)


class Product(Operator):
    outer: Operator
    inner: Operator

    @property
    def shape(self) -> tuple[int, int]:
        return self.outer.shape[0], self.inner.shape[1]

    @property
    def is_complex(self) -> bool:
        return self.outer.is_complex or self.inner.is_complex

    @property
    def takes_real_only(self) -> bool:
        return self.inner.takes_real_only or (
            self.outer.takes_real_only and not self.inner.is_complex
        )

    def apply(self, x: Array) -> Array:
        return self.outer.apply(self.inner.apply(x))

    def adjoint(self, r: Array) -> Array:
        return self.inner.adjoint(self.outer.adjoint(r))


def compose(outer: Operator, inner: Operator) -> Operator:
    if outer.shape[1] != inner.shape[0]:
        raise ValueError(f"operators of shapes {outer.shape} and {inner.shape} do not compose")
    return Product(outer, inner)


def by_column(function: Any, values: Array) -> Array:
    if values.ndim == 1:
        return function(values)
    # Without barriers XLA folds the transposes into a product that a CPU runs 4 times slower.
    barrier = lax.optimization_barrier
    # A transpose that stands alone is also several times as quick as one that is fused.
    rows = barrier(jax.vmap(function)(barrier(barrier(values).T)))
    return barrier(rows.T)


@jax.jit
def _apply(operator: Operator, x: Array) -> Array:
    return by_column(operator.apply, x)
