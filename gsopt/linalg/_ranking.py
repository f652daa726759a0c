"""Choosing the largest scores."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from gsopt.linalg._loops import by_platform, cond, while_loop
from gsopt.linalg._numerics import count_of

#: Up to this many scores, comparing all pairs takes one kernel and a few microseconds.
PAIRWISE = 256
#: Up to this many, a sort is quick enough for a call that has no guess, and so is made once.
SORTED = 512


def top(scores: Array, count: Any, guess: Array | None = None) -> Array:
    """A mask of the `count` largest positive scores. Ties go to the lowest index.

    `guess` is a likely answer; on a CPU, a right one skips the search.
    """
    scores = lax.stop_gradient(scores)
    if scores.size <= PAIRWISE:
        return _by_pairs(scores, count)
    if scores.size <= SORTED and guess is None:
        return _by_sorting(scores, count)
    # An accelerator would return to the host for each round of a bisection.
    return by_platform(scores, count, cpu=partial(_by_bits, guess=guess), default=_by_sorting)


def top_of_rows(scores: Array, count: Any) -> Array:
    """`top` of each row. A count that is known allows a heap, which a CPU has only for float32."""
    slow = jax.default_backend() == "cpu" and scores.dtype != jnp.float32
    if not isinstance(count, int) or not count or slow:
        return jax.vmap(lambda row: top(row, count))(scores)
    # Without barriers XLA would merge the slices, miss its own pattern, and sort every row. One
    # barrier around the pair aborts its compiler inside `shard_map`.
    values, order = map(lax.optimization_barrier, lax.top_k(scores, count))
    tied = (scores == values[:, -1:]) & (jnp.arange(scores.shape[1]) <= order[:, -1:])
    return ((scores > values[:, -1:]) | tied) & (scores > 0)


def leaders(scores: Array, count: int) -> tuple[Array, Array]:
    """The `count` largest in order, and their places. For `top_k`, XLA gathers a spread batch."""
    if jax.device_count() == 1 and count < scores.size:
        ranked, order = lax.top_k(scores, count)
        return ranked, order
    ranked, order = lax.sort((-scores, jnp.arange(scores.size, dtype=jnp.int32)), num_keys=2)
    return -ranked[:count], order[:count]


def _by_pairs(scores: Array, count: Any) -> Array:
    places = jnp.arange(scores.size, dtype=jnp.int32)
    own = scores[:, None]
    beaten = (scores > own) | (scores == own) & (places < places[:, None])
    return (count_of(beaten) < count) & (scores > 0)


def _by_sorting(scores: Array, count: Any) -> Array:
    places = jnp.arange(scores.size, dtype=jnp.int32)
    ranked, order = leaders(scores, scores.size)
    last = jnp.clip(count - 1, 0, scores.size - 1)
    reached = (scores > ranked[last]) | (scores == ranked[last]) & (places <= order[last])
    return reached & (scores > 0) & (count > 0)


def _by_bits(scores: Array, count: Any, guess: Array | None) -> Array:
    """Positive floats sort like their bits, and a CPU bisects on those faster than it sorts."""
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

    return cond((size != count) | (weakest <= rival), search, lambda: guess)


def _bisect(bits: Array, count: Any, low: Array, high: Array) -> Array:
    """Find a cut in [low, high] that at least `count` scores reach, and at most `count` exceed."""

    def narrow(bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        level = high - (high - low) // 2
        reached = _count(bits >= level)
        high = jnp.where(reached > count, high, level - (reached < count))
        return jnp.where(reached >= count, level, low), high

    high = jnp.where(_count(bits >= low) > count, high, low)  # too few would bisect to the end
    cut, _ = while_loop(lambda bracket: bracket[0] < bracket[1], narrow, (low, high))

    def break_ties() -> Array:
        above, tied = bits > cut, bits == cut
        return (count > 0) & (above | tied & (jnp.cumsum(tied) <= count - above.sum()))

    reached = bits >= cut
    return cond(_count(reached) > count, break_ties, lambda: reached)


def _count(mask: Array) -> Array:
    return jnp.sum(mask, dtype=jnp.int32)
