"""Goodnight's sweep operator, which moves columns into and out of a least-squares fit."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from gsopt.linalg._linear import inverse_factor
from gsopt.linalg._loops import fori_loop, while_loop
from gsopt.linalg._numerics import dot, eps

BLOCK = 256  # columns that one product moves
ENTRYWISE = 32  # smaller systems are solved across their batch, as LAPACK would take each alone
RIDGE_ULPS, RIDGE_GROWTH = 2, 16


class Tableau(NamedTuple):
    """For the loss x'Hx/2 - c'x. On the columns that are in, `matrix` is minus the inverse of H and
    `sides` is the best x. On the others they are H's Schur complement and minus the gradient.

    Columns are named by index, and an index past the end stands for none.
    """

    matrix: Array
    sides: Array

    @classmethod
    def of(cls, H: Array, c: Array, columns: Array) -> tuple["Tableau", Array]:
        """With those columns in, and the ridge that rounding called for. H has a unit diagonal."""
        n = len(H)
        blocks = -(-n // BLOCK)
        order = jnp.flatnonzero(columns, size=-(-n // blocks) * blocks, fill_value=n)
        order = order.reshape(blocks, -1)

        def attempt(last: tuple[Tableau, Array]) -> tuple[Tableau, Array]:
            ridge = RIDGE_GROWTH * last[1]
            blank = cls(H + ridge * jnp.eye(n, dtype=H.dtype), c)
            used = (order[:, 0] < n).sum()
            return fori_loop(0, used, lambda k, t: t.swept(order[k], 1), blank), ridge

        def fails(last: tuple[Tableau, Array]) -> Array:
            return ~last[0].sound & (last[1] < 1)

        least = RIDGE_ULPS * eps(H) * jnp.sqrt(jnp.sum(H * H))
        return while_loop(fails, attempt, (cls(jnp.nan * H, c), least / RIDGE_GROWTH))

    @property
    def sound(self) -> Array:
        return jnp.isfinite(jnp.diag(self.matrix)).all()

    def part(self, columns: Array) -> "Tableau":
        return Tableau(_blocks(self.matrix, columns), _rows(self.sides, columns))

    def swept(self, columns: Array, sign: Any) -> "Tableau":
        """With those columns moved in, for a `sign` of 1, or out, for -1."""
        n, dtype = len(self.matrix), self.matrix.dtype
        units = columns[:, None] == jnp.arange(n)
        moved, absent = units.any(0), jnp.diag(columns >= n)
        half = inverse_factor(sign * _blocks(self.matrix, columns) + absent, 0)
        rows = dot(half, jnp.where(moved, -sign * units.astype(dtype), _rows(self.matrix, columns)))
        sides = dot(half, _rows(self.sides, columns))
        return Tableau(
            jnp.where(moved | moved[:, None], 0, self.matrix) - _outer(sign * rows, rows),
            jnp.where(moved[:, None], 0, self.sides) - _outer(sign * rows, sides),
        )

    def changes(self, table: Array) -> Array:
        """For each row of column indices, the change in the loss if they were moved."""
        sides = _rows(self.sides, table)
        return self._changes(table, jnp.einsum("gik,gjk->gij", sides, sides, precision="highest"))

    def joint_changes(self, table: Array, other: Array) -> Array:
        """The same for each row of one table together with each of another."""
        pairs = jnp.concatenate(jnp.broadcast_arrays(table[:, None], other), -1)
        return self._changes(pairs, _blocks(dot(self.sides, self.sides.T), pairs))

    def _changes(self, table: Array, squares: Array) -> Array:
        size = table.shape[-1]
        absent = (table >= len(self.matrix))[..., None] * jnp.eye(size, dtype=squares.dtype)
        blocks = _blocks(self.matrix, table) + absent
        if size > ENTRYWISE:  # one by one, as two batched calls of LAPACK at once can deadlock
            pairs = [part.reshape(-1, size, size) for part in (blocks, squares)]
            traces = lax.map(lambda pair: jnp.trace(jnp.linalg.solve(*pair)), pairs)
            return -traces.reshape(table.shape[:-1]) / 2
        blocks, squares = (jnp.moveaxis(v, (-2, -1), (0, 1)) for v in (blocks, squares))

        def eliminate(place: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
            blocks, squares, total = state
            pivot = blocks[place, place]
            ratio = blocks[place] / pivot
            total += squares[place, place] / pivot
            squares -= ratio[:, None] * squares[place]
            squares -= ratio * squares[:, place, None]
            return blocks - ratio[:, None] * blocks[place], squares, total

        first: tuple[Array, ...] = blocks, squares, jnp.zeros_like(squares[0, 0])
        return -fori_loop(0, size, eliminate, first, unroll=size <= 2)[2] / 2


def _outer(a: Array, b: Array) -> Array:
    return a.T * b if len(a) == 1 else dot(a.T, b)  # the first fuses with its neighbours


def _rows(matrix: Array, indices: Array) -> Array:
    return jnp.take(matrix, indices, axis=0, mode="fill", fill_value=0)


def _blocks(matrix: Array, indices: Array) -> Array:
    return matrix.at[indices[..., None], indices[..., None, :]].get(mode="fill", fill_value=0)
