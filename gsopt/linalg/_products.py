"""Products of a matrix and a vector, in the form that each back end takes best."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array, lax
from jax.custom_batching import custom_vmap

from gsopt.linalg._numerics import dot

Product = Callable[[Array, Array], Array]


def _batched_by_sums(product: Product, summed: Product) -> Product:
    """`product`, but on a TPU `summed` for a batch of matrices, which its compiler would otherwise
    copy to a new layout for every product."""
    mapped = custom_vmap(product)

    @mapped.def_vmap
    def rule(size: int, batched: list[bool], matrix: Array, vector: Array) -> tuple[Array, bool]:
        axes = [0 if own else None for own in batched]
        return jax.vmap(summed if batched[0] else product, axes)(matrix, vector), True

    linear = jax.custom_jvp(lambda matrix, vector: mapped(matrix, vector))
    linear.defjvps(
        lambda change, _, matrix, vector: product(change, vector),
        lambda change, _, matrix, vector: product(matrix, change),
    )

    def call(matrix: Any, vector: Any) -> Array:
        on_tpu = jax.default_backend() == "tpu" and vector.ndim == 1
        return linear(matrix, vector) if on_tpu else product(matrix, vector)

    return call


def times_rows(matrix: Array, rows: Array) -> Array:
    """The matrix times each of a few rows, as rows.

    Without the barrier XLA swaps the operands, and a CPU then repacks the large one each time.
    """
    return lax.optimization_barrier(dot(matrix, rows.T)).T


times_vector = _batched_by_sums(times_rows, lambda matrix, x: (matrix * x).sum(1))
#: With the vector on the left, as a CPU would transpose the matrix for every product.
vector_times = _batched_by_sums(
    lambda matrix, r: dot(r, matrix), lambda matrix, r: (r[:, None] * matrix).sum(0)
)
