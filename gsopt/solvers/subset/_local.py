"""Local search over supports."""

import typing
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from gsopt._tree import select, static
from gsopt.groups import Groups
from gsopt.inputs._checks import check_range
from gsopt.linalg._loops import NO, NONE
from gsopt.linalg._numerics import eps
from gsopt.losses._base import DataTerm, Loss
from gsopt.operators._columns import shared_map
from gsopt.solvers.core._certificates import subset_residual
from gsopt.solvers.core._problem import Candidate, Problem, Result
from gsopt.solvers.subset._base import SubsetSolver
from gsopt.solvers.subset._orthogonal import Orthogonal, Scales
from gsopt.solvers.subset._packing import CAPACITIES, take
from gsopt.solvers.subset._restrictions import admitted, settled
from gsopt.solvers.subset._support import Support
from gsopt.solvers.subset._swaps import Move

LARGEST_GROUP = 1024
#: The search ends if every swap would lose this many times what one more group could gain. That
#: gain is what the noise, or anything else that the support leaves, is worth to a group.
CLEAR_MARGIN = 2
LOSS_ULPS = 3  # the rounding in a loss, relative to the geometric mean of itself and its scale
ASPIRATION = 10  # a forbidden swap is allowed if it beats the best by this many roundings
#: A group stays in, or out, for the first number of steps and some part of the second. The part
#: varies, so that the search does not circle.
TENURE_IN = 1, 2
TENURE_OUT = 3, 5
DECISIVE = 5  # nats, by which a support must be likelier to replace one of lower loss
LOUDEST = 100  # times the mean energy of the other groups
OVERTIME = 5  # steps past its patience for which the search may still go downhill


class _Best(NamedTuple):
    x: Array
    support: Array
    value: Array  # the largest float until a support has had its full size


class _State(NamedTuple):
    support: Support
    best: _Best
    ages: Array  # per group, the steps since it was last swapped in or out
    turn: Any = NONE  # the slot whose swaps are scored first
    idle: Any = NONE  # swaps since the best support
    clock: Any = NONE  # swaps since the first local optimum
    clear: Any = NO
    done: Any = NO

    @property
    def objective(self) -> Array:
        return self.best.value


class LocalSearch(SubsetSolver):
    """Adds, drops and swaps groups, for `best_subset`. It starts from x0, or greedily from 0.

    Every move is scored by the exact refit that would follow it, for least squares, and by a Newton
    step for other losses. The members take turns to give way to their best rival, until none gains
    by it (Miller's sequential replacement). If some swap would then lose little, it takes the least
    harmful and forbids undoing it for a few steps (tabu search). It returns the best support that
    it met. It holds at most 4,096 columns.

    Args:
        rivals: How many of the unused groups, those of largest gradient, each step considers at
            least; None for all. Where columns are much alike, the gradient hides the best swaps.
        patience: The swaps without a new best after which it stops. 0 stops at the first optimum.
    """

    rivals: int | None = static(default=32)
    patience: Any = static(default=20)

    _step_cost: ClassVar[int] = 100
    obeys_restrictions: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if self.rivals is not None:
            check_range(self.rivals, "rivals", "[1, 1024]", whole=True)
        check_range(self.patience, "patience", "[0, inf)", whole=True)

    def check_options(self, loss: DataTerm, groups: Groups, penalty: Any) -> None:
        if groups.largest_size > LARGEST_GROUP * shared_map(loss.A)[1]:
            raise ValueError(f"LocalSearch takes groups of at most {LARGEST_GROUP:,}; use HIWT")

    def _first_support(self, problem: Problem) -> Support:
        known = problem.outlook.capacity
        capacity = CAPACITIES[-1] if known is None or problem.warm else known
        return Support.of(problem, ranking_of(problem, problem.warm), capacity, self.rivals)

    def _least_gain(self, problem: Problem) -> Any:
        """What a support must gain, beyond rounding, to replace the best."""
        return 0

    def init(self, problem: Problem) -> _State:
        start = problem.start
        support = self._first_support(problem)
        never = jnp.full((), jnp.finfo(start.x.dtype).max, start.x.dtype)
        nothing = _Best(jnp.zeros_like(start.x), jnp.zeros_like(problem.live), never)
        ages = jnp.full(problem.groups.count, sum(TENURE_OUT), jnp.int32)
        return _State(support, nothing, ages, done=problem.trivial)

    def update(self, problem: Problem, state: _State) -> _State:
        support = state.support.refitted(problem)
        value = support.model.value
        size = support.packing.size
        goal = jnp.minimum(problem.s, problem.live.sum(dtype=jnp.int32))
        rounding = LOSS_ULPS * eps(value) * jnp.sqrt(jnp.abs(value) * problem.loss_scale)
        better = (size == goal) & (value < state.best.value - rounding - self._least_gain(problem))
        growing = (size <= goal) & (state.best.value == jnp.finfo(value.dtype).max)
        kept = select(better | growing, (support.model.x, support.chosen), state.best[:2])
        best = _Best(*kept, jnp.where(better, value, state.best.value))
        idle = jnp.where(better | (size != goal), 0, state.idle + 1)

        def allowed(members: Array, changes: Array) -> Array:
            record = value + changes < best.value - ASPIRATION * rounding
            return _not_tabu(problem, state, goal, members, support.candidates, record)

        descending = (state.clock == 0) & (idle < OVERTIME) & (size == goal)
        enough = jnp.where(descending, -rounding, -jnp.inf)
        addition, unexplained = support.addition()
        swap, drop, margin, _ = support.exchanges(
            problem, allowed, state.turn, enough, size >= goal
        )
        move = select(size < goal, addition, select(size > goal, drop, swap))

        downhill = swap.change < -rounding
        apart = margin > jnp.maximum(CLEAR_MARGIN * unexplained, rounding)
        clear = better & (apart | (jnp.abs(value) <= rounding))
        tired = (size == goal) & (idle >= self.patience + OVERTIME * downhill)
        tabu = (size == goal) & ~(descending & downhill)
        return _State(
            support=support.moved(move),
            best=best,
            ages=jnp.where(tabu & _swapped(problem, support, move), 1, state.ages + 1),
            turn=jnp.where(size == goal, move.slot + 1, 0),
            idle=idle,
            clock=state.clock + tabu,
            clear=clear,
            done=clear | tired | (move.change == jnp.inf),
        )

    def report(self, problem: Problem, state: _State) -> dict[str, Array]:
        value = state.best.value
        return {"objective": jnp.where(value == jnp.finfo(value.dtype).max, jnp.inf, value)}

    def _propose(self, problem: Problem, state: _State) -> Candidate:
        fitted = isinstance(state.support.model, Orthogonal)
        return Candidate(state.best.x, state.best.support, clear=state.clear, fitted=fitted)

    def _result(self, problem: Problem, state: _State) -> Result:
        point = settled(problem, admitted(problem, self._propose(problem, state)))
        return Result(point, subset_residual(problem, point, problem.s))


