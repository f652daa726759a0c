"""Exact scores for adding, dropping and swapping groups under a quadratic model."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from gsopt.groups import Groups
from gsopt.linalg._linear import inverse_factor, quadratic_forms
from gsopt.linalg._loops import fori_loop
from gsopt.linalg._numerics import dot, eps
from gsopt.losses import LeastSquares
from gsopt.losses._base import DataTerm, Point
from gsopt.operators import Operator
from gsopt.operators._views import Scaled
from gsopt.solvers.core._problem import Problem

RIDGE_ULPS = 20  # lets repeated columns and empty places through
AT_ONCE = 2**17  # numbers, of members times rivals; beyond, empty places are worth skipping
PRODUCTS = 8  # taken at once, for the Hessian of a map that has no columns to gather


class Scales(NamedTuple):
    """Variances, of the noise and of an active coefficient. With them the score is not the loss
    but the noise's variance times minus the log-likelihood of a support."""

    noise: Array
    signal: Array


class Moves(NamedTuple):
    """Changes in the loss, each after an exact refit. i counts members and j rivals."""

    refitted: Array  # x after Newton's step on the members as they are
    charge: Any  # what the `Scales` add to the loss there
    add: Array  # [j]
    drop: Array  # [i]
    swap: Array  # [i, j]


def is_plain(problem: Problem) -> bool:
    """Whether the loss alone decides the fit on a support."""
    return problem.ridge is None and not problem.nonnegative


def shared_columns(problem: Problem) -> tuple[Operator, Groups]:
    """The map whose Hessian scores the moves, and its groups. For least squares on stored columns
    it is that of one right-hand side, which serves all."""
    A, width = problem.loss.A._shared()
    squares = isinstance(problem.loss, LeastSquares) and problem.loss._plain
    if squares and is_plain(problem) and A._gathers:
        return A, problem.groups._narrowed(width)
    return problem.loss.A, problem.groups


