"""A support that moves one group at a time, with its fit and the scores of its next moves."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gsopt.groups._layouts import Index
from gsopt.linalg._loops import NONE
from gsopt.linalg._numerics import least_of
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
    index: Index
    packing: Packing
    model: Orthogonal | Taylor
    kept: Any = NONE  # the leading columns that are as they were at the last fit

    @classmethod
    def of(
        cls, problem: Problem, ranking: Array | None, capacity: int, rivals: int | None = None
    ) -> "Support":
        """The groups of positive `ranking`, from the highest, as far as `capacity` columns hold them.

        With `rivals`, only so many of the other groups need be scored.
        """
        table = Table.of(problem).real() if Table.applies(problem) and rivals is None else None
        groups = problem.groups if table is None else table.groups
        profile = problem.outlook.profile_of(groups)
        index = Index.of(groups)
        capacity = min(capacity * groups.largest_size // _largest(problem), groups.n)
        slots = max(1, min(groups.count, capacity // groups.smallest_size))
        members = jnp.full(slots, groups.count, jnp.int32)
        if ranking is not None:
            order = lax.top_k(ranking, slots)[1]
            members = jnp.where(take(ranking, order) > 0, order, members)
            packing = Packing.of(index, members, capacity)
            members = jnp.where(packing.starts + packing.sizes <= capacity, members, groups.count)
        packing = Packing.of(index, members, capacity)
        if table is not None:
            return cls(index, packing, Orthogonal.of(problem, table, index, profile, capacity))
        listed = groups.count if rivals is None else min(groups.count, slots + rivals)
        return cls(index, packing, Taylor.of(problem, index, profile, capacity, listed))

    @property
    def chosen(self) -> Array:
        """A bool for each group."""
        return self.packing.holds(jnp.arange(self.index.count, dtype=jnp.int32))

    def refitted(self, problem: Problem) -> "Support":
        return self._replace(model=self.model.refitted(problem, self.packing, self.kept))

    def fit(self, problem: Problem) -> tuple[Array, Array]:
        """The best x on it, and the loss there."""
        return self.model.fit(problem, self.packing)

    def moved(self, move: Move) -> "Support":
        """Its model is out of date until it is refitted.

        A newcomer goes last, so that doubtful members gather where the basis is cheap to redo.
        """
        packing = self.packing
        slots = jnp.arange(len(packing.members), dtype=jnp.int32)
        members = take(packing.members, slots + (slots >= move.slot), self.index.count)
        members = jnp.where(slots == packing.size - (move.slot < packing.size), move.group, members)
        return self._replace(
            packing=Packing.of(self.index, members, len(packing.columns)),
            kept=jnp.where(
                move.slot < packing.size, take(packing.starts, move.slot), packing.width
            ),
        )

    def scores(self, problem: Problem, prices: Array | None = None) -> "Scores":
        """Of its moves. With `prices`, each group pays its own for being in."""
        factors = self.model.factors
        listed = factors.classes.groups
        unused = take(problem.live, listed, False) & ~self.packing.holds(listed)
        room = len(self.packing.columns) - self.packing.width
        excess = jnp.where(unused, self.index.size_of(listed) - room, np.iinfo(np.int32).max)
        charges = 0 if prices is None else take(prices, listed)
        gains = jnp.where(unused, factors.gains() - charges, -np.inf)
        best, fitting = least_of(-gains, jnp.where(excess <= 0, -gains, np.inf))
        addition = Move(fitting.value, self.packing.size, take(listed, fitting.place))
        return Scores(
            addition, -best.value, gains, factors, self.packing, excess, charges, self.index.count
        )


class Scores(NamedTuple):
    addition: Move  # the best for which there is room
    gain: Array  # the most that any group would add, with or without room
    gains: Array  # of the listed groups; -inf for those that are in
    factors: Factors
    packing: Packing
    excess: Array
    charges: Any
    count: int

    @property
    def listed(self) -> Array:
        return self.factors.classes.groups

    def exchanges(self, allowed: Array | None = None) -> Exchanges:
        """With groups as the rivals. `allowed` has a bool for each group."""
        listed = self.listed
        may_enter = True if allowed is None else take(allowed, listed, False)
        found = exchanges(self.factors, self.packing, self.excess, may_enter, self.charges)
        return found._replace(
            rival=take(listed, found.rival), allowed_rival=take(listed, found.allowed_rival)
        )

    def best_drop_and_swap(self) -> tuple[Move, Move]:
        found = self.exchanges()
        drop, swap = least_of(found.drop, found.swap)
        nobody = jnp.int32(self.count)
        return Move(*drop, nobody), Move(*swap, take(found.rival, swap.place))


def _largest(problem: Problem) -> int:
    """The most columns of A in a group."""
    profile = problem.outlook.profile
    return profile[0][0] if profile else problem.groups.largest_size
