"""Finite differences."""

import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gsopt._tree import static
from gsopt.inputs._checks import check_flag, check_range
from gsopt.operators._base import Operator


class Gradient(Operator):
    """Forward differences of a raveled array, stacked along a new first axis and raveled again.

    As the `transform` of `gsopt.penalized`, it makes the group lasso total variation.

    Args:
        shape: That of the array, or its length.
        axes: Those along which to take differences; all by default.
        periodic: Whether the last entry's neighbour is the first. If not, its difference is 0.

    >>> (Gradient(4) @ [1.0, 1.0, 3.0, 6.0]).tolist()
    [0.0, 2.0, 3.0, 0.0]
    """

    size: tuple[int, ...] = static()
    axes: tuple[int, ...] = static()
    periodic: bool = static()

    def __init__(self, shape: Any, axes: Any = None, periodic: bool = False) -> None:
        size = tuple(np.atleast_1d(shape).tolist())
        for length in size or [0]:
            check_range(length, "each length of shape", "[1, inf)", whole=True)
        listed = np.atleast_1d(range(len(size)) if axes is None else axes).tolist()
        for axis in listed:
            check_range(axis, "each of axes", f"[{-len(size)}, {len(size)})", whole=True)
        axes = tuple(axis % len(size) for axis in listed)
        if not 0 < len(set(axes)) == len(axes):
            raise ValueError(f"axes must name some axes, each once, not {listed}")
        check_flag(periodic, "periodic")
        vars(self).update(size=size, axes=axes, periodic=bool(periodic))

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.axes) * math.prod(self.size), math.prod(self.size)

    @property
    def product_cost(self) -> int:
        return 10 * self.shape[0]

    def _padded(self, array: Array, axis: int, before: int, after: int) -> Array:
        """A negative width cuts."""
        widths = [(before, after, 0) if k == axis else (0, 0, 0) for k in range(array.ndim)]
        return lax.pad(array, jnp.zeros((), array.dtype), widths)

    def apply(self, x: Array) -> Array:
        x = x.reshape(self.size)
        if self.periodic:
            parts = [jnp.roll(x, -1, axis) - x for axis in self.axes]
        else:
            parts = [self._padded(jnp.diff(x, axis=axis), axis, 0, 1) for axis in self.axes]
        return jnp.stack(parts).ravel()

    def adjoint(self, r: Array) -> Array:
        total = jnp.zeros(self.size, r.dtype)
        for axis, part in zip(self.axes, r.reshape(-1, *self.size), strict=True):
            if self.periodic:
                total += jnp.roll(part, 1, axis) - part
            else:
                part = lax.slice_in_dim(part, 0, -1, axis=axis)
                total += self._padded(part, axis, 1, 0) - self._padded(part, axis, 0, 1)
        return total.ravel()
