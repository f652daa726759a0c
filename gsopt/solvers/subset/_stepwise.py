"""Choosing a support of any size, by stepwise tests against the noise.

This is floating search (Pudil et al., 1994) for the least of N log RSS + f(k / N) sum_g price_g. A
group's price is what noise alone could gain it. The factor f(t) = -log(1 - t) / t makes that a test
at each step, with k of N degrees of freedom used. With a known noise, the criterion is
RSS / noise^2 + sum_g price_g. No prior on amplitudes enters, so a loud group hides nothing.
"""

import typing
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gsopt._tree import select
from gsopt.linalg._loops import NO, NONE, iterate
from gsopt.linalg._numerics import divide, totals
from gsopt.losses._base import Loss
from gsopt.operators._columns import shared_map
from gsopt.solvers.core._problem import Problem
from gsopt.solvers.subset._base import chance_gains, rounding_loss
from gsopt.solvers.subset._packing import take
from gsopt.solvers.subset._posterior import Known
from gsopt.solvers.subset._support import Support

PATIENCE = 24  # additions past the best support; groups of like size hide each other for so long
FULLEST = 0.7  # the share of the rows after which it adds no more
MOST_COLUMNS = 512  # of a support; message passing is the better way to larger ones
TIE = 0.01  # of the criterion


class Tested(NamedTuple):
    criterion: Array
    support: Array
    #: For each group, the log-odds of being in, from the least that moving it would lose.
    log_odds: Array
    #: The least that a drop or a swap would lose, in what a group may gain by chance.
    strength: Array
    noise: Array  # its variance, in each real number of b

    @classmethod
    def nothing(cls, problem: Problem) -> "Tested":
        never = jnp.full_like(problem.tol, np.inf)
        zero = jnp.zeros_like(problem.tol)
        return cls(never, jnp.zeros_like(problem.live), jnp.zeros_like(problem.metric), zero, zero)

    @property
    def probability(self) -> Array:
        """Over a half on the support, and only there."""
        odds = jnp.maximum(jnp.abs(self.log_odds), TIE)
        return jax.nn.sigmoid(jnp.where(self.support, odds, -odds))


class _Criterion(NamedTuple):
    problem: Problem
    known: Known
    rows: Array  # the independent real equations
    prices: Array

    def unit(self, value: Array, width: Array) -> Array:
        """Half the variance of the noise in a real number of b."""
        freedom = jnp.maximum(self.rows - width, 1)
        if self.known.noise is None:
            return jnp.maximum(value, rounding_loss(self.problem)) / freedom
        parts = 1 + jnp.iscomplexobj(self.problem.start.prediction)
        return jnp.maximum(self.known.noise**2 / (2 * parts), rounding_loss(self.problem) / freedom)

    def at(self, value: Array, width: Array, paid: Array) -> Array:
        if self.known.noise is not None:
            return value / self.unit(value, 0 * width) + paid
        share = width / self.rows
        inflation = jnp.where(share < 1, divide(-jnp.log1p(-share), share), np.inf)
        misfit = jnp.maximum(value, rounding_loss(self.problem)) / self.problem.loss_scale
        return self.rows * jnp.log(misfit) + inflation * paid


class _State(NamedTuple):
    support: Support
    best: Tested
    records: Array  # the least criterion at each size
    idle: Any = NONE
    done: Any = NO


def stepwise(problem: Problem, known: Known, repeated_rows: Array) -> tuple[Tested, Array]:
    """The support of least criterion, and the steps to it."""
    loss = typing.cast(Loss, problem.loss)
    A, width = shared_map(loss.A)
    rows = loss.equation_count() - jnp.maximum(repeated_rows, known.centred) * width
    prices = chance_gains(problem, problem.groups.sizes, known.rate)
    room = int(FULLEST * A.shape[0] * (1 + A.takes_real_only))
    support = Support.of(
        problem, None, min(room, MOST_COLUMNS) + problem.groups.largest_size // width
    )
    records = jnp.full(len(support.members) + 1, np.inf, prices.dtype)
    first = _State(support, Tested.nothing(problem), records)
    step = partial(_step, _Criterion(problem, known, rows, prices))
    last, steps = iterate(step, first, problem.max_steps)
    return last.best, steps


def _step(criterion: _Criterion, state: _State) -> _State:
    """Swap or drop while that sets a record for the size, and otherwise add."""
    problem = criterion.problem
    scored = state.support.scored(problem)
    packing = scored.packing
    chosen = scored.chosen
    sizes = problem.groups.sizes.astype(problem.tol.dtype)
    value = scored.fit(problem)[1]
    width, paid = totals([sizes * chosen, criterion.prices * chosen])
    score = criterion.at(value, width, paid)
    record = score < state.records[packing.size] - TIE
    records = state.records.at[packing.size].min(score)

    unit = criterion.unit(value, width)
    scored = scored.priced(unit * criterion.prices)
    found = scored.exchanges()
    drop, swap = scored.best_of(found)
    weakest = take(packing.members, drop.slot)
    price = take(criterion.prices, weakest)
    dropped = criterion.at(
        value + drop.change + unit * price, width - take(sizes, weakest), paid - price
    )
    swapping = record & (swap.change < -TIE * unit)
    dropping = record & (packing.size > 0) & (dropped < records[packing.size - 1] - TIE)
    move = select(dropping, drop, scored.addition()[0])
    move = select(swapping, swap, move)

    losses = jnp.full_like(sizes, np.inf).at[scored.listed].set(-scored.gains, mode="drop")
    losses = losses.at[packing.members].set(jnp.minimum(found.drop, found.swap), mode="drop")
    losses = losses.at[found.rival].min(found.swap, mode="drop")
    strength = divide(jnp.minimum(drop.change, swap.change), unit * price)
    better = score < state.best.criterion - TIE
    tested = Tested(score, chosen, jnp.maximum(losses, 0) / (2 * unit), strength, 2 * unit)
    adding = ~(swapping | dropping)
    idle = jnp.where(better, 0, state.idle + adding)
    spent = (
        (idle >= PATIENCE) | (width >= FULLEST * criterion.rows) | (value <= rounding_loss(problem))
    )
    return _State(
        support=scored.moved(move),
        best=select(better, tested, state.best),
        records=records,
        idle=idle,
        done=adding & (spent | (move.change == np.inf)),
    )
