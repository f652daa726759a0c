"""Local search over supports."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from gsopt._checks import check_range
from gsopt._numerics import dot, eps
from gsopt._tree import select, static
from gsopt.groups import Groups, keep_largest
from gsopt.losses import LeastSquares
from gsopt.losses._base import Loss, Point
from gsopt.solvers._base import Problem
from gsopt.solvers._linear import hessian
from gsopt.solvers._loop import iterate
from gsopt.solvers._refit import refit
from gsopt.solvers._subset import Candidate, SubsetSolver
from gsopt.solvers._swaps import Moves, score_moves

MAX_PLACES = 4096  # the side of the largest matrix that is factorised
CLEAR = 10  # how many times the best rival's gain the weakest member must cost, to end the search


class _State(NamedTuple):
    point: Point
    support: Array
    changed: Array  # per group, the step at which it last entered or left
    best: tuple[Array, Array]  # x and its support
    objective: Array
    idle: Array
    clock: Array
    clear: Array
    done: Array


def member_slots(loss: Loss, groups: Groups, places: int) -> int:
    """The most groups that a search can hold, when each takes the places of the largest."""
    rows = loss._operator.shape[0]
    return min(groups.count, places // groups._largest, -(-rows // groups._smallest))


class LocalSearch(SubsetSolver):
    """Adds, drops and swaps groups, for `best_subset`. It starts from x0, or greedily from 0.

    Every move is scored by the exact refit that would follow it, for least squares, and by a Newton
    step for other losses. At a local optimum it takes the least harmful swap and forbids undoing
    it for a few steps (tabu search). It returns the best support that it met.

    Args:
        rivals: How many of the unused groups, those of largest gradient, each step considers.
        patience: The swaps without a new best after which it stops. 0 stops at the first optimum.
    """

    rivals: int = static(default=32)
    patience: int = static(default=20)

    def __post_init__(self) -> None:
        check_range(self.rivals, "rivals", "[1, 1024]", whole=True)
        check_range(self.patience, "patience", "[0, inf)", whole=True)

    def _check(self, loss: Loss, groups: Groups, penalty: Any) -> None:
        if groups._largest > MAX_PLACES // 16:
            raise ValueError(f"LocalSearch takes groups of at most {MAX_PLACES // 16}; use HIWT")

    def _propose(self, problem: Problem, s: Array) -> Candidate:
        slots = member_slots(problem.loss, problem.groups, MAX_PLACES)
        x = keep_largest(problem.start.x, problem.groups, slots)
        return self._search(problem, s, x, problem.groups.support(x), slots)

    def _search(
        self, problem: Problem, s: Array, x: Array, support: Array, slots: int
    ) -> Candidate:
        """From a support of at most `slots` groups; more than s are dropped one by one."""
        loss, groups = problem.loss, problem.groups
        table, goal = groups._table(), jnp.minimum(s, slots)
        rivals = min(self.rivals, groups.count, max(1, MAX_PLACES // 4 // groups._largest))
        every = jnp.arange(groups.count)

        def step(state: _State) -> _State:
            point, support, size = state.point, state.support, state.support.sum()
            if not isinstance(loss, LeastSquares):
                point = refit(problem, point.x, support)
            pull = groups.norms(point.gradient)
            # One ranking finds the members, and after them the rivals.
            order = jnp.argsort(jnp.where(support, -jnp.inf, -pull), stable=True).astype(jnp.int32)
            members = jnp.where(jnp.arange(slots) < size, order[:slots], groups.count)
            others = jnp.take(
                order, size + jnp.arange(rivals), mode="fill", fill_value=groups.count
            )
            moves = _score(loss, point, table[members], table[others])
            x = point.x
            value = point.value
            if isinstance(loss, LeastSquares):
                x = x.at[table[members]].add(moves.newton, mode="drop")
                value = loss._fit(loss._operator.apply(x))[0]

            rounding = 30 * eps(x) * jnp.sqrt(jnp.abs(value) * problem.loss_scale) / 10
            better = (size == goal) & (value < state.objective - rounding)
            objective = jnp.where(better, value, state.objective)
            best = select(
                better | (state.objective == jnp.finfo(x.dtype).max) & (size <= goal),
                (x, support),
                state.best,
            )

            held, offered = members < groups.count, others < groups.count
            drop = jnp.where(held, moves.drop, jnp.inf)
            add = jnp.where(offered, moves.add, jnp.inf)
            age = state.clock - state.changed
            # The tenures vary, so that the search does not circle.
            may_leave = age[members] > jnp.minimum(1 + state.clock % 2, (goal - 1) // 2)
            may_enter = age[others] > jnp.minimum(3 + state.clock % 5, (groups.count - goal) // 2)
            allowed = may_leave[:, None] & may_enter | (
                value + moves.swap < objective - 10 * rounding
            ) & (age[others] > 1)
            swap = jnp.where(
                held[:, None] & offered & allowed & ~jnp.isnan(moves.swap), moves.swap, jnp.inf
            )
            i, j = jnp.unravel_index(jnp.argmin(swap), swap.shape)
            leaving = jnp.where(
                size > goal, members[jnp.nanargmin(drop)], jnp.where(size == goal, members[i], -1)
            )
            entering = jnp.where(
                size < goal, others[jnp.nanargmin(add)], jnp.where(size == goal, others[j], -1)
            )
            moved = (every == leaving) | (every == entering)

            idle = jnp.where(better | (size != goal), 0, state.idle + 1)
            clear = better & (
                (drop.min() > -CLEAR * add.min()) & (rivals < groups.count)
                | (jnp.abs(value) <= rounding)
            )
            stuck = (
                (swap[i, j] == jnp.inf)
                | (idle >= self.patience) & ~(swap[i, j] < -rounding)
                | (idle > self.patience + 2)
            )
            support ^= moved
            return _State(
                loss._at(groups._keep(x, support)),
                support,
                jnp.where(moved & (size == goal), state.clock, state.changed),
                best,
                objective,
                idle,
                state.clock + 1,
                clear,
                clear | (size == goal) & stuck | ~moved.any(),
            )

        x, none, no = groups._keep(x, support), jnp.int32(0), jnp.array(False)
        never = jnp.full((), jnp.finfo(x.dtype).max, x.dtype)
        first = _State(
            loss._at(x),
            support,
            jnp.full(groups.count, -100, jnp.int32),
            (0 * x, support & False),
            never,
            none,
            none,
            no,
            (s == 0) | (problem.gradient_scale == 0),
        )
        end, steps, history = iterate(step, first, problem.max_steps, problem.history)
        if history is not None:  # there is no best before the support has its size
            history["objective"] = jnp.where(
                history["objective"] == never, jnp.inf, history["objective"]
            )
        return Candidate(*end.best, steps, end.done, history, end.clear)


def _score(loss: Loss, point: Point, members: Array, rivals: Array) -> Moves:
    """The moves between two tables of coefficients, a row per group."""
    operator, (k, t) = loss._operator, members.shape
    places = jnp.concatenate([members, rivals]).ravel()

    def take(values: Array, indices: Array) -> Array:
        return jnp.take(values, indices, mode="fill", fill_value=0)

    if operator._gathers:
        _, curve = jax.linearize(lambda u: loss._fit(u)[1], point.prediction)
        columns = operator._columns(places).T
        curved = jax.vmap(curve)(columns)
        rows = dot(columns[: k * t], curved.T)
        rival = jnp.einsum(
            "jsa,jta->jst",
            *(c[k * t :].reshape(len(rivals), t, -1) for c in (columns, curved)),
            precision="highest",
        )
    else:
        product = hessian(loss, point.prediction)
        whole = lax.map(
            lambda at: take(product(jax.nn.one_hot(at, point.x.size, dtype=point.x.dtype)), places),
            places,
            batch_size=8,
        )
        rows = whole[: k * t]
        rival = jnp.einsum(
            "jsjt->jst", whole[k * t :, k * t :].reshape(len(rivals), t, -1, t), precision="highest"
        )
    x, slope = take(point.x, members), take(point.gradient, members)
    return score_moves(
        x, slope, take(point.gradient, rivals), rows[:, : k * t], rows[:, k * t :], rival
    )
