"""Groups whose labels run 0, 1, 2, ... again and again, as those of a stacked gradient do."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gsopt._tree import unchecked
from gsopt.groups._partition import Groups
from gsopt.inputs._checks import is_traced

MOST_TILES = 32  # each is an operand of one kernel


class Tiled(Groups):
    """It adds whole slices, which a CPU does several times as fast as it scatters."""

    def sum(self, values: Array) -> Array:
        if values.shape != (self.n,) or values.dtype == bool:
            return super().sum(values)
        return functools.reduce(lax.add, jnp.split(values, self.n // self.count))

    def expand(self, values: Any) -> Array:
        if jnp.shape(values) != (self.count,):
            return super().expand(values)
        return jnp.tile(values, self.n // self.count)


def tiled(groups: Groups) -> Groups:
    """The same groups, as `Tiled` if they are."""
    tiles = groups.n // groups.count
    if groups._ids is None or is_traced(groups) or tiles > MOST_TILES:
        return groups
    if not np.array_equal(groups._ids, np.tile(np.arange(groups.count), tiles)):
        return groups
    return unchecked(Tiled, **vars(groups))
