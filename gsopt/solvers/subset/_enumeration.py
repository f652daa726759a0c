"""Scoring every support of a small least-squares problem."""

import math
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gsopt._tree import select, static
from gsopt.groups._layouts import Index
from gsopt.linalg._forms import GRAM_ULPS, largest_forms, quadratic_forms
from gsopt.linalg._loops import NO, NONE
from gsopt.linalg._numerics import divide, dot, eps
from gsopt.solvers.core._certificates import subset_residual
from gsopt.solvers.core._problem import Candidate, Problem, Result
from gsopt.solvers.subset._base import SubsetSolver
from gsopt.solvers.subset._packing import Packing, take
from gsopt.solvers.subset._restrictions import settled
from gsopt.solvers.subset._table import Table

SUPPORTS = 256  # in a step
MOST_MEMBERS = 8
MOST_COLUMNS = 32  # of a support


class _State(NamedTuple):
    gram: Array
    correlations: Array  # A' b
    places: Index
    members: Array  # of the best support so far
    objective: Array  # minus what it takes off the loss
    most: Array  # that any support so far may take off
    scored: Any = NONE
    done: Any = NO


class Enumeration(SubsetSolver):
    """A support S takes c_S' G_SS^-1 c_S / 2 off the loss, for G = A' A and c = A' b.

    Supports are numbered in the combinatorial number system, so that none is stored.
    """

    #: Room for the columns of a support.
    capacity: int = static(default=MOST_COLUMNS)
    gap: float = static(default=0.0)

    _step_cost: ClassVar[int] = 16

    def init(self, problem: Problem) -> _State:
        table = Table.of(problem)
        gram = dot(table.A.conj().T, table.A)
        if problem.ridge is not None:
            gram += jnp.diag(problem.ridge.reshape(len(gram), -1)[:, 0])
        zero = 0 * problem.tol
        nobody = jnp.full(MOST_MEMBERS, problem.groups.count, jnp.int32)
        correlations = dot(table.A.conj().T, table.B)
        return _State(gram, correlations, Index.of(table.groups), nobody, zero, zero)

    def update(self, problem: Problem, state: _State) -> _State:
        free = _free(problem)
        binomials = _binomials(len(free))
        problem = problem._replace(
            s=jnp.minimum(problem.s, problem.forced + free.sum(dtype=jnp.int32))
        )
        total = binomials[problem.s - problem.forced, free.sum()]
        numbers = jnp.minimum(state.scored + jnp.arange(SUPPORTS, dtype=jnp.int32), total - 1)
        members = jax.vmap(lambda number: _members(problem, binomials, number))(numbers)
        columns = jax.vmap(lambda row: Packing.of(state.places, row, self.capacity).columns)(
            members
        ).T
        ridge = GRAM_ULPS * self.capacity**0.5 * eps(problem.tol) + 0 * problem.tol
        blocks = state.gram.at[columns[:, None], columns].get(mode="fill", fill_value=0)
        sides = take(state.correlations, columns).swapaxes(1, 2)
        units = divide(1, jnp.sqrt(take(jnp.diag(state.gram).real, columns)))
        most = largest_forms(blocks * units * units[:, None], sides * units[:, None]).max() / 2
        blocks += ridge * jnp.eye(self.capacity, dtype=ridge.dtype)[..., None]
        losses = -quadratic_forms(blocks, sides, ridge)[0] / 2
        losses = jnp.where(jnp.isfinite(losses), losses, 0)
        found = members[losses.argmin()], losses.min()
        best = select(losses.min() < state.objective, found, (state.members, state.objective))
        scored = state.scored + SUPPORTS
        return state._replace(
            members=best[0],
            objective=best[1],
            most=jnp.maximum(state.most, most),
            scored=scored,
            done=scored >= total,
        )

    def _propose(self, problem: Problem, state: _State) -> Candidate:
        support = Packing.of(state.places, state.members, 1).holds(jnp.arange(problem.groups.count))
        whole = problem.origin().value
        bound = jnp.maximum(whole - state.most - GRAM_ULPS * eps(whole) * whole, 0)
        bound = jnp.where(state.done, bound, -jnp.inf)
        return Candidate(jnp.zeros_like(problem.start.x), support, final=state.done, bound=bound)

    def _result(self, problem: Problem, state: _State) -> Result:
        """As a method of its own, it has converged only if the gap is closed."""
        found = self._propose(problem, state)
        point = settled(problem, found)
        constant = problem.loss._constant()
        size = jnp.abs(point.value + (0 if constant is None else constant))
        exact = point.value <= problem.tol**2 * problem.loss_scale
        closed = exact | (point.value - found.bound <= self.gap * size)
        error = jnp.where(closed, subset_residual(problem, point, problem.s), jnp.inf)
        return Result(point, error, bound=found.bound)


def count_supports(problem: Problem) -> Array:
    """How many there are, as a float."""
    free = _free(problem)
    chosen = jnp.clip(problem.s - problem.forced, 0, MOST_MEMBERS)
    return _binomials(len(free))[chosen, free.sum()].astype(problem.tol.dtype)


def _free(problem: Problem) -> Array:
    return problem.live if problem.always is None else problem.live & ~problem.always


def _binomials(count: int) -> Array:
    """[k, n] holds n choose k, or 2^30 if that is more."""
    rows = [
        [min(math.comb(n, k), 2**30) for n in range(count + 1)] for k in range(MOST_MEMBERS + 1)
    ]
    return jnp.asarray(np.array(rows, np.int32))


def _members(problem: Problem, binomials: Array, number: Array) -> Array:
    """The groups c_k > ... > c_1 with number = sum of (c_j choose j), and those always in."""
    count = problem.groups.count
    chosen = problem.s - problem.forced
    ranks = []
    for k in range(MOST_MEMBERS, 0, -1):
        rank = jnp.sum(binomials[k] <= number, dtype=jnp.int32) - 1
        number -= jnp.where(k <= chosen, binomials[k, rank], 0)
        ranks.append(jnp.where(k <= chosen, rank, count))
    members = take(
        jnp.flatnonzero(_free(problem), size=count, fill_value=count), jnp.array(ranks[::-1]), count
    )
    if problem.always is not None:
        forced = jnp.flatnonzero(problem.always, size=MOST_MEMBERS, fill_value=count)
        members = jnp.minimum(members, jnp.roll(forced, chosen))
    return members.astype(jnp.int32)
