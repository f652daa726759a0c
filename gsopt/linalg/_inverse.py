"""The inverse of a positive definite matrix, by products of blocks.

LAPACK's threads would spin beside XLA's, and loading it takes longer than compiling this.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gsopt.linalg._loops import fori_loop
from gsopt.linalg._numerics import dot


def inverse(matrix: Array) -> Array:
    """By the sweep operator. For the pivot rows R, with -I in place of their diagonal block
    L L', a sweep clears those rows and columns and subtracts T'T, where T = inv(L) R."""
    size = len(matrix)
    count = -(-size // _block_size(size))
    block = -(-size // count)
    owners = jnp.arange(count * block) // block
    identity = jnp.eye(block, dtype=matrix.dtype)

    def sweep(number: Array, system: Array) -> Array:
        first = number * block
        rows = lax.dynamic_slice_in_dim(system, first, block)
        half = inverse_root(lax.dynamic_slice_in_dim(rows, first, block, 1))
        rows = dot(half, lax.dynamic_update_slice_in_dim(rows, -identity, first, 1))
        pivots = owners == number
        update = dot(lax.optimization_barrier(rows.T), rows)
        return jnp.where(pivots | pivots[:, None], 0, system) - update

    padded = jnp.eye(len(owners), dtype=matrix.dtype).at[:size, :size].set(matrix)
    return -fori_loop(0, count, sweep, padded)[:size, :size]


def _block_size(size: int) -> int:
    """Wide blocks make quicker products, but are themselves eliminated row by row."""
    return 32 if size <= 256 else 64 if size <= 1024 else 128


def inverse_root(matrix: Array, unroll: bool = False) -> Array:
    """inv(L) for matrix = L L^H, by elimination in place."""
    places = np.arange(len(matrix), dtype=np.int32)

    def eliminate(place: Array, system: Array) -> Array:
        row = lax.dynamic_index_in_dim(system, place, keepdims=False)
        row = jnp.where(places == place, 1, row) * lax.rsqrt(row[place].real)
        later = jnp.where(places > place, row, 0)
        cleared = (places == place) & (places[:, None] > place)
        reduced = jnp.where(cleared, 0, system) - later.conj()[:, None] * row
        return jnp.where(places[:, None] == place, row - later, reduced)

    return fori_loop(0, len(matrix), eliminate, matrix, unroll)
