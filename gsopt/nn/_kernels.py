"""Which axes of a kernel are its inputs, and in which order `Moments` holds those."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array


class Layout(NamedTuple):
    """A kernel as a matrix with a row for each input. Channels or heads vary slowest."""

    shape: tuple[int, ...]
    inputs: tuple[int, ...]  # axes

    @classmethod
    def of(cls, shape: tuple[int, ...], axis: int, n: int, name: str = "") -> "Layout | None":
        """For `n` inputs that are grouped along `axis`; None if the shape does not allow that.

        The outputs are the last axis, the first, or all others. Where the shape allows two of
        those, a `weight` has them first, as in Equinox and PyTorch, and so has a 4-D kernel that is
        grouped along its second axis.
        """
        axes = range(len(shape))
        outputs = [{len(shape) - 1}, {0}]
        if name == "weight" or (axis == 1 and len(shape) > 3):
            outputs.reverse()
        for own in [set(axes) - {axis}, *outputs]:
            inputs = axis, *(other for other in axes if other != axis and other not in own)
            if axis not in own and math.prod(shape[each] for each in inputs) == n:
                return cls(shape, inputs)
        return None

    @classmethod
    def of_one(cls, shape: tuple[int, ...], n: int, axis: int | None) -> "Layout":
        """For a kernel that comes alone: with a row per input, as Flax has a convolution's, or as
        Equinox has either. If both of those fit, its window is taken to be square."""
        rank = len(shape)
        flax = cls(shape, (rank - 2, *range(rank - 2)))
        equinox = cls(shape, tuple(range(1, rank)))
        others = (
            [equinox, flax] if rank == 4 and shape[2] == shape[3] != shape[1] else [flax, equinox]
        )
        for layout in [cls(shape, (0,)), *others * (rank > 1)]:
            if math.prod(shape[k] for k in layout.inputs) == n and axis in (None, layout.inputs[0]):
                return layout
        raise ValueError(f"H is for {n} inputs, but the weights have {shape[0]} inputs, in {shape}")

    @property
    def _order(self) -> tuple[int, ...]:
        return *self.inputs, *(axis for axis in range(len(self.shape)) if axis not in self.inputs)

    def matrix(self, kernel: Any) -> Any:
        rows = math.prod(self.shape[axis] for axis in self.inputs)
        return kernel.transpose(self._order).reshape(rows, -1)

    def kernel(self, matrix: Array) -> Array:
        ordered = jnp.reshape(matrix, [self.shape[axis] for axis in self._order])
        return ordered.transpose(np.argsort(self._order))

    @property
    def positions(self) -> int:
        """The inputs for each index of the grouped axis."""
        return math.prod(self.shape[axis] for axis in self.inputs[1:])
