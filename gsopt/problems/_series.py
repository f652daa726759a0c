"""Solvers whose steps are other solves: the paths, and the choice of s by a criterion."""

import abc
from collections.abc import Iterator
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gsopt._tree import Rule, select, static
from gsopt.criteria import NoiseLevel
from gsopt.linalg._loops import NO, NONE
from gsopt.linalg._numerics import eps
from gsopt.losses._base import Point
from gsopt.problems._outcome import Outcome, outcome_of
from gsopt.runtime._programs import compiled
from gsopt.runtime._progress import advance_to
from gsopt.solution import MAX_STAGES, Status
from gsopt.solvers.core._descent import group_curvature, largest_lam
from gsopt.solvers.core._driver import Run, Task, first_leg, leg, solve, start, starting_at
from gsopt.solvers.core._problem import Problem
from gsopt.solvers.core._solver import Solver
from gsopt.solvers.penalized._primal_dual import PrimalDual
from gsopt.solvers.subset._priced import PricedSwaps

LAM_ULPS = 16  # the first lam lies this far above the one at which a group enters


class SeriesState(NamedTuple):
    outcome: Outcome  # of all solves, or of the best
    memory: Any
    max_steps: Array  # for each solve
    place: Any = NONE  # the solves that have ended
    spent: Any = NONE
    done: Any = NO

    @property
    def objective(self) -> float:
        return 0.0  # a solve that fails does not end the series


class Series(Solver):
    method: Solver
    history: int = static()

    def _limit(self, problem: Problem) -> Any:
        return np.int32(np.iinfo(np.int32).max)

    def _rules(self) -> Iterator[Rule]:
        return self.method._rules()

    def _announce(self, state: SeriesState) -> None:
        advance_to(state.place)

    def _one(self, problem: Problem, max_steps: Array, **setting: Any) -> Task:
        problem = problem._replace(max_steps=max_steps, history=self.history, **setting)
        return Task(self.method._plan(problem), problem)


def blank_outcome(task: Task, *rows: int, run: Run | None = None) -> Outcome:
    shapes = jax.eval_shape(lambda: outcome_of(task, run or start(*task))[1])
    return jax.tree.map(lambda leaf: jnp.zeros((*rows, *leaf.shape), leaf.dtype), shapes)


def written(outcomes: Outcome, row: Array, outcome: Outcome) -> Outcome:
    return jax.tree.map(lambda rows, new: rows.at[row].set(new), outcomes, outcome)


class _Along(NamedTuple):
    run: Run
    lams: Array
    before: Point  # the solution at the last lam
    lam_before: Array


class LamPath(Series):
    """A step is a leg of the solve at one lam. If that ends, the next lam's solve is set up."""

    lams: Any
    order: Any  # in which they fall
    #: Whether they are shares of the least lam that gives 0.
    relative: bool = static()

    def _rules(self) -> Iterator[Rule]:
        yield from super()._rules()
        yield lam_rule(self.lams)

    def _at(self, problem: Problem, max_steps: Array, lams: Array, place: Any) -> Task:
        penalty = problem.penalty._replace(lam=lams[self.order[place]])
        return self._one(problem, max_steps, penalty=penalty, guess=problem.start)

    def _grid(self, problem: Problem) -> Array:
        return self.lams * lam_max(problem, self.method) if self.relative else self.lams

    def init(self, problem: Problem) -> SeriesState:
        lams = self._grid(problem)
        task = self._at(problem, problem.max_steps, lams, 0)
        along = _Along(start(*task), lams, problem.start, jnp.full((), np.nan, lams.dtype))
        return SeriesState(blank_outcome(task, len(lams)), along, problem.max_steps)

    def update(self, problem: Problem, state: SeriesState) -> SeriesState:
        along, place = state.memory, state.place
        here = self._at(problem, state.max_steps, along.lams, place)
        there = self._at(problem, state.max_steps, along.lams, place + 1)
        run = leg(*here, along.run, first_leg(*here))
        point, outcome = outcome_of(here, run)
        lam, ended = here.problem.penalty.lam, ~run.going
        guess = _extrapolated(there.problem, along, point, lam)
        after = starting_at(*there, there.solver._restart(there.problem, run.state, guess))
        done = place + ended >= len(along.lams)
        moved_on = _Along(after._replace(going=after.going & ~done), along.lams, point, lam)
        return SeriesState(
            written(state.outcome, self.order[place], outcome),
            select(ended, moved_on, along._replace(run=run)),
            state.max_steps,
            place + ended,
            run.steps - along.run.steps + 1,
            done,
        )

    def _plan(self, problem: Problem) -> Solver:
        return self._replace(method=self.method._plan(problem._replace(on_path=True)))

    def _fitting(self, state: SeriesState) -> Any:
        return self.method._fitting(state.memory.run.state)


