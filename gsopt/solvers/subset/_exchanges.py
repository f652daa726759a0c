"""Exact scores for adding, dropping and swapping groups under a quadratic model.

The model is |A x - b|^2 / 2, with the members' columns factorised as Q R. What a group g would gain
is c' S^-1 c / 2, where c = A_g' r for the residual r, and S = A_g' (I - Q Q') A_g.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gsopt.linalg._forms import quadratic_forms
from gsopt.linalg._linear import orthonormalised, reorthonormalised
from gsopt.linalg._loops import fori_loop
from gsopt.linalg._numerics import dot, eps, largest_of, least_of
from gsopt.runtime._batch import on_cpu
from gsopt.solvers.subset._packing import Classes, Packing, rows_from, take, with_rows

RIDGE_ULPS = 8  # the rounding in S, which a ridge of that size covers
#: Members are dropped side by side while their blocks stay in a CPU's cache, up to this many.
CACHED_ENTRIES = 2**15
CPU_MEMBERS = 4
#: An accelerator pays for each pass of a loop, and not for its width.
ACCELERATOR_MEMBERS = 16
#: Up to this many terms, or for blocks up to this size, a sum is written out as one kernel.
WRITTEN_OUT = 12
#: The directions of a larger member that one product releases.
RELEASED_AT_ONCE = 16


class Factors(NamedTuple):
    """The model, seen from one support. Rows of Q' count the members' columns."""

    classes: Classes
    duals: Array  # column j: the direction in Q that member column j alone spans
    used: Any  # for each row, whether it belongs to a member
    coordinates: Array  # Q' b, with a column for each right-hand side
    images: Array  # Q' A, by place
    slopes: Array  # r' A, by place, with a row for each right-hand side
    blocks: list[Array]  # S for each class, as (t, t, c)
    ridges: list[Array]  # the least that has been added to the diagonal of each
    #: The weight of log det S in a score, if supports are ranked by their likelihood.
    occam: Any = None

    def gains(self) -> Array:
        """What each listed group would take off the loss. A member's own is meaningless."""
        slopes = [part.swapaxes(0, 1) for part in self.classes.split(self.slopes)]
        return self._gains(self.blocks, slopes)

    def gains_without(self, starts: Array, sizes: Array) -> Array:
        """`gains` after each of some members has been dropped. Its own is then what that costs.

        A member alone spans some orthonormal directions Q z. With v = z' Q' A and y = z' Q' b,
        dropping it adds v' v to every group's S, and v' y to its c.
        """
        largest = min(self.classes.shapes[0][0], len(self.duals))
        at_once = min(largest, RELEASED_AT_ONCE)
        ranks = jnp.arange(-(-largest // at_once) * at_once, dtype=jnp.int32)
        columns = jnp.where(ranks < sizes[:, None], starts[:, None] + ranks, len(self.duals))
        duals = take(self.duals.T, columns) * self.used
        directions = orthonormalised(duals, sizes.max())
        directions = reorthonormalised(directions) if largest > 1 else directions

        def release(number: Any, systems: Any) -> Any:
            z = lax.dynamic_slice_in_dim(directions, number * at_once, at_once, 1).swapaxes(0, 1)
            images = [v.swapaxes(1, 2) for v in self.classes.split(dot(z, self.images))]
            y = dot(z, self.coordinates).swapaxes(1, 2)[..., None]
            blocks = [S + outer_sum(v, v) for S, v in zip(systems[0], images, strict=True)]
            slopes = [c + outer_sum(v, y) for c, v in zip(systems[1], images, strict=True)]
            return blocks, slopes

        def for_each_member(part: Array) -> Array:
            return jnp.broadcast_to(part[:, :, None], (*part.shape[:2], len(sizes), part.shape[2]))

        slopes = [part.swapaxes(0, 1) for part in self.classes.split(self.slopes)]
        systems = jax.tree.map(for_each_member, (self.blocks, slopes))
        if at_once == largest:
            return self._gains(*release(0, systems))
        return self._gains(*fori_loop(0, -(-sizes.max() // at_once), release, systems))

    def _gains(self, blocks: list[Array], slopes: list[Array]) -> Array:
        parts = zip(blocks, slopes, self.ridges, strict=True)
        forms, volumes = zip(*(quadratic_forms(*part) for part in parts), strict=True)
        gains = jnp.concatenate(forms, -1)
        if self.occam is not None:
            gains -= self.occam * jnp.concatenate(volumes, -1)
        return jnp.where(gains < np.inf, gains / 2, 0)

    @property
    def members_at_once(self) -> int:
        sides = len(self.slopes)
        entries = sum(size * (size + sides) * count for size, count in self.classes.shapes)
        most = CPU_MEMBERS if on_cpu() else ACCELERATOR_MEMBERS
        return max(1, min(most * CACHED_ENTRIES // CPU_MEMBERS // entries, most))


def outer_sum(left: Array, right: Array) -> Array:
    """The sum over r of left[r, i, ...] right[r, j, ...], with the axes (i, j, ...)."""
    if min(left.shape[:2]) > WRITTEN_OUT:
        right = jnp.broadcast_to(right, right.shape[:2] + left.shape[2:])
        return jnp.einsum("ri...,rj...->ij...", left, right, precision="highest")
    terms = [u[:, None] * v for u, v in zip(left, right, strict=True)]
    return functools.reduce(jnp.add, terms)


def ridged(blocks: Array, ridge: Any) -> tuple[Array, Array]:
    """Blocks of the Hessian with a `ridge` for each place, and more for rounding; and the least."""
    diagonal = jnp.eye(len(blocks), dtype=blocks.dtype)[..., None]
    trace = jnp.abs(diagonal * blocks).sum((0, 1))
    rounding = RIDGE_ULPS * eps(blocks) * jnp.maximum(trace / 8, jnp.minimum(largest_of(trace), 1))
    rounding += jnp.finfo(blocks.dtype).tiny
    return blocks + diagonal * (ridge + rounding), rounding


def diagonal_blocks(left: Array, right: Array) -> Array:
    """left_g' right_g for each group of a class, from the axes (c, t, row) to (t, t, c)."""
    if left.shape[1] <= 2:  # quicker than so many small products
        return jnp.sum(left[:, :, None] * right[:, None], -1).transpose(1, 2, 0)
    return dot(left, right.mT).transpose(1, 2, 0)


class Exchanges(NamedTuple):
    """For each slot, the changes in the loss if its member left. They are inf where none can."""

    drop: Array
    swap: Array  # for its best rival
    rival: Array
    allowed_swap: Array  # for its best rival among those that are allowed
    allowed_rival: Array


def exchanges(
    factors: Factors, packing: Packing, excess: Array, allowed: Any = True, charges: Any = 0
) -> Exchanges:
    """Score every drop and every swap.

    Args:
        excess: For each listed group, the columns that must leave for it to have room.
        allowed: For each, whether it may enter.
        charges: What each pays for being in.
    """
    slots = len(packing.members)
    at_once = min(factors.members_at_once, slots)
    passes = -(-packing.size // at_once)

    def rows_of(number: Array, *arrays: Array) -> list[Array]:
        first = jnp.minimum(number * at_once, slots - at_once)
        return [first, *(rows_from(array, first, at_once) for array in arrays)]

    def score(number: Array, gains: Array) -> Array:
        first, starts, sizes = rows_of(number, packing.starts, packing.sizes)
        new = factors.gains_without(starts, sizes) - charges
        return with_rows(gains, new, first)

    # In a loop of its own, as a CPU would compute each gain alone, inside the search for the least.
    every_gain = fori_loop(0, passes, score, jnp.zeros((slots, len(excess)), factors.slopes.dtype))

    def compare(number: Array, found: Exchanges) -> Exchanges:
        first, members, sizes, gains = rows_of(number, packing.members, packing.sizes, every_gain)
        own = (factors.classes.groups == members[:, None]) & (sizes[:, None] > 0)
        offers = jnp.where(excess <= sizes[:, None], -gains, np.inf)
        costs = jnp.where(own, gains, np.inf), offers, jnp.where(allowed, offers, np.inf)
        drop, swap, allowed_swap = least_of(*costs, names=factors.classes.groups)
        new = Exchanges(
            drop=drop.value,
            swap=drop.value + swap.value,
            rival=swap.place,
            allowed_swap=drop.value + allowed_swap.value,
            allowed_rival=allowed_swap.place,
        )
        return jax.tree.map(functools.partial(with_rows, first=first), found, new)

    never = jnp.full(slots, np.inf, factors.slopes.dtype)
    nobody = jnp.zeros(slots, jnp.int32)
    nothing = Exchanges(never, never, nobody, never, nobody)
    return fori_loop(0, passes, compare, nothing)
