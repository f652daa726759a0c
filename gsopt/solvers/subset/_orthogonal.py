"""Least squares on a support, by an orthonormal basis of its columns.

Gram-Schmidt on the columns themselves keeps the digits that a Gram matrix would lose in float32.
One basis serves all right-hand sides.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gsopt._tree import Pytree, static
from gsopt.groups._layouts import Index, Profile
from gsopt.linalg._linear import orthonormalised, reorthonormalised
from gsopt.linalg._loops import NONE, fori_loop
from gsopt.linalg._numerics import dot, eps, inner, total
from gsopt.linalg._products import times_rows
from gsopt.operators._columns import is_stored, shared_map
from gsopt.solvers.core._problem import Problem
from gsopt.solvers.subset._exchanges import (
    RELEASED_AT_ONCE,
    Factors,
    diagonal_blocks,
    outer_sum,
    ridged,
)
from gsopt.solvers.subset._packing import Classes, Packing, rows_from, take, with_rows
from gsopt.solvers.subset._table import Table, flat_from_real

#: A basis is made anew after a swap, so a large one is made in at most so many products with A.
MOST_PRODUCTS = 64


class Orthogonal(Pytree):
    """Member column j is lengthened by d_j e_j, with d_j^2 its ridge and a trace of one.

    The columns are then independent, and the added part of their basis Q holds d inv(R).
    """

    matrix: Array
    targets: Array  # the right-hand sides, as rows
    ridge: Array | None  # for each column
    #: With the ridge as the ratio of the noise's variance to a coefficient's, and this as k times
    #: the first, the score is that variance times minus the log-likelihood of the support.
    occam: Array | None
    classes: Classes
    #: Those of an empty support.
    first_slopes: Array
    first_blocks: list[Array]
    ridges: list[Array]
    #: Those of this support, whose columns number `width`.
    basis: Array  # Q'
    images: Array
    coordinates: Array
    blocks: list[Array]
    width: Any
    #: The columns that join the basis together.
    chunk: int = static()

    @classmethod
    def of(
        cls,
        problem: Problem,
        table: Table,
        index: Index,
        profile: Profile,
        capacity: int,
        noise: Array | None,
    ) -> "Orthogonal":
        """For a real table, and supports of at most `capacity` columns."""
        matrix = lax.optimization_barrier(table.A)
        targets = lax.optimization_barrier(table.B.T)
        classes = Classes.of_all(index, problem.live, profile)
        ridge = None if problem.ridge is None else problem.ridge[:: len(targets)]
        added = (
            [0] * len(classes.shapes)
            if ridge is None
            else classes.split(jnp.take(ridge, classes.columns, mode="clip"))
        )
        # The norms of a map's columns may have been estimated.
        unit_columns = is_stored(shared_map(problem.loss.A)[0])
        grams = _grams(matrix, index, classes, unit_columns)
        blocks, ridges = map(list, zip(*map(ridged, grams, added), strict=True))
        chunk = _chunk(classes, capacity)
        if ridge is not None:  # a volume is measured against that of an absent column
            ridges = [least + ridge.min() for least in ridges]
        height = capacity + chunk
        return cls(
            matrix=matrix,
            targets=targets,
            ridge=ridge,
            occam=None if noise is None else noise * len(targets),
            classes=classes,
            first_slopes=take(dot(targets, matrix), classes.columns, axis=1),
            first_blocks=blocks,
            ridges=ridges,
            basis=jnp.zeros((height, targets.shape[1] + height), matrix.dtype),
            images=jnp.zeros((height, len(classes.columns)), matrix.dtype),
            coordinates=jnp.zeros((height, len(targets)), matrix.dtype),
            blocks=blocks,
            width=NONE,
            chunk=chunk,
        )

    def refitted(
        self, problem: Problem, packing: Packing, chosen: Array, kept: Array
    ) -> "Orthogonal":
        """On a new support, whose first `kept` columns are those of the last."""
        rows = self.targets.shape[1]
        chunk = self.chunk
        places = np.arange(len(self.basis), dtype=np.int32)
        columns = jnp.pad(packing.columns, (0, chunk), constant_values=self.matrix.shape[1])

        def extend(number: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            """Block Gram-Schmidt, twice, as once leaves rounding times the condition number."""
            basis, images = state
            first = kept + chunk * number
            new = rows_from(columns, first, chunk)
            tails = self._lengths(new)[:, None] * (places == first + places[:chunk, None])

            def outside(vectors: Array) -> Array:
                overlaps = jnp.where(places < first, times_rows(basis, vectors), 0)
                # With a transposition folded in, a CPU takes a slower product.
                return vectors - dot(lax.optimization_barrier(overlaps), basis)

            vectors = jnp.hstack([take(self.matrix, new, axis=1).T, tails])
            vectors = orthonormalised(outside(vectors), packing.width - first)
            vectors = reorthonormalised(outside(vectors))
            image = take(dot(vectors[:, :rows], self.matrix), self.classes.columns, axis=1)
            return with_rows(basis, vectors, first), with_rows(images, image, first)

        # S = A'A - (Q'A)' Q'A. After a drop it begins anew, so that no rounding piles up.
        subtracted = jnp.where(kept == self.width, kept, 0)

        def subtract(number: Array, blocks: list[Array]) -> list[Array]:
            first = subtracted + chunk * number
            used = first + places[:chunk, None] < packing.width
            image = jnp.where(used, rows_from(images, first, chunk), 0)
            parts = zip(blocks, self.classes.split(image), strict=True)
            # A CPU does not vectorise an update in place, which the transposition prevents.
            return [block.swapaxes(0, 1) - outer_sum(v, v) for block, v in parts]

        def chunks_from(first: Array) -> Array:
            return (packing.width - first + chunk - 1) // chunk

        basis, images = fori_loop(0, chunks_from(kept), extend, (self.basis, self.images))
        pairs = zip(self.blocks, self.first_blocks, strict=True)
        blocks = [jnp.where(subtracted > 0, *pair) for pair in pairs]
        coordinates = dot(basis, jnp.pad(self.targets, ((0, 0), (0, len(basis)))).T)
        return self._replace(
            basis=basis,
            images=images,
            coordinates=jnp.where(places[:, None] < packing.width, coordinates, 0),
            blocks=fori_loop(0, chunks_from(subtracted), subtract, blocks),
            width=packing.width,
        )

    @property
    def capacity(self) -> int:
        return len(self.basis) - self.chunk

    @property
    def factors(self) -> Factors:
        explained = dot(lax.optimization_barrier(self.coordinates.T), self.images)
        return Factors(
            classes=self.classes,
            duals=self.basis[:, self.targets.shape[1] :],
            used=jnp.arange(len(self.basis)) < self.width,
            coordinates=self.coordinates,
            images=self.images,
            slopes=self.first_slopes - explained,
            blocks=self.blocks,
            ridges=self.ridges,
            occam=self.occam,
        )

    def fit(self, problem: Problem, packing: Packing) -> tuple[Array, Array]:
        """x = inv(R) Q' b, and its loss."""
        rows = self.targets.shape[1]
        projection = dot(lax.optimization_barrier(self.coordinates.T), self.basis)
        residual = self.targets - projection[:, :rows]
        tails = projection[:, rows : rows + len(packing.columns)]
        coefficients = tails / self._lengths(packing.columns, 1)
        value = total(residual.ravel() ** 2) / 2
        if self.ridge is not None:
            value += inner(take(self.ridge, packing.columns) * coefficients, coefficients) / 2
        if self.occam is not None:  # the diagonal of the added part holds d / R_jj
            shares = jnp.diagonal(self.basis, rows)[: len(packing.columns)]
            used = packing.columns < self.matrix.shape[1]
            value -= self.occam * jnp.log(jnp.where(used, shares, 1)).sum()
        x = jnp.zeros((self.matrix.shape[1], len(self.targets)), value.dtype)
        x = x.at[packing.columns].set(coefficients.T, mode="drop")
        return flat_from_real(problem, x), value

    def _lengths(self, columns: Array, absent: float = 0) -> Array:
        """d. The trace keeps the members independent. It hides only directions so faint that the
        rounding of x would undo their fit."""
        trace = eps(self.matrix) / 2
        ridge = (
            jnp.zeros(columns.shape, self.matrix.dtype)
            if self.ridge is None
            else take(self.ridge, columns)
        )
        return jnp.where(columns < self.matrix.shape[1], jnp.sqrt(ridge + trace), absent)