def lam_rule(lams: Any) -> Rule:
    return (lams >= 0) & (lams < np.inf), "lams must be finite and not negative"


def lam_max(problem: Problem, solver: Solver) -> Array:
    """The least lam at which all penalised groups stay zero."""
    if isinstance(solver, PricedSwaps | PrimalDual):
        return solver.first_lam(problem) * (1 + LAM_ULPS * eps(problem.tol))
    point = problem.null or problem.origin()
    penalty = problem.penalty
    # For a nonconvex penalty it depends on the step, so that must be a realistic one.
    curvature = problem.curvature if penalty.convex else group_curvature(problem, point)
    return largest_lam(problem, point, curvature) * (1 + LAM_ULPS * eps(point.x))


def _extrapolated(problem: Problem, along: _Along, point: Point, lam: Array) -> Point:
    """The solution is piecewise smooth in lam, so a straight line through two predicts it."""
    groups, penalty = problem.groups, problem.penalty
    reach = jnp.clip(jnp.nan_to_num((penalty.lam - lam) / (lam - along.lam_before)), 0, 1)
    guess = jax.tree.map(lambda new, old: new + reach * (new - old), point, along.before)
    uncrossed = groups.sum(guess.x * point.x) > 0
    return guess._replace(x=groups.keep(penalty.admit(guess.x, groups), uncrossed))


class _Sizes(Series):
    """A step is a whole solve for one s. The memory holds that s and the last solution."""

    _steered: ClassVar[bool] = True

    def _at(self, problem: Problem, max_steps: Array, s: Any, last: Point) -> Task:
        return self._one(problem, max_steps, s=s, guess=last)

    @abc.abstractmethod
    def _record(
        self, problem: Problem, state: SeriesState, point: Point, outcome: Outcome
    ) -> SeriesState: ...

    def update(self, problem: Problem, state: SeriesState) -> SeriesState:
        task = self._at(problem, state.max_steps, *state.memory[:2])
        return self._record(problem, state, *solve(*task, outcome_of))


class SizePath(_Sizes):
    order: Any  # in which the values of `problem.s` rise

    def init(self, problem: Problem) -> SeriesState:
        memory = problem.s[self.order[0]], problem.start
        blank = blank_outcome(self._at(problem, problem.max_steps, *memory), len(self.order))
        return SeriesState(blank, memory, problem.max_steps)

    @compiled
    def _record(
        self, problem: Problem, state: SeriesState, point: Point, outcome: Outcome
    ) -> SeriesState:
        outcomes = written(state.outcome, self.order[state.place], outcome)
        place = state.place + 1
        memory = problem.s[self.order[place]], point
        return SeriesState(outcomes, memory, state.max_steps, place, done=place == len(self.order))


class SizeChoice(_Sizes):
    """The point of the path over s = 0, 1, 2, ... that the criterion scores lowest."""

    criterion: Any
    #: How many groups and coefficients there are, without padding.
    count: Any
    width: Any

    def _rules(self) -> Iterator[Rule]:
        yield from super()._rules()
        yield from self.criterion._rules()

    def init(self, problem: Problem) -> SeriesState:
        blank = blank_outcome(self._at(problem, problem.max_steps, NONE, problem.start))
        memory = NONE + problem.forced, problem.start, blank.objective
        return SeriesState(blank, memory, problem.max_steps)

    @compiled
    def _record(
        self, problem: Problem, state: SeriesState, point: Point, outcome: Outcome
    ) -> SeriesState:
        (s, _, least), loss, groups = state.memory, problem.loss, problem.groups
        fit = point if problem.ridge is None else loss.evaluate(point.x, point.prediction)
        score, enough = self.criterion._score(loss, groups, fit, problem.loss_scale, self.count)
        chosen = s - problem.forced
        most = self.criterion._limit(loss, self.count, self.width)
        better = (chosen == 0) | (score < least)
        best, least = select(better, (outcome, score), (state.outcome, least))
        last = (chosen >= most) | (s >= self.count) | (state.max_steps == 0)
        missed = isinstance(self.criterion, NoiseLevel) & last & ~enough & (best.status == 0)
        status = jnp.where(missed, int(Status.INFEASIBLE), best.status)
        steps = (state.outcome.record.entries + outcome.record.entries)[:MAX_STAGES]
        record = best.record._replace(entries=best.record.entries.at[:MAX_STAGES].set(steps))
        best = best._replace(
            steps=state.outcome.steps + outcome.steps, status=status, record=record
        )
        return SeriesState(best, (s + 1, point, least), state.max_steps, done=enough | last)
