"""Unequal groups in arrays of fixed shape, with room counted in columns."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from gsopt._tree import Pytree, static
from gsopt.groups._layouts import Index, Profile
from gsopt.linalg._numerics import count_of

#: A second class of sizes doubles the kernels of a score, so it must spare this many products.
WORTH_A_CLASS = 2**16


def class_shapes(profile: Profile, listed: int) -> Profile:
    """The size and the number of groups of each class, for any `listed` groups.

    Scoring a group takes the cube of its class's size, so the split is where that sum is least.
    """
    largest = profile[0][0]
    options: list[Profile] = [((largest, listed),)]
    for (_, larger), (size, _) in zip(profile, profile[1:], strict=False):
        if larger < listed:
            options.append(((largest, larger), (size, listed - larger)))

    def work(shapes: Profile) -> int:
        return sum(WORTH_A_CLASS + count * size**3 for size, count in shapes)

    return min(options, key=work)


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
    size: Array  # how many members there are
    width: Array  # and how many columns

    @classmethod
    def of(cls, index: Index, members: Array, capacity: int) -> "Packing":
        slots = jnp.arange(len(members), dtype=jnp.int32)
        places = jnp.arange(capacity, dtype=jnp.int32)
        sizes = index.size_of(members)
        size = count_of(sizes > 0)
        if index.equal:
            starts = jnp.minimum(slots, size) * index.equal
            slot = places // index.equal
        else:
            starts = count_of(sizes * (slots < slots[:, None]))
            slot = count_of(starts[1:] <= places[:, None])
        columns = index.at(take(members, slot, index.count), places - take(starts, slot))
        return cls(members, sizes, starts, columns, size, starts[-1] + sizes[-1])

    def holds(self, groups: Array) -> Array:
        """For each of these groups, whether it is a member."""
        return count_of(groups[:, None] == self.members) > 0


def take(values: Array, indices: Array, fill: Any = 0, axis: int = 0) -> Array:
    """With `fill` for an index past the end."""
    place = (slice(None),) * axis + (indices,)
    return (
        jnp.asarray(values).at[place].get(mode="fill", fill_value=fill, wrap_negative_indices=False)
    )
