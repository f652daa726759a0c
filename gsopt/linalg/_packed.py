"""Many small arrays as a few.

XLA compiles and launches a kernel for each array that a branch returns, or that a batch gathers or
scatters, however small it is. So the parts of a result travel together.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gsopt._tree import Pytree, static


class Packed(Pytree):
    """The leaves of a pytree, joined into one vector for each dtype."""

    vectors: dict[str, Array]
    structure: Any = static()
    types: tuple[tuple[tuple[int, ...], np.dtype], ...] = static()

    @classmethod
    def of(cls, tree: Any) -> "Packed":
        leaves, structure = jax.tree.flatten(tree)
        leaves = list(map(jnp.asarray, leaves))
        parts: dict[str, list[Array]] = {}
        for leaf in leaves:
            kind = _kept_as(leaf.dtype)
            parts.setdefault(kind, []).append(leaf.astype(kind).ravel())
        vectors = {kind: jnp.concatenate(own) for kind, own in parts.items()}
        return cls(vectors, structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves))

    def unpacked(self) -> Any:
        """Leading axes of the vectors become those of every leaf."""
        ends = dict.fromkeys(self.vectors, 0)
        leaves = []
        for shape, dtype in self.types:
            kind = _kept_as(dtype)
            start = ends[kind]
            ends[kind] += math.prod(shape)
            part = lax.slice_in_dim(self.vectors[kind], start, ends[kind], axis=-1)
            leaves.append(part.reshape(part.shape[:-1] + shape).astype(dtype))
        return self.structure.unflatten(leaves)


def _kept_as(dtype: np.dtype) -> str:
    return "int32" if dtype == np.bool_ else dtype.name
