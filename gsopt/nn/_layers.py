"""Layers. Each acts along one axis, and every other axis is a batch."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from gsopt.groups import Groups, Overlapping
from gsopt.groups._projection import safe_norms
from gsopt.inputs._checks import (
    arrays_of,
    as_array,
    check_flag,
    check_range,
    float_dtype,
    is_traced,
)
from gsopt.inputs._names import in_order
from gsopt.linalg._linear import largest_eigenvalue
from gsopt.linalg._loops import scan
from gsopt.linalg._ranking import top, top_of_rows
from gsopt.losses import LeastSquares
from gsopt.nn._counts import count_of
from gsopt.nn._pursuit import pursue
from gsopt.operators import as_operator
from gsopt.operators._matrices import Dense
from gsopt.penalties._lp import shrink_norms
from gsopt.problems import best_subset, penalized
from gsopt.runtime._meshes import may_be_sharded, on_any_mesh, whole_along
from gsopt.solution import Status

#: Groups up to this size are coded by pursuit, as long as padding them to the largest is cheap.
LARGEST_GROUP = 64
PADDING = 8


def _on_rows(function: Callable[..., Array], x: Any, axis: int, *parameters: Any) -> Array:
    """Apply `function(matrix, *parameters)` to all vectors along an axis, as rows. Half precision
    goes through float32."""
    x = jnp.asarray(as_array(x, "x"))

    def apply(x: Array, *parameters: Any) -> Array:
        x = jnp.moveaxis(x, axis, -1)
        rows = x.reshape(math.prod(x.shape[:-1]), x.shape[-1]).astype(float_dtype(x))
        rows = function(rows, *parameters)
        rows = rows.astype(x.dtype) if jnp.issubdtype(x.dtype, jnp.floating) else rows
        return jnp.moveaxis(rows.reshape(*x.shape[:-1], rows.shape[-1]), -1, axis)

    return on_any_mesh(apply, x, *parameters, like=whole_along(x, axis))


def _along(function: Callable[..., Array], x: Any, axis: int, *parameters: Any) -> Array:
    """Apply `function(vector, *parameters)` along an axis."""

    def mapped(rows: Array, *parameters: Any) -> Array:
        return jax.vmap(lambda row: function(row, *parameters))(rows)

    return _on_rows(mapped, x, axis, *parameters)


def keep_top(
    x: Any,
    groups: Any,
    s: Any,
    *,
    axis: int = -1,
    straight_through: bool = False,
    pooled: bool = False,
) -> Array:
    """Keep the `s` groups of largest norm and zero the rest.

    Args:
        s: A number, or a share strictly between 0 and 1.
        straight_through: Whether the gradient reaches all groups, and not only the kept ones. It
            suits a few layers that gate a dense model. In an autoencoder it does harm.
        pooled: Whether the batch shares a budget of s groups a row, so that some rows get more.

    >>> keep_top([[3.0, 0.0, 1.0, 1.0], [0.0, 1.0, 2.0, 0.0]], 2, 1).tolist()
    [[3.0, 0.0, 0.0, 0.0], [0.0, 0.0, 2.0, 0.0]]
    """
    check_flag(straight_through, "straight_through")
    check_flag(pooled, "pooled")
    groups = Groups(groups, as_array(x, "x").shape[axis])
    s = count_of(s, groups.count)

    def keep(rows: Array, groups: Groups, count: Array) -> Array:
        norms = jax.vmap(partial(safe_norms, groups))(lax.stop_gradient(rows))
        if pooled:
            chosen = top(norms.ravel(), count * len(rows)).reshape(norms.shape)
        else:
            # A known count allows `top_k`, for which XLA would gather a spread batch.
            chosen = top_of_rows(norms, count if is_traced(s) or may_be_sharded() else int(s))
        # A NaN must show in the result, not be dropped with its group.
        largest = jnp.where(jax.vmap(groups.expand)(chosen) | ~jnp.isfinite(rows), rows, 0)
        if straight_through:
            return lax.stop_gradient(largest) + (rows - lax.stop_gradient(rows))
        return largest

    return _on_rows(keep, x, axis, groups, s)


def shrink(x: Any, groups: Any, thresholds: Any, *, axis: int = -1) -> Array:
    """Shorten each group by its threshold, down to exactly zero.

    `thresholds` is one number or one per group, and can be learned: only its size counts, so a step
    past 0 does no harm.

    >>> shrink([3.0, 4.0, 1.0, 0.0], 2, 2.5).tolist()
    [1.5, 2.0, 0.0, 0.0]
    """
    groups = Groups(groups, as_array(x, "x").shape[axis])
    thresholds = _per_group(thresholds, groups, ())

    def shorten(row: Array, groups: Groups, thresholds: Array) -> Array:
        shrunk = shrink_norms(row, groups, thresholds.astype(row.dtype), 2)
        return jnp.where(jnp.isnan(row), row, shrunk)

    return _along(shorten, x, axis, groups, thresholds)


def _per_group(thresholds: Any, groups: Groups, leading: tuple[int, ...]) -> Array:
    thresholds = in_order(thresholds, groups.labels, "thresholds", "groups")
    thresholds = jnp.abs(jnp.asarray(as_array(thresholds, "thresholds")))
    if thresholds.shape not in (leading, (*leading, groups.count)):
        shapes = f"{leading} or {(*leading, groups.count)}"
        raise ValueError(f"thresholds must have shape {shapes}, not {thresholds.shape}")
    return jnp.broadcast_to(thresholds.reshape(*leading, -1), (*leading, groups.count))


def sparse_code(
    signals: Any,
    dictionary: Any,
    groups: Any,
    *,
    penalty: Any = None,
    s: Any = None,
    axis: int = -1,
    **options: Any,
) -> Array:
    """Each signal's least-squares code in an (m, n) dictionary, under a `penalty` or on `s` groups.

    With `s` it is a greedy pursuit of s steps, whose cost is fixed. `options` go to a full solve:
    `method=solvers.Auto()` is that of `best_subset`, which finds lower errors at far greater cost.
    A traced s, overlapping or large groups, and operators get that too. The derivatives are
    implicit. A code whose solve met NaN or a bad argument is NaN.
    """
    if (penalty is None) == (s is None):
        raise ValueError("sparse_code needs either penalty or s")
    solve, setting = (penalized, penalty) if s is None else (best_subset, s)
    dictionary = as_operator(dictionary)
    if s is not None and not options and (pursuit := _pursuit(dictionary, groups, s)):
        return pursuit(signals, axis)
    start = options.pop("x0", None)

    def code(signal: Array, dictionary: Any, setting: Any, start: Any) -> Array:
        fit = solve(LeastSquares(dictionary, signal), groups, setting, x0=start, **options)
        broken = (fit.status == int(Status.NONFINITE)) | (fit.status == int(Status.INVALID))
        return jnp.where(broken, jnp.nan, fit.x)

    return _along(code, signals, axis, dictionary, setting, start)


def _pursuit(dictionary: Any, groups: Any, s: Any) -> Callable[[Any, int], Array] | None:
    """The layer, if pursuit can code in this dictionary."""
    if not (isinstance(dictionary, Dense) and dictionary.is_matrix):
        return None
    if isinstance(groups, Overlapping) or is_traced(s):
        return None
    rows, columns = dictionary.shape
    groups = Groups(groups, columns)
    count = int(count_of(s, groups.count))
    largest = groups.largest_size
    if not count or largest > LARGEST_GROUP or largest * groups.count > PADDING * columns:
        return None

    def code(signal: Array, matrix: Array, groups: Groups) -> Array:
        if len(signal) != rows:
            raise ValueError(f"signals need {rows} entries each, as the dictionary has rows")
        dtype = float_dtype(signal, matrix)
        return pursue(signal.astype(dtype), matrix.astype(dtype), groups, count)

    return lambda signals, axis: _along(code, signals, axis, dictionary.matrix, groups)


def unrolled(signals: Any, dictionary: Any, groups: Any, params: Any, *, axis: int = -1) -> Array:
    """Codes from a fixed number of accelerated shrinkage steps, with learnable `params`.

    `params` is a dict like that of `unrolled_init`. Step k moves by `momentum[k]` times the last
    move, takes a gradient step of length `steps[k]`, and shrinks by `steps[k] * thresholds[k]`.
    """
    operator = as_operator(dictionary)
    groups = Groups(groups, operator.shape[1])
    steps = jnp.asarray(params["steps"])
    momentum = jnp.asarray(params["momentum"])
    layers = (steps, momentum, _per_group(params["thresholds"], groups, steps.shape))

    def code(signal: Array, operator: Any, groups: Groups, layers: Any) -> Array:
        loss = LeastSquares(operator, signal)

        def layer(state: tuple[Array, Array], weights: Any) -> tuple[tuple[Array, Array], None]:
            (x, last), (step, momentum, thresholds) = state, weights
            ahead = x + momentum * (x - last)
            z = ahead - jnp.abs(step) * loss.evaluate(ahead).gradient
            return (shrink_norms(z, groups, jnp.abs(step) * thresholds, 2).astype(x.dtype), x), None

        zero = jnp.zeros(groups.n, loss.b.dtype)
        return scan(layer, (zero, zero), layers)[0][0]

    return _along(code, signals, axis, operator, groups, layers)


def unrolled_init(dictionary: Any, depth: int, lam: Any) -> dict[str, Array]:
    """The `params` with which `unrolled` is FISTA for the group lasso. `lam` may be per group."""
    check_range(depth, "depth", "[1, inf)", whole=True)
    operator = as_operator(dictionary)
    like = jnp.zeros(operator.shape[1], float_dtype(*arrays_of(operator)))
    lipschitz = 1.05 * largest_eigenvalue(lambda v: operator.adjoint(operator.apply(v)).real, like)
    count = jnp.arange(depth, dtype=like.dtype)
    lam = jnp.asarray(lam, like.dtype)
    return {
        "steps": jnp.full(depth, 1 / lipschitz),
        "momentum": count / (count + 3),
        "thresholds": jnp.broadcast_to(lam, (depth, *lam.shape)),
    }
