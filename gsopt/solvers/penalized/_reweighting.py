"""The step of all reweighting methods: minimise the loss plus a tangent of the penalty."""

import abc
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from gsopt._tree import select
from gsopt.linalg._loops import NO, NONE
from gsopt.linalg._numerics import eps
from gsopt.losses._base import Point
from gsopt.solvers.core._certificates import tangent_residual
from gsopt.solvers.core._engine import SLACK_ULPS
from gsopt.solvers.core._problem import Problem
from gsopt.solvers.core._rounds import InRounds, Progress


class Reweighted(NamedTuple):
    point: Point
    objective: Array
    anchor: Array  # where the next tangent is taken
    tol: Array  # of the next inner solve
    inner: Any  # what that solve starts from, besides the point
    progress: Progress
    anchored: Any = NO  # whether the anchor is an iterate yet, rather than a first guess
    spent: Any = NONE
    done: Any = NO


class Minimum(NamedTuple):
    point: Point
    inner: Any
    steps: Array
    #: If not, the next step goes on with the same tangent.
    reached: Any = True


class Reweighting(InRounds):
    solves: ClassVar[tuple[str, ...]] = ("penalized",)
    _warm_starts: ClassVar[bool] = False
    _patience: ClassVar[int] = 20
    #: Whether a step counts only if it lowers the objective.
    _monotone: ClassVar[bool] = True

    @abc.abstractmethod
    def _next_tol(self, problem: Problem, tol: Array, error: Array, inner: Any) -> Array: ...

    def _tangent(self, problem: Problem, state: Reweighted) -> Any:
        return problem.penalty.tangent(state.anchor, problem.groups)

    def _stationarity(self, problem: Problem, point: Point, inner: Any) -> Array:
        return tangent_residual(problem, point)

    def _reweight(self, problem: Problem, state: Reweighted, minimise: Any) -> Reweighted:
        """`minimise(convex problem, state)` gives a `Minimum`."""
        convex = problem.inner(state.point, state.tol, penalty=self._tangent(problem, state))
        point, inner, steps, reached = minimise(convex, state)
        objective = point.value + problem.penalty.total_cost(point.x, problem.groups)
        if self._monotone:
            higher = objective > state.objective + SLACK_ULPS * eps(objective) * abs(objective)
            refused = higher & state.anchored & reached
            point, objective = select(refused, (state.point, state.objective), (point, objective))
        error = self._stationarity(problem, point, inner)
        progress = state.progress.update(error, objective)
        tol = self._next_tol(problem, state.tol, error, inner)
        anchor, tol = select(reached, (point.x, tol), (state.anchor, state.tol))
        done = progress.ended(problem.tol, self._patience) & reached
        anchored, steps = state.anchored | reached, jnp.maximum(steps, 1)
        return Reweighted(point, objective, anchor, tol, inner, progress, anchored, steps, done)
