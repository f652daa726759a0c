"""The forms in which solvers see an operator."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from gsopt._tree import Pytree, static
from gsopt.linalg._numerics import centre, dot, eps, squared
from gsopt.operators._base import Operator, by_column
from gsopt.operators._matrices import Dense, Sparse

WRITTEN_OUT = 2**18  # entries; a map no larger is centred as a matrix
CONSTANT_ULPS = 8  # a column whose spread is within this of its mean is constant


class Identity(Operator):
    size: int = static()

    @property
    def shape(self) -> tuple[int, int]:
        return self.size, self.size

    def apply(self, x: Array) -> Array:
        return x

    def adjoint(self, r: Array) -> Array:
        return r

    def column_energies(self, weights: Array) -> Array:
        return weights


class View(Operator):
    inner: Operator

    @property
    def shape(self) -> tuple[int, int]:
        return self.inner.shape

    @property
    def product_cost(self) -> int:
        return self.inner.product_cost

    @property
    def is_complex(self) -> bool:
        return self.inner.is_complex

    @property
    def takes_real_only(self) -> bool:
        return self.inner.takes_real_only


class Scaled(View):
    """A diag(scale). A scale of 0 takes a column out."""

    scale: Array

    @property
    def is_matrix(self) -> bool:
        return self.inner.is_matrix

    def apply(self, x: Array) -> Array:
        return self.inner.apply(self.scale * x)

    def adjoint(self, r: Array) -> Array:
        return self.scale * self.inner.adjoint(r)

    def as_matrix(self) -> Array:
        return self.inner.as_matrix() * self.scale

    def column_energies(self, weights: Array) -> Array:
        return self.inner.column_energies(weights) * self.scale**2

    def _columns(self, indices: Array, run: int = 1) -> Array:
        return self.inner._columns(indices, run) * jnp.take(self.scale, indices, mode="clip")


class Centred(View):
    """A less its columns' weighted means."""

    shares: Array  # the row weights over their sum

    def apply(self, x: Array) -> Array:
        return centre(self.inner.apply(x), self.shares)

    def adjoint(self, r: Array) -> Array:
        return self.inner.adjoint(r - self.shares * r.sum())

    def column_energies(self, weights: Array) -> Array:
        # Never as E[x^2] - mean^2, which cancels to nothing for a column like the years.
        means = self.inner.adjoint(self.shares).conj()
        if isinstance(self.inner, Sparse):
            return self.inner._energies_about(means, weights)
        found = super().column_energies(weights)
        rounding = (CONSTANT_ULPS * eps(found)) ** 2 * weights.sum() * squared(means)
        return jnp.where(found > rounding, found, 0)


def centred(operator: Operator, weights: Array) -> Operator:
    """Stored entries are changed in a copy, which keeps the digits that a large mean would take."""
    (rows, columns), shares = operator.shape, weights / weights.sum()
    if isinstance(operator, Scaled):
        return operator._replace(inner=centred(operator.inner, weights))
    if isinstance(operator, Sparse):
        return Centred(operator._lowered(weights), shares)
    if isinstance(operator, Dense) and operator.sharded:  # indexing a row would gather it
        lowered = operator.matrix - dot(jnp.arange(rows) == weights.argmax(), operator.matrix)
        return operator._replace(matrix=lowered - dot(shares, lowered))
    if isinstance(operator, Dense):
        return Dense(centre(operator.matrix, weights))
    if rows * columns > WRITTEN_OUT or operator.is_complex:
        return Centred(operator, shares)
    units = jnp.eye(min(rows, columns), dtype=weights.dtype)
    wide = rows < columns
    matrix = jax.vmap(operator.adjoint)(units) if wide else jax.vmap(operator.apply, 0, 1)(units)
    return Dense(centre(matrix, weights))


class Layout(Pytree):
    """How the flat real vector that solvers work on maps to a user's x.

    Each row of x takes `width` places: one per right-hand side, or two if x is complex. With
    overlapping groups, a row is the sum of its copies.
    """

    copies: Any  # for each latent row, the row of x that it adds to; or None
    shape: tuple[int, ...] = static()  # of x
    complex: bool = static()

    @property
    def width(self) -> int:
        return math.prod(self.shape[1:]) * (1 + self.complex)

    def expand(self, z: Array) -> Array:
        if self.complex:
            z = jax.lax.complex(z[::2], z[1::2])
        x = z.reshape(-1, *self.shape[1:])
        return x if self.copies is None else jax.ops.segment_sum(x, self.copies, self.shape[0])

    def collect(self, x: Array) -> Array:
        """The adjoint of `expand`."""
        x = (x if self.copies is None else x[self.copies]).ravel()
        return jnp.stack([x.real, x.imag], -1).ravel() if self.complex else x.real

    def share_out(self, x: Array) -> Array:
        """A z that expands to x."""
        if self.copies is not None:
            x = (x.T / jnp.bincount(self.copies, length=self.shape[0])).T
        return self.collect(x)


class LaidOut(View):
    """An operator as a map of the flat real vector. Its shape counts real numbers."""

    layout: Layout
    rows: int = static()

    @property
    def shape(self) -> tuple[int, int]:
        copies = self.layout.copies
        return self.rows, self.layout.width * (
            self.inner.shape[1] if copies is None else len(copies)
        )

    @property
    def product_cost(self) -> int:
        return self.inner.product_cost * self.layout.width

    def apply(self, x: Array) -> Array:
        columns = self.layout.expand(x)
        if isinstance(self.inner, Dense) and columns.ndim > 1:  # it needs no transposition
            return dot(self.inner.matrix, lax.optimization_barrier(columns))
        return by_column(self.inner.apply, columns)

    def adjoint(self, r: Array) -> Array:
        return self.layout.collect(by_column(self.inner.adjoint, r))

    def _columns(self, indices: Array, run: int = 1) -> Array:
        past_end = self.inner.shape[1]
        return self.inner._columns(
            jnp.take(self.layout.copies, indices, mode="fill", fill_value=past_end)
        )
