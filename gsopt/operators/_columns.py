"""Columns of any operator: fetched if they are stored, and otherwise found by products."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from gsopt.linalg._curvature import images_of_units
from gsopt.operators._base import Operator
from gsopt.operators._matrices import Dense
from gsopt.operators._views import LaidOut, Scaled


def is_stored(A: Operator) -> bool:
    """Whether it is a dense matrix, real or complex, on one device."""
    inner = A.inner if isinstance(A, Scaled) else A
    return isinstance(inner, Dense) and not inner.sharded


def shared_map(A: Operator) -> tuple[Operator, int]:
    """The map of one right-hand side, and how many places of x share each of its columns."""
    if isinstance(A, Scaled):
        inner, width = shared_map(A.inner)
        return Scaled(inner, A.scale[::width]), width
    if isinstance(A, LaidOut) and A.layout.copies is None:
        return A.inner, A.layout.width
    return A, 1


def can_gather(A: Operator) -> bool:
    """Whether its columns can be fetched as a real matrix, with no product."""
    if isinstance(A, Scaled):
        return can_gather(A.inner)
    if isinstance(A, LaidOut):
        return can_gather(A.inner) and A.layout.width == 1
    return A.is_matrix


def is_real_table(A: Operator) -> bool:
    """Whether its columns are those of a real dense matrix, or copies of them."""
    inner = A.inner if isinstance(A, LaidOut) and A.layout.width == 1 else A
    return isinstance(inner, Dense) and inner.is_matrix


def stored_columns(A: Any, indices: Array | None) -> tuple[Any, Any]:
    """For a real table: its matrix, and where these columns lie in that. None stands for all."""
    if not isinstance(A, LaidOut):
        return A, indices
    copies = A.layout.copies
    return A.inner, copies if indices is None else jnp.take(copies, indices, mode="clip")


def columns_at(A: Operator, indices: Array, dtype: jnp.dtype) -> Array:
    """An index past the end gives a column of zeros. `dtype` is that of a real x."""
    if is_stored(A) or can_gather(A):
        return A._columns(indices)
    return images_of_units(A.apply, A.shape[1], dtype, indices).T


def columns_as_rows(A: Operator, tables: list[Array], dtype: jnp.dtype) -> list[Array]:
    """For each array of indices, those columns along a last axis."""
    if is_stored(A) and 2 * sum(table.size for table in tables) > A.shape[1]:
        rows = lax.optimization_barrier(A.as_matrix().T)  # whole rows are quicker to fetch
        return [jnp.take(rows, table, 0, mode="fill", fill_value=0) for table in tables]
    return [columns_at(A, table.ravel(), dtype).T.reshape(*table.shape, -1) for table in tables]


def written_out(A: Operator, dtype: jnp.dtype) -> Array:
    """The matrix, by as few products as will do. `dtype` is that of its values."""
    if is_stored(A) or A.is_matrix:
        return A.as_matrix()
    rows, columns = A.shape
    real = jnp.finfo(dtype).dtype
    if rows > columns or A.takes_real_only:
        return images_of_units(A.apply, columns, real).T
    return images_of_units(A.adjoint, rows, dtype if A.is_complex else real).conj()


def as_rows(b: Array, A: Operator) -> Array:
    """Each right-hand side as a row. For a real A, a complex one is two."""
    if jnp.iscomplexobj(b) and not A.is_complex:
        b = jnp.stack([b.real, b.imag], -1)
    return b.reshape(len(b), -1).T
