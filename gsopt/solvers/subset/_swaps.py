"""Exact scores for adding, dropping and swapping groups under a quadratic model.

The model is |A x - b|^2 / 2, with the members' columns factorised as Q R. What a group g would gain
is c' S^-1 c / 2, where c = A_g' r for the residual r, and S = A_g' (I - Q Q') A_g.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from gsopt._tree import select
from gsopt.linalg._forms import quadratic_forms
from gsopt.linalg._loops import NONE, fori_loop, while_loop
from gsopt.linalg._numerics import divide, dot, eps, squared
from gsopt.solvers.subset._packing import Classes, Packing

RIDGE_ULPS = 8  # the rounding in S, which a ridge of that size covers
BATCH_ENTRIES = 2**13  # members are dropped side by side while their systems have no more
LARGEST_BATCH = 8
TOGETHER = 4  # released directions that share a pass over the couplings


class Factors(NamedTuple):
    """The model, seen from one support. Rows of Q count the members' columns, and k the sides."""

    classes: Classes
    duals: Array  # row j: the direction in Q that member column j alone spans
    coordinates: Array  # Q' b
    couplings: Array  # the transpose of A' Q, by place
    slopes: Array  # the transpose of A' r, by place
    blocks: list[Array]  # S for each class, as (t, t, c)
    ridges: list[Array]  # what has been added to the diagonal of each
    #: The weight of log det S in a score, if supports are ranked by their likelihood.
    occam: Any = None

    def systems(self) -> list[Array]:
        """[S | c] for each class."""
        slopes = [part.swapaxes(0, 1) for part in self.classes.split(self.slopes)]
        return [jnp.concatenate(pair, 1) for pair in zip(self.blocks, slopes, strict=True)]

    def gains(self, systems: list[Array] | None = None) -> Array:
        """What each listed group would take off the loss. A member's own is meaningless."""
        gains = []
        for system, ridge in zip(systems or self.systems(), self.ridges, strict=True):
            form, volume = quadratic_forms(system, ridge)
            gains.append((form if self.occam is None else form - self.occam * volume) / 2)
        whole = jnp.concatenate(gains, -1)
        return jnp.where(jnp.isfinite(whole), whole, -jnp.inf)

    def gains_without(self, starts: Array, sizes: Array) -> Array:
        """`gains` after each of some members has been dropped. Its own is then what that costs.

        A drop releases orthonormal directions z from Q. With v = A' Q z, each adds v v' to S, and
        v z' Q' b to c.
        """
        largest = min(self.classes.shapes[0][0], len(self.duals))
        together = min(largest, TOGETHER)

        def release(rank: Array, released: Array) -> Array:
            z = jnp.take(self.duals, starts + rank, 0, mode="clip") * (rank < sizes)[:, None]
            return released.at[rank].set(_unit_and_orthogonal(z, released.swapaxes(0, 1)))

        def widen(number: Array, systems: list[Array]) -> list[Array]:
            z = lax.dynamic_slice_in_dim(released, number * together, together)
            images = self.classes.split(dot(z, self.couplings))
            sides = dot(z.conj(), self.coordinates)
            pairs = zip(systems, images, strict=True)
            return [sum(map(_outer, v, sides), system) for system, v in pairs]

        room = -(-largest // together) * together
        nothing = jnp.zeros((room, len(starts), len(self.duals)), self.duals.dtype)
        released = fori_loop(0, sizes.max(), release, nothing)
        systems = [system[:, :, None].repeat(len(starts), 2) for system in self.systems()]
        return self.gains(fori_loop(0, -(-sizes.max() // together), widen, systems))

    @property
    def batch(self) -> int:
        sides = len(self.slopes)
        entries = sum(size * (size + sides) * count for size, count in self.classes.shapes)
        return max(1, min(BATCH_ENTRIES // entries, LARGEST_BATCH))


def _unit_and_orthogonal(rows: Array, earlier: Array) -> Array:
    """Each row against its own earlier ones, twice, as once leaves rounding times the condition."""
    for _ in range(2 if earlier.shape[1] > 1 else 0):
        overlaps = dot(earlier, rows.conj()[..., None]).conj()
        rows -= dot(overlaps.mT, earlier)[:, 0]
    return divide(rows, jnp.sqrt(squared(rows).sum(-1, keepdims=True)))


def _outer(images: Array, sides: Array) -> Array:
    """v [v' | y], with the axes (t, t + k, member, c)."""
    v = images.swapaxes(0, 1)
    y = jnp.broadcast_to(sides.T[..., None], (sides.shape[1], *v.shape[1:]))
    return v[:, None] * jnp.concatenate([v.conj(), y])


def ridged(blocks: Array, ridge: Any) -> tuple[Array, Array]:
    """Blocks of the Hessian with a `ridge` for each place, and more for rounding; and the least."""
    size = jnp.sqrt(squared(blocks).sum((0, 1)))
    rounding = RIDGE_ULPS * eps(size) * jnp.maximum(size / 8, jnp.minimum(size.max(), 1))
    diagonal = ridge + rounding + jnp.finfo(size.dtype).tiny + jnp.zeros_like(blocks[0].real)
    return blocks + jnp.eye(len(blocks), dtype=size.dtype)[..., None] * diagonal, diagonal.min(0)


def diagonal_blocks(left: Array, right: Array) -> Array:
    """left_g' right_g for each group of a class, from the axes (c, t, row) to (t, t, c)."""
    if left.shape[1] <= 2 or (jnp.iscomplexobj(left) and left.shape[1] <= 8):
        products = jnp.sum(left.conj()[:, :, None] * right[:, None], -1)  # quicker than small dots
    else:
        products = dot(left.conj(), right.mT)
    return products.transpose(1, 2, 0)


class Move(NamedTuple):
    """A slot takes a group. The first empty slot adds it, and no group empties the slot."""

    change: Array  # in the score; inf if there is no such move
    slot: Array
    group: Array

    def or_better(self, other: "Move") -> "Move":
        return select(other.change < self.change, other, self)


class Exchanges(NamedTuple):
    swap: Move  # the best that is allowed
    drop: Move
    margin: Array  # the least that any swap would lose
    looked_at: Any = NONE  # members


def exchanges(
    factors: Factors,
    packing: Packing,
    offered: Callable[[Array], tuple[Array, Array]],
    allowed: Callable[[Array, Array], Array],
    first: Array,
    enough: Array,
    count: Array,
    charges: Any = 0,
) -> Exchanges:
    """Score the swaps of `count` members, in turn from the slot `first`.

    The first member with an allowed change below `enough` ends the search, with its best swap.

    Args:
        offered: For some slots: whether each may be emptied, and which listed groups may take it.
        allowed: Whether to consider the swaps, from their members and their changes.
        charges: What each listed group pays for being in.
    """
    listed = factors.classes.groups
    turns = jnp.arange(factors.batch, dtype=jnp.int32)

    def look(found: Exchanges) -> Exchanges:
        slots = (first + found.looked_at + turns) % jnp.maximum(count, 1)
        members = packing.members[slots]
        gains = factors.gains_without(packing.starts[slots], packing.sizes[slots]) - charges
        costs = jnp.where(listed == members[:, None], gains, 0).sum(1)
        movable, open_to = offered(slots)
        costs = jnp.where(movable & (costs > -jnp.inf), costs, jnp.inf)
        changes = jnp.where(open_to, costs[:, None] - gains, jnp.inf)
        options = jnp.where(allowed(members, changes), changes, jnp.inf)
        bests = options.min(1)
        row = jnp.where(bests < enough, -jnp.inf, bests).argmin()
        swap = Move(bests[row], slots[row], listed[options[row].argmin()])
        drop = Move(costs.min(), slots[costs.argmin()], found.drop.group)
        margin = jnp.minimum(found.margin, changes.min())
        looked_at = found.looked_at + len(turns)
        return Exchanges(found.swap.or_better(swap), found.drop.or_better(drop), margin, looked_at)

    def going(found: Exchanges) -> Array:
        return (found.looked_at < count) & ~(found.swap.change < enough)

    never = jnp.full((), jnp.inf, factors.ridges[0].dtype)
    nothing = Move(never, NONE, jnp.int32(jnp.iinfo(jnp.int32).max))
    return while_loop(going, look, Exchanges(nothing, nothing, never))
