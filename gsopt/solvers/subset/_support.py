"""A support that moves one group at a time, with its fit and the scores of its next moves."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from gsopt._tree import Pytree, static
from gsopt.groups._layouts import Index, narrowed
from gsopt.linalg._loops import NONE
from gsopt.operators._columns import shared_map
from gsopt.solvers.core._problem import Problem
from gsopt.solvers.subset._orthogonal import Orthogonal, Scales
from gsopt.solvers.subset._packing import Packing, Profile, take
from gsopt.solvers.subset._swaps import Exchanges, Move, exchanges
from gsopt.solvers.subset._taylor import Taylor


class Support(Pytree):
    index: Index
    packing: Packing
    model: Any  # `Orthogonal` or `Taylor`
    kept: Any  # the leading columns that are as they were at the last fit
    profile: Profile = static()
    listed: int = static()  # the groups that a `Taylor` model scores

    @classmethod
    def of(
        cls,
        problem: Problem,
        ranking: Array | None,
        capacity: int,
        rivals: int | None = None,
        scales: Scales | None = None,
    ) -> "Support":
        """The groups of positive `ranking`, from the highest, as far as they fit the capacity."""
        groups = problem.groups
        every = rivals is None or rivals >= groups.count
        orthogonal = every and Orthogonal.applies(problem)
        if orthogonal or Taylor.shares_columns(problem):
            groups = narrowed(groups, shared_map(problem.loss.A)[1])
        profile = problem.outlook.profile_of(groups)
        index = Index.of(groups)
        capacity = min(capacity, groups.n, 2 * problem.loss.A.shape[0] + groups.largest_size)
        slots = max(1, min(groups.count, capacity // groups.smallest_size))
        members = jnp.full(slots, groups.count, jnp.int32)
        if ranking is not None:
            order = jnp.argsort(-ranking, stable=True)[:slots].astype(jnp.int32)
            fits = index.sizes[order].cumsum() <= capacity
            members = jnp.where(fits & (ranking[order] > 0), order, members)
        packing = Packing.of(index, members, capacity)
        listed = groups.count if rivals is None else min(groups.count, slots + rivals)
        if orthogonal:
            model = Orthogonal.of(problem, index, profile, capacity, scales)
            return cls(index, packing, model, NONE, profile, listed)
        blank = Taylor(None, problem.start.x, problem.start.value)
        unfitted = cls(index, packing, blank, NONE, profile, listed)
        shapes = jax.eval_shape(unfitted.refitted, problem).model.factors
        factors = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
        return unfitted._replace(model=blank._replace(factors=factors))

    @property
    def chosen(self) -> Array:
        """A bool for each group."""
        return self.packing.support(len(self.index.sizes) - 1)

    @property
    def candidates(self) -> Array:
        """The groups that are scored."""
        return self.model.factors.classes.groups

    def refitted(self, problem: Problem) -> "Support":
        if isinstance(self.model, Orthogonal):
            return self._replace(model=self.model.refitted(problem, self.packing, self.kept))
        settings = self.index, self.profile, self.listed
        return self._replace(model=self.model.refitted(problem, self.packing, *settings))

    def moved(self, move: Move) -> "Support":
        """Its model is out of date until it is refitted."""
        members = self.packing.members
        none = len(self.index.sizes) - 1
        slots = jnp.arange(len(members))
        closed_up = jnp.where(slots < move.slot, members, take(members, slots + 1, none))
        filled = jnp.where(slots == move.slot, move.group, members)
        members = jnp.where(move.group >= none, closed_up, filled)
        packing = Packing.of(self.index, members, len(self.packing.columns))
        return self._replace(packing=packing, kept=packing.starts[move.slot])

    def _unused(self) -> Array:
        return ~take(self.chosen, self.candidates, True)

    def _open_to(self, freed: Any) -> Array:
        """Which candidates are not in, and would fit if so many columns were freed."""
        room = len(self.packing.columns) - self.packing.width + freed
        return self._unused() & (self.index.sizes[self.candidates] <= room)

    def addition(self, charges: Any = 0) -> tuple[Move, Array]:
        """The best group to add; and the most that any would gain, if there were room for it."""
        gains = self.model.factors.gains() - charges
        options = jnp.where(self._open_to(0), gains, -jnp.inf)
        best = options.argmax()
        move = Move(-options[best], self.packing.size, self.candidates[best])
        return move, jnp.where(self._unused(), gains, -jnp.inf).max()

    def exchanges(
        self,
        problem: Problem,
        allowed: Callable[[Array, Array], Array],
        first: Array,
        enough: Array,
        wanted: Any,
        charges: Any = 0,
    ) -> Exchanges:
        """The best swap and drop, as in `_swaps.exchanges`, if they are `wanted`."""

        def offered(slots: Array) -> tuple[Array, Array]:
            members = self.packing.members[slots]
            movable = (
                jnp.asarray(True)
                if problem.always is None
                else ~take(problem.always, members, True)
            )
            return movable, self._open_to(self.packing.sizes[slots, None])

        count = self.packing.size * wanted
        factors = self.model.factors
        return exchanges(factors, self.packing, offered, allowed, first, enough, count, charges)
