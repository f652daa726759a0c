"""Small numerical tools that stay finite, with finite gradients, at zero."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gsopt.linalg._loops import while_loop

ROUNDING_ULPS = 8  # a value that changes by fewer has not changed
SHARED_KERNEL = 2048  # the longest vectors that `totals` reduces together
HASH = np.array([0x9E3779B9, 0x7FEB352D, 0x846CA68B], np.uint32)


def eps(array: Any) -> float:
    return float(jnp.finfo(array.dtype).eps)


def dot(a: Any, b: Any) -> Array:
    """A product at full precision; accelerators default to TF32 or bfloat16."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def totals(sums: Sequence[Array] = (), maxima: Sequence[Array] = ()) -> tuple[Array, ...]:
    """The sums of some vectors and then the largest entries of others, all of one length.

    Short ones share a kernel, which adds in order and so would be slow and rough on long ones.
    Matrices are reduced column by column.
    """
    vectors = (*sums, *maxima)
    if vectors[0].ndim == 1 and vectors[0].size > SHARED_KERNEL:
        return (*(v.sum() for v in sums), *(v.max() for v in maxima))
    starts = [np.zeros((), v.dtype) for v in sums] + [np.array(-np.inf, v.dtype) for v in maxima]
    rules = [lax.add] * len(sums) + [lax.max] * len(maxima)

    def combine(left: Any, right: Any) -> tuple[Array, ...]:
        return tuple(rule(a, b) for rule, a, b in zip(rules, left, right, strict=True))

    return lax.reduce(vectors, tuple(starts), combine, (0,))


def total(vector: Array) -> Array:
    """Its sum. XLA splits a lone reduction into several kernels, and takes a pair in one."""
    return jnp.add(*totals(sums=[vector, jnp.zeros_like(vector)]))


def largest_of(vector: Array) -> Array:
    """Its largest entry, likewise."""
    return jnp.maximum(*totals(maxima=[vector, jnp.full_like(vector, -np.inf)]))


def diagonal_of(matrix: Array) -> Array:
    """As a slice, which fuses with the work around it."""
    return lax.slice(matrix.ravel(), [0], [matrix.size], [len(matrix) + 1])


def count_of(values: Array) -> Array:
    """The sum of flags or whole numbers along the last axis, in one kernel as in `total`."""
    values = jnp.asarray(values, np.int32)
    pair = values, jnp.zeros_like(values)
    starts = np.int32(0), np.int32(0)
    sums = lax.reduce(pair, starts, lambda a, b: (a[0] + b[0], a[1] + b[1]), (values.ndim - 1,))
    return sums[0] + sums[1]


class Least(NamedTuple):
    value: Array
    place: Array  # one that holds it


def least_of(*arrays: Array, names: Array | None = None) -> list[Least]:
    """The least entries along the last axis of some arrays of one shape, in one kernel.

    Places go by their numbers, or by their `names`.
    """
    axis = arrays[0].ndim - 1
    names = jnp.arange(arrays[0].shape[axis], dtype=np.int32) if names is None else names
    places = jnp.broadcast_to(names, arrays[0].shape)
    starts: Any = [Least(np.array(np.inf, array.dtype), np.int32(0)) for array in arrays]  # type: ignore[arg-type]

    def lesser(a: Least, b: Least) -> Least:
        later = b.value < a.value
        return Least(lax.select(later, b.value, a.value), lax.select(later, b.place, a.place))

    operands = [Least(array, places) for array in arrays]
    return lax.reduce(operands, starts, lambda a, b: list(map(lesser, a, b)), (axis,))


def hashed(like: Array, seed: Any) -> Array:
    """Random numbers in [-1, 1), by a multiplicative hash: no key, and few kernels to compile."""
    bits = jnp.arange(like.size, dtype=np.uint32) + jnp.uint32(seed) * HASH[0]
    for factor in HASH[1:]:
        bits = (bits ^ bits >> 16) * factor
    return (bits >> 8).astype(np.int32).astype(like.dtype).reshape(like.shape) / 2**23 - 1


