"""Orthogonal wavelets with periodic boundaries."""

import functools
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gsopt._tree import static
from gsopt.inputs._checks import check_choice, check_range
from gsopt.operators._base import Operator
from gsopt.operators._transforms import transpose

ORDERS = {"haar": 1} | {f"db{order}": order for order in range(1, 11)}


class Wavelet(Operator):
    """The map from wavelet coefficients to a flattened 1-D or 2-D signal; `.H` is its inverse.

    The coefficients are laid out as by PyWavelets' `coeffs_to_array`, in mode "periodization".

    Args:
        size: The signal's length or shape.
        name: "haar", or "db1" to "db10".
        levels: Left out, as many as halve the signal evenly and leave room for the filter.

    >>> (Wavelet(4, "haar").H @ [1, 1, 1, 1]).round(3).tolist()
    [2.0, 0.0, 0.0, 0.0]
    """

    size: Any = static()
    name: str = static(default="db4")
    levels: Any = static(default=None)

    def __post_init__(self) -> None:
        check_choice(self.name, "name", ORDERS)
        size = tuple(np.atleast_1d(self.size).tolist())
        check_range(len(size), "the number of axes", "[1, 2]")
        for side in size:
            check_range(side, "size", "[2, inf)", whole=True)
        halvings = min((side & -side).bit_length() - 1 for side in size)
        if not halvings:
            raise ValueError(f"size must be even on every axis, not {size}; pad the signal")
        room = int(math.log2(max(2, min(size) / (2 * ORDERS[self.name] - 1))))
        levels = min(halvings, room) if self.levels is None else self.levels
        check_range(levels, f"levels for size {size}", f"[1, {halvings}]", whole=True)
        vars(self).update(size=size, levels=levels)

    @property
    def shape(self) -> tuple[int, int]:
        return math.prod(self.size), math.prod(self.size)

    def apply(self, x: Array) -> Array:
        return transpose(self.adjoint, len(x), x)

    def adjoint(self, r: Array) -> Array:
        def analyse(signal: Array, levels: int) -> Array:
            for axis in range(signal.ndim):
                signal = _split(signal, axis, _daubechies(ORDERS[self.name]))
            if levels == 1:
                return signal
            coarse = signal[tuple(slice(side // 2) for side in signal.shape)]
            return lax.dynamic_update_slice(signal, analyse(coarse, levels - 1), (0,) * signal.ndim)

        return analyse(r.reshape(self.size), self.levels).ravel()

    def column_energies(self, weights: Array) -> Array:
        return jnp.full(self.shape[1], weights.mean())


def _split(signal: Array, axis: int, taps: tuple[float, ...]) -> Array:
    """One level along an axis: the smooth half, then the detail."""
    side, reach = signal.shape[axis], len(taps) // 2 - 1
    padding = [(reach, reach) if other == axis else (0, 0) for other in range(signal.ndim)]
    padded = jnp.pad(signal, padding, mode="wrap")
    shifts = [lax.slice_in_dim(padded, k, k + side - 1, 2, axis) for k in range(len(taps))]
    mirror = [(-1) ** k * tap for k, tap in enumerate(reversed(taps))]
    halves = [
        sum(tap * shift for tap, shift in zip(bank, shifts, strict=True)) for bank in (taps, mirror)
    ]
    return jnp.concatenate(halves, axis)  # type: ignore[arg-type]


@functools.cache
def _daubechies(order: int) -> tuple[float, ...]:
    """The minimum-phase filter with `order` vanishing moments, by spectral factorisation."""
    y = np.roots([math.comb(order - 1 + k, k) for k in reversed(range(order))]).astype(complex)
    z = 1 - 2 * y + 2 * np.sqrt(y * (y - 1))
    taps = np.poly([*np.where(np.abs(z) < 1, z, 1 / z), *[-1] * order]).real
    return tuple((taps * 2**0.5 / taps.sum()).tolist())
