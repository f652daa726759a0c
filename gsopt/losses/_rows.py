"""Making a row of weight 0 absent, whatever it holds."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from gsopt.inputs._checks import as_array, is_traced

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