def _grams(matrix: Array, index: Index, classes: Classes, unit_columns: bool) -> list[Array]:
    """A_g' A_g for each class."""
    if unit_columns and classes.shapes[0][0] == 1:
        return [(classes.groups < index.count).astype(matrix.dtype)[None, None]]
    if index.equal == 2:  # such as complex columns; transposing A takes several times as long
        ones = jnp.ones(len(matrix), matrix.dtype)
        first, second = dot(ones, matrix**2).reshape(-1, 2).T
        overlap = dot(ones, matrix[:, :-1] * matrix[:, 1:])[::2]
        return [jnp.array([[first, overlap], [overlap, second]])]
    atoms = lax.optimization_barrier(matrix.T)  # whole rows are quicker to fetch
    if index.equal:
        members = atoms.reshape(index.count, index.equal, -1)
        return [diagonal_blocks(members, members)]
    grams = []
    for columns in classes.split(classes.columns):
        members = jnp.take(atoms, columns.T, 0, mode="clip")
        present = columns < len(atoms)
        grams.append(jnp.where(present & present[:, None], diagonal_blocks(members, members), 0))
    return grams


def _chunk(classes: Classes, capacity: int) -> int:
    """The columns of a group, within reason."""
    largest = classes.shapes[0][0]
    return min(max(largest, min(capacity // MOST_PRODUCTS, 8)), RELEASED_AT_ONCE)
