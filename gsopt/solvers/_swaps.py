"""Exact scores for adding, dropping and swapping groups under a quadratic model."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from gsopt._numerics import dot, eps


class Moves(NamedTuple):
    """Changes in the loss, each after an exact refit. i counts members and j rivals."""

    newton: Array  # the step that refits the members as they are
    refitted: Array  # the change that it makes
    add: Array  # [j]
    drop: Array  # [i]
    swap: Array  # [i, j]


def score_moves(
    x: Array, slope: Array, rival_slope: Array, own: Array, cross: Array, rival: Array
) -> Moves:
    """Every move from one factorisation, by block updates of the inverse.

    With k members, r rivals and t places in a group: x and `slope` are (k, t), `rival_slope` is
    (r, t), and the Hessian's blocks are `own` (kt, kt), `cross` (kt, rt) and `rival` (r, t, t).
    """
    (k, t), r = x.shape, len(rival)
    # The ridge lets repeated columns and empty places through.
    ridge = 20 * eps(x) * jnp.maximum(jnp.diag(own).max(), rival.max()) + jnp.finfo(x.dtype).tiny
    half = _inverse_factor(own, ridge)
    white = dot(half, cross)
    pulled = dot(half, slope.ravel())
    newton = -dot(pulled, half).reshape(k, t)
    x, rival_slope = x + newton, rival_slope - dot(pulled, white).reshape(r, t)

    # Adding j: its Schur complement gives the gain, and the members give way to it.
    blocks = white.reshape(-1, r, t)
    rival_half = _inverse_factor(rival - _einsum("ajs,ajt->jst", blocks, blocks), 2 * ridge)
    gain = _einsum("jst,jt->js", rival_half, rival_slope)
    give = _einsum("isjt,jut->ijsu", dot(half.T, white).reshape(k, t, r, t), rival_half)
    add = -jnp.sum(gain * gain, -1) / 2

    # Dropping i costs x_i^T C^-1 x_i / 2, for its block C of the inverse. Rival r is "none".
    blocks = half.reshape(-1, k, t)
    covariance = _einsum("ais,ait->ist", blocks, blocks)
    give, gain = jnp.pad(give, ((0, 0), (0, 1), (0, 0), (0, 0))), jnp.pad(gain, ((0, 1), (0, 0)))
    moved = x[:, None] + jnp.sum(give * gain[:, None], -1)
    covariances = covariance[:, None] + jnp.sum(give[..., None, :] * give[..., None, :, :], -1)
    cost = _quadratic_forms(covariances, moved) / 2
    return Moves(newton, -dot(pulled, pulled) / 2, add, cost[:, -1], add + cost[:, :-1])


def _einsum(pattern: str, a: Array, b: Array) -> Array:
    return jnp.einsum(pattern, a, b, precision="highest")


def _inverse_factor(matrix: Array, ridge: Array) -> Array:
    """H with H^T H = (matrix + ridge)^-1. Leading axes are a batch."""
    identity = jnp.broadcast_to(jnp.eye(matrix.shape[-1], dtype=matrix.dtype), matrix.shape)
    return solve_triangular(jnp.linalg.cholesky(matrix + ridge * identity), identity, lower=True)


def _quadratic_forms(matrices: Array, vectors: Array) -> Array:
    """v^T M^-1 v for many small M, eliminating across the batch; LAPACK would take each alone."""

    def eliminate(place: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        matrices, vectors, total = state
        row, entry = matrices[place], vectors[place]
        ratio = row / row[place]
        return (
            matrices - ratio[:, None] * row,
            vectors - ratio * entry,
            total + entry**2 / row[place],
        )

    state = (
        jnp.moveaxis(matrices, (-2, -1), (0, 1)),
        jnp.moveaxis(vectors, -1, 0),
        0 * vectors[..., 0],
    )
    return lax.fori_loop(0, vectors.shape[-1], eliminate, state)[2]
