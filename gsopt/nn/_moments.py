"""Gathering the second moments of a layer's inputs, batch by batch."""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from gsopt.inputs._checks import as_array, as_finite, check_range, enforce
from gsopt.linalg._numerics import divide, dot
from gsopt.nn._slices import widened
from gsopt.operators import _moments
from gsopt.operators._matrices import Dense
from gsopt.runtime._meshes import on_any_mesh
from gsopt.runtime._programs import jitted

MAX_INPUTS = 2**15  # their second moments then take 4 GB


class Moments(NamedTuple):
    """Of a layer's inputs."""

    rows: Array
    mean: Array
    covariance: Array


def moments(inputs: Any, before: Moments | None = None, weights: Any = None) -> Moments:
    """The moments of a batch of inputs, and of those `before` it. Memory does not grow with them.

    Inputs lie along the last axis. `weights`, one for each, may be 0 to leave out padding.

    >>> both = moments([[1.0], [3.0]], moments([[5.0], [7.0]]))
    >>> both.mean.tolist(), both.covariance.round(4).tolist()
    ([4.0], [[5.0]])
    """
    inputs = as_array(inputs, "inputs")
    if inputs.ndim < 2 or not inputs.size:
        raise ValueError(f"inputs must be a batch, of shape (..., n), not {inputs.shape}")
    *batch, n = inputs.shape
    check_range(n, "the number of inputs", f"[1, {MAX_INPUTS}]")
    if before is not None and not (isinstance(before, Moments) and len(before.mean) == n):
        raise ValueError(f"before must be what moments gave for earlier batches of {n} inputs")
    inputs = widened(inputs)
    weights = np.ones(batch) if weights is None else as_array(weights, "weights")
    if list(weights.shape) != batch:
        raise ValueError(f"weights must have shape {tuple(batch)}, not {weights.shape}")
    weights = as_finite(weights, "weights", inputs.dtype)
    enforce([(weights >= 0, "weights must not be negative")])
    return on_any_mesh(partial(jitted, _merged, outermost=False), inputs, weights, before)


def _merged(inputs: Array, weights: Array, before: Moments | None) -> Moments:
    inputs = inputs.reshape(weights.size, inputs.shape[-1])
    weights = weights.ravel()
    rows, inputs = weights.sum(), jnp.where(weights[:, None] > 0, inputs, 0)
    mean = divide(dot(weights, inputs), rows)
    covariance = divide(_moments.moments(Dense(inputs), weights, True)[0], rows)
    if before is None:
        return Moments(rows, mean, covariance)
    share, shift = divide(rows, rows + before.rows), mean - before.mean
    spread = before.covariance + share * jnp.outer(shift, shift)
    covariance = (1 - share) * spread + share * covariance
    return Moments(rows + before.rows, before.mean + share * shift, covariance)
