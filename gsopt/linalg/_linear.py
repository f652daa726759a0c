"""Linear algebra that needs only products, and small eliminations."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gsopt.linalg._inverse import inverse_root
from gsopt.linalg._loops import NO, by_platform, fori_loop, iterate
from gsopt.linalg._numerics import divide, dot, eps, inner, norm, totals

POWER_STEPS, POWER_GAIN = 100, 1.001  # the power method ends after these, or at so small a gain
#: Conjugate gradients need a step per unknown in theory, and with rounding a few times that.
CG_SWEEPS, CG_EXTRA = 4, 50
#: A saddle point is refined this often at most, each time to this share, under this stiffening.
REFINEMENTS, REFINED, STIFFENING = 20, 1e-4, 100
#: LAPACK is slow to load, and wakes threads of its own, which then spin and halve XLA's speed. So a
#: CPU eliminates by blocks of the first size, up to the second.
BLOCK, BLOCKED = 24, 512
#: Up to this many rows, an accelerator eliminates in fused kernels, and calls no library.
UNROLLED = 8

Pair = tuple[Array, Any]


class _Power(NamedTuple):
    vector: Array
    value: Array
    done: Any


def largest_eigenvalue(product: Callable[[Array], Array], like: Array) -> Array:
    """Of a symmetric map, by the power method. It comes from below, and has no derivative."""

    def step(state: _Power) -> _Power:
        image = lax.stop_gradient(product(state.vector))
        size = norm(image)
        return _Power(divide(image, size), size, ~(size > POWER_GAIN * state.value))

    start = jnp.cos(jnp.arange(like.size, dtype=like.dtype) ** 1.5)  # orthogonal to nothing likely
    first = _Power(start / norm(start), jnp.zeros((), like.dtype), NO)
    return iterate(step, first, POWER_STEPS)[0].value


class _CG(NamedTuple):
    solution: Array
    residual: Array
    direction: Array
    squared: Array  # the residual's squared norm
    steepest: Array  # the largest curvature met so far
    done: Array


def conjugate_gradients(
    product: Callable[[Array], Array], target: Array, tolerance: Any, fallback: Any = 0.0
) -> Array:
    """Solve product(v) = target for a symmetric map, to a residual of `tolerance`.

    It stops at a direction of no or negative curvature, so a singular system gets a finite
    answer. If the very first direction is one, the answer is `fallback * target`.
    """
    scale = norm(target)  # a unit target keeps the squares below in range
    unit = divide(target, scale)
    goal = divide(tolerance, scale, 1) ** 2

    def step(state: _CG) -> _CG:
        image = product(state.direction)
        secant, size = totals((state.direction * image, state.direction * state.direction))
        curvature = divide(secant, size)
        flat = ~(curvature > eps(target) * state.steepest)
        length = jnp.where(flat, fallback * (state.steepest == 0), divide(state.squared, secant))
        residual = state.residual - length * image
        squared = dot(residual, residual)
        return _CG(
            solution=state.solution + length * state.direction,
            residual=residual,
            direction=residual + squared / state.squared * state.direction,
            squared=squared,
            steepest=jnp.maximum(state.steepest, curvature),
            done=flat | ~(squared > goal),
        )

    first = _CG(
        jnp.zeros_like(unit), unit, unit, jnp.ones_like(goal), jnp.zeros_like(goal), ~(goal < 1)
    )
    return scale * iterate(step, first, CG_SWEEPS * target.size + CG_EXTRA)[0].solution


class _Refinement(NamedTuple):
    solution: Pair
    largest: Array  # of the residuals so far
    done: Any


def solve_saddle(
    product: Callable[[Pair], Pair], target: Pair, z: Array, y: Array, tolerance: Array
) -> Pair:
    """Solve [H J^T; J 0] v = target by the method of multipliers, with H + rho J^T J inside."""

    def curve(v: Array) -> Pair:
        return product((v, 0 * y))

    def transposed(w: Array) -> Array:
        return product((0 * z, w))[0]

    normal = transposed(y)
    stiffness = divide(norm(curve(normal)[0]), norm(normal)) + divide(norm(normal), norm(z), 1)
    along = jnp.where(norm(normal) > 0, normal, z)
    image = curve(along)[1]
    rho = STIFFENING * stiffness * divide(dot(along, along), inner(image, image), 1)

    def stiffened(v: Array) -> Array:
        first, second = curve(v)
        return first + rho * transposed(second)

    def step(state: _Refinement) -> _Refinement:
        first, second = jax.tree.map(jnp.subtract, target, product(state.solution))
        right = first + rho * transposed(second)
        dz = conjugate_gradients(stiffened, right, REFINED * norm(right))
        solution = jax.tree.map(jnp.add, state.solution, (dz, rho * (curve(dz)[1] - second)))
        left = norm(right)
        done = ~(left > tolerance * state.largest / STIFFENING)
        return _Refinement(solution, jnp.maximum(state.largest, left), done)

    return iterate(step, _Refinement((0 * z, 0 * y), 0 * rho, NO), REFINEMENTS)[0].solution


def inverse_factor(matrix: Array, ridge: Any) -> Array:
    """A lower triangle H with H^H H = (matrix + ridge I)^-1. Leading axes are a batch."""
    matrix = matrix + ridge * jnp.eye(matrix.shape[-1], dtype=matrix.dtype)
    if matrix.shape[-1] <= UNROLLED:
        unrolled = jnp.vectorize(partial(inverse_root, unroll=True), signature="(n,n)->(n,n)")
        return by_platform(matrix, cpu=_by_lapack, default=unrolled)
    if matrix.ndim > 2 or len(matrix) > BLOCKED:
        return _by_lapack(matrix)
    in_place = inverse_root if len(matrix) <= 2 * BLOCK else _by_blocks
    return by_platform(matrix, cpu=in_place, default=_by_lapack)


def _by_lapack(matrix: Array) -> Array:
    identity = jnp.broadcast_to(jnp.eye(matrix.shape[-1], dtype=matrix.dtype), matrix.shape)
    factor = lax.linalg.cholesky(matrix)
    return lax.linalg.triangular_solve(factor, identity, left_side=True, lower=True)


def _by_blocks(matrix: Array) -> Array:
    """Elimination in place: the columns that are finished hold H."""
    size = len(matrix)
    blocks = -(-len(matrix) // BLOCK)
    places = np.arange(blocks * BLOCK, dtype=np.int32) // BLOCK
    identity = np.eye(BLOCK, dtype=matrix.dtype)

    def eliminate(block: Array, system: Array) -> Array:
        at = block * BLOCK
        rows = lax.dynamic_slice_in_dim(system, at, BLOCK)
        half = inverse_root(lax.dynamic_slice_in_dim(rows, at, BLOCK, 1))
        rows = dot(half, lax.dynamic_update_slice_in_dim(rows, identity, at, 1))
        later = jnp.where(places > block, rows, 0)
        cleared = (places == block) & (places[:, None] > block)
        system = jnp.where(cleared, 0, system) - dot(later.conj().T, rows)
        return lax.dynamic_update_slice_in_dim(system, rows - later, at, 0)

    whole = jnp.eye(len(places), dtype=matrix.dtype).at[:size, :size].set(matrix)
    return fori_loop(0, blocks, eliminate, whole)[:size, :size]


def solve_small(matrix: Array, target: Any) -> Array:
    """Gauss-Jordan elimination for a positive definite matrix. Loading LAPACK takes longer than
    compiling this."""
    rows = np.arange(len(target), dtype=np.int32)[:, None]

    def eliminate(place: Array, system: Array) -> Array:
        column = lax.dynamic_slice_in_dim(system, place, 1, 1)
        row = lax.dynamic_slice_in_dim(system, place, 1) / lax.dynamic_slice_in_dim(
            column, place, 1
        )
        return jnp.where(rows == place, row, system - column * row)

    return fori_loop(0, len(target), eliminate, jnp.hstack([matrix, target[:, None]]))[:, -1]


def orthonormalised(rows: Array, count: Any) -> Array:
    """Gram-Schmidt on the first `count` rows, which are independent or 0. Leading axes are a batch.

    It leaves rounding times the condition number, which `reorthonormalised` takes out.
    """
    tiny = jnp.finfo(rows.dtype).tiny
    if rows.shape[-2] == 1:
        return rows * lax.rsqrt(dot(rows, rows.mT) + tiny)
    places = np.arange(rows.shape[-2], dtype=np.int32)[:, None]

    def remove(place: Array, rows: Array) -> Array:
        row = lax.dynamic_index_in_dim(rows, place, -2, allow_negative_indices=False)
        overlaps = dot(rows, row.mT)
        energy = lax.dynamic_index_in_dim(overlaps, place, -2, allow_negative_indices=False) + tiny
        later = jnp.where(places > place, overlaps / energy, 0)
        return jnp.where(places == place, row * lax.rsqrt(energy), rows - later * row)

    return fori_loop(0 * count, jnp.minimum(count, len(places)), remove, rows)


def reorthonormalised(rows: Array) -> Array:
    """Gram-Schmidt to first order, on rows V that are nearly orthonormal or 0: (I - L) V, where
    L + L' = V V' - I."""
    identity = np.eye(rows.shape[-2], dtype=rows.dtype)
    lower = np.tril(np.ones_like(identity)) - identity / 2
    return dot(identity - lower * (dot(rows, rows.mT) - identity), rows)
