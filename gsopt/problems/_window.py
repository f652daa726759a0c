"""A path that solves several lams at once, so that each pass over A is a product of matrices."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gsopt._tree import select, unchecked
from gsopt.linalg._loops import NONE, cond, fori_loop
from gsopt.problems._outcome import Outcome, outcome_of
from gsopt.problems._series import LamPath, SeriesState, blank_outcome, written
from gsopt.solvers.core._driver import Run, Task, start, starting_at, step
from gsopt.solvers.core._problem import Problem
from gsopt.solvers.penalized._hessian import Hessian
from gsopt.solvers.penalized._newton import Newton

WIDTH = 8  # lams; more would start too far from their solutions


class _Slots(NamedTuple):
    runs: Run
    places: Array  # of their lams on the path; past its end once none is left
    lams: Array
    hessian: Hessian


class Window(LamPath):
    """A step is a Newton step for each slot. One that ends takes the next lam, and starts from
    the slot that is furthest along."""

    _step_cost: ClassVar[int] = Newton._step_cost

    def _task(self, problem: Problem, max_steps: Array, slots: Any, place: Array) -> Task:
        at = self._at(problem, max_steps, slots.lams, place).problem
        return Task(Newton(shared=slots.hessian), at)

    def init(self, problem: Problem) -> SeriesState:
        lams, places = self._grid(problem), jnp.arange(min(WIDTH, len(self.lams)), dtype=jnp.int32)
        slots = _Slots(None, places, lams, Hessian.empty(problem))  # type: ignore[arg-type]

        def task(place: Array) -> Task:
            return self._task(problem, problem.max_steps, slots, place)

        runs = jax.vmap(lambda place: start(*task(place)))(places)
        blank = blank_outcome(task(NONE), len(lams))
        return SeriesState(blank, slots._replace(runs=runs), problem.max_steps)

    def update(self, problem: Problem, state: SeriesState) -> SeriesState:
        slots, count = state.memory, len(self.lams)
        runs, places = slots.runs, slots.places
        live = places < count
        furthest = jnp.argmax(live * (1 + places))

        def task(place: Array) -> Task:
            return self._task(problem, state.max_steps, slots, place)

        def wanted_by(place: Array, run: Run) -> Array:
            return run.going & Newton.wanted(task(place).problem, run.state.point)

        wanted, lead = jax.vmap(wanted_by)(places, runs).any(0), _slot(runs, furthest).state
        mismatch = jnp.where(runs.going, runs.state.mismatch, 0).max()
        hessian = slots.hessian.renewed(task(NONE).problem, lead.point, wanted, mismatch)
        slots = slots._replace(hessian=hessian)
        runs = jax.vmap(lambda k, run: select(run.going, step(*task(k), run), run))(places, runs)
        ended = live & ~runs.going

        def write(slot: Array, outcomes: Outcome) -> Outcome:
            def filled() -> Outcome:
                outcome = outcome_of(task(places[slot]), _slot(runs, slot))[1]
                row = jnp.where(ended[slot], self.order[places[slot]], count)
                return written(outcomes, row, outcome)

            return cond(ended[slot], filled, lambda: outcomes)

        def begin(place: Array) -> Run:
            solver, there = task(place)
            run = starting_at(solver, there, solver._restart(there, lead, lead.point))
            return run._replace(going=run.going & (place < count))

        outcomes, lead = (
            fori_loop(0, len(places), write, state.outcome),
            _slot(runs, furthest).state,
        )
        places = jnp.where(ended, places.max() + ended.cumsum(dtype=jnp.int32), places)
        runs = jax.vmap(lambda over, k, run: select(over, begin(k), run))(ended, places, runs)
        place = state.place + ended.sum(dtype=jnp.int32)
        slots = slots._replace(runs=runs, places=places)
        return SeriesState(outcomes, slots, state.max_steps, place, NONE + 1, place >= count)

    def _fitting(self, state: SeriesState) -> Any:
        return None


def widened(solver: Any) -> Any:
    """A path of Newton solves as a `Window`; any other solver as it is."""
    if isinstance(solver, LamPath) and isinstance(solver.method, Newton):
        return unchecked(Window, **vars(solver))
    return solver


def _slot(runs: Run, slot: Array) -> Run:
    return jax.tree.map(lambda leaf: leaf[slot], runs)
