"""Groups in a parameter pytree: rows, columns, channels or heads, tied across leaves."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gsopt.inputs._checks import check_range, hint


class Cut(NamedTuple):
    """One leaf's part in a set of groups: each group takes `size` slices along `axis`."""

    leaf: int
    axis: int
    size: int

    def rows(self, array: Array) -> Array:
        """The leaf with a row per group."""
        return jnp.moveaxis(array, self.axis, 0).reshape(array.shape[self.axis] // self.size, -1)

    def from_rows(self, rows: Array, like: Array) -> Array:
        return jnp.moveaxis(rows.reshape(jnp.moveaxis(like, self.axis, 0).shape), 0, self.axis)

    def sums(self, array: Array) -> Array:
        sums = array.sum(tuple(axis for axis in range(array.ndim) if axis != self.axis))
        return sums if self.size == 1 else sums.reshape(-1, self.size).sum(1)

    def spread(self, values: Array, like: Array) -> Array:
        """One value per group, shaped to broadcast against the leaf."""
        shape = [-1 if axis == self.axis else 1 for axis in range(like.ndim)]
        return jnp.repeat(values, self.size).reshape(shape)


def locator(params: Any) -> Callable[[str, str], int]:
    """From a path, and the argument that names it, to the place of its leaf."""
    flat = jax.tree_util.tree_leaves_with_path(params)
    paths = [jax.tree_util.keystr(path, simple=True, separator="/") for path, _ in flat]
    # Flax NNX keeps each array in a field `value`, which a path may leave out.
    short = [path.removesuffix("/.value").removesuffix("/value") for path in paths]
    places = {path: place for names in (short, paths) for place, path in enumerate(names)}

    def place_of(path: str, argument: str) -> int:
        if path not in places:
            advice = hint(path, places) or f"; there are {', '.join(paths[:20])}"
            raise ValueError(f"{argument} names no parameter {path!r}{advice}")
        return places[path]

    return place_of


def find_cuts(params: Any, groups: Any) -> dict[str, list[Cut]]:
    """Check the user's `groups` against the parameters, and locate each named set."""
    if not isinstance(groups, Mapping) or not groups:
        raise TypeError('groups must be like {"layer/kernel": 1}, or named sets of such entries')
    leaves, place_of = jax.tree.leaves(params), locator(params)

    def cut(path: str, where: Any) -> Cut:
        place = place_of(path, "groups")
        shape = jnp.shape(leaves[place])
        axis, size = where if isinstance(where, tuple | list) else (where, 1)
        check_range(axis, f"the axis of {path}", f"[{-len(shape)}, {len(shape)})", whole=True)
        check_range(size, f"the group size of {path}", "[1, inf)", whole=True)
        if shape[axis] % size:
            raise ValueError(f"groups of {size} do not divide axis {axis} of {path}, shape {shape}")
        return Cut(place, axis % len(shape), size)

    sets = {}
    for name, members in groups.items():
        members = members if isinstance(members, Mapping) else {name: members}
        sets[name] = [cut(path, where) for path, where in members.items()]
        counts = {leaves[c.leaf].shape[c.axis] // c.size for c in sets[name]}
        if len(counts) != 1:
            raise ValueError(f"the leaves of {name!r} must agree on its number of groups: {counts}")
    return sets
