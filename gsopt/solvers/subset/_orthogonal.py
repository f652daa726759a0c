"""Least squares on a support, by an orthonormal basis of its columns.

Gram-Schmidt on the columns themselves keeps the digits that a Gram matrix would lose in float32.
One basis serves all right-hand sides, real or complex.
"""

import typing
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from gsopt.groups import Groups
from gsopt.groups._layouts import Index, narrowed
from gsopt.linalg._linear import orthonormalised
from gsopt.linalg._loops import NONE, fori_loop
from gsopt.linalg._numerics import dot, eps, inner, squared
from gsopt.losses import LeastSquares
from gsopt.losses._base import Loss
from gsopt.operators._columns import as_rows, columns_as_rows, columns_at, is_stored, shared_map
from gsopt.solvers.core._problem import Problem
from gsopt.solvers.subset._packing import Classes, Packing, Profile, take
from gsopt.solvers.subset._swaps import Factors, diagonal_blocks, ridged

FAINTEST_ULPS = 1000  # a direction that the columns span more faintly than this does not count
WRITTEN_OUT = 2**22  # entries; a larger A must be stored densely
CHUNK = 8  # columns that are orthogonalised together

Arrays = tuple[Array, ...]


class Scales(NamedTuple):
    """Variances, of the noise and of an active coefficient. With them the score is not the loss
    but the noise's variance times minus the log-likelihood of a support."""

    noise: Array
    signal: Array


def is_squares(problem: Problem) -> bool:
    """Whether the loss is least squares, with one Hessian for all right-hand sides."""
    loss = problem.loss
    if not (isinstance(loss, LeastSquares) and loss._plain) or problem.nonnegative:
        return False
    A = shared_map(loss.A)[0]
    return A.shape[0] == len(loss.b) and not A.takes_real_only


def shared_groups(problem: Problem) -> Groups:
    """The groups of the columns that all right-hand sides share, or else of all of x."""
    if not is_squares(problem):
        return problem.groups
    return narrowed(problem.groups, shared_map(problem.loss.A)[1])


