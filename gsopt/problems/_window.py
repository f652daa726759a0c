"""A path that solves several lams at once, so that each pass over A is a product of matrices."""

import math
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gsopt._tree import select, unchecked
from gsopt.linalg._loops import NONE
from gsopt.losses._base import Point
from gsopt.problems._outcome import outcome_of
from gsopt.problems._series import LamPath, SeriesState, blank_outcome, written
from gsopt.runtime._programs import compiled, fetch
from gsopt.solvers.core._driver import Run, Task, starting_at, step
from gsopt.solvers.core._problem import Problem
from gsopt.solvers.penalized._hessian import Factors
from gsopt.solvers.penalized._newton import (
    Newton,
    Step,
    as_guess,
    evaluated,
    first_state,
    state_at,
)
from gsopt.solvers.penalized._working_room import (
    Choice,
    Trials,
    Wishes,
    blank_factors,
    chosen,
    solved_in_room,
)

#: Lams at once. A CPU multiplies by this many columns in the time that it takes for one. With
#: many more, the later ones start far off, and the earlier ones get too wide a working set.
WIDTH = 16
#: On a small table a round costs more than its products, and may hold so many to spare another.
WIDEST = 20
#: The places between the two solutions from which later ones are extrapolated.
BASELINE = 4
#: An extrapolation's length at most, over the distance between those two.
FURTHEST = 4


class _Slots(NamedTuple):
    runs: Run
    places: Array  # of their lams on the path; past its end once none is left
    grid: Array  # all lams, as they fall
    lams: Array
    choice: Any = None
    factors: tuple[Factors, ...] | None = None


class Window(LamPath):
    """A step is a Newton step for each slot. One that ends takes the next lam, and starts on the
    line through two solutions that are furthest along."""

    _step_cost: ClassVar[int] = Newton._step_cost

    @property
    def _steered(self) -> bool:  # type: ignore[override]
        return self.method._steered

    def _task(self, problem: Problem, max_steps: Array, lam: Array, given: Any = None) -> Task:
        problem = problem.at(lam)._replace(max_steps=max_steps, history=self.history)
        return Task(Newton(given=given), problem)

    def init(self, problem: Problem) -> SeriesState:
        grid = self._grid(problem)[self.order]
        even = math.ceil(len(grid) / math.ceil(len(grid) / WIDEST))
        places = jnp.arange(min(WIDTH, len(grid)) if self._steered else even, dtype=jnp.int32)

        def begin(lam: Array) -> Run:
            solver, there = self._task(problem, problem.max_steps, lam)
            return starting_at(solver, there, first_state(there))

        slots = _Slots(jax.vmap(begin)(grid[places]), places, grid, grid[places])
        slots = _planned(problem, slots, Choice.none(problem))
        task = self._task(problem, problem.max_steps, grid[0])
        blank = blank_outcome(task, len(grid), run=_slot(slots.runs, 0))
        return SeriesState(blank, slots._replace(factors=blank_factors(problem)), problem.max_steps)

    def update(self, problem: Problem, state: SeriesState) -> SeriesState:
        slots = state.memory
        wishes = _wishes(slots)
        trials, factors = solved_in_room(problem, wishes, slots.choice, slots.factors)
        state = self._after(problem, state._replace(memory=slots._replace(factors=None)), trials)
        return state._replace(memory=state.memory._replace(factors=factors))

    @compiled
    def _after(self, problem: Problem, state: SeriesState, trials: Trials) -> SeriesState:
        """Judge the steps, write down the solves that have ended, and refill their slots."""
        slots = state.memory
        count = len(slots.grid)

        def stepped(lam: Array, run: Run, given: Step) -> tuple[Run, Any]:
            task = self._task(problem, state.max_steps, lam, given)
            run = select(run.going, step(*task, run), run)
            return run, outcome_of(task, run)[1]

        steps = evaluated(problem, trials)
        runs, outcomes = jax.vmap(stepped)(slots.lams, slots.runs, steps)
        ended = (slots.places < count) & ~runs.going
        rows = jnp.where(ended, self.order[slots.places], count)
        slots = self._refilled(problem, state.max_steps, slots._replace(runs=runs), ended)
        place = state.place + ended.sum(dtype=jnp.int32)
        return SeriesState(
            outcome=written(state.outcome, rows, outcomes),
            memory=_planned(problem, slots, slots.choice.after(trials)),
            max_steps=state.max_steps,
            place=place,
            spent=NONE + 1,
            done=place >= count,
        )

    def _refilled(self, problem: Problem, max_steps: Array, slots: _Slots, ended: Array) -> _Slots:
        grid, places = slots.grid, slots.places
        lead = jnp.argmax((places < len(grid)) * (1 + places))
        behind = jnp.argmin(jnp.abs(places[lead] - BASELINE - places))
        new, old = (_slot(slots.runs.state, slot).point for slot in (lead, behind))
        span = grid[places[lead]] - grid[places[behind]]

        def refilled(place: Array, over: Array, run: Run) -> Run:
            solver, there = self._task(problem, max_steps, grid[place])
            guess = _extrapolated(there, new, old, (grid[place] - grid[places[lead]]) / span)
            fresh = starting_at(solver, there, state_at(there, new, guess))
            return select(over, fresh._replace(going=fresh.going & (place < len(grid))), run)

        later = jnp.where(ended, places.max() + ended.cumsum(dtype=jnp.int32), places)
        runs = jax.vmap(refilled)(later, ended, slots.runs)
        return slots._replace(runs=runs, places=later, lams=grid[later])

    def _fitting(self, state: SeriesState) -> Any:
        return None


def widened(solver: Any) -> Any:
    """A path of Newton solves as a `Window`; any other solver as it is."""
    if isinstance(solver, LamPath) and isinstance(solver.method, Newton):
        return unchecked(Window, **vars(solver))
    return solver


def _wishes(slots: _Slots) -> Wishes:
    states = slots.runs.state
    strides = fetch(states.strides) * fetch(slots.runs.going)
    return Wishes(slots.lams, states.point, states.guess, strides, states.tol)


def _planned(problem: Problem, slots: _Slots, last: Choice) -> _Slots:
    return slots._replace(choice=chosen(problem, _wishes(slots), last))


def _extrapolated(problem: Problem, new: Point, old: Point, reach: Array) -> Point:
    """The solution is piecewise smooth in lam, so a straight line through two predicts it."""
    reach = jnp.where(jnp.isfinite(reach), jnp.clip(reach, 0, FURTHEST), 0)
    guess = jax.tree.map(lambda a, b: a + reach * (a - b), as_guess(new), as_guess(old))
    return guess._replace(x=problem.penalty.admit(guess.x * (new.x != 0), problem.groups))


def _slot(states: Any, slot: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[slot], states)
