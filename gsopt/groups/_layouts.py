"""Other arrangements of the same groups, and where their coefficients lie."""

import bisect
import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gsopt._tree import Pytree, static
from gsopt.groups._partition import UNROLLED, Groups
from gsopt.inputs._checks import is_traced
from gsopt.runtime._shapes import rounded

LEAST_CAPACITY = 32  # columns; a smaller program is no quicker

#: Pairs of a size of groups and a count of them.
Profile = tuple[tuple[int, int], ...]


class Index(Pytree):
    """Where each group's coefficients are. One more group, with none, stands for no group."""

    order: Array  # the coefficients, group by group
    starts: Array  # of each group in that order
    sizes: Array
    count: int = static()
    #: The size of all groups if they are equal and contiguous, which spares look-ups; or else 0.
    equal: int = static()

    @classmethod
    def of(cls, groups: Groups) -> "Index":
        order = jnp.arange(groups.n, dtype=jnp.int32)
        if groups._ids is None:
            size = np.int32(groups.largest_size)
            every = jnp.arange(groups.count + 1, dtype=jnp.int32)
            return cls(order, every * size, (every < groups.count) * size, groups.count, int(size))
        order = lax.sort((groups._ids, order), num_keys=1, is_stable=True)[1]
        sizes = jnp.append(groups.sizes, 0)
        return cls(order, sizes.cumsum(dtype=jnp.int32) - sizes, sizes, groups.count, 0)

    def size_of(self, group: Array) -> Array:
        if self.equal:
            return (group < self.count) * np.int32(self.equal)
        return jnp.take(self.sizes, group, mode="clip")

    def at(self, group: Array, rank: Array) -> Array:
        """The index of a group's coefficient of that rank, or n if it has no such."""
        if self.equal:
            found = group * self.equal + rank
        else:
            found = jnp.take(
                self.order, jnp.take(self.starts, group, mode="clip") + rank, mode="clip"
            )
        return jnp.where(rank < self.size_of(group), found, len(self.order))


def owners_of(groups: Groups) -> np.ndarray:
    """Each coefficient's group, on the host."""
    every = np.arange(groups.count)
    return every.repeat(groups.largest_size) if groups._ids is None else every[groups._ids]


def narrowed(groups: Groups, width: int) -> Groups:
    """Undoes `widened`."""
    if width == 1:
        return groups
    ids = None if groups._ids is None else groups._ids[::width]
    sizes = {
        "largest_size": groups.largest_size // width,
        "smallest_size": groups.smallest_size // width,
        "_run": groups._run // math.gcd(groups._run, width),
    }
    return groups._replace(n=groups.n // width, _ids=ids, **sizes)


def padded_groups(groups: Groups, width: int, fine: bool = False) -> Groups:
    """With further groups at the end, up to one of a few shapes. A row has `width` places."""
    if groups._ids is None:
        count = rounded(groups.count, fine)
        if count == groups.count:
            return groups
        return groups._replace(n=count * groups.largest_size, count=count)
    n = rounded(groups.n // width, fine) * width
    added = np.arange(n - groups.n, dtype=np.int32) // groups.largest_size
    count = rounded(groups.count + -(-len(added) // groups.largest_size), fine)
    ids = np.concatenate([groups._ids, groups.count + added])
    return groups._replace(n=n, count=count, _ids=ids, _run=math.gcd(groups._run, width))


def index_table(groups: Groups) -> Array:
    """Each group's indices as a row, padded with n. A last row stands for no group."""
    rows = jnp.arange(groups.count + 1, dtype=jnp.int32)[:, None]
    return Index.of(groups).at(rows, jnp.arange(groups.largest_size, dtype=jnp.int32))


def stacked(groups: Groups, values: Array) -> Array:
    """For groups of one size: a row for each."""
    if groups._ids is None:
        return values.reshape(groups.count, -1)
    return jnp.take(values, index_table(groups)[:-1], mode="fill", fill_value=0)


def unstacked(groups: Groups, rows: Array) -> Array:
    if groups._ids is None:
        return rows.ravel()
    return jnp.zeros(groups.n, rows.dtype).at[index_table(groups)[:-1]].set(rows, mode="drop")


def summed_rows(groups: Groups, rows: Array) -> Array:
    """For a row per coefficient: each group's sum of its rows."""
    if groups._ids is not None:
        return jax.ops.segment_sum(rows, groups._ids, groups.count)
    blocks = rows.reshape(groups.count, groups.largest_size, -1)
    if groups.largest_size > UNROLLED:
        return blocks.sum(1)
    return functools.reduce(lax.add, jnp.unstack(blocks, axis=1))


def repeated_rows(groups: Groups, rows: Array) -> Array:
    """For a row per group: the row of each coefficient."""
    if groups._ids is None:
        return jnp.repeat(rows, groups.largest_size, 0)
    return jnp.take(rows, groups._ids, 0, mode="clip")


def running_totals(groups: Groups, values: Array) -> tuple[Array, Array, Array]:
    """For each value: its rank in its group from the largest down, counted from 1, and the
    sum and the sum of squares of the values up to that rank."""
    ids = groups.expand(jnp.arange(groups.count))
    if groups._ids is None:
        order = jnp.argsort(-values.reshape(groups.count, -1)).ravel() + ids * groups.largest_size
    else:
        order = jnp.lexsort((-values, ids))
    ranked = values[order]
    totals = jnp.stack([jnp.ones_like(ranked), ranked, ranked * ranked])
    ids = ids[order]
    shift = 1
    while shift < groups.largest_size:  # a scan by doubling that stays inside each group
        same = (jnp.roll(ids, shift) == ids) & (jnp.arange(groups.n) >= shift)
        totals += jnp.where(same, jnp.roll(totals, shift, axis=1), 0)
        shift *= 2
    rank, total, squares = jnp.zeros_like(totals).at[:, order].set(totals)
    return rank, total, squares


def size_profile(groups: Groups) -> Profile:
    """Pairs (size, count), as the size halves: at most `count` groups are over half that size.

    The counts are rounded up to 3 binary digits, so that similar partitions share a profile.
    """
    known = not is_traced(groups._ids)
    sizes = None if groups._ids is None or not known else sorted(np.bincount(groups._ids).tolist())
    profile = []
    size = groups.largest_size
    while (half := size // 2) >= groups.smallest_size:
        larger = (
            groups.n // (half + 1) if sizes is None else len(sizes) - bisect.bisect(sizes, half)
        )
        step = 1 << max(larger.bit_length() - 3, 0)
        profile.append((size, -(-larger // step) * step))
        size = half
    return (*profile, (size, 2**30))


def capacity_for(profile: Profile, s: int) -> int:
    """Columns that hold any s groups. It is a power of 2, so that many s share a program."""
    columns = 0
    counted = 0
    for size, count in profile:
        columns += size * (min(count, s) - counted)
        counted = min(count, s)
    return max(LEAST_CAPACITY, 1 << (columns - 1).bit_length())
