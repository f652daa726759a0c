"""Unequal groups in arrays of fixed shape, with room counted in columns."""

import itertools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gsopt._tree import Pytree, static
from gsopt.groups._layouts import Index, Profile
from gsopt.linalg._numerics import count_of, totals

#: Each class of sizes adds its kernels to a score. The second must spare this many products, and
#: each further one so many times more.
WORTH_A_CLASS = 2**16
DEARER = 4


def class_shapes(profile: Profile, listed: int) -> Profile:
    """The size and the number of groups of each class, for any `listed` groups.

    Scoring a group takes the cube of its class's size, so the splits are where that sum is least.
    """

    def shapes(splits: tuple[int, ...]) -> Profile:
        ends = [0, *(profile[split - 1][1] for split in splits), listed]
        sizes = [profile[split][0] for split in (0, *splits)]
        return tuple(zip(sizes, np.diff(ends).tolist(), strict=True))

    def work(classes: Profile) -> int:
        scoring = sum(count * size**3 for size, count in classes)
        return scoring + WORTH_A_CLASS * DEARER ** len(classes) // DEARER**2

    places = [place for place in range(1, len(profile)) if profile[place - 1][1] < listed]
    splits = (each for number in range(3) for each in itertools.combinations(places, number))
    return min(map(shapes, splits), key=work)


class Classes(Pytree):
    """Some groups in classes of like size, so that no small group takes the room of a large one.

    A class of c groups of size up to t has t rows of c places. Each place holds a column, or none.
    """

    groups: Array  # from the largest down; the count stands for none
    columns: Array  # of the places, class after class
    shapes: Profile = static()

    @classmethod
    def of(cls, index: Index, groups: Array, profile: Profile) -> "Classes":
        shapes = class_shapes(profile, len(groups))
        if len(shapes) > 1:
            groups = groups[jnp.argsort(-index.sizes[groups], stable=True)]
        parts = []
        end = 0
        for size, count in shapes:
            ranks = jnp.arange(size, dtype=jnp.int32)[:, None]
            parts.append(index.at(groups[end : end + count], ranks).ravel())
            end += count
        return cls(groups, jnp.concatenate(parts), shapes)

    @classmethod
    def of_all(cls, index: Index, live: Array, profile: Profile) -> "Classes":
        """The profile does not count the groups of padding, so those must take no room."""
        every: Any = np.arange(index.count, dtype=np.int32)
        if not index.equal:
            return cls.of(index, jnp.where(live, every, index.count), profile)
        columns: Any = every * index.equal + np.arange(index.equal, dtype=np.int32)[:, None]
        return cls(every, columns.ravel(), ((index.equal, index.count),))

    def split(self, values: Array) -> list[Array]:
        """A last axis of places, as the axes (t, c) of each class."""
        parts = []
        end = 0
        for size, count in self.shapes:
            part = values[..., end : end + size * count]
            parts.append(part.reshape(*values.shape[:-1], size, count))
            end += size * count
        return parts


class Packing(NamedTuple):
    """The members of a support, each in a slot, with their columns side by side."""

    members: Array  # empty slots come last, and hold the count of groups
    sizes: Array
    starts: Array  # of each member among the columns
    columns: Array  # empty places come last, and hold n
    size: Array  # how many members there are
    width: Array  # and how many columns

    @classmethod
    def of(cls, index: Index, members: Array, capacity: int) -> "Packing":
        """Of as many of the members as the capacity holds."""
        slots = jnp.arange(len(members), dtype=jnp.int32)
        places = jnp.arange(capacity, dtype=jnp.int32)
        sizes = index.size_of(members)
        if index.equal:
            starts = slots * index.equal
            slot = places // index.equal
        else:
            starts = count_of(sizes * (slots < slots[:, None]))
            slot = count_of(starts[1:] <= places[:, None])
            members = jnp.where(starts + sizes <= capacity, members, index.count)
            sizes = index.size_of(members)
        size, width = totals([jnp.sign(sizes), sizes])
        columns = index.at(take(members, slot, index.count), places - take(starts, slot))
        return cls(members, sizes, starts, columns, size, width)

    def holds(self, groups: Array) -> Array:
        """For each of these groups, whether it is a member."""
        return count_of(groups[:, None] == self.members) > 0


def take(values: Array, indices: Array, fill: Any = 0, axis: int = 0) -> Array:
    """With `fill` for an index past the end."""
    place = (slice(None),) * axis + (indices,)
    found = jnp.asarray(values).at[place].get(mode="clip", wrap_negative_indices=False)
    inside = jnp.asarray(indices) < values.shape[axis]
    return jnp.where(jnp.expand_dims(inside, range(-(values.ndim - axis - 1), 0)), found, fill)


def rows_from(values: Array, first: Array, count: int) -> Array:
    """`first` is never negative, and a test of that would be a kernel."""
    return lax.dynamic_slice_in_dim(values, first, count, allow_negative_indices=False)


def with_rows(values: Array, rows: Array, first: Array) -> Array:
    return lax.dynamic_update_slice_in_dim(values, rows, first, 0, allow_negative_indices=False)
