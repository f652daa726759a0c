"""The loop driver: it owns step limits, non-finite detection, history and pauses.

Under a trace a solve is one loop. An eager one runs that loop in legs of a fraction of a second,
so that Ctrl-C works. Legs end between steps, and so never change the answer.
"""

import time
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from gsopt.inputs._checks import is_traced
from gsopt.linalg._loops import NONE, batch_max, while_loop
from gsopt.runtime._batch import loop
from gsopt.runtime._programs import compiled, fetch, jitted
from gsopt.solvers.core._problem import Problem
from gsopt.solvers.core._solver import Solver

T = TypeVar("T")

#: Up to this many entries of A, launching a piece takes as long as many steps.
SMALL = 2**20
LEG_SECONDS = 0.4
LEG_GROWTH = 16  # the most by which a leg is longer than the last, as steps may grow dearer
LONGEST_LEG = 2**24


class History(NamedTuple):
    entries: dict[str, Array]
    length: Any


class Run(NamedTuple):
    """A solver's state, with the driver's own."""

    state: Any
    steps: Any
    going: Any
    history: History | None


class Task(NamedTuple):
    solver: Solver
    problem: Problem


def complete(pose: Callable[[Any], Any], conclude: Callable[..., T], given: Any, small: bool) -> T:
    """`conclude(task, run)` after the run of `task = pose(given)`, which is like a `Task`.

    A `small` solve, which must be eager, gets one program for all that, with the first leg in the
    middle. Further pieces are compiled only if that does not end it.
    """
    if small:
        answer, task, run = jitted(_attempt, Partial(pose), Partial(conclude), given)
        if task is None and not fetch(run.going):
            return answer
        task = task or pose(given)
    else:
        task, run = _begin(Partial(pose), given)
    solver, problem = task.solver, task.problem
    if solver._in_rounds or not is_traced((problem, run)):
        return conclude(task, finish(solver, problem, run))
    return conclude(task, loop(_step_of, Task(solver, problem), run))


def solve(solver: Solver, problem: Problem, conclude: Callable[[Task, Run], T]) -> T:
    small = problem.loss.A.product_cost <= SMALL and not is_traced(problem)
    return complete(Task._make, conclude, Task(solver._plan(problem), problem), small)


@compiled
def _begin(pose: Callable[[Any], Any], given: Any) -> tuple[Any, Run]:
    task = pose(given)
    return task, start(task.solver, task.problem)


def _attempt(
    pose: Callable[[Any], Any], conclude: Callable[..., Any], given: Any
) -> tuple[Any, Any, Run]:
    """The answer so far; or the task, if the host must steer even the first step."""
    task, run = _begin(pose, given)
    solver, problem = task.solver, task.problem
    if solver._steered:
        return None, task, run
    hopeful = problem if solver._fitting(run.state) is None else problem._replace(fits=True)
    run = leg(solver, hopeful, run, 2 * first_leg(solver, problem))
    return conclude(task, run), None, run


def _step_of(task: Task, run: Run) -> Run:
    return step(*task, run)


def start(solver: Solver, problem: Problem) -> Run:
    return starting_at(solver, problem, solver.init(problem))


def starting_at(solver: Solver, problem: Problem, state: Any) -> Run:
    history = None
    if problem.history:
        entry, dtype = _entry(solver, problem, state), problem.tol.dtype
        blank = jax.tree.map(lambda v: jnp.full((problem.history, *v.shape), np.nan, dtype), entry)
        history = History(blank, NONE)
    steps = getattr(state, "spent", NONE)
    return Run(state, steps, _going(solver, problem, state, steps), history)


def finish(solver: Solver, problem: Problem, run: Run) -> Run:
    """Step until the state is done or not finite, or the steps are spent."""
    if is_traced((problem, run)):
        # A batch takes rounds together, and a round leaves a problem that has ended as it is.
        going = (lambda run: batch_max(run.going)) if solver._in_rounds else (lambda run: run.going)
        return while_loop(going, lambda run: step(solver, problem, run), run)
    length = first_leg(solver, problem)
    while fetch(run.going):
        solver._announce(run.state)
        if solver._steered:
            run = step(solver, problem, run)
            continue
        began = time.perf_counter()
        fitting = solver._fitting(run.state)
        now = problem if fitting is None else problem._replace(fits=bool(fitting))
        run = jax.block_until_ready(leg(solver, now, run, np.int32(length)))
        pace = min(LEG_SECONDS / (time.perf_counter() - began), LEG_GROWTH)
        length = int(np.clip(pace * length, first_leg(solver, problem) // 4 + 1, LONGEST_LEG))
    return run


def first_leg(solver: Solver, problem: Problem) -> int:
    """Steps for about half of a round's work. Later legs go by the clock."""
    return max(1, problem.round_steps // (2 * solver._step_cost))


@compiled
def leg(solver: Solver, problem: Problem, run: Run, length: Any) -> Run:
    """About `length` more steps. With `problem.fits`, only those that need no fallback."""

    def going(now: Run) -> Array:
        fitting = solver._fitting(now.state) if problem.fits else None
        return now.going & (now.steps - run.steps < length) & (True if fitting is None else fitting)

    return while_loop(going, lambda now: step(solver, problem, now), run)


def step(solver: Solver, problem: Problem, run: Run) -> Run:
    """One step. A state that wraps an inner loop has `spent`, the steps that this took."""
    # In a batch, problems that have ended get no steps, and so hold up no inner loop.
    left = (fetch(solver._limit(problem)) - fetch(run.steps)) * fetch(run.going)
    state = solver.update(problem._replace(max_steps=left), run.state)
    steps = fetch(run.steps) + fetch(getattr(state, "spent", np.int32(1)))
    history = run.history and _record(solver, problem, state, run.history, run.going)
    return Run(state, steps, _going(solver, problem, state, steps), history)


def _going(solver: Solver, problem: Problem, state: Any, steps: Any) -> Any:
    finite = abs(fetch(state.objective)) < np.inf
    return ~fetch(state.done) & finite & (steps < fetch(solver._limit(problem)))


def _entry(solver: Solver, problem: Problem, state: Any) -> dict[str, Array]:
    entry = {"objective": state.objective, **solver.report(problem, state)}
    return {name: jnp.asarray(value) for name, value in entry.items()}


@compiled
def _record(solver: Solver, problem: Problem, state: Any, history: History, going: Any) -> History:
    def write(rows: Array, value: Array) -> Array:
        return rows.at[jnp.where(going, history.length, len(rows))].set(value.astype(rows.dtype))

    entries = jax.tree.map(write, history.entries, _entry(solver, problem, state))
    return History(entries, history.length + 1)
