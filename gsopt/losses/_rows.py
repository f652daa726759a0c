"""Checking a loss's data row by row. A row of weight 0 is absent, whatever it holds."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from gsopt.inputs._checks import as_array, as_finite, is_traced

WILD = 1e12  # beyond this, sums of squares can overflow in float32


def without_wild_rows(values: Any, weights: Any) -> Any:
    """An array whose wild entries in rows of weight 0 are those of a row that counts.

    Anything else, such as an operator or a traced A, is returned as it is.
    """
    if weights is None or not hasattr(values, "__array__"):
        return values
    weights = as_array(weights, "sample_weight")
    if np.shape(values)[:1] != weights.shape or not weights.size:
        return values
    if is_traced((values, weights)):
        if np.ndim(values) > 1:  # a batch of weights must not make a batch of matrices
            return values
        values = jnp.asarray(values)
        return jnp.where((weights == 0) & ~(abs(values) < WILD), values[weights.argmax()], values)
    absent = np.flatnonzero(np.asarray(weights) == 0)
    if not absent.size or np.asarray(values).dtype.kind not in "fc":
        return values
    rows = np.asarray(values)[absent]
    if (tame := abs(rows) < WILD).all():
        return values
    copy = np.array(values)
    copy[absent] = np.where(tame, rows, copy[weights.argmax()])
    return copy


def as_offset(given: Any, b: Any) -> Any:
    offset = as_array(given, "offset", real=b.dtype.kind != "c")
    if not is_traced(offset) and (np.asarray(offset) == -np.inf).any():
        raise ValueError("offset holds -inf, the log of an exposure of 0; drop those rows")
    offset = per_row(offset, "offset", len(b), b.dtype, b.ndim > 1)
    if offset.shape[1:] not in ((), b.shape[1:]):
        raise ValueError(f"offset must have shape {b.shape}, or one entry per row: {offset.shape}")
    return offset if offset.ndim == b.ndim else offset[:, None]


def per_row(
    values: Any, name: str, rows: int, dtype: Any, columns: bool = False, matrix: str = "A"
) -> Any:
    # A copy: later changes to the user's array must not reach a loss that has been checked.
    values = values if is_traced(values) else np.array(values)
    values = values[:, 0] if values.shape == (rows, 1) else values
    if values.shape[:1] != (rows,) or values.ndim > 1 + columns or not values.size:
        raise ValueError(
            f"{name} needs one entry per row of {matrix}, {rows}, but has shape {values.shape}"
        )
    return as_finite(values, name, dtype)