def score_moves(
    problem: Problem, point: Point, members: Array, rivals: Array, scales: Scales | None
) -> Moves:
    """Every move from one factorisation, by block updates of the inverse.

    `members` and `rivals` list k and r groups. Empty places hold the count, and come last.
    """
    A, groups = shared_columns(problem)
    if problem.nonnegative:  # the model holds the zeros that would turn negative
        point = point._replace(gradient=problem.feasible(point))
        A = Scaled(A, ((point.x > 0) | (point.gradient < 0)).astype(point.x.dtype))
    size, table = (members < groups.count).sum(), groups._table()
    members, rivals = table[members], table[rivals]
    (k, t), r = members.shape, len(rivals)
    whole, gradient = (v.reshape(groups.n, -1) for v in (point.x, point.gradient))
    rows, rival = _hessian_blocks(problem.loss._replace(A=A), point, members, rivals)
    own, cross = rows[:, : k * t], rows[:, k * t :]
    if problem.ridge is not None:
        own += jnp.diag(_take(problem.ridge, members.ravel()))
        rival += _take(problem.ridge, rivals)[:, None] * jnp.eye(t, dtype=own.dtype)
    largest = jnp.maximum(jnp.diag(own).max(), rival.max())
    ridge = RIDGE_ULPS * eps(own) * largest + jnp.finfo(own.dtype).tiny
    weight, shrinkage = None, 0 * ridge
    if scales:
        weight, shrinkage = scales.noise * whole.shape[1], scales.noise / scales.signal
        gradient, ridge = gradient + shrinkage * whole, ridge + shrinkage

    def occam(halves: Array) -> Any:
        """The log-determinant's share, from inverse factors."""
        pivots = jnp.diagonal(halves, 0, -2, -1)
        return 0 if weight is None else -weight / 2 * jnp.log(ridge * pivots**2).sum(-1)

    half = inverse_factor(own, ridge)
    white, pulled = dot(half, cross), dot(half, _take(gradient, members.ravel()))
    whole = whole.at[members.ravel()].add(-dot(half.T, pulled), mode="drop")
    rival_slope = _take(gradient, rivals) - dot(pulled.T, white).T.reshape(r, t, -1)

    # Adding j: its Schur complement gives the gain. Rival r is "none".
    blocks = white.reshape(-1, r, t)
    rival_half = inverse_factor(
        rival - _einsum("ajs,ajt->jst", blocks, blocks), 2 * ridge - shrinkage
    )
    gain = _product(rival_half, rival_slope)
    add, gain = (
        occam(rival_half) - jnp.sum(gain * gain, (1, 2)) / 2,
        jnp.pad(gain, ((0, 1), (0, 0), (0, 0))),
    )

    def drop_costs(halves: Array, x: Array) -> Array:
        """Once the members have given way to j, i costs x_i^T C^-1 x_i / 2, for its block C of
        the inverse."""
        shift = dot(halves.reshape(-1, k * t), white).reshape(-1, t, r, t).swapaxes(1, 2)
        give = jnp.pad(_product(shift, rival_half.mT), ((0, 0), (0, 1), (0, 0), (0, 0)))
        covariances = dot(halves, halves.mT)[:, None] + _product(give, give.mT)
        forms = quadratic_forms(covariances, x[:, None] + _product(give, gain), weight)
        return (forms if weight is None else forms + weight * t * jnp.log(ridge)) / 2

    block = max(1, AT_ONCE // gain.size)
    cost = _first_rows(drop_costs, size, block, half.T.reshape(k, t, -1), _take(whole, members))
    charge = occam(half) + shrinkage * jnp.sum(whole * whole) / 2 if scales else 0
    return Moves(whole.ravel(), charge, add, cost[:, -1], add + cost[:, :-1])


def _first_rows(function: Callable[..., Array], count: Array, block: int, *arrays: Array) -> Array:
    """The function of the arrays' first `count` rows, a block at a time. Later rows may be 0."""
    if block >= len(arrays[0]):
        return function(*arrays)

    def fill(number: Array, results: Array) -> Array:
        part = function(*(lax.dynamic_slice_in_dim(v, number * block, block) for v in arrays))
        return lax.dynamic_update_slice_in_dim(results, part, number * block, 0)

    like = jax.eval_shape(function, *arrays)
    return fori_loop(0, -(-count // block), fill, jnp.zeros(like.shape, like.dtype))


def _product(a: Array, b: Array) -> Array:
    """Of many matrices that are too small for a batched product."""
    return jnp.sum(a[..., None] * b[..., None, :, :], -2)


def _hessian_blocks(
    loss: DataTerm, point: Point, members: Array, rivals: Array
) -> tuple[Array, Array]:
    """The members' rows over members and rivals, and each rival's own block."""
    held, places = members.size, jnp.concatenate([members, rivals]).ravel()
    if loss.A._gathers:
        columns = loss.A._columns(places).T
        curved = jax.vmap(loss._curve(point.prediction))(columns)
        left, right = (side[held:].reshape(*rivals.shape, -1) for side in (columns, curved))
        return dot(columns[:held], curved.T), _einsum("jsa,jta->jst", left, right)
    product = loss.hessian(point.prediction)

    def row(place: Array) -> Array:
        return _take(product(jax.nn.one_hot(place, point.x.size, dtype=point.x.dtype)), places)

    whole = lax.map(row, places, batch_size=PRODUCTS)
    blocks = whole[held:, held:].reshape(*rivals.shape, *rivals.shape)
    return whole[:held], jnp.einsum("jsjt->jst", blocks, precision="highest")


def _take(values: Array, indices: Array) -> Array:
    return jnp.take(values, indices, axis=0, mode="fill", fill_value=0)


def _einsum(pattern: str, a: Array, b: Array) -> Array:
    return jnp.einsum(pattern, a, b, precision="highest")
