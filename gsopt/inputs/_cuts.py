"""One parameter's part in a set of groups."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from gsopt.inputs._checks import check_range
from gsopt.inputs._forms import Flattened, Follows, NofM, Stacked, Tiles


class Cut(NamedTuple):
    """Each axis of the leaf is split into `parts`. Some of those number the groups."""

    leaf: int
    parts: tuple[tuple[int, ...], ...]
    numbering: tuple[int, ...]  # places among all the parts
    #: The leaf's axis along which groups can be removed, if there is one.
    axis: int | None = None
    #: For `NofM`: it, with an axis of the leaf. Each entry is then a group.
    pattern: NofM | None = None
    stacked: bool = False
    follows: bool = False

    @classmethod
    def of(cls, leaf: int, shape: tuple[int, ...], where: Any, path: str) -> "Cut":
        if isinstance(where, Follows):
            return cls.of(leaf, shape, where.where, path)._replace(follows=True)
        if isinstance(where, Stacked):
            return cls.of(leaf, shape[1:], where.each, path)._stack(shape[0])
        parts: list[tuple[int, ...]] = [(length,) for length in shape]

        def split(axis: Any, size: Any) -> int:
            check_range(axis, f"the axis of {path}", f"[{-len(shape)}, {len(shape)})", whole=True)
            check_range(size, f"the group size of {path}", "[1, inf)", whole=True)
            if shape[axis] % size:
                raise ValueError(f"groups of {size} do not divide axis {axis} of {path}, {shape}")
            parts[axis] = (shape[axis] // size, size) if size > 1 else parts[axis]
            return int(axis % len(shape))

        if isinstance(where, NofM):
            pattern = NofM(where.n, where.m, split(where.axis, where.m))
            return cls(leaf, tuple(zip(shape)), tuple(range(len(shape))), pattern=pattern)
        if isinstance(where, Tiles):
            first = split(-2, where.rows)
            split(-1, where.columns)
            return cls(leaf, tuple(parts), (*range(first + 1), first + len(parts[first])))
        if isinstance(where, Flattened):
            axis = split(where.axis, where.channels)
            parts[axis] = shape[axis] // where.channels, where.channels
            return cls(leaf, tuple(parts), (axis + 1,), axis)
        axis = split(*(where if isinstance(where, tuple | list) else (where, 1)))
        return cls(leaf, tuple(parts), (axis,), axis)

    def _stack(self, layers: int) -> "Cut":
        pattern = self.pattern and NofM(self.pattern.n, self.pattern.m, self.pattern.axis + 1)
        return self._replace(
            parts=((layers,), *self.parts),
            numbering=(0, *(place + 1 for place in self.numbering)),
            axis=None if self.axis is None else self.axis + 1,
            pattern=pattern,
            stacked=True,
        )

    @property
    def layer(self) -> "Cut":
        """That of one layer of a stack."""
        pattern = self.pattern and NofM(self.pattern.n, self.pattern.m, self.pattern.axis - 1)
        numbering = tuple(place - 1 for place in self.numbering[1:])
        axis = None if self.axis is None else self.axis - 1
        return Cut(self.leaf, self.parts[1:], numbering, axis, pattern, False, self.follows)

    @property
    def split(self) -> tuple[int, ...]:
        return sum(self.parts, ())

    @property
    def grid(self) -> tuple[int, ...]:
        """The shape in which the groups lie."""
        return tuple(self.split[place] for place in self.numbering)

    @property
    def count(self) -> int:  # type: ignore[override]
        return math.prod(self.grid)

    @property
    def _within(self) -> tuple[int, ...]:
        return tuple(place for place in range(len(self.split)) if place not in self.numbering)

    def rows(self, array: Array) -> Array:
        """The leaf with a row per group."""
        ordered = jnp.reshape(array, self.split).transpose(self.numbering + self._within)
        return ordered.reshape(self.count, -1)

    def from_rows(self, rows: Array, like: Array) -> Array:
        order = self.numbering + self._within
        ordered = rows.reshape([self.split[place] for place in order])
        return ordered.transpose(np.argsort(order)).reshape(like.shape)

    def sums(self, array: Array) -> Array:
        return array.reshape(self.split).sum(self._within).ravel()

    def spread(self, values: Any) -> Any:
        """One value per group, shaped to broadcast against the leaf."""
        values = values.reshape([self.split[k] if k in self.numbering else 1 for k in self._places])
        ends = np.cumsum([len(part) for part in self.parts])
        for place in self._within:
            axis = np.searchsorted(ends, place, "right")
            if len(self.parts[axis]) > 1:
                values = values.repeat(self.split[place], place)
        return values.reshape([math.prod(shape) for shape in np.split(values.shape, ends[:-1])])

    @property
    def _places(self) -> range:
        return range(len(self.split))

    @property
    def owners(self) -> np.ndarray:
        """Each entry's group."""
        shape = [math.prod(part) for part in self.parts]
        return np.broadcast_to(self.spread(np.arange(self.count)), shape)
