"""The second moments of a tall matrix, gathered a few rows at a time so that it is never copied."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from gsopt.linalg._loops import fori_loop
from gsopt.linalg._numerics import divide, dot, eps
from gsopt.operators._base import Operator
from gsopt.operators._matrices import Dense
from gsopt.operators._views import CONSTANT_ULPS
from gsopt.runtime._shapes import MAX_PADDED

CHUNK = 2**20  # entries, which stay in a CPU's cache
#: A Gram matrix pays with this many rows per column, and up to this many columns.
TALL, WIDEST = 4, 2048


def is_tall(A: Operator) -> bool:
    rows, columns = A.shape
    dense = isinstance(A, Dense) and A.is_matrix
    return dense and rows * columns > MAX_PADDED and rows >= TALL * columns and columns <= WIDEST


def moments(
    A: Any,
    weights: Array,
    centred: bool,
    b: Array | None = None,
    *,
    columns: Array | None = None,
    scale: Any = 1,
    dtype: Any = None,
) -> tuple[Array, Any]:
    """A'WA and A'Wb, for some `columns` of a dense A times their `scale`, multiplied in `dtype`."""
    rows, dtype = A.shape[0], dtype or weights.dtype
    means = divide(A.adjoint(weights), weights.sum()) if centred else jnp.zeros(A.shape[1], dtype)
    means = means if columns is None else jnp.take(means, columns, mode="clip")
    chunks = -(-rows * len(means) // CHUNK)
    length = -(-rows // chunks)
    half = len(means) // 2

    def add_chunk(index: Array, sums: Any) -> Any:
        first = jnp.minimum(index * length, rows - length)  # the last chunk overlaps
        part, shares = (lax.dynamic_slice_in_dim(v, first, length) for v in (A.matrix, weights))
        part = part if columns is None else jnp.take(part, columns, axis=1, mode="clip")
        roots = jnp.sqrt(shares) * (first + jnp.arange(length) >= index * length)
        part = ((part - means) * scale * roots[:, None]).astype(dtype)
        # By symmetry one quarter need not be computed.
        above, below = lax.optimization_barrier((part[:, :half].T, part[:, half:].T))
        new = [dot(above, part), dot(below, part[:, half:])]
        new.append(dot(roots.astype(dtype), part))
        if b is not None:
            new.append(dot(roots * lax.dynamic_slice_in_dim(b, first, length).T, part).T)
        return [total + term for total, term in zip(sums, new, strict=True)]

    width = len(means)
    shapes = [(half, width), (width - half,) * 2, (width,)]
    shapes += [] if b is None else [(width, *b.shape[1:])]
    zeros = [jnp.zeros(shape, dtype) for shape in shapes]
    upper, corner, sums, *cross = fori_loop(0, -(-rows // length), add_chunk, zeros)
    gram = jnp.vstack([upper, jnp.hstack([upper[:, half:].T, corner])])
    if not centred:
        return gram, cross and cross[0]
    # The means were rounded: take off what is left of them, and constant columns altogether.
    total = weights.sum()
    gram -= divide(jnp.outer(sums, sums), total).astype(dtype)
    varies = jnp.diag(gram) > (CONSTANT_ULPS * eps(weights) * means * scale) ** 2 * total
    return gram * varies * varies[:, None], cross and (cross[0].T * varies).T
