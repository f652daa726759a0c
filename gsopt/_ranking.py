"""Choosing the largest scores when their number is traced."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from gsopt._numerics import batch_max


def top(scores: Array, count: Any, guess: Array | None = None) -> Array:
    """A mask of the `count` largest positive scores. Ties go to the lowest index.

    Positive floats sort like their bits, so this bisects on the bits, which is several times
    faster than sorting. `guess` is a likely answer; a right one skips the bisection.
    """
    scores = lax.stop_gradient(scores)
    bits = lax.bitcast_convert_type(scores, jnp.int32 if scores.dtype.itemsize == 4 else jnp.int64)
    low, high = jnp.array(1, bits.dtype), jnp.array(jnp.iinfo(bits.dtype).max - 1, bits.dtype)
    if guess is None:
        return _bisect(bits, count, low, high)

    weakest, rival, size = lax.reduce(
        (jnp.where(guess, bits, high), jnp.where(guess, 0, bits), guess.astype(jnp.int32)),
        (high, 0 * low, jnp.int32(0)),
        lambda a, b: (jnp.minimum(a[0], b[0]), jnp.maximum(a[1], b[1]), a[2] + b[2]),
        (0,),
    )

    def search() -> Array:
        floor = jnp.where(size >= count, jnp.maximum(weakest, low), low)
        return _bisect(
            bits, count, floor, jnp.where(size <= count, jnp.maximum(rival, floor), high)
        )

    return lax.cond(batch_max((size != count) | (weakest <= rival)), search, lambda: guess)


def _bisect(bits: Array, count: Any, low: Array, high: Array) -> Array:
    """Find a cut in [low, high] that at least `count` scores reach, and at most `count` exceed."""

    def narrow(bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        level = high - (high - low) // 2
        reached = _count(bits >= level)
        high = jnp.where(reached > count, high, level - (reached < count))
        return jnp.where(reached >= count, level, low), high

    cut, _ = lax.while_loop(lambda bracket: bracket[0] < bracket[1], narrow, (low, high))

    def break_ties() -> Array:
        above, tied = bits > cut, bits == cut
        return (count > 0) & (above | tied & (jnp.cumsum(tied) <= count - above.sum()))

    reached = bits >= cut
    return lax.cond(batch_max(_count(reached) > count), break_ties, lambda: reached)


def _count(mask: Array) -> Array:
    return jnp.sum(mask, dtype=jnp.int32)
