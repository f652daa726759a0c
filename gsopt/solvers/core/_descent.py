"""The proximal-gradient step, run to a tolerance."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from gsopt.linalg._loops import NO, NONE, iterate
from gsopt.linalg._numerics import divide, dot
from gsopt.losses._base import Point
from gsopt.solvers.core._certificates import optimality
from gsopt.solvers.core._engine import PATIENCE, Search, count_idle, forward, try_step
from gsopt.solvers.core._problem import Problem, Result
from gsopt.solvers.core._solver import Solver

#: (problem, point, step per group) -> optimality
Certificate = Callable[[Problem, Point, Array], Array]


class Descended(NamedTuple):
    """The end of an inner solve."""

    point: Point
    steps: Array
    curvature: Array  # the L to go on with


class DescentState(NamedTuple):
    search: Search
    optimality: Array
    idle: Any
    done: Any

    @property
    def point(self) -> Point:
        return self.search.point

    @property
    def objective(self) -> Array:
        return self.search.objective


def step_metric(problem: Problem) -> Array:
    return problem.metric if problem.penalty.is_separable else problem.metric.max()


def entry_lams(problem: Problem, point: Point, curvature: Array) -> Array:
    """For each group that is zero at `point`, the lam below which it would enter."""
    groups, steps = problem.groups, 1 / (curvature * step_metric(problem))
    return problem.penalty.entry_lams(-groups.expand(steps) * point.gradient, groups, steps)


def largest_lam(problem: Problem, point: Point, curvature: Array) -> Array:
    """The least lam at which no penalised group that is zero at `point` would enter."""
    entry = entry_lams(problem, point, curvature)
    return jnp.where(jnp.isinf(entry) | problem.groups.support(point.x), 0, entry).max()


def descent_step(problem: Problem, state: DescentState, certificate: Certificate) -> DescentState:
    """x+ = prox(x - gradient / L), and the certificate there."""
    groups, metric, search = problem.groups, step_metric(problem), state.search
    z = forward(search.point, search.curvature, groups.expand(metric))
    x, cost = problem.penalty.proximal_step_and_cost(z, groups, 1 / (search.curvature * metric))
    search = try_step(problem.loss, search, x, cost, groups.expand(metric))
    error = certificate(problem, search.point, 1 / (search.curvature * metric))
    idle = count_idle(state.idle, search.change, search.accepted)
    return DescentState(search, error, idle, (error <= problem.tol) | (idle > PATIENCE))


def _first_state(problem: Problem, curvature: Array) -> DescentState:
    cost = problem.penalty.total_cost(problem.start.x, problem.groups)
    return DescentState(Search.at(problem.start, cost, curvature), cost * 0 + jnp.inf, NONE, NO)


def descend(problem: Problem, curvature: Array, certificate: Certificate) -> Descended:
    def step(state: DescentState) -> DescentState:
        return descent_step(problem, state, certificate)

    end, steps = iterate(step, _first_state(problem, curvature), problem.max_steps)
    return Descended(end.point, steps, end.search.curvature)


class Descent(Solver):
    """A method for `penalized` that is nothing but this step."""

    solves: ClassVar[tuple[str, ...]] = ("penalized",)

    def init(self, problem: Problem) -> Any:
        curvature = problem.curvature
        error = optimality(problem, problem.start, 1 / (curvature * step_metric(problem)))
        first = _first_state(problem, curvature)
        return first._replace(optimality=error, done=error <= problem.tol)

    def update(self, problem: Problem, state: Any) -> Any:
        return descent_step(problem, state, optimality)

    def report(self, problem: Problem, state: Any) -> dict[str, Array]:
        return {"optimality": state.optimality}

    def _result(self, problem: Problem, state: Any) -> Result:
        return Result(state.point, state.optimality)


def group_curvature(problem: Problem, point: Point) -> Array:
    """The loss's curvature, in the metric, along the largest group of the gradient."""
    groups = problem.groups
    norms = groups.norms(point.gradient) / jnp.sqrt(problem.metric)
    largest = jnp.arange(groups.count) == norms.argmax()
    along = groups.keep(divide(point.gradient, norms.max()), largest)
    secant = dot(along, problem.loss.hessian(point.prediction)(along))
    found = divide(secant, dot(groups.expand(problem.metric) * along, along))
    return jnp.where(found > 0, found, problem.curvature)
