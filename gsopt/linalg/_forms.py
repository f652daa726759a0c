"""Quadratic forms in the inverses of many small matrices.

LAPACK would take each matrix alone, and two batched calls at once can deadlock a CPU's threads.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from gsopt.linalg._loops import fori_loop
from gsopt.linalg._numerics import dot, eps, squared

#: Written out, an elimination is several times as quick, but has two kernels for each row. That
#: always pays up to the first side, and up to the second for a batch of so many entries.
TINY = 4
WRITTEN_OUT = 12
MANY_ENTRIES = 2**14
ENTRYWISE = 16  # the side of the largest matrices that are eliminated one row at a time
PANEL = 8  # the rows that are eliminated together in larger ones
GRAM_ULPS = 8  # times the root of its size: the rounding in a Gram matrix of unit columns

Sums = tuple[Array, Array, Array]


def quadratic_forms(blocks: Array, sides: Array, floor: Array) -> tuple[Array, Array]:
    """trace(V^H M^-1 V) and log det(M / floor), for `blocks` M and `sides` V.

    The first two axes hold one system, and the others the batch. `floor` is known to lie below
    the eigenvalues of M.
    """
    size = len(blocks)
    many = blocks.size + sides.size >= MANY_ENTRIES
    if size <= (WRITTEN_OUT if many else TINY):
        return _written_out(blocks, sides, floor)
    if size > ENTRYWISE:
        systems = jnp.concatenate([blocks, sides], 1)
        return _by_panels(jnp.moveaxis(systems, (0, 1), (-2, -1)), floor)

    def eliminate(place: Any, state: Any) -> Any:
        blocks, sides, forms, volumes = state
        row, side = (
            lax.dynamic_index_in_dim(part, place, keepdims=False, allow_negative_indices=False)
            for part in (blocks, sides)
        )
        pivot = jnp.maximum(row[place].real, floor)
        ratios = row[:, None].conj() * (1 / pivot)
        forms += squared(side).sum(0) / pivot
        volumes += jnp.log(pivot / floor)
        return blocks - ratios * row, sides - ratios * side, forms, volumes

    zero = jnp.zeros(blocks.shape[2:], floor.dtype)
    return fori_loop(0, size, eliminate, (blocks, sides, zero, zero))[2:]


def largest_forms(blocks: Array, sides: Array) -> Array:
    """At least trace(V^H M^-1 V), for blocks M of a Gram matrix of unit columns that is known only
    to its rounding. It is vast where M may be singular. Their diagonal is not read."""
    size = len(blocks)
    identity = jnp.eye(size, dtype=bool)[..., None]
    rounding = GRAM_ULPS * size**0.5 * eps(blocks)
    lowered = jnp.where(identity, 1 - rounding, blocks)
    floor = jnp.asarray(eps(blocks) ** 3, blocks.real.dtype)
    forms = quadratic_forms(lowered, sides, floor)[0]
    return jnp.where(jnp.isnan(forms), jnp.inf, forms * (1 + rounding))


def _written_out(blocks: Array, sides: Array, floor: Array) -> tuple[Array, Array]:
    """M = U^H U and W = U^-H V, row by row: U_ii [U W]_i = [M V]_i - sum_p conj(U_pi) [U W]_p.

    Each row is stored once, from its diagonal on.
    """
    finished: list[tuple[Array, Array]] = []
    forms: Any = 0
    volumes: Any = 0
    for place in range(len(blocks)):
        row = blocks[place, place:]
        side = sides[place]
        for earlier, (upper, whitened) in enumerate(finished):
            tail = upper[place - earlier :]
            row -= tail[0].conj() * tail
            side -= tail[0].conj() * whitened
        pivot = jnp.maximum(row[0].real, floor)
        scale = lax.rsqrt(pivot)
        finished.append((row * scale, side * scale))
        forms += squared(side * scale)
        volumes += jnp.log(pivot / floor)
    # A product, as a CPU would wake its threads for a sum.
    total = dot(jnp.ones(len(forms), forms.dtype), forms.reshape(len(forms), -1))
    return total.reshape(forms.shape[1:]), volumes


def _by_panels(systems: Array, floor: Array) -> tuple[Array, Array]:
    """A blocked Cholesky factorisation, with the batch in front."""
    size = systems.shape[-2]
    ranks = jnp.arange(PANEL)[:, None]

    def eliminate(number: Array, state: Sums) -> Sums:
        systems, forms, volumes = state
        first = jnp.minimum(number * PANEL, size - PANEL)  # the last panel overlaps
        repeated = number * PANEL - first

        def whiten(rank: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            panel, volumes = state
            column = lax.dynamic_index_in_dim(panel, first + rank, -1)
            pivot = jnp.maximum(column[..., rank, 0].real, floor)
            scale = lax.rsqrt(pivot)[..., None, None]
            row = lax.dynamic_index_in_dim(panel, rank, -2) * scale
            panel = jnp.where(ranks == rank, row, panel - (ranks > rank) * column * scale * row)
            return panel, volumes + jnp.log(pivot / floor)

        panel = lax.dynamic_slice_in_dim(systems, first, PANEL, -2) * (ranks >= repeated)
        panel, volumes = fori_loop(repeated, PANEL, whiten, (panel, volumes))
        forms += squared(panel[..., size:]).sum((-2, -1))
        return systems - dot(panel[..., :size].conj().mT, panel), forms, volumes

    zero = jnp.zeros(systems.shape[:-2], floor.dtype)
    return fori_loop(0, -(-size // PANEL), eliminate, (systems, zero, zero))[1:]
