"""A store of gathered columns whose products cost only as much as it holds."""

from functools import partial
from itertools import accumulate, pairwise

import jax.numpy as jnp
from jax import Array, lax

from gsopt._numerics import batch_max, dot
from gsopt.operators._base import Operator

CHUNK = 16  # columns gathered at a time
GROWTH = 1.4
MAX_BLOCKS = 8
SMALLEST_BLOCK = 40_000  # entries; a smaller product costs less than the test that would skip it


class Shelf(Operator):
    """The first `used` of a fixed number of columns.

    They lie in separate blocks, because XLA would copy a slice of one array before multiplying.
    Products skip the blocks that are empty, and a CPU runs the others side by side.
    """

    blocks: tuple[Array, ...]  # each holds columns as rows
    used: Array

    @classmethod
    def empty(cls, rows: int, capacity: int, dtype: jnp.dtype) -> "Shelf":
        edges = [capacity]
        while (
            len(edges) < MAX_BLOCKS
            and edges[0] * rows > 2 * SMALLEST_BLOCK
            and edges[0] > 4 * CHUNK
        ):
            growth = GROWTH if len(edges) < 5 else 2
            edges.insert(0, int(edges[0] / growth) // CHUNK * CHUNK)
        blocks = tuple(
            jnp.zeros((end - start, rows), dtype) for start, end in pairwise([0, *edges])
        )
        return cls(blocks, jnp.int32(0))

    @property
    def shape(self) -> tuple[int, int]:
        return self.blocks[0].shape[1], sum(map(len, self.blocks))

    def _starts(self) -> list[tuple[int, Array]]:
        return list(zip(accumulate(map(len, self.blocks), initial=0), self.blocks, strict=False))

    def _if_used(self, start: int, left: Array, right: Array, size: int) -> Array:
        if start == 0:
            return dot(left, right)
        nothing = partial(jnp.zeros, size, left.dtype)
        return lax.cond(batch_max(self.used) > start, lambda: dot(left, right), nothing)

    def apply(self, x: Array) -> Array:
        rows, _ = self.shape
        parts = (
            self._if_used(at, x[at : at + len(block)], block, rows) for at, block in self._starts()
        )
        return sum(parts)  # type: ignore[return-value]

    def adjoint(self, r: Array) -> Array:
        return jnp.concatenate(
            [self._if_used(at, block, r, len(block)) for at, block in self._starts()]
        )

    def stocked(self, source: Operator, indices: Array, first: Array, used: Array) -> "Shelf":
        """The shelf with the source's columns `indices`, of which it has those before `first`."""
        first, last = (
            -batch_max(-jnp.where(used > first, first, self.shape[1] + CHUNK)) // CHUNK,
            -(-batch_max(used) // CHUNK),
        )

        def restock(start: int, block: Array) -> Array:
            def fetch(chunk: Array, block: Array) -> Array:
                place = jnp.minimum(chunk * CHUNK - start, len(block) - CHUNK)
                columns = source._columns(lax.dynamic_slice_in_dim(indices, start + place, CHUNK))
                return lax.dynamic_update_slice_in_dim(block, columns.T, place, 0)

            low, high = start // CHUNK, -(-(start + len(block)) // CHUNK)
            return lax.fori_loop(jnp.maximum(first, low), jnp.minimum(last, high), fetch, block)

        return Shelf(tuple(restock(*placed) for placed in self._starts()), used)
