"""Dense and sparse matrices."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding

from gsopt._tree import static
from gsopt.inputs._checks import as_array, as_finite, cast, finite_copy, float_dtype, like
from gsopt.inputs._sharding import explicit_mesh
from gsopt.linalg._loops import by_platform
from gsopt.linalg._numerics import dot, squared
from gsopt.linalg._products import times_vector, vector_times
from gsopt.operators._base import Operator, wrapped
from gsopt.runtime._meshes import spec_of
from gsopt.runtime._shapes import MAX_PADDED

SQUARED_AT_ONCE = 2**15  # entries
FOLDS = 8  # the blocks of rows of a larger A, whose squares are added before they are stored
SCATTER_COST = 20  # of a sparse entry, in dense ones


class Dense(Operator):
    matrix: Any
    #: A matrix that spans devices is only multiplied: taking rows or columns could gather it.
    sharded: bool = static(default=False)

    @classmethod
    def checked(cls, A: Any, dtype: Any) -> "Dense":
        if isinstance(A, np.ndarray) and jax.default_backend() == "cpu":
            # JAX takes an aligned array as it is, and copies another more slowly than NumPy does.
            A = finite_copy(A, "A", like(A, dtype))
            if A.size <= MAX_PADDED:  # a transfer would take as long as a small solve
                return cls(A)
        else:
            A = as_finite(A, "A", like(A, dtype))
        if isinstance(A, jax.core.Tracer):
            return cls(A, any(spec_of(A)))
        if explicit_mesh(()) is not None and isinstance(A, jax.Array):  # under `jax.set_mesh`
            return cls(A, not A.sharding.is_fully_replicated)
        with jax.ensure_compile_time_eval():
            if not isinstance(A, jax.Array):
                return cls(jax.device_put(A))  # one transfer now, rather than one for every solve
            sharding = A.sharding
            if isinstance(sharding, NamedSharding):  # automatic axes let XLA place the products
                mesh = Mesh(np.asarray(sharding.mesh.devices), sharding.mesh.axis_names)
                A = jax.device_put(A, NamedSharding(mesh, sharding.spec))
        return cls(A, not sharding.is_fully_replicated)

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape[-2], self.matrix.shape[-1]

    @property
    def is_complex(self) -> bool:
        return self.matrix.dtype.kind == "c"

    @property
    def is_matrix(self) -> bool:
        return not (self.is_complex or self.sharded)

    @property
    def product_cost(self) -> int:
        return self.shape[0] * self.shape[1]

    def apply(self, x: Array) -> Array:
        return times_vector(self.matrix, x)

    def adjoint(self, r: Array) -> Array:
        return vector_times(self.matrix, r.conj()).conj()

    def as_matrix(self) -> Array:
        return self.matrix

    def column_energies(self, weights: Array) -> Array:
        def at_once() -> Array:
            return jnp.sum(weights[:, None] * squared(self.matrix), axis=0)

        def folded() -> Array:
            """A CPU would otherwise store all of A squared."""
            height = len(weights) // FOLDS
            parts = [slice(k * height, (k + 1) * height) for k in range(FOLDS)]
            squares = [weights[part, None] * squared(self.matrix[part]) for part in parts]
            rest = slice(FOLDS * height, None)
            total = dot(jnp.ones(height, weights.dtype), functools.reduce(jnp.add, squares))
            return total + dot(weights[rest], squared(self.matrix[rest]))

        if self.sharded:
            return at_once()
        if self.product_cost <= SQUARED_AT_ONCE:
            return dot(weights, squared(self.matrix))
        return by_platform(cpu=folded, default=at_once)


class Sparse(Operator):
    """Entries with their places, none repeated. A place outside the shape is padding."""

    values: Array
    rows: Array
    columns: Array
    size: tuple[int, int] = static()

    @classmethod
    def checked(cls, A: Any, dtype: Any = None) -> "Sparse":
        if len(A.shape) != 2 or 0 in A.shape or max(A.shape) >= 2**31:
            raise ValueError(f"A must be a nonempty (m, n) matrix, but has shape {A.shape}")
        if hasattr(A, "tocsr"):
            # In order along the long side, products jump about in the short vector, which caches.
            form = "csc" if A.shape[1] > A.shape[0] else "csr"
            entries = A.asformat(form, copy=A.format == form and not A.has_canonical_format)
            entries.sum_duplicates()
            entries = entries.tocoo(copy=False)
            values, places = entries.data, (entries.row, entries.col)
        else:
            entries = A.to_bcoo() if hasattr(A, "to_bcoo") else A
            if getattr(entries, "n_sparse", None) != 2:
                raise TypeError("a JAX sparse A must be BCOO or BCSR, with no batch or dense axes")
            if not entries.unique_indices:
                entries = entries.sum_duplicates(entries.nse)
            values, places = entries.data, entries.indices.T
        values = as_array(values, "A", real=False)
        values = as_finite(values, "A", like(values, dtype or float_dtype(values)))
        with jax.ensure_compile_time_eval():
            rows, columns = (jnp.asarray(place, jnp.int32) for place in places)
            return cls(jnp.asarray(values), rows, columns, tuple(map(int, A.shape)))  # type: ignore

    @property
    def shape(self) -> tuple[int, int]:
        return self.size

    @property
    def is_complex(self) -> bool:
        return jnp.iscomplexobj(self.values)

    @property
    def product_cost(self) -> int:
        return SCATTER_COST * len(self.values)

    def apply(self, x: Array) -> Array:
        return jax.ops.segment_sum(self.values * _take(x, self.columns), self.rows, self.size[0])

    def adjoint(self, r: Array) -> Array:
        return self._by_column(self.values.conj() * _take(r, self.rows))

    def column_energies(self, weights: Array) -> Array:
        return self._by_column(squared(self.values) * _take(weights, self.rows))

    def _filled(self, weights: Array) -> Array:
        """The columns that store an entry in every row of positive weight."""
        counted = (weights > 0).astype(jnp.int32)
        return self._by_column(_take(counted, self.rows)) == counted.sum()

    def _lowered(self, weights: Array) -> "Sparse":
        """With one of its own entries taken off each filled column. Only those can have a mean
        that dwarfs their spread."""
        own = self._by_column(jnp.where(self.rows == weights.argmax(), self.values, 0))
        return self._replace(values=self.values - _take(own * self._filled(weights), self.columns))

    def _energies_about(self, means: Array, weights: Array) -> Array:
        stored = self._replace(values=self.values - _take(means, self.columns)).column_energies(
            weights
        )
        absent = jnp.maximum(weights.sum() - self._by_column(_take(weights, self.rows)), 0)
        return stored + jnp.where(self._filled(weights), 0, absent) * squared(means)

    def _by_column(self, entries: Array) -> Array:
        return jax.ops.segment_sum(entries, self.columns, self.size[1])


def as_operator(A: Any, dtype: Any = None) -> Operator:
    """A dense array or a SciPy or JAX sparse matrix as an operator, in a real `dtype` if given.

    >>> (as_operator([[1, 2]]).H @ [3]).tolist()
    [3.0, 6.0]
    """
    if isinstance(A, Operator):
        return A if dtype is None else cast(A, dtype)
    if is_sparse(A):
        return Sparse.checked(A, dtype)
    if callable(A):
        raise TypeError("A is a function; wrap it as gsopt.operators.Function(A, n)")
    A = as_array(A, "A", real=False)
    if A.ndim != 2 or 0 in A.shape:
        raise ValueError(f"A must be a nonempty (m, n) matrix, but has shape {A.shape}")
    return Dense.checked(A, dtype or float_dtype(A))


wrapped.register(object, as_operator)


def is_sparse(A: Any) -> bool:
    return hasattr(A, "tocsr") or hasattr(A, "nse")


def _take(values: Array, indices: Array) -> Array:
    return jnp.take(values, indices, mode="clip")
