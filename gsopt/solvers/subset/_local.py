"""Local search over supports."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from gsopt._tree import select, static
from gsopt.groups import Groups, keep_largest
from gsopt.inputs._checks import check_range
from gsopt.linalg._loops import NO, NONE
from gsopt.linalg._numerics import eps
from gsopt.losses import LeastSquares
from gsopt.losses._base import DataTerm, Point
from gsopt.solvers.core._certificates import subset_residual
from gsopt.solvers.core._problem import Candidate, Problem, Result
from gsopt.solvers.subset._base import SubsetSolver
from gsopt.solvers.subset._restrictions import admitted, restricted_refit, settled
from gsopt.solvers.subset._swaps import Scales, is_plain, score_moves, shared_columns

MAX_PLACES = 4096  # the side of the largest matrix that is factorised
CLEAR = 10  # how many times the best rival's gain the weakest member must cost, to end the search
LOSS_ULPS = 3  # the rounding in a loss, relative to the geometric mean of itself and its scale
ASPIRATION = 10  # a forbidden swap is allowed if it beats the best by this many roundings
#: A group stays in, or out, for the first number of steps and some part of the second. The part
#: varies, so that the search does not circle.
TENURE_IN, TENURE_OUT = (1, 2), (3, 5)
OVERTIME = 2  # steps past its patience for which the search may still go downhill


class _Best(NamedTuple):
    x: Array
    support: Array
    value: Array  # the largest float until a support has had its full size


class _State(NamedTuple):
    point: Point
    support: Array
    best: _Best
    ages: Array  # per group, the steps since it was last swapped in or out
    idle: Any = NONE
    clock: Any = NONE
    clear: Any = NO
    done: Any = NO

    @property
    def objective(self) -> Array:
        return self.best.value


class LocalSearch(SubsetSolver):
    """Adds, drops and swaps groups, for `best_subset`. It starts from x0, or greedily from 0.

    Every move is scored by the exact refit that would follow it, for least squares, and by a Newton
    step for other losses. At a local optimum it takes the least harmful swap and forbids undoing
    it for a few steps (tabu search). It returns the best support that it met.

    Args:
        rivals: How many of the unused groups, those of largest gradient, each step considers;
            None for all. Where columns are much alike, the gradient hides the best swaps.
        patience: The swaps without a new best after which it stops. 0 stops at the first optimum.
    """

    rivals: int | None = static(default=32)
    patience: int = static(default=20)

    _step_cost: ClassVar[int] = 100
    _restricts: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if self.rivals is not None:
            check_range(self.rivals, "rivals", "[1, 1024]", whole=True)
        check_range(self.patience, "patience", "[0, inf)", whole=True)

    def _check(self, loss: DataTerm, groups: Groups, penalty: Any) -> None:
        if groups._largest > MAX_PLACES // 16:
            raise ValueError(f"LocalSearch takes groups of at most {MAX_PLACES // 16}; use HIWT")

    def _slots(self, problem: Problem, places: int = MAX_PLACES) -> int:
        """The most groups that it can hold, when each takes the places of the largest."""
        A, groups = shared_columns(problem)
        return min(groups.count, places // groups._largest, -(-A.shape[0] // groups._smallest))

    def _scales(self, problem: Problem) -> Scales | None:
        return None

    def init(self, problem: Problem) -> _State:
        x = keep_largest(problem.start.x, problem.groups, self._slots(problem))
        support = admitted(problem, Candidate(x, problem.groups.support(x))).support
        x = x if problem.always is None else problem.groups.keep(x, support)
        nothing = _Best(0 * x, support & False, jnp.full((), jnp.finfo(x.dtype).max, x.dtype))
        ages = jnp.full(support.shape, sum(TENURE_OUT), jnp.int32)
        return _State(problem.loss.evaluate(x), support, nothing, ages, done=problem.trivial)

    def update(self, problem: Problem, state: _State) -> _State:
        loss, groups, support, best = problem.loss, problem.groups, state.support, state.best
        goal = jnp.minimum(jnp.minimum(problem.s, self._slots(problem)), problem.live.sum())
        quadratic, size = isinstance(loss, LeastSquares) and is_plain(problem), support.sum()
        point = state.point if quadratic else restricted_refit(problem, state.point.x, support)
        members, rivals = self._line_up(problem, point, support)
        moves = score_moves(problem, point, members, rivals, self._scales(problem))
        x, value = point.x, point.value
        if quadratic:
            x, value = (
                moves.refitted,
                loss.value_and_slope(loss.A.apply(moves.refitted))[0] + moves.charge,
            )

        rounding = LOSS_ULPS * eps(x) * jnp.sqrt(jnp.abs(value) * problem.loss_scale)
        better = (size == goal) & (value < best.value - rounding)
        growing = (size <= goal) & (best.value == jnp.finfo(x.dtype).max)
        kept = select(better | growing, (x, support), best[:2])
        best = _Best(*kept, jnp.where(better, value, best.value))

        held, offered = members < groups.count, rivals < groups.count
        if problem.always is not None:
            held &= ~jnp.take(problem.always, members, mode="clip")
        drop, add = jnp.where(held, moves.drop, jnp.inf), jnp.where(offered, moves.add, jnp.inf)
        record = value + moves.swap < best.value - ASPIRATION * rounding
        allowed = held[:, None] & offered & _not_tabu(problem, state, goal, members, rivals, record)
        swap = jnp.where(allowed & ~jnp.isnan(moves.swap), moves.swap, jnp.inf)
        i, j = jnp.unravel_index(jnp.argmin(swap), swap.shape)
        leaving = members[jnp.where(size > goal, jnp.nanargmin(drop), i)]
        entering = rivals[jnp.where(size < goal, jnp.nanargmin(add), j)]
        every = jnp.arange(groups.count)
        moved = (every == leaving) & (size >= goal) | (every == entering) & (size <= goal)

        idle = jnp.where(better | (size != goal), 0, state.idle + 1)
        apart = (drop.min() > -CLEAR * add.min()) & (len(rivals) < problem.live_count)
        clear = better & (apart | (jnp.abs(value) <= rounding))
        patience = self.patience + (OVERTIME + 1) * (swap[i, j] < -rounding)
        stuck = (size == goal) & ((swap[i, j] == jnp.inf) | (idle >= patience))
        ages = jnp.where(moved & (size == goal), 1, state.ages + 1)
        point, done = loss.evaluate(groups.keep(x, support ^ moved)), clear | stuck | ~moved.any()
        return _State(point, support ^ moved, best, ages, idle, state.clock + 1, clear, done)

    def _line_up(self, problem: Problem, point: Point, support: Array) -> tuple[Array, Array]:
        """The members and their strongest rivals, from one ranking. Empty places hold the count."""
        groups, slots, size = problem.groups, self._slots(problem), support.sum()
        strength = jnp.where(problem.live, groups.norms(problem.feasible(point)), -1)
        order = jnp.argsort(jnp.where(support, -jnp.inf, -strength), stable=True).astype(jnp.int32)
        most = max(1, MAX_PLACES // 4 // shared_columns(problem)[1]._largest)
        ranks = size + jnp.arange(
            min(self.rivals, groups.count, most) if self.rivals else len(order)
        )
        members = jnp.where(jnp.arange(slots) < size, order[:slots], groups.count)
        return members, jnp.where(ranks < problem.live.sum(), order[ranks], groups.count)

    def report(self, problem: Problem, state: _State) -> dict[str, Array]:
        value = state.best.value
        return {"objective": jnp.where(value == jnp.finfo(value.dtype).max, jnp.inf, value)}

    def _propose(self, problem: Problem, state: _State) -> Candidate:
        return Candidate(state.best.x, state.best.support, state.clear)

    def _result(self, problem: Problem, state: _State) -> Result:
        point = settled(problem, admitted(problem, self._propose(problem, state)))
        return Result(point, subset_residual(problem, point, problem.s))


def _not_tabu(
    problem: Problem, state: _State, goal: Array, members: Array, rivals: Array, record: Array
) -> Array:
    """The swaps that undo no recent one, or that would set a record."""
    stay_in, stay_out = (least + state.clock % more for least, more in (TENURE_IN, TENURE_OUT))
    may_leave = state.ages[members] > jnp.minimum(stay_in, (goal - problem.forced - 1) // 2)
    may_enter = state.ages[rivals] > jnp.minimum(stay_out, (problem.live.sum() - goal) // 2)
    return may_leave[:, None] & may_enter | record & (state.ages[rivals] > 1)
