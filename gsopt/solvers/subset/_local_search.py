"""Local search over supports: greedy steps, and then tabu search by exact swaps."""

from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from gsopt._tree import select, static
from gsopt.groups import Groups
from gsopt.groups._projection import keep_largest
from gsopt.inputs._checks import check_range
from gsopt.linalg._loops import NO, NONE, each_way
from gsopt.linalg._numerics import count_of, eps, largest_of, least_of
from gsopt.losses._base import DataTerm
from gsopt.operators._columns import shared_map
from gsopt.solvers.core._certificates import subset_residual
from gsopt.solvers.core._problem import Candidate, Problem, Result
from gsopt.solvers.subset._base import SubsetSolver, beyond_chance, is_exact_fit
from gsopt.solvers.subset._packing import take
from gsopt.solvers.subset._restrictions import admitted, settled
from gsopt.solvers.subset._support import Move, Scored, Support
from gsopt.solvers.subset._table import Table

LARGEST_GROUP = 1024
MOST_HELD = 4096  # columns of a support; the basis and its images grow with their square
#: A support is sure if every swap would lose this many times what one more group could gain. That
#: gain is what the noise, or anything else that the support leaves, is worth to a group.
CLEAR_MARGIN = 2
LOSS_ULPS = 3  # the rounding in a loss, relative to the geometric mean of itself and its scale
ASPIRATION = 10  # a forbidden swap is allowed if it beats the best by this many roundings
#: A group stays in, or out, for the first number of steps and some part of the second. The part
#: varies, so that the search does not circle.
TENURE_IN = 1, 2
TENURE_OUT = 3, 4
LIKELIER = 5  # nats, by which a support must be likelier to replace one of lower loss
OVERTIME = 3  # steps past its patience for which the search may still go downhill


class Best(NamedTuple):
    x: Array
    support: Array
    value: Array  # the largest float until a support has had its full size
    sure: Any = NO


class Tabu(NamedTuple):
    """What the swaps remember."""

    best: Best
    ages: Array  # for each group, the swaps since it last moved
    clock: Any = NONE  # swaps in all
    idle: Any = NONE  # swaps since the best support
    done: Any = NO


class Walk(NamedTuple):
    support: Support
    tabu: Tabu

    @property
    def objective(self) -> Array:
        return self.tabu.best.value

    @property
    def done(self) -> Array:
        return self.tabu.done

    @property
    def candidate(self) -> Candidate:
        """If no support has had its full size, the one at hand."""
        best = self.tabu.best
        unfinished = best.value == jnp.finfo(best.value.dtype).max
        every = jnp.arange(len(best.support))[:, None]
        support = jnp.where(unfinished, count_of(every == self.support.members) > 0, best.support)
        return Candidate(best.x, support, sure=best.sure, failed=unfinished)


