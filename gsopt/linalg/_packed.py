"""Many small arrays as a few.

XLA compiles and launches a kernel for each array that a batch gathers or scatters, however small
it is. So the parts of a result travel together.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax


class Packer:
    """Joins the leaves of pytrees like `example` into one vector for each dtype."""

    def __init__(self, example: Any) -> None:
        self.leaves = jax.tree.leaves(example)
        self.structure: Any = jax.tree.structure(example)
        self.places: dict[Any, list[int]] = {}
        for place, leaf in enumerate(self.leaves):
            dtype = np.dtype(np.int32) if leaf.dtype == bool else leaf.dtype
            self.places.setdefault(dtype, []).append(place)

    def packed(self, tree: Any) -> list[Array]:
        leaves = self.structure.flatten_up_to(tree)
        return [
            jnp.concatenate([jnp.asarray(leaves[place], dtype).ravel() for place in places])
            for dtype, places in self.places.items()
        ]

    def zeros(self, *batch: int) -> list[Array]:
        return [
            jnp.zeros((*batch, sum(self.leaves[place].size for place in places)), dtype)
            for dtype, places in self.places.items()
        ]

    def unpacked(self, vectors: list[Array]) -> Any:
        """The vectors may have leading axes."""
        leaves = list(self.leaves)
        for vector, places in zip(vectors, self.places.values(), strict=True):
            end = 0
            for place in places:
                like = self.leaves[place]
                part = lax.slice_in_dim(vector, end, end + like.size, axis=-1)
                leaves[place] = part.reshape(vector.shape[:-1] + like.shape).astype(like.dtype)
                end += like.size
        return self.structure.unflatten(leaves)
