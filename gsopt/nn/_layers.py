"""Layers. Each acts along one axis, and every other axis is a batch."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from gsopt.groups import Groups
from gsopt.groups._projection import count_rule, keep_largest
from gsopt.inputs._checks import (
    arrays_of,
    as_array,
    as_count,
    check_flag,
    check_range,
    enforce,
    float_dtype,
)
from gsopt.inputs._names import in_order
from gsopt.linalg._linear import largest_eigenvalue
from gsopt.linalg._loops import scan
from gsopt.losses import LeastSquares
from gsopt.operators import as_operator
from gsopt.penalties._lp import shrink_norms
from gsopt.problems import best_subset, penalized
from gsopt.runtime._meshes import on_any_mesh, whole_along
from gsopt.solution import Status


def _along(function: Callable[..., Array], x: Any, axis: int, *parameters: Any) -> Array:
    """Apply `function(vector, *parameters)` along an axis. Half precision goes through float32."""
    x = jnp.asarray(as_array(x, "x"))

    def apply(x: Array, *parameters: Any) -> Array:
        x = jnp.moveaxis(x, axis, -1)
        rows = x.reshape(math.prod(x.shape[:-1]), x.shape[-1]).astype(float_dtype(x))
        rows = jax.vmap(lambda row: function(row, *parameters))(rows)
        rows = rows.astype(x.dtype) if jnp.issubdtype(x.dtype, jnp.floating) else rows
        return jnp.moveaxis(rows.reshape(*x.shape[:-1], rows.shape[-1]), -1, axis)

    return on_any_mesh(apply, x, *parameters, like=whole_along(x, axis))


def keep_top(
    x: Any, groups: Any, s: Any, *, axis: int = -1, straight_through: bool = False
) -> Array:
    """Keep the `s` groups of largest norm and zero the rest.

    The exact gradient reaches the kept groups only. With `straight_through` it reaches all.

    >>> keep_top([[3.0, 0.0, 1.0, 1.0], [0.0, 1.0, 2.0, 0.0]], 2, 1).tolist()
    [[3.0, 0.0, 0.0, 0.0], [0.0, 0.0, 2.0, 0.0]]
    """
    check_flag(straight_through, "straight_through")
    groups, s = Groups(groups, as_array(x, "x").shape[axis]), as_count(s, "s")
    enforce([count_rule(s, groups)])

    def keep(row: Array, groups: Groups, s: Array) -> Array:
        top = keep_largest(row, groups, s)
        return lax.stop_gradient(top) + (row - lax.stop_gradient(row)) if straight_through else top

    return _along(keep, x, axis, groups, s)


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

    The derivatives are implicit. `options` go to the solve. A code whose solve met NaN or a bad
    argument is NaN; for other statuses, `vmap` the solve yourself.
    """
    if (penalty is None) == (s is None):
        raise ValueError("sparse_code needs either penalty or s")
    solve, setting = (penalized, penalty) if s is None else (best_subset, s)
    dictionary = as_operator(dictionary)
    start = options.pop("x0", None)

    def code(signal: Array, dictionary: Any, setting: Any, start: Any) -> Array:
        fit = solve(LeastSquares(dictionary, signal), groups, setting, x0=start, **options)
        broken = (fit.status == int(Status.NONFINITE)) | (fit.status == int(Status.INVALID))
        return jnp.where(broken, jnp.nan, fit.x)

    return _along(code, signals, axis, dictionary, setting, start)


def unrolled(signals: Any, dictionary: Any, groups: Any, params: Any, *, axis: int = -1) -> Array:
    """Codes from a fixed number of accelerated shrinkage steps, with learnable `params`.

    `params` is a dict like that of `unrolled_init`. Step k moves by `momentum[k]` times the last
    move, takes a gradient step of length `steps[k]`, and shrinks by `steps[k] * thresholds[k]`.
    """
    operator = as_operator(dictionary)
    groups = Groups(groups, operator.shape[1])
    steps, momentum = jnp.asarray(params["steps"]), jnp.asarray(params["momentum"])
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
    count, lam = jnp.arange(depth, dtype=like.dtype), jnp.asarray(lam, like.dtype)
    return {
        "steps": jnp.full(depth, 1 / lipschitz),
        "momentum": count / (count + 3),
        "thresholds": jnp.broadcast_to(lam, (depth, *lam.shape)),
    }
