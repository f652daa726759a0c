"""Proximal Newton steps on a stored Hessian, for convex problems on a tall table."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from gsopt._tree import select
from gsopt.linalg._loops import NO
from gsopt.linalg._numerics import divide, dot, eps, norm
from gsopt.losses._base import DataTerm, Point
from gsopt.operators._views import Identity
from gsopt.solvers.core._anderson import MAX_STEPS, accelerate
from gsopt.solvers.core._certificates import optimality, prox_residual
from gsopt.solvers.core._descent import entry_lams
from gsopt.solvers.core._engine import SLACK_ULPS
from gsopt.solvers.core._problem import Problem
from gsopt.solvers.core._rounds import InRounds, Progress
from gsopt.solvers.penalized._hessian import Hessian

FORCING = 0.01  # a model is solved to this share of the residual at its centre
TRUSTED = 1.5  # a step descends if the loss curves no more than this many times the model
LEAP = 8  # the most by which one step changes the stiffness
PATIENCE = 6


class _Model(DataTerm):
    """The quadratic that is 0 at `centre`, and has that slope there."""

    matrix: Array
    stiffness: Array
    centre: Array
    slope: Array

    def value_and_slope(self, u: Array) -> tuple[Array, Array]:
        # For several lams at once, XLA would swap the factors, which takes a CPU twice as long.
        bend = self.stiffness * lax.optimization_barrier(dot(self.matrix, u - self.centre))
        return dot(u - self.centre, self.slope + bend / 2), self.slope + bend


class Iterate(NamedTuple):
    point: Point
    objective: Array
    hessian: Hessian | None  # None if it is shared
    stiffness: Array  # the factor on the Hessian, which follows the curvature of the last step
    mismatch: Array
    curvature: Array  # of the Hessian, as the inner solves have found it
    progress: Progress
    rejected: Any = NO
    done: Any = NO


class Newton(InRounds):
    """Each step minimises the penalty plus a quadratic model, and so reads A only twice.

    A step that does not descend is dropped, and the next model is stiffer.
    """

    #: A Hessian that the caller keeps up to date, for several lams at once.
    shared: Hessian | None = None

    _step_cost: ClassVar[int] = 32

    def init(self, problem: Problem) -> Iterate:
        start, one = problem.start, jnp.ones_like(problem.start.value)
        hessian = None if self.shared else Hessian.empty(problem)
        state = Iterate(start, one, hessian, one, 0 * one, problem.curvature, Progress.unknown(one))
        return self._restart(problem, state, start)

    def _restart(self, problem: Problem, state: Iterate, guess: Point) -> Iterate:
        objective = state.point.value + problem.penalty.total_cost(state.point.x, problem.groups)
        progress = Progress.unknown(objective)
        return state._replace(objective=objective, progress=progress, done=NO)

    @staticmethod
    def wanted(problem: Problem, point: Point) -> Array:
        entering = entry_lams(problem, point, problem.curvature) > problem.penalty.lam
        return problem.groups.support(point.x) | entering

    def update(self, problem: Problem, state: Iterate) -> Iterate:
        old, groups, hessian = state.point, problem.groups, self.shared
        if state.hessian is not None:
            wanted = self.wanted(problem, old)
            hessian = state.hessian.renewed(problem, old, wanted, state.mismatch)
        assert hessian is not None
        stiffness = jnp.where((hessian.age == 0) & ~state.rejected, 1, state.stiffness)
        known = groups.expand(hessian.known)
        model = _Model(Identity(groups.n), hessian.matrix, stiffness, old.x, known * old.gradient)
        x, curvature = _minimise(problem, model, state.curvature)

        new = problem.loss.evaluate(x)
        objective = new.value + problem.penalty.total_cost(x, groups)
        change, foreseen = known * (new.gradient - old.gradient), dot(hessian.matrix, x - old.x)
        secant, bend = dot(x - old.x, change), dot(x - old.x, foreseen)
        lower = objective <= state.objective + SLACK_ULPS * eps(x) * jnp.abs(state.objective)
        accept = (lower | (secant <= TRUSTED * stiffness * bend)) & jnp.isfinite(objective + secant)
        measured = jnp.where((secant > 0) & (bend > 0), secant / bend, stiffness)
        raised = stiffness * jnp.fmin(jnp.sqrt(secant / bend / stiffness), LEAP).clip(2)
        missed, whole = (
            norm(v / groups.expand(problem.metric) ** 0.5) for v in (change - foreseen, change)
        )

        point, objective = select(accept, (new, objective), (old, state.objective))
        error = optimality(problem, point, 1 / (problem.curvature * problem.metric))
        progress = state.progress.update(error, objective)
        # An overshoot may take many stiffer models to cure, which is no stall.
        overshot = ~accept & ~(secant < TRUSTED**2 * stiffness * bend) & (stiffness < 1 / eps(x))
        progress = progress._replace(idle=progress.idle - (overshot & (progress.idle > 0)))
        return Iterate(
            *(point, objective, state.hessian and hessian),
            stiffness=jnp.where(
                accept, jnp.clip(measured, stiffness / LEAP, stiffness * LEAP), raised
            ),
            mismatch=jnp.where(accept, divide(missed, whole), 1),
            curvature=curvature,
            progress=progress,
            rejected=~accept,
            done=progress.ended(problem.tol, PATIENCE),
        )

    def report(self, problem: Problem, state: Iterate) -> dict[str, Array]:
        return {"optimality": state.progress.error, "lam": problem.penalty.lam}


def _minimise(problem: Problem, model: _Model, curvature: Array) -> tuple[Array, Array]:
    steepest = jnp.sum(jnp.diag(model.matrix) / problem.groups.expand(problem.metric))  # a bound
    curvature = model.stiffness * jnp.where(
        steepest > 0, jnp.minimum(curvature, steepest), curvature
    )
    start = Point(model.centre, model.centre, 0 * curvature, model.slope)
    inner = problem._replace(loss=model, start=start, max_steps=MAX_STEPS * (problem.max_steps > 0))
    residual = prox_residual(inner, start, 1 / (curvature * problem.metric))
    inner = inner._replace(tol=jnp.maximum(FORCING * residual, eps(residual)))
    end = accelerate(inner, curvature, prox_residual)
    return end.point.x, end.curvature / model.stiffness
