"""The block-diagonal operator."""

from itertools import accumulate
from typing import Any

import jax.numpy as jnp
from jax import Array

from gsopt.operators._base import Operator
from gsopt.operators._matrices import as_operator


class BlockDiagonal(Operator):
    """Each of `blocks` on its own part of x, with their results joined in the same order.

    >>> (BlockDiagonal([[[1, 1]], [[2]]]) @ [1, 2, 3]).tolist()
    [3.0, 6.0]
    """

    blocks: Any

    def __post_init__(self) -> None:
        vars(self)["blocks"] = tuple(map(as_operator, self.blocks))
        if not self.blocks:
            raise ValueError("blocks must hold at least one matrix or operator")

    @property
    def shape(self) -> tuple[int, int]:
        return self._ends(0)[-1], self._ends(1)[-1]

    @property
    def is_complex(self) -> bool:
        return any(block.is_complex for block in self.blocks)

    @property
    def takes_real_only(self) -> bool:
        return all(block.takes_real_only for block in self.blocks)

    def _ends(self, axis: int) -> list[int]:
        return list(accumulate(block.shape[axis] for block in self.blocks))

    def _each(self, method: str, values: Array, axis: int) -> Array:
        parts = zip(self.blocks, jnp.split(values, self._ends(axis)[:-1]), strict=True)
        return jnp.concatenate([getattr(block, method)(part) for block, part in parts])

    def apply(self, x: Array) -> Array:
        return self._each("apply", x, 1)

    def adjoint(self, r: Array) -> Array:
        return self._each("adjoint", r, 0)

    def column_energies(self, weights: Array) -> Array:
        return self._each("column_energies", weights, 0)
