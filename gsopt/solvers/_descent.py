"""The proximal-gradient engine run to a tolerance, on all groups or on a working set."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from gsopt._numerics import eps
from gsopt.losses._base import Point
from gsopt.penalties._base import Penalty
from gsopt.solvers import _engine
from gsopt.solvers._base import Problem, Result
from gsopt.solvers._certificates import optimality
from gsopt.solvers._loop import iterate

#: (problem, point, penalty, step per group) -> optimality
Certificate = Callable[[Problem, Point, Penalty, Array], Array]

PATIENCE = 30  # steps that move x by no more than rounding, before giving up


class _State(NamedTuple):
    search: _engine.Search
    optimality: Array
    idle: Array
    done: Array

    @property
    def objective(self) -> Array:
        return self.search.objective


def step_metric(problem: Problem, penalty: Penalty) -> Array:
    return problem.metric if penalty._separable else problem.metric.max()


def descend(
    problem: Problem,
    penalty: Penalty,
    curvature: Array | None = None,
    certificate: Certificate = optimality,
) -> Result:
    """Run the engine on loss + penalty until the certificate meets the tolerance."""
    groups, start, metric = problem.groups, problem.start, step_metric(problem, penalty)

    def shrink(z: Array, length: Array) -> tuple[Array, Array]:
        return penalty._prox_and_value(z, groups, length / metric)

    def measure(search: _engine.Search) -> Array:
        return certificate(problem, search.point, penalty, 1 / (search.curvature * metric))

    def step(state: _State) -> _State:
        search = _engine.try_step(problem.loss, state.search, shrink, groups.expand(metric))
        error = measure(search)
        moved = search.accepted & (search.change > eps(error) ** 2)
        idle = jnp.where(moved, 0, state.idle + search.accepted)
        return _State(search, error, idle, (error <= problem.tol) | (idle > PATIENCE))

    curvature = problem.curvature if curvature is None else curvature
    search = _engine.begin(start, penalty._value(start.x, groups), curvature)
    error = measure(search)
    end, steps, history = iterate(
        step,
        _State(search, error, jnp.int32(0), error <= problem.tol),
        problem.max_steps,
        problem.history,
        lambda state: {"optimality": state.optimality},
    )
    search = end.search
    return Result(
        search.point, end.optimality, steps, end.done, history, curvature=search.curvature
    )
