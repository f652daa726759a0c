"""A store of gathered columns whose products cost only as much as it holds."""

from functools import partial
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from gsopt._tree import select
from gsopt.groups import Groups
from gsopt.groups._gathering import Gathered, append, empty_room
from gsopt.linalg._loops import batch_max, cond, fori_loop
from gsopt.linalg._numerics import dot
from gsopt.operators._base import Operator
from gsopt.operators._views import LaidOut, Layout

CHUNK = 16  # columns gathered at a time
GROWTH = 1.4
MAX_BLOCKS = 8
SMALLEST_BLOCK = 40_000  # entries; a smaller product costs less than the test that would skip it
#: Groups that are no longer chosen stay until they cost more than fetching afresh would: a fifth
#: of the chosen columns, and this many.
STALE_SHARE, STALE_COLUMNS = 5, 64


class ColumnStore(Operator):
    """The first `used` of a fixed number of columns.

    They lie in separate blocks, because XLA would copy a slice of one array before multiplying.
    Products skip the blocks that are empty, and a CPU runs the others side by side.
    """

    blocks: tuple[Array, ...]  # each holds columns as rows
    used: Array

    @classmethod
    def empty(cls, rows: int, capacity: int, dtype: jnp.dtype) -> "ColumnStore":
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
        return cond(batch_max(self.used) > start, lambda: dot(left, right), nothing)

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

    def filled(self, source: Operator, indices: Array, first: Array, used: Array) -> "ColumnStore":
        """The store with the source's columns `indices`, of which it has those before `first`."""
        first, last = (
            -batch_max(-jnp.where(used > first, first, self.shape[1] + CHUNK)) // CHUNK,
            -(-batch_max(used) // CHUNK),
        )

        def refill(start: int, block: Array) -> Array:
            def fetch(chunk: Array, block: Array) -> Array:
                place = jnp.minimum(chunk * CHUNK - start, len(block) - CHUNK)
                columns = source._columns(lax.dynamic_slice_in_dim(indices, start + place, CHUNK))
                return lax.dynamic_update_slice_in_dim(block, columns.T, place, 0)

            low, high = start // CHUNK, -(-(start + len(block)) // CHUNK)
            return fori_loop(jnp.maximum(first, low), jnp.minimum(last, high), fetch, block)

        return ColumnStore(tuple(refill(*placed) for placed in self._starts()), used)


class GroupStore(NamedTuple):
    """Some groups' columns of A. They last from solve to solve, so only new ones are fetched."""

    held: Array  # per group
    gathered: Gathered
    store: ColumnStore

    @classmethod
    def empty(cls, A: Operator, groups: Groups, capacity: int, dtype: Any) -> "GroupStore":
        source, width = stored_part(A)
        gathered = empty_room(groups, capacity * width)
        store = ColumnStore.empty(source.shape[0], gathered.groups.n // width, dtype)
        return cls(jnp.zeros(groups.count, bool), gathered, store)

    @property
    def capacity(self) -> int:
        return self.gathered.groups.n

    def holding(self, A: Operator, groups: Groups, chosen: Array, fits: Any) -> "GroupStore":
        """With the chosen groups, if that `fits`."""
        needed, kept = groups.width(chosen), groups.width(chosen | self.held)
        most = jnp.minimum(self.capacity, needed + needed // STALE_SHARE + STALE_COLUMNS)
        nothing = self.held & False, empty_room(groups, self.capacity)
        held, gathered = select(fits & (kept > most), nothing, self[:2])
        joining, (source, width) = chosen & ~held & fits, stored_part(A)
        gathered = append(groups, gathered, joining)
        first, used = groups.width(held) // width, groups.width(held | joining) // width
        store = self.store.filled(source, gathered.columns[::width] // width, first, used)
        return GroupStore(held | joining, gathered, store)

    @property
    def operator(self) -> Operator:
        rows, columns = self.store.shape
        width = self.capacity // columns
        wide = LaidOut(self.store, Layout(None, (columns, width), False), width * rows)
        return self.store if width == 1 else wide


def stored_part(A: Operator) -> tuple[Operator, int]:
    """The operator whose columns are stored, and the number of right-hand sides that share them."""
    if isinstance(A, LaidOut) and not A.layout.complex and A.layout.copies is None:
        return A.inner, A.layout.width
    return A, 1
