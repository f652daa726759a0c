"""A support that moves one group at a time, with its fit and the scores of its next moves."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from gsopt.groups._layouts import Index
from gsopt.linalg._loops import NONE
from gsopt.linalg._numerics import least_of
from gsopt.linalg._ranking import leaders
from gsopt.solvers.core._problem import Problem
from gsopt.solvers.subset._exchanges import Exchanges, Factors, exchanges
from gsopt.solvers.subset._orthogonal import Orthogonal
from gsopt.solvers.subset._packing import Packing, take
from gsopt.solvers.subset._table import Table
from gsopt.solvers.subset._taylor import Taylor


class Move(NamedTuple):
    """The member in a slot leaves, if there is one, and a group joins, unless it is the count."""

    change: Array  # in the loss; inf if there is no such move
    slot: Array
    group: Array


class Support(NamedTuple):
    column_index: Index
    members: Array  # empty slots come last, and hold the count of groups
    model: Orthogonal | Taylor
    kept: Any = NONE  # the leading columns that are as they were at the last fit

    @classmethod
    def of(
        cls,
        problem: Problem,
        ranking: Array | None,
        capacity: int,
        rivals: int | None = None,
        noise: Array | None = None,
    ) -> "Support":
        """The groups of positive `ranking`, from the highest, that `capacity` columns of A hold.

        With `rivals`, only so many of the other groups need be scored. With the variance of
        the `noise`, the supports of a table are ranked by their likelihood.
        """
        table = Table.of(problem).real() if Table.applies(problem) and rivals is None else None
        groups = problem.groups if table is None else table.groups
        profile = problem.outlook.profile_of(groups)
        index = Index.of(groups)
        capacity = min(capacity * groups.largest_size // _largest(problem), groups.n)
        slots = max(1, min(groups.count, capacity // groups.smallest_size))
        members = jnp.full(slots, groups.count, jnp.int32)
        if ranking is not None:
            ranks, order = leaders(ranking, slots)
            members = jnp.where(ranks > 0, order, members)
        if table is not None:
            return cls(
                index, members, Orthogonal.of(problem, table, index, profile, capacity, noise)
            )
        listed = groups.count if rivals is None else min(groups.count, slots + rivals)
        return cls(index, members, Taylor.of(problem, index, profile, capacity, listed))

    def scored(self, problem: Problem) -> "Scored":
        """Refitted, with the scores of its moves."""
        packing = Packing.of(self.column_index, self.members, self.model.capacity)
        chosen = packing.holds(jnp.arange(self.column_index.count, dtype=jnp.int32))
        model = self.model.refitted(problem, packing, chosen, self.kept)
        factors = model.factors
        listed = factors.classes.groups
        unused = take(problem.live & ~chosen, listed, False)
        excess = self.column_index.size_of(listed) - (model.capacity - packing.width)
        return Scored(
            support=self._replace(model=model),
            packing=packing,
            chosen=chosen,
            factors=factors,
            excess=jnp.where(unused, excess, np.iinfo(np.int32).max),
            gains=jnp.where(unused, factors.gains(), -np.inf),
        )


class Scored(NamedTuple):
    """A support at its fit. The last three fields have an entry for each listed group."""

    support: Support
    packing: Packing
    chosen: Array  # a bool for each group
    factors: Factors
    excess: Array  # the columns that must leave for it to have room
    gains: Array  # what it would take off the loss, less its charge; -inf for a member
    charges: Any = 0

    @property
    def listed(self) -> Array:
        return self.factors.classes.groups

    def priced(self, prices: Array) -> "Scored":
        """Where each group pays its price for being in."""
        charges = take(prices, self.listed)
        return self._replace(gains=self.gains - charges, charges=charges)

    def fit(self, problem: Problem) -> tuple[Array, Array]:
        """The best x on the support, and the loss there."""
        return self.support.model.fit(problem, self.packing)

    def addition(self) -> tuple[Move, Array]:
        """The best for which there is room; and the most that any group would gain."""
        changes = jnp.where(self.excess <= 0, -self.gains, np.inf)
        best, fitting = least_of(-self.gains, changes, names=self.listed)
        return Move(fitting.value, self.packing.size, fitting.place), -best.value

    def exchanges(self, wanted: Any = True, allowed: Array | None = None) -> Exchanges:
        """If they are `wanted`. `allowed` has a bool for each group."""
        may_enter = True if allowed is None else take(allowed, self.listed, False)
        packing = self.packing._replace(size=self.packing.size * wanted)
        return exchanges(self.factors, packing, self.excess, may_enter, self.charges)

    def best_of(self, found: Exchanges) -> tuple[Move, Move]:
        """The best drop and the best swap."""
        drop, swap = least_of(found.drop, found.swap)
        nobody = jnp.int32(len(self.chosen))
        return Move(*drop, nobody), Move(*swap, take(found.rival, swap.place))

    def moved(self, move: Move) -> Support:
        """A newcomer goes last, so doubtful members gather where the basis is cheap to redo."""
        packing = self.packing
        leaves = move.slot < packing.size
        slots = jnp.arange(len(packing.members), dtype=jnp.int32)
        members = take(packing.members, slots + (slots >= move.slot), len(self.chosen))
        return self.support._replace(
            members=jnp.where(slots == packing.size - leaves, move.group, members),
            kept=jnp.where(leaves, take(packing.starts, move.slot), packing.width),
        )


def _largest(problem: Problem) -> int:
    """The most columns of A in a group."""
    profile = problem.outlook.profile
    return profile[0][0] if profile else problem.groups.largest_size
