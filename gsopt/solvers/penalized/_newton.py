"""A convex problem on a table, solved on one working set after another."""

import typing
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gsopt._tree import select, static
from gsopt.linalg._loops import NO
from gsopt.linalg._numerics import eps
from gsopt.losses._base import Loss, Point
from gsopt.runtime._programs import compiled
from gsopt.solvers.core._certificates import optimality
from gsopt.solvers.core._engine import SLACK_ULPS
from gsopt.solvers.core._problem import Problem
from gsopt.solvers.core._rounds import InRounds, Progress
from gsopt.solvers.penalized._hessian import Factors
from gsopt.solvers.penalized._working_room import (
    Choice,
    Trials,
    Wishes,
    blank_factors,
    chosen,
    solved_in_room,
)

#: The strides of a round. After one that did not descend, the next may take twice as many.
STRIDES = np.int32(24)
#: The solve on a working set only estimates the gap. If that misleads, its tolerance falls so.
TIGHTENING = 0.25
PATIENCE = 8


class Iterate(NamedTuple):
    point: Point  # its prediction includes the intercept
    objective: Array
    #: Where the next solve starts: the point, unless other lams foretell a better one.
    guess: Point
    progress: Progress
    tol: Array  # of the next solve on a working set
    strides: Any = STRIDES
    done: Any = NO
    #: These are None if several lams share them.
    choice: Choice | None = None
    factors: tuple[Factors, ...] | None = None


class Step(NamedTuple):
    point: Point
    solved: Array  # on its working set


class Newton(InRounds):
    """Each step solves the problem on a working set, by a method that inverts the Hessian there.
    It then reads all of A for the certificate, and for the groups that want to enter."""

    #: Whether an eager call picks each working set's room on the host, and compiles only those.
    steered: bool = static(default=False)
    #: The next step, from a caller that finds those of several lams at once.
    given: Step | None = None

    _step_cost: ClassVar[int] = 64

    @property
    def _steered(self) -> bool:  # type: ignore[override]
        return self.steered

    def init(self, problem: Problem) -> Iterate:
        state = first_state(problem)
        choice = chosen(problem, _alone(problem, state), Choice.none(problem))
        return state._replace(choice=choice, factors=blank_factors(problem))

    def update(self, problem: Problem, state: Iterate) -> Iterate:
        if self.given is not None:
            return _judged(problem, state, self.given)
        assert state.choice is not None and state.factors is not None
        wishes = _alone(problem, state._replace(factors=None))
        trials, factors = solved_in_room(problem, wishes, state.choice, state.factors)
        return _after(problem, state._replace(factors=None), trials)._replace(factors=factors)

    def report(self, problem: Problem, state: Iterate) -> dict[str, Array]:
        return {"optimality": state.progress.error, "lam": problem.penalty.lam}


def first_state(problem: Problem) -> Iterate:
    start = problem.start
    if not problem.warm and problem.null is not None:
        start = select(problem.max_steps > 0, problem.null, start)
    start = start._replace(prediction=_with_intercept(problem, start.prediction))
    return state_at(problem, start, as_guess(start))


def state_at(problem: Problem, point: Point, guess: Point) -> Iterate:
    objective = point.value + problem.penalty.total_cost(point.x, problem.groups)
    return Iterate(point, objective, guess, Progress.unknown(objective), problem.tol)


def as_guess(point: Point) -> Point:
    return point._replace(prediction=None, value=None)  # type: ignore[arg-type]


@compiled
def _alone(problem: Problem, state: Iterate) -> Wishes:
    strides = state.strides * (problem.max_steps > 0)
    wishes = Wishes(problem.penalty.lam, state.point, state.guess, strides, state.tol)
    return jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], wishes)


@compiled
def _after(problem: Problem, state: Iterate, trials: Trials) -> Iterate:
    step = jax.tree.map(lambda leaf: leaf[0], evaluated(problem, trials))
    new = _judged(problem, state, step)
    assert state.choice is not None
    return new._replace(choice=chosen(problem, _alone(problem, new), state.choice.after(trials)))


def evaluated(problem: Problem, trials: Trials) -> Step:
    """Each field has a row for each lam."""
    loss = _less_intercept(problem).loss
    predictions = jax.vmap(partial(_with_intercept, problem))(trials.predictions)
    values, slopes = jax.vmap(loss.value_and_slope)(predictions)
    gradients = jax.vmap(loss.A.adjoint)(lax.optimization_barrier(slopes))
    return Step(Point(trials.x, predictions, values, gradients), trials.solved)


def _with_intercept(problem: Problem, prediction: Array) -> Array:
    """Finding it takes a search, which the value, the gap and the curvature then share."""
    loss = typing.cast(Loss, problem.loss)
    return prediction + loss._intercept_at(prediction) if loss.intercept else prediction


def _less_intercept(problem: Problem) -> Problem:
    return problem._replace(loss=problem.loss._replace(intercept=False))


def _judged(problem: Problem, state: Iterate, step: Step) -> Iterate:
    """Take the step if it descends, or if only rounding can hide that it does."""
    new = step.point
    objective = new.value + problem.penalty.total_cost(new.x, problem.groups)
    slack = SLACK_ULPS * eps(new.x) * jnp.abs(state.objective)
    slack += step.solved * eps(new.x) ** 0.5 * problem.loss_scale
    accept = (objective <= state.objective + slack) & jnp.isfinite(new.gradient.sum())
    error = optimality(_less_intercept(problem), new, 1 / (problem.curvature * problem.metric))
    old = state.point, state.objective, state.progress.error
    point, objective, error = select(accept, (new, objective, error), old)
    # On separated classes the objective falls for ever, though by nothing beside its first value.
    progress = state.progress.update(error, objective + jnp.abs(problem.start.value))
    return state._replace(
        point=point,
        objective=objective,
        guess=as_guess(point),
        progress=progress,
        tol=jnp.where(step.solved, TIGHTENING * state.tol, state.tol),
        strides=jnp.where(accept, STRIDES, 2 * state.strides),
        done=progress.ended(problem.tol, PATIENCE),
    )
