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


def with_matrix(A: Operator, matrix: Dense, scale: Array) -> Operator:
    """The same views of another stored matrix, with another scale."""
    if isinstance(A, Dense):
        return matrix
    view: Any = A._replace(inner=with_matrix(A.inner, matrix, scale))  # type: ignore[attr-defined]
    return view._replace(scale=scale) if isinstance(A, Scaled) else view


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


def gathered_columns(A: Operator, indices: Array, run: int) -> Operator:
    """As an operator, whose scale stays a vector. An index past the end gives any column."""
    if isinstance(A, Scaled):
        return Scaled(
            gathered_columns(A.inner, indices, run), jnp.take(A.scale, indices, mode="clip")
        )
    if isinstance(A, Dense):
        return Dense(A.runs_of_columns(indices, run))
    return Dense(A._columns(indices, run))


def columns_as_rows(A: Operator, indices: Array) -> Array:
    """Of an A that `can_gather`. An index past the end gives zeros."""
    if is_stored(A) and 2 * indices.size > A.shape[1]:
        rows = lax.optimization_barrier(A.as_matrix().T)  # whole rows are quicker to fetch
        return jnp.take(rows, indices, 0, mode="fill", fill_value=0)
    return A._columns(indices).T


def written_out(A: Operator, dtype: jnp.dtype) -> Array:
    """The matrix, by as few products as will do. `dtype` is that of its values."""
    if is_stored(A) or A.is_matrix:
        return A.as_matrix()
    rows, columns = A.shape
    if can_gather(A):
        return A._columns(jnp.arange(columns))
    real = jnp.finfo(dtype).dtype
    if rows > columns or A.takes_real_only:
        return images_of_units(A.apply, columns, real).T
    return images_of_units(A.adjoint, rows, dtype if A.is_complex else real).conj()
