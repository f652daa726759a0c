"""Choosing a support of any size, by stepwise tests against the noise."""

import typing
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from gsopt._tree import select, static
from gsopt.linalg._loops import NO, NONE
from gsopt.linalg._numerics import divide, eps
from gsopt.losses._base import Loss
from gsopt.operators._columns import shared_map
from gsopt.solvers.core._problem import Problem
from gsopt.solvers.subset._base import NoiseAware, chance_gains
from gsopt.solvers.subset._packing import take
from gsopt.solvers.subset._support import Support
from gsopt.solvers.subset._table import Table

PATIENCE = 24  # additions past the best support; groups of like size hide each other for so long
FULLEST = 0.7  # the share of the rows after which it adds no more
EXACT_ULPS = 30  # a relative residual within this is rounding
TIE = 0.01  # of the criterion


class Selected(NamedTuple):
    criterion: Array
    support: Array
    #: The least that a drop or a swap would lose, in what a group may gain by chance.
    strength: Array
    noise: Array  # its variance, in each real number of b


class _State(NamedTuple):
    support: Support
    best: Selected
    records: Array  # the least criterion at each size
    rows: Array  # the real equations
    turn: Any = NONE
    idle: Any = NONE
    done: Any = NO

    @property
    def objective(self) -> float:
        return 0.0


class Stepwise(NoiseAware):
    """Floating search (Pudil et al., 1994) for the least of N log RSS + f(k / N) sum_g price_g.

    A group's price is what noise alone could gain it. The factor f(t) = -log(1 - t) / t makes that
    a test at each step, with k of N degrees of freedom used. With a known noise, the criterion is
    RSS / noise^2 + sum_g price_g. No prior on amplitudes enters, so a loud group hides nothing.
    """

    capacity: int = static(default=512)
    centred: bool = static(default=False)

    _step_cost: ClassVar[int] = 100

    def init(self, problem: Problem) -> _State:
        loss = typing.cast(Loss, problem.loss)
        support = Support.of(problem, None, self.capacity)
        never = jnp.full_like(problem.tol, jnp.inf)
        nothing = Selected(never, jnp.zeros_like(problem.live), 0 * problem.tol, never)
        records = jnp.full(len(support.packing.members) + 1, never)
        idle_rows = jnp.maximum(Table.of(problem).repeated_rows(), self.centred)
        rows = loss.equation_count() - idle_rows * shared_map(loss.A)[1]
        return _State(support, nothing, records, rows)

    def update(self, problem: Problem, state: _State) -> _State:
        support = state.support.refitted(problem)
        chosen = support.chosen
        size = support.packing.size
        value = support.model.value
        prices = chance_gains(problem, problem.groups.sizes)
        criterion = self._criterion(problem, state.rows, value, chosen, prices)
        record = criterion < state.records[size] - TIE
        records = state.records.at[size].min(criterion)

        used = problem.groups.width(chosen).astype(value.dtype)
        unit = self._unit(problem, value, state.rows - used)
        charges = unit * take(prices, support.candidates)
        enough = jnp.where(record, -TIE * unit, -jnp.inf)
        addition = support.addition(charges)[0]
        swap, drop, margin, _ = support.exchanges(problem, _any, state.turn, enough, True, charges)
        weakest = support.packing.members[drop.slot]
        price = take(prices, weakest)
        others = chosen & (jnp.arange(len(chosen)) != weakest)
        after = self._criterion(
            problem, state.rows, value + drop.change + unit * price, others, prices
        )
        swapping = swap.change < enough
        dropping = record & (size > 0) & (after < records[size - 1] - TIE)

        strength = divide(jnp.minimum(drop.change, margin), unit * price)
        better = criterion < state.best.criterion - TIE
        best = select(better, Selected(criterion, chosen, strength, 2 * unit), state.best)
        adding = ~(swapping | dropping)
        idle = jnp.where(better, 0, state.idle + adding)
        move = select(swapping, swap, select(dropping, drop, addition))
        spent = (idle >= PATIENCE) | (used >= FULLEST * state.rows) | (value <= _floor(problem))
        done = adding & (spent | (addition.change == jnp.inf))
        turn = jnp.where(swapping, move.slot + 1, 0)
        return _State(support.moved(move), best, records, state.rows, turn, idle, done)

    def _unit(self, problem: Problem, value: Array, freedom: Array) -> Array:
        """Half the variance of the noise in a real number of b."""
        least = _floor(problem) / jnp.maximum(freedom, 1)
        if self.noise is None:
            return jnp.maximum(value / jnp.maximum(freedom, 1), least)
        parts = 1 + jnp.iscomplexobj(problem.start.prediction)
        return jnp.maximum(self.noise**2 / (2 * parts), least)

    def _criterion(
        self, problem: Problem, rows: Array, value: Array, chosen: Array, prices: Array
    ) -> Array:
        paid = jnp.sum(prices * chosen)
        if self.noise is not None:
            return value / self._unit(problem, value, rows) + paid
        share = problem.groups.width(chosen).astype(value.dtype) / rows
        inflation = jnp.where(share < 1, divide(-jnp.log1p(-share), share), jnp.inf)
        return (
            rows * jnp.log(jnp.maximum(value, _floor(problem)) / problem.loss_scale)
            + inflation * paid
        )


def _floor(problem: Problem) -> Array:
    return (EXACT_ULPS * eps(problem.tol)) ** 2 * problem.loss_scale


def _any(members: Array, changes: Array) -> Array:
    return jnp.asarray(True)
