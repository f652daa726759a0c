"""Unequal groups in arrays of fixed shape, with room counted in columns."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from gsopt._tree import Pytree, static
from gsopt.groups._layouts import Index

Profile = tuple[tuple[int, int], ...]

#: A size class joins the next larger one if eliminating it there takes no more products.
MERGED = 2**13
#: The columns for which a search is compiled.
CAPACITIES = 32, 128, 256, 512, 1024, 2048, 4096


def capacity_for(profile: Profile, s: int) -> int:
    """The least capacity that holds any s groups, or else the largest."""
    columns = 0
    counted = 0
    for size, count in profile:
        columns += size * (min(count, s) - counted)
        counted = min(count, s)
    return next((capacity for capacity in CAPACITIES if capacity >= columns), CAPACITIES[-1])


def class_shapes(profile: Profile, listed: int) -> Profile:
    """The size and the number of groups of each class, for any `listed` groups."""
    shapes: list[tuple[int, int]] = []
    counted = 0
    for size, count in profile:
        added = min(count, listed) - counted
        counted += added
        if shapes and added * shapes[-1][0] ** 3 <= MERGED:
            shapes[-1] = shapes[-1][0], shapes[-1][1] + added
        else:
            shapes.append((size, added))
    return tuple(shapes)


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

    @classmethod
    def of(cls, index: Index, members: Array, capacity: int) -> "Packing":
        sizes = index.sizes[members]
        slots = jnp.arange(len(members), dtype=jnp.int32)
        starts = jnp.sum(sizes * (slots < slots[:, None]), 1, jnp.int32)
        places = jnp.arange(capacity, dtype=jnp.int32)
        slot = jnp.sum(starts[1:] <= places[:, None], 1, jnp.int32)
        return cls(members, sizes, starts, index.at(members[slot], places - starts[slot]))

    @property
    def size(self) -> Array:
        return jnp.sum(self.sizes > 0, dtype=jnp.int32)

    @property
    def width(self) -> Array:
        return self.starts[-1] + self.sizes[-1]

    def support(self, count: int) -> Array:
        return jnp.zeros(count, bool).at[self.members].set(True, mode="drop")


def take(values: Array, indices: Array, fill: Any = 0, axis: int = 0) -> Array:
    """With `fill` for an index past the end."""
    return jnp.take(values, indices, axis, mode="fill", fill_value=fill)