class Swaps(LocalSearch):
    """That search as a stage of the default, where its patience is traced."""

    patience: Any = 0
    capacity: int = static(default=CAPACITIES[-1])
    #: Whether it goes on from the groups of its start, or begins with none.
    resumes: bool = static(default=False)

    def _scales(self, problem: Problem) -> Scales | None:
        return None

    def __post_init__(self) -> None:
        pass

    def _first_support(self, problem: Problem) -> Support:
        ranking = ranking_of(problem, self.resumes)
        return Support.of(problem, ranking, self.capacity, self.rivals, self._scales(problem))


class LikeliestSwaps(Swaps):
    """For the support under which b is likeliest. With many right-hand sides, a group's neighbour
    often has the lower loss only because its columns fit more noise."""

    def _scales(self, problem: Problem) -> Scales:
        loss = typing.cast(Loss, problem.loss)
        start = problem.start
        rows = loss.equation_count()
        used = jnp.maximum(problem.groups.width(problem.groups.support(start.x)), 1).astype(
            rows.dtype
        )
        noise = 2 * start.value / jnp.maximum(rows - used, 1)
        return Scales(noise, jnp.maximum(2 * problem.loss_scale - rows * noise, noise) / used)

    def init(self, problem: Problem) -> _State:
        """One prior serves all groups, so it gives up if one is far louder than the others."""
        state = super().init(problem)
        energies = problem.groups.norms(problem.start.x) ** 2
        others = (energies.sum() - energies.max()) / jnp.maximum((energies > 0).sum() - 1, 1)
        loud = (others > 0) & (energies.max() > LOUDEST * others)
        return state._replace(done=state.done | loud)

    def _least_gain(self, problem: Problem) -> Array:
        return DECISIVE * self._scales(problem).noise

    def _propose(self, problem: Problem, state: _State) -> Candidate:
        found = super()._propose(problem, state)
        return found._replace(likelier=found.support.any(), fitted=False)


def ranking_of(problem: Problem, started: bool) -> Array | None:
    """The groups that are always in, and then those of the start by their size."""
    if not started:
        return None if problem.always is None else problem.always.astype(problem.tol.dtype)
    sizes = problem.groups.norms(problem.start.x)
    return sizes if problem.always is None else jnp.where(problem.always, jnp.inf, sizes)


def _swapped(problem: Problem, support: Support, move: Move) -> Array:
    every = jnp.arange(problem.groups.count)
    return (every == support.packing.members[move.slot]) | (every == move.group)


def _not_tabu(
    problem: Problem, state: _State, goal: Array, members: Array, rivals: Array, record: Array
) -> Array:
    """The swaps that undo no recent one, or that would set a record."""
    stay_in = TENURE_IN[0] + state.clock % TENURE_IN[1]
    stay_out = TENURE_OUT[0] + state.clock % TENURE_OUT[1]
    rival_ages = take(state.ages, rivals)
    may_leave = take(state.ages, members) > jnp.minimum(stay_in, (goal - problem.forced - 1) // 2)
    may_enter = rival_ages > jnp.minimum(stay_out, (problem.live.sum() - goal) // 2)
    return may_leave[:, None] & may_enter | record & (rival_ages > 1)
