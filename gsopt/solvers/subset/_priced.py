"""Least squares in which each group has a price, by exact moves."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from gsopt._tree import select
from gsopt.linalg._loops import NO
from gsopt.linalg._numerics import divide, eps
from gsopt.losses._base import Point
from gsopt.operators._views import Scaled
from gsopt.solvers.core._problem import Problem, Result
from gsopt.solvers.core._solver import Solver
from gsopt.solvers.subset._packing import take
from gsopt.solvers.subset._support import Move, Support

#: Columns. A support never needs more than the shorter side of A and one group.
CAPACITY = 2048
LOSS_ULPS = 8  # the rounding in a loss, relative to the geometric mean of itself and its scale


class _State(NamedTuple):
    support: Support
    x: Array
    objective: Array
    done: Any = NO


class PricedSwaps(Solver):
    """For `GroupL0`: add a group while one pays, else drop or swap one, until no move does."""

    _step_cost: ClassVar[int] = 100

    def init(self, problem: Problem) -> _State:
        ranking = problem.groups.norms(problem.start.x) if problem.warm else None
        support = Support.of(_on_unit_columns(problem), ranking, CAPACITY)
        return _State(support, problem.start.x, problem.start.value)

    def update(self, problem: Problem, state: _State) -> _State:
        unit = _on_unit_columns(problem)
        prices = _prices(problem)
        scored = state.support.scored(unit).priced(prices)
        x, value = scored.fit(unit)
        least = LOSS_ULPS * eps(value) * jnp.sqrt(value * problem.loss_scale)
        addition = scored.addition()[0]
        adding = addition.change < -least
        drop, swap = scored.best_of(scored.exchanges(wanted=~adding))
        move = select(adding, addition, select(swap.change < drop.change, swap, drop))
        objective = value + jnp.sum(prices * scored.chosen)
        done = ~(move.change < -least)
        stay = Move(move.change, scored.packing.size, jnp.int32(problem.groups.count))
        return _State(scored.moved(select(done, stay, move)), _scale(problem) * x, objective, done)

    def first_lam(self, problem: Problem) -> Array:
        """The least lam at which no group with a price pays, beside the free ones."""
        unit = _on_unit_columns(problem)
        weights = _prices(problem.at(jnp.ones_like(problem.tol)))
        ranking = (unit.live & (weights == 0)).astype(weights.dtype)
        scored = Support.of(unit, ranking, CAPACITY).scored(unit)
        return divide(jnp.maximum(scored.gains, 0), take(weights * unit.live, scored.listed)).max()

    def _restart(self, problem: Problem, state: Any, guess: Point) -> _State:
        return state._replace(done=NO)

    def _result(self, problem: Problem, state: _State) -> Result:
        point = problem.loss.evaluate(state.x)
        slopes = problem.groups.norms(point.gradient * (point.x != 0))
        return Result(point, problem.relative(slopes))


def _prices(problem: Problem) -> Array:
    weights = problem.penalty.weights
    return problem.penalty.lam * jnp.where(weights == jnp.inf, 0, weights)


def _scale(problem: Problem) -> Array:
    return divide(1, jnp.sqrt(problem.energies))


def _on_unit_columns(problem: Problem) -> Problem:
    loss = problem.loss._replace(A=Scaled(problem.loss.A, _scale(problem)))
    return problem._replace(loss=loss, live=problem.live & (problem.penalty.weights < jnp.inf))
