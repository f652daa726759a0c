"""Proximal gradient with the exact prox."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from gsopt._numerics import eps
from gsopt.losses._base import Loss
from gsopt.penalties._base import Penalty
from gsopt.solvers import _engine
from gsopt.solvers._base import Problem, Result, Solver
from gsopt.solvers._certificates import optimality
from gsopt.solvers._loop import iterate

PATIENCE = 30  # steps in a row that move x by no more than rounding, before giving up


class _State(NamedTuple):
    search: _engine.Search
    optimality: Array
    idle: Array
    done: Array

    @property
    def objective(self) -> Array:
        return self.search.objective


def descend(problem: Problem, penalty: Penalty) -> Result:
    """Run the engine on loss + penalty until the certificate meets the tolerance."""
    groups = problem.groups
    metric = problem.metric if penalty._separable else problem.metric.max()

    def shrink(z: Array, length: Array) -> tuple[Array, Array]:
        return penalty._prox_and_value(z, groups, length / metric)

    def measure(search: _engine.Search) -> Array:
        return optimality(problem, search.point, penalty, 1 / (search.curvature * metric))

    def step(state: _State) -> _State:
        search = _engine.try_step(problem.loss, state.search, shrink, groups.expand(metric))
        error = measure(search)
        moved = search.accepted & (search.change > eps(error) ** 2)
        idle = jnp.where(moved, 0, state.idle + search.accepted)
        return _State(search, error, idle, (error <= problem.tol) | (idle > PATIENCE))

    search = _engine.begin(
        problem.start, penalty._value(problem.start.x, groups), problem.curvature
    )
    error = measure(search)
    end, steps, history = iterate(
        step,
        _State(search, error, jnp.int32(0), error <= problem.tol),
        problem.max_steps,
        problem.history,
        lambda state: {"optimality": state.optimality},
    )
    return Result(end.search.point, end.optimality, steps, end.done, history)


class PGM(Solver):
    """Proximal gradient with the penalty's exact prox, for `penalized`."""

    @classmethod
    def _objection(cls, loss: Loss, penalty: Any) -> str | None:
        return super()._objection(loss, penalty) if penalty._has_prox else "it needs a prox"

    def _penalized(self, problem: Problem, penalty: Penalty) -> Result:
        return descend(problem, penalty)
