"""The working set: solve on the likely groups, then check the others with the whole gradient."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from gsopt.linalg._loops import switch
from gsopt.linalg._ranking import top
from gsopt.operators._store import GroupStore, stored_part
from gsopt.runtime._programs import fetch
from gsopt.solvers.core._descent import Descended, entry_lams
from gsopt.solvers.core._gradient_cache import GradientCache
from gsopt.solvers.core._problem import Problem
from gsopt.solvers.core._subproblem import Subproblem, capacities

CAPACITY = 4  # columns that are stored, over the rows
MARGIN = 0.94  # groups this close to entering are taken along, which usually saves a round
NEWCOMERS = 20  # a round takes in at most this many groups, and half as many again as are active
MIN_ROOM = 5  # with room for fewer newcomers, all columns are used

#: (problem, curvature) -> the end of an inner solve
Engine = Callable[[Problem, Array], Descended]


class WorkingSet(NamedTuple):
    """What one round leaves for the next."""

    curvature: Array
    columns: GroupStore | None = None  # None where gathering does not pay
    cache: GradientCache | None = None
    room: Any = np.int32(MIN_ROOM)  # the groups that would fit beside the active ones

    @classmethod
    def empty(cls, problem: Problem, cached: bool = False) -> "WorkingSet":
        A, groups = problem.loss.A, problem.groups
        sizes = capacities(stored_part(A)[0], groups, problem.outlook, [CAPACITY])
        if not sizes or not problem.penalty.is_separable:
            return cls(problem.curvature)
        columns = GroupStore.empty(A, groups, sizes[0], problem.tol.dtype)
        cache = GradientCache.empty(problem) if cached else None
        return cls(problem.curvature, columns, cache)._around(problem, problem.start.x)

    @property
    def fits(self) -> Any:
        """Whether the next `likely_groups` will fit the stored columns."""
        return None if self.columns is None else fetch(self.room) >= MIN_ROOM

    def _around(self, problem: Problem, x: Array) -> "WorkingSet":
        assert self.columns is not None
        groups = problem.groups
        spare = self.columns.capacity - groups.width(groups.support(x))
        return self._replace(room=spare // groups.largest_size)

    def likely_groups(self, problem: Problem) -> Array | None:
        """The start's groups and those that most want to join them; None stands for all."""
        if self.columns is None:
            return None
        groups, start, penalty = problem.groups, problem.start, problem.penalty
        support = groups.support(start.x)
        entry = entry_lams(problem, start, self.curvature)
        close = ~support & (entry > MARGIN * penalty.lam)
        scores = jnp.where(close, jnp.minimum(entry, jnp.finfo(entry.dtype).max), 0)
        wanted = support.sum(dtype=jnp.int32) // 2 + NEWCOMERS
        return support | top(scores, jnp.where(self.fits, jnp.minimum(wanted, self.room), wanted))

    def solve(
        self, problem: Problem, chosen: Array | None, engine: Engine
    ) -> tuple[Descended, "WorkingSet"]:
        """One round of `engine` on the chosen groups. Its point has the gradient of all."""

        def solve_part(sub: Subproblem) -> Descended:
            part = sub.problem._replace(start=sub.problem.loss.evaluate(sub.pack(problem.start.x)))
            end = engine(part, self.curvature)
            x = sub.unpack(end.point.x)
            gradient = sub.unpack(end.point.gradient)
            return end._replace(point=end.point._replace(x=x, gradient=gradient))

        problem, after = problem.at_most(problem.round_steps), self
        if chosen is None:
            start = problem.loss.evaluate(problem.start.x)  # a guessed start has no true gradient
            end = engine(problem._replace(start=start), self.curvature)
            return end, self._replace(curvature=end.curvature)
        if self.columns is None:
            end = solve_part(Subproblem(problem, chosen))
        else:
            fits = problem.fits or problem.groups.width(chosen) <= self.columns.capacity
            columns = self.columns.holding(problem.loss.A, problem.groups, chosen, fits)
            stored = Subproblem(problem, chosen, columns.gathered, columns.operator)
            ways = [partial(solve_part, sub) for sub in (stored, Subproblem(problem, chosen))]
            end = switch(1 - fits, ways)
            after = self._replace(columns=columns)._around(problem, end.point.x)
        if self.cache is None:
            point, cache = problem.loss.evaluate(end.point.x, end.point.prediction), None
        else:
            point, cache = self.cache.complete(problem, end.point, chosen)
        return end._replace(point=point), after._replace(curvature=end.curvature, cache=cache)