def capacity_of(problem: Problem) -> int:
    """The columns of A that a search holds. Without a ridge, those beyond its rank add nothing."""
    A, width = shared_map(problem.loss.A)
    rows, columns = A.shape
    needed = min(problem.outlook.capacity or columns, MOST_HELD)
    if problem.ridge is not None:
        return needed
    # Some columns may repeat others, for which there is room if s is known to call for it.
    repeats = 2 if problem.outlook.capacity else 1
    return min(needed, repeats * rows + problem.groups.largest_size // width)


def first_walk(
    problem: Problem, x: Array | None, capacity: int, rivals: int | None, noise: Array | None = None
) -> Walk:
    """From the groups that are always in, and then the largest of x."""
    ranking = None if x is None else problem.groups.norms(x)
    if problem.always is not None:
        others = jnp.zeros_like(problem.metric) if ranking is None else ranking
        ranking = jnp.where(problem.always, np.inf, others)
    start = problem.start
    never = jnp.full_like(start.value, jnp.finfo(start.x.dtype).max)
    nothing = Best(jnp.zeros_like(start.x), jnp.zeros_like(problem.live), never)
    ages = jnp.full(problem.groups.count, sum(TENURE_OUT), jnp.int32)
    support = Support.of(problem, ranking, capacity, rivals, noise)
    return Walk(support, Tabu(nothing, ages, done=problem.trivial))


def walk_on(problem: Problem, patience: Any, walk: Walk) -> Walk:
    """Add the best group while there are fewer than s, and otherwise swap."""
    scored = walk.support.scored(problem)
    addition, gain = scored.addition()
    full = (scored.packing.size >= problem.s) | (addition.change == np.inf)
    swapping = partial(_swap, problem, patience, scored, gain, full, walk.tabu)
    move, tabu = each_way(full, swapping, lambda: (addition, walk.tabu))
    return Walk(scored.moved(move), tabu)


def _swap(
    problem: Problem, patience: Any, scored: Scored, gain: Array, full: Array, tabu: Tabu
) -> tuple[Move, Tabu]:
    """The best swap that undoes no recent one, or that sets a record (Glover, 1989).

    The search ends at a new best that is sure, or from which any two swaps would lose too much.
    """
    packing = scored.packing
    x, value = scored.fit(problem)
    rounding = LOSS_ULPS * eps(value) * jnp.sqrt(jnp.abs(value) * problem.loss_scale)
    occam = scored.factors.occam
    least_gain = 0 if occam is None else LIKELIER * occam / len(scored.factors.slopes)
    better = value < tabu.best.value - rounding - least_gain

    # No tenure bars more than half of the members, or of the other groups.
    movers = packing.size - problem.forced
    outsiders = count_of(problem.live) - packing.size
    stay_in = jnp.minimum(TENURE_IN[0] + tabu.clock % TENURE_IN[1], (movers - 1) >> 1)
    stay_out = jnp.minimum(TENURE_OUT[0] + tabu.clock % TENURE_OUT[1], outsiders >> 1)
    found = scored.exchanges(full, allowed=tabu.ages > stay_out)
    swaps = found.swap
    may_leave = take(tabu.ages, packing.members) > stay_in
    if problem.always is not None:
        movable = ~take(problem.always, packing.members, False)
        swaps = jnp.where(movable, swaps, np.inf)
        may_leave &= movable
    record = value + swaps < jnp.minimum(value, tabu.best.value) - ASPIRATION * rounding
    record &= take(tabu.ages, found.rival) > 1
    options = jnp.where(record, swaps, jnp.where(may_leave, found.allowed_swap, np.inf))
    chosen, margin = least_of(options, swaps)
    rival = take(jnp.where(record, found.rival, found.allowed_rival), chosen.place)
    move = Move(chosen.value, chosen.place, rival)

    chance = CLEAR_MARGIN * jnp.maximum(gain, 0) + rounding
    width = problem.groups.width(scored.chosen)
    sure = (margin.value > chance) & beyond_chance(problem, margin.value, value, width)
    second = -largest_of(jnp.where(jnp.arange(len(swaps)) == margin.place, -np.inf, -swaps))
    no_pair = (margin.value > -rounding) & (margin.value + second > chance)
    ended = better & (sure | no_pair | is_exact_fit(problem, value))
    idle = jnp.where(better, 0, tabu.idle + 1)
    tired = idle >= jnp.where(move.change < -rounding, patience + OVERTIME, patience)
    every = jnp.arange(problem.groups.count)
    moved = (every == rival) | (every == take(packing.members, move.slot))
    return move, Tabu(
        best=select(better, Best(x, scored.chosen, value, sure), tabu.best),
        ages=jnp.where(moved, 1, tabu.ages + 1),
        clock=tabu.clock + 1,
        idle=idle,
        done=ended | tired | ~(move.change < np.inf),
    )


class LocalSearch(SubsetSolver):
    """Adds and swaps groups, for `best_subset`. It starts from the s largest groups of x0, or none.

    Every move is scored by the exact refit that would follow it, for least squares, and by a Newton
    step for other losses. It adds the best group until there are s, and then takes the best swap.
    If none gains and some would lose little, it takes the least harmful and forbids undoing it for
    a few steps (tabu search). It returns the best support that it met, of at most 4,096 columns.

    Args:
        rivals: How many of the unused groups, those of largest gradient, each step considers at
            least; None for all. Where columns are much alike, the gradient hides the best swaps.
        patience: The swaps without a new best after which it stops. 0 stops at the first optimum.
    """

    rivals: int | None = static(default=32)
    patience: int = static(default=20)

    _step_cost: ClassVar[int] = 100
    obeys_restrictions: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if self.rivals is not None:
            check_range(self.rivals, "rivals", "[1, 1024]", whole=True)
        check_range(self.patience, "patience", "[0, inf)", whole=True)

    def check_options(self, loss: DataTerm, groups: Groups, penalty: Any) -> None:
        if groups.largest_size > LARGEST_GROUP * shared_map(loss.A)[1]:
            raise ValueError(f"LocalSearch takes groups of at most {LARGEST_GROUP:,}; use HIWT")

    def init(self, problem: Problem) -> Walk:
        x = (
            keep_largest(problem.start.x, problem.groups, problem.s - problem.forced)
            if problem.warm
            else None
        )
        # One basis for all right-hand sides scores every group sooner than a Hessian scores a few.
        shares_a_basis = Table.applies(problem) and shared_map(problem.loss.A)[1] > 1
        every = shares_a_basis or (self.rivals or np.inf) >= problem.groups.count
        return first_walk(problem, x, capacity_of(problem), None if every else self.rivals)

    def update(self, problem: Problem, state: Walk) -> Walk:
        return walk_on(problem, self.patience, state)

    def report(self, problem: Problem, state: Walk) -> dict[str, Array]:
        return {"objective": jnp.where(state.candidate.failed, np.inf, state.objective)}

    def _propose(self, problem: Problem, state: Walk) -> Candidate:
        return state.candidate

    def _result(self, problem: Problem, state: Walk) -> Result:
        point = settled(problem, admitted(problem, state.candidate))
        return Result(point, subset_residual(problem, point, problem.s), sure=state.candidate.sure)
