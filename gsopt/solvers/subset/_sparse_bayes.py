"""Sparse Bayesian learning."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gsopt.groups import Groups
from gsopt.linalg._linear import inverse_factor
from gsopt.linalg._loops import NO, NONE
from gsopt.linalg._numerics import (
    count_of,
    diagonal_of,
    divide,
    dot,
    eps,
    inner,
    largest_of,
    squared,
)
from gsopt.linalg._ranking import top
from gsopt.solvers.core._problem import Belief, Candidate, Problem
from gsopt.solvers.subset._base import SubsetSolver, chance_gains, log_choices
from gsopt.solvers.subset._posterior import Known, Model
from gsopt.solvers.subset._table import Table

FIRST_NOISE = 1e-3  # its variance, over the mean square of b
LEAST_NOISE_ULPS = 0.1  # likewise; with less, rounding would cost the mean more than it gains
KINSHIP = 5  # imagined observations that pull a coefficient's variance to its group's
RAMP = 10  # rounds over which the price comes in
OCCAM = 3  # nats; about what a group's fitted variance flatters the likelihood by
USED = 0.1  # the degrees of freedom from which a group counts for that
LEAP = 10  # the most by which a round multiplies or divides a variance


class _Prior(NamedTuple):
    levels: Array  # each group's variance
    shares: Array  # each column's, over its group's
    noise: Array


class _Posterior(NamedTuple):
    mean: Array
    variances: Array  # of the prior
    noise: Array
    half: Array  # H, with H^H H = K
    white: Array  # H A


class _State(NamedTuple):
    table: Table
    prior: _Prior
    posterior: _Posterior
    objective: Array  # minus the log-likelihood of b, less log(2 pi) / 2 for each real number
    change: Array  # in that, for each row
    clock: Any = NONE
    done: Any = NO


class SBL(SubsetSolver):
    """Gaussian coefficients, with the variances and noise under which b is likeliest.

    This is BSBL (Zhang and Rao, 2013) and, with many right-hand sides, Champagne (Wipf et al.,
    2010). With K the inverse of noise I + A diag(v) A^H, a round sets x = v A^H K b, and multiplies
    v_g by |A_g^H K b|^2 / trace(A_g^H K A_g). It departs from those papers in these ways:

    - They multiply by the root of that ratio. This update, MacKay's, takes half the rounds.
    - A coefficient's variance may stray from its group's, as the entries of real signals do.
    - A group may pay a price for being used, or idle ones take the place of the noise.
    """

    #: The `change` at which it stops.
    settled: Any = 1e-3
    #: In degrees of freedom.
    price: Any = 0.0
    known: Known = Known(None, None, 0)
    #: How many equations follow from the others, and so earn no credit.
    repeated_rows: Any = 0

    _step_cost: ClassVar[int] = 100

    def init(self, problem: Problem) -> _State:
        table = Table.of(problem).reduced()
        table = table._replace(
            lost=table.lost - jnp.maximum(self.repeated_rows - self.known.centred, 0)
        )
        (rows, k), n, power = table.B.shape, table.groups.n, _power(problem, table)
        level = divide(2 * problem.loss_scale, k * inner(table.A, table.A))
        noise, ones = self._noise(problem, table, FIRST_NOISE * power), jnp.ones(n, level.dtype)
        prior = _Prior(level * problem.live, ones, jnp.maximum(noise, FIRST_NOISE * power))
        half, zero = jnp.eye(rows, dtype=table.A.dtype), jnp.zeros((n, k), table.B.dtype)
        nothing = _Posterior(zero, 0 * ones, noise, half, table.A)
        return _State(table, prior, nothing, 0 * level, 0 * level, done=~(level > 0))

    def _noise(self, problem: Problem, table: Table, learned: Array) -> Array:
        noise = learned if self.known.noise is None else self.known.noise**2 * table.parts
        return jnp.maximum(noise, LEAST_NOISE_ULPS * eps(learned) * _power(problem, table))

    def update(self, problem: Problem, state: _State) -> _State:
        table, (levels, shares, noise) = state.table, state.prior
        groups, k = table.groups, table.B.shape[1]
        variances, numbers = groups.expand(levels) * shares, k * table.parts
        half, white = _whitened(table, state.posterior, variances, noise)
        target = dot(half, table.B)
        mean = variances[:, None] * dot(target.conj().T, white).conj().T
        determined, explained = variances * _energies(white), divide(_energies(mean.T), variances)

        price = self.price * jnp.minimum(state.clock, RAMP).astype(noise.dtype) / (RAMP * numbers)
        levels *= _limited(divide(groups.sum(explained) / k, groups.sum(determined) + price))
        levels = jnp.maximum(levels, eps(levels) ** 2 * largest_of(levels)) * problem.live
        if groups.largest_size > 1:
            pull = KINSHIP / numbers
            shares *= jnp.sqrt((explained / k + pull / shares) / (determined + pull * shares))
        residual = noise * dot(half.conj().T, target)
        freedom = noise * dot(_energies(half), table.counted) + table.lost - self.known.centred
        misfit = (inner(residual, residual) + table.outside) / k
        wanted = self._noise(problem, table, jnp.where(freedom > 0, misfit / freedom, noise))
        prior = _Prior(levels, shares, noise * _limited(wanted / noise))

        volume = table.lost * jnp.log(noise / table.parts)
        volume -= dot(jnp.log(table.parts * squared(diagonal_of(half))), table.counted)
        objective = table.parts * (inner(target, target) + table.outside / noise + k * volume) / 2
        change = jnp.abs(objective - state.objective) / table.rows
        done = (change <= self.settled) & (state.clock >= jnp.where(self.price > 0, RAMP, 1))
        posterior = _Posterior(mean, variances, noise, half, white)
        return _State(table, prior, posterior, objective, change, state.clock + 1, done)

    def _propose(self, problem: Problem, state: _State) -> Candidate:
        x = state.table.flat(state.posterior.mean)
        return Candidate(x, top(problem.groups.norms(x), problem.s))

    def model(self, problem: Problem, state: _State) -> Model:
        return Model(self._belief(problem, state), self._cost(problem, state), state.change, NO, NO)

    def _cost(self, problem: Problem, state: _State) -> Array:
        """Minus the log-likelihood, with a charge for the groups that it picked and fitted."""
        determined = state.posterior.variances * _energies(state.posterior.white)
        used = count_of(state.table.groups.sum(determined) > USED).astype(determined.dtype)
        return state.objective + OCCAM * used + log_choices(problem, used)

    def _belief(self, problem: Problem, state: _State) -> Belief:
        table, (mean, variances, noise, _, white) = state.table, state.posterior
        width = mean.shape[1] * table.parts
        left = variances * jnp.maximum(1 - variances * _energies(white), eps(noise)) / table.parts
        bound = chance_gains(problem, problem.groups.sizes, self.known.rate)
        # The fitted variance has already taken off what noise alone would give, which matters
        # where many right-hand sides make that most of the bound.
        bound -= problem.groups.sizes * (1 - 1 / mean.shape[1])
        log_odds = (table.parts * _standing(table.groups, state.posterior) - bound) / 2
        probability = jnp.where(problem.live, jax.nn.sigmoid(log_odds), 0)
        return Belief(table.flat(mean), left.repeat(width), probability, noise / table.parts)


def _power(problem: Problem, table: Table) -> Array:
    """The mean square of b."""
    return 2 * problem.loss_scale / (table.B.shape[1] * table.rows)


def _energies(matrix: Array) -> Array:
    return dot(jnp.ones(len(matrix), matrix.real.dtype), squared(matrix))


def _limited(factor: Array) -> Array:
    return jnp.clip(factor, 1 / LEAP, LEAP)


def _whitened(
    table: Table, last: _Posterior, variances: Array, noise: Array
) -> tuple[Array, Array]:
    """H and H A. Seen through the last H, the covariance of b is near the identity, so float32
    does not pay for its condition number."""
    half, white = last.half, last.white
    root = jnp.hstack([white * jnp.sqrt(variances), half * jnp.sqrt(noise)])
    covariance = dot(root, root.conj().T)
    half = dot(inverse_factor(covariance, 0), half)
    return half, dot(half, table.A)


def _standing(groups: Groups, posterior: _Posterior) -> Array:
    """Each group's squared distance from 0, in standard deviations along its own direction.

    Those of single coefficients would hide a group whose columns are alike.
    """

    def along(x: Array) -> Array:
        before = groups.sum(divide(squared(x), posterior.variances))
        taken = _energies(jax.vmap(groups.sum)(posterior.white * x))
        return before / jnp.maximum(1 - divide(taken, before), eps(before))

    return jax.lax.map(along, posterior.mean.T).sum(0)
