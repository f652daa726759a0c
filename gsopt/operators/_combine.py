"""Operators made of others."""

from itertools import accumulate
from typing import Any

import jax.numpy as jnp
from jax import Array

from gsopt._checks import as_array, cast, float_dtype
from gsopt.operators._base import Operator
from gsopt.operators._matrices import Dense, Sparse, is_sparse


def as_operator(A: Any, dtype: Any = None) -> Operator:
    """A dense array or a SciPy or JAX sparse matrix as an operator, in a real `dtype` if given.

    >>> (as_operator([[1, 2]]).H @ [3]).tolist()
    [3.0, 6.0]
    """
    if isinstance(A, Operator):
        return A if dtype is None else cast(A, dtype)
    if is_sparse(A):
        return Sparse.checked(A, dtype)
    if callable(A):
        raise TypeError("A is a function; wrap it as gsopt.operators.Function(A, n)")
    A = as_array(A, "A", real=False)
    if A.ndim != 2 or 0 in A.shape:
        raise ValueError(f"A must be a nonempty (m, n) matrix, but has shape {A.shape}")
    return Dense.checked(A, dtype or float_dtype(A))


class Adjoint(Operator):
    inner: Operator

    @property
    def shape(self) -> tuple[int, int]:
        return self.inner.shape[1], self.inner.shape[0]

    @property
    def _complex(self) -> bool:
        return self.inner._complex and not self.inner._real_input

    def apply(self, x: Array) -> Array:
        return self.inner.adjoint(x)

    def adjoint(self, r: Array) -> Array:
        return self.inner.apply(r)


class Product(Operator):
    outer: Operator
    inner: Operator

    @property
    def shape(self) -> tuple[int, int]:
        return self.outer.shape[0], self.inner.shape[1]

    @property
    def _complex(self) -> bool:
        return self.outer._complex or self.inner._complex

    @property
    def _real_input(self) -> bool:
        return self.inner._real_input or (self.outer._real_input and not self.inner._complex)

    def apply(self, x: Array) -> Array:
        return self.outer.apply(self.inner.apply(x))

    def adjoint(self, r: Array) -> Array:
        return self.inner.adjoint(self.outer.adjoint(r))


def compose(outer: Operator, inner: Operator) -> Operator:
    if outer.shape[1] != inner.shape[0]:
        raise ValueError(f"operators of shapes {outer.shape} and {inner.shape} do not compose")
    return Product(outer, inner)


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
    def _complex(self) -> bool:
        return any(block._complex for block in self.blocks)

    @property
    def _real_input(self) -> bool:
        return all(block._real_input for block in self.blocks)

    def _ends(self, axis: int) -> list[int]:
        return list(accumulate(block.shape[axis] for block in self.blocks))

    def _each(self, method: str, values: Array, axis: int) -> Array:
        parts = zip(self.blocks, jnp.split(values, self._ends(axis)[:-1]), strict=True)
        return jnp.concatenate([getattr(block, method)(part) for block, part in parts])

    def apply(self, x: Array) -> Array:
        return self._each("apply", x, 1)

    def adjoint(self, r: Array) -> Array:
        return self._each("adjoint", r, 0)

    def _energies(self, weights: Array) -> Array:
        return self._each("_energies", weights, 0)