class Orthogonal(NamedTuple):
    """Column j is lengthened by d_j e_j, with d_j^2 its ridge or a trace of one.

    The columns are then independent, and the added part of the basis holds d R^-1.
    """

    members: Array  # their lengthened columns, as rows
    basis: Array  # likewise
    alone: list[Array]  # the blocks S of an empty support
    ridge: Array  # for each column
    factors: Factors
    x: Array
    value: Array
    width: Any = NONE

    @staticmethod
    def applies(problem: Problem) -> bool:
        A = shared_map(problem.loss.A)[0]
        return is_squares(problem) and (is_stored(A) or A.shape[0] * A.shape[1] <= WRITTEN_OUT)

    @classmethod
    def of(
        cls, problem: Problem, index: Index, profile: Profile, capacity: int, scales: Scales | None
    ) -> "Orthogonal":
        loss = typing.cast(Loss, problem.loss)
        A, width = shared_map(loss.A)
        count = problem.groups.count
        every = jnp.where(problem.live, jnp.arange(count, dtype=jnp.int32), count)
        classes = Classes.of(index, every, profile)
        ridge = jnp.zeros(A.shape[1], problem.tol.dtype)
        ridge += 0 if problem.ridge is None else problem.ridge[::width]
        ridge += 0 if scales is None else scales.noise / scales.signal
        ridges = classes.split(jnp.take(ridge, classes.columns, mode="clip"))
        blocks = _own_blocks(problem, classes)
        alone, least = map(list, zip(*map(ridged, blocks, ridges), strict=True))

        def zeros(*shape: int) -> Array:
            return jnp.zeros(shape, blocks[0].dtype)

        sides = len(as_rows(loss.b, A))
        places = len(classes.columns)
        room = capacity + CHUNK
        factors = Factors(
            classes=classes,
            duals=zeros(room, room),
            coordinates=zeros(room, sides),
            couplings=zeros(room, places),
            slopes=zeros(sides, places),
            blocks=alone,
            ridges=least,
            occam=None if scales is None else scales.noise * width,
        )
        basis = zeros(room, A.shape[0] + room)
        return cls(basis, basis, alone, ridge, factors, problem.start.x, problem.start.value)

    def refitted(self, problem: Problem, packing: Packing, kept: Array) -> "Orthogonal":
        """On a new support, whose first `kept` columns are those of the last."""
        loss = typing.cast(Loss, problem.loss)
        rows = len(loss.b)
        columns = jnp.pad(packing.columns, (0, CHUNK), constant_values=len(self.ridge))
        ridges = take(self.ridge, columns)
        lengths = jnp.sqrt(ridges + (FAINTEST_ULPS * eps(ridges)) ** 2)
        members, basis, couplings = self._extended(problem, columns, lengths, kept, packing.width)
        used = jnp.arange(len(basis)) < packing.width
        targets = _weighted(problem, as_rows(loss.b, shared_map(loss.A)[0]))
        coefficients, residual, coordinates = _fit(targets, members, basis, lengths, used)
        value = (inner(residual, residual) + inner(ridges * coefficients, coefficients)) / 2
        if self.factors.occam is not None:  # the added diagonal holds d / R_jj
            volumes = -jnp.log(squared(jnp.diagonal(basis, rows)))
            value += self.factors.occam * jnp.where(used, volumes, 0).sum() / 2
        factors = self.factors._replace(
            duals=(basis[:, rows:].T * used).conj(),
            coordinates=coordinates.T,
            couplings=couplings,
            slopes=self._by_place(problem, residual),
            blocks=self._blocks(couplings, kept, packing.width),
        )
        x = jnp.zeros((len(self.ridge), len(targets)), basis.dtype)
        x = x.at[columns].set(coefficients.T, mode="drop")
        x = jnp.stack([x.real, x.imag], -1) if jnp.iscomplexobj(x) else x
        return self._replace(
            members=members,
            basis=basis,
            factors=factors,
            x=x.ravel(),
            value=value,
            width=packing.width,
        )

    def _extended(
        self, problem: Problem, columns: Array, lengths: Array, kept: Array, width: Array
    ) -> Arrays:
        """The members, the basis and its couplings, by block Gram-Schmidt, twice for each block."""
        A = shared_map(problem.loss.A)[0]
        places = jnp.arange(len(columns))

        def extend(number: Array, state: Arrays) -> Arrays:
            basis = state[1]
            at = kept + CHUNK * number
            new = at + jnp.arange(CHUNK)

            def orthogonalise(_: Array, rows: Array) -> Array:
                rows -= dot(_coordinates(rows, basis, places < at), basis)
                return orthonormalised(rows, jnp.minimum(width - at, CHUNK))

            top = _weighted(problem, columns_at(A, columns[new], lengths.dtype).T)
            bottom = lengths * (places == new[:, None]) * (places < width)
            given = jnp.hstack([top, bottom])
            rows = fori_loop(0, 2, orthogonalise, given)
            added = given, rows, self._by_place(problem, rows[:, : A.shape[0]])
            return tuple(
                map(partial(lax.dynamic_update_slice_in_dim, start_index=at, axis=0), state, added)
            )

        first: Arrays = self.members, self.basis, self.factors.couplings
        return fori_loop(0, _chunks(kept, width), extend, first)

    def _blocks(self, couplings: Array, kept: Array, width: Array) -> list[Array]:
        """S = A' A - (A' Q)(A' Q)'. After a drop it begins anew, so that no rounding piles up."""
        grown = kept == self.width
        first = jnp.where(grown, kept, 0)

        def subtract(number: Array, blocks: list[Array]) -> list[Array]:
            at = first + CHUNK * number
            rows = lax.dynamic_slice_in_dim(couplings, at, CHUNK)
            rows *= (at + jnp.arange(CHUNK) < width)[:, None]
            parts = zip(blocks, self.factors.classes.split(rows), strict=True)
            return [block - (v[:, :, None] * v[:, None].conj()).sum(0) for block, v in parts]

        start = [
            jnp.where(grown, *pair) for pair in zip(self.factors.blocks, self.alone, strict=True)
        ]
        return fori_loop(0, _chunks(first, width), subtract, start)

    def _by_place(self, problem: Problem, rows: Array) -> Array:
        """A' times each row."""
        A = shared_map(problem.loss.A)[0]
        images = jax.vmap(A.adjoint)(_weighted(problem, rows))
        return take(images, self.factors.classes.columns, axis=1)


def _own_blocks(problem: Problem, classes: Classes) -> list[Array]:
    """A_g' A_g for each class. A single column has unit norm, which spares a pass over A."""
    A = shared_map(problem.loss.A)[0]
    dtype = problem.tol.dtype
    if classes.shapes[0][0] == 1 and is_stored(A):
        present = classes.groups < problem.groups.count
        return [present.astype(jnp.result_type(dtype, 1j) if A.is_complex else dtype)[None, None]]
    tables = [table.T for table in classes.split(classes.columns)]
    columns = [_weighted(problem, part) for part in columns_as_rows(A, tables, dtype)]
    return [diagonal_blocks(part, part) for part in columns]


def _fit(targets: Array, members: Array, basis: Array, lengths: Array, used: Array) -> Arrays:
    """x = R^-1 Q' b, refined once against the columns; its residual; and Q' b."""
    rows = targets.shape[1]
    targets = jnp.pad(targets, ((0, 0), (0, len(basis))))

    def refine(number: Array, state: Arrays) -> Arrays:
        x, _, coordinates = state
        residual = targets - dot(x, members)
        found = _coordinates(residual, basis, used)
        inside = dot(found, basis)
        x += inside[:, rows:] / lengths
        return x, (residual - inside)[:, :rows], jnp.where(number == 0, found, coordinates)

    zero = jnp.zeros_like(targets[:, rows:])
    first: Arrays = zero, targets[:, :rows], zero
    return fori_loop(0, 2, refine, first)


def _weighted(problem: Problem, rows: Array) -> Array:
    weights = getattr(problem.loss, "sample_weight", None)
    return rows if weights is None else rows * jnp.sqrt(weights)


def _coordinates(rows: Array, basis: Array, used: Array) -> Array:
    # Without the barrier XLA folds the transpose into a product that is 20 times slower.
    return lax.optimization_barrier(dot(basis, rows.conj().T)).conj().T * used


def _chunks(first: Array, end: Array) -> Array:
    return (end - first + CHUNK - 1) // CHUNK