def inner(a: Array, b: Array) -> Array:
    """The real inner product of two arrays of one shape."""
    if a.ndim == 1 and "c" not in (a.dtype.kind, b.dtype.kind):  # the same, but quicker to trace
        return dot(a, b)
    return dot(a.ravel().conj(), b.ravel()).real


def squared(values: Array) -> Array:
    """The squared size of each real or complex entry."""
    return (values * values.conj()).real if values.dtype.kind == "c" else values * values


def divide(a: Any, b: Any, at_zero: Any = 0.0) -> Array:
    """a / b, or `at_zero` where b is 0."""
    zero = b == 0
    return jnp.where(zero, at_zero, a / jnp.where(zero, 1, b))


def power(base: Array, exponent: float) -> Array:
    """base ** exponent for base >= 0, taken as 0 at 0."""
    zero = base == 0
    safe = jnp.where(zero, 1, base)
    return jnp.where(zero, 0, jnp.sqrt(safe) if exponent == 0.5 else safe**exponent)


def norm(v: Array) -> Array:
    return power(inner(v, v), 0.5)


def soft_threshold(z: Array, threshold: Any) -> Array:
    return z - jnp.clip(z, -threshold, threshold)


def centre(values: Array, weights: Array | None) -> Array:
    """Subtract the weighted mean over rows. Constant columns become exactly 0."""
    if weights is None:
        shifted = values - values[0]
        return shifted - shifted.mean(0)
    if weights.ndim > 1:
        return values - (weights * values).sum(0) / weights.sum(0)
    shifted = values - values[jnp.argmax(weights)]
    return shifted - dot(weights, shifted) / weights.sum()


def find_root(
    rising: Callable[[Array], Array], low: Array, high: Array, guess: Any = None, last: float = 0
) -> Array:
    """Solve rising(t) = 0 in [low, high], entry by entry, by Newton steps kept in a bracket.

    A Newton step shorter than `last` is known to leave only rounding. The result carries the
    implicit derivative with respect to whatever `rising` closes over.
    """
    low, high = lax.stop_gradient(tuple(jnp.broadcast_arrays(low, high)))
    floor = eps(low) * (high - low) * 1e-3

    def refine(state: tuple[Array, ...]) -> tuple[Array, ...]:
        t, low, high, moved, count = state
        value, slope = lax.stop_gradient(jax.jvp(rising, (t,), (jnp.ones_like(t),)))
        low, high = jnp.where(value < 0, t, low), jnp.where(value > 0, t, high)
        newton = t - divide(value, slope, jnp.inf)
        trusted = (newton >= low) & (newton <= high) & (jnp.abs(newton - t) < moved)
        # Every eighth step bisects, which bounds the work where Newton creeps.
        trusted &= jnp.isfinite(slope) & (count % 8 != 7)
        new = jnp.where(trusted, newton, (low + high) / 2)
        new = jnp.where((value == 0) | (moved == 0), t, new)
        moved = jnp.abs(new - t)
        moved = jnp.where(moved > 2 * eps(t) * jnp.abs(t) + floor + last * trusted, moved, 0)
        return new, low, high, moved, count + 1

    first = (low + high) / 2 if guess is None else lax.stop_gradient(guess)
    start: tuple[Array, ...] = (first, low, high, high - low, jnp.int32(0))
    root = while_loop(lambda state: (state[3] > 0).any() & (state[4] < 200), refine, start)[0]
    return with_implicit_derivative(rising, root)


def with_implicit_derivative(function: Callable[[Array], Array], root: Array) -> Array:
    """A root of an entrywise function, with its derivative in what the function closes over."""
    value, slope = jax.jvp(function, (root,), (jnp.ones_like(root),))
    correction = divide(value, lax.stop_gradient(slope))
    return root - (correction - lax.stop_gradient(correction))
