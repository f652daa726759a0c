"""Greedy pursuit with a fixed cost, for coding many signals in one dictionary."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from gsopt.groups import Groups
from gsopt.groups._layouts import index_table
from gsopt.linalg._inverse import inverse_root
from gsopt.linalg._loops import fori_loop
from gsopt.linalg._numerics import divide, dot, eps

RIDGE_ULPS = 64  # on unit columns, so that those which repeat others get no weight


class _Chosen(NamedTuple):
    """For the chosen columns D: the rows of Q = H D' are orthonormal, and H is a lower triangle."""

    members: Array
    Q: Array
    H: Array
    residual: Array


@partial(jax.jit, static_argnames="s")
def pursue(signal: Array, dictionary: Array, groups: Groups, s: int) -> Array:
    """Add s times the group whose span holds most of the residual, and refit by least squares.

    The derivative is that of the refit.
    """
    table = index_table(groups)[:-1]
    sizes = lax.stop_gradient(jnp.sqrt((dictionary * dictionary).sum(0)))
    atoms = jnp.take(divide(dictionary, sizes).T, table, 0, mode="fill", fill_value=0)
    chosen = _chosen(*lax.stop_gradient((signal, atoms)), s)
    used = atoms[chosen.members].reshape(len(chosen.Q), -1)

    def normal(x: Array) -> Array:
        return dot(used, dot(x, used))

    def solve(product: Callable[[Array], Array], target: Array) -> Array:
        """One round of refinement takes out the ridge, and what rounding has left."""
        x = dot(dot(chosen.H, target), chosen.H)
        return x + dot(dot(chosen.H, target - product(x)), chosen.H)

    x = lax.custom_linear_solve(normal, dot(used, signal), solve, symmetric=True)
    code = jnp.zeros(groups.n, x.dtype).at[table[chosen.members].ravel()].add(x, mode="drop")
    return jnp.where(jnp.isfinite(signal.sum() + sizes.sum()), divide(code, sizes), jnp.nan)


def _whitener(rows: Array) -> Array:
    ridge = RIDGE_ULPS * eps(rows) * jnp.eye(len(rows), dtype=rows.dtype)
    return inverse_root(dot(rows, rows.T) + ridge)


def _chosen(signal: Array, atoms: Array, s: int) -> _Chosen:
    count, size, length = atoms.shape
    spans = dot(jax.vmap(_whitener)(atoms), atoms).transpose(2, 1, 0).reshape(length, -1)
    places = jnp.arange(s * size)

    def add(number: Array, old: _Chosen) -> _Chosen:
        parts = jnp.split(dot(old.residual, spans), size)
        taken = (old.members[:, None] == jnp.arange(count)).any(0)
        best = jnp.where(taken, -1, sum(part * part for part in parts)).argmax().astype(jnp.int32)
        overlaps = dot(atoms[best], old.Q.T)
        outside = atoms[best] - dot(overlaps, old.Q)
        half = _whitener(outside)
        rows = dot(half, outside)
        own = places == number * size + jnp.arange(size)[:, None]
        triangle = dot(half, own - dot(overlaps, old.H))
        return _Chosen(
            members=old.members.at[number].set(best),
            Q=lax.dynamic_update_slice_in_dim(old.Q, rows, number * size, 0),
            H=lax.dynamic_update_slice_in_dim(old.H, triangle, number * size, 0),
            residual=old.residual - dot(dot(rows, old.residual), rows),
        )

    zeros = partial(jnp.zeros, dtype=signal.dtype)
    unit = divide(signal, jnp.abs(signal).max())  # so that squares stay in range
    first = _Chosen(
        jnp.full(s, -1, jnp.int32), zeros((s * size, length)), zeros((s * size,) * 2), unit
    )
    return fori_loop(0, s, add, first)
