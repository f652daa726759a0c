"""A search for the groups under which b is likeliest, in which a group pays for its rank."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from gsopt._tree import select
from gsopt.groups._layouts import Index, repeated_rows, summed_rows
from gsopt.linalg._forms import quadratic_forms
from gsopt.linalg._inverse import inverse, inverse_root
from gsopt.linalg._linear import inverse_factor
from gsopt.linalg._loops import NO, NONE
from gsopt.linalg._numerics import diagonal_of, divide, dot, eps, inner
from gsopt.solvers.core._problem import Belief, Problem
from gsopt.solvers.subset._base import SubsetSolver, log_choices
from gsopt.solvers.subset._posterior import Known, Model
from gsopt.solvers.subset._table import Table

RANK = 12  # the directions of a group that the search sees
MOST_GROUPS = 48
PATIENCE = 4  # additions past the likeliest support
FIRST_SHARE = 1 / 8  # of the noise's energy, that an active group is first taken to have
#: The range of that share. Beyond the upper end, float32 cannot invert the covariance.
SHARES = 1e-3, 30
TIE = 0.01  # nats
#: With this share of b left to noise, no group stands out so far that other models gain by it.
NOISY = 0.2
#: The most variance in the count of groups, at which a support is sure.
SURE_DOUBT = 0.002


class _Found(NamedTuple):
    cost: Array
    chosen: Array
    gamma: Array
    chances: Array  # of each group, given the others


class _State(NamedTuple):
    table: Table
    sketches: Array  # by group, rows B with B'B near A_g A_g'
    chosen: Array
    gamma: Array
    best: _Found
    records: Array  # the least cost at each size
    idle: Any = NONE
    done: Any = NO

    @property
    def objective(self) -> float:
        return 0.0


class Marginal(SubsetSolver):
    """b has the covariance noise * C, where C = I + sum_g gamma A_g A_g' / size_g over the support.

    So each active group has the same energy, whatever its size. A step adds or drops the group
    that most lowers (N log b' inv(C) b + log det C) / 2, less the log of a prior in which all
    counts of groups are equally likely (Scott and Berger, 2010). gamma follows MacKay's update.
    """

    known: Known

    _step_cost: ClassVar[int] = 100

    def _rows(self, table: Table) -> Array:
        return table.rows - self.known.centred

    def _misfit(self, table: Table, square: Array) -> Array:
        """Minus the log-likelihood, but for log det C, from b' inv(C) b."""
        noise = self._noise(table, square)
        return ((square + table.outside) / noise + self._rows(table) * jnp.log(noise)) / 2

    def _noise(self, table: Table, square: Array) -> Array:
        least = eps(square) ** 2 * inner(table.B, table.B)
        learned = (square + table.outside) / self._rows(table)
        return jnp.maximum(learned if self.known.noise is None else self.known.noise**2, least)

    def init(self, problem: Problem) -> _State:
        table = Table.of(problem).reduced()
        gamma = FIRST_SHARE * self._rows(table)
        nobody = jnp.zeros_like(problem.live)
        best = _Found(jnp.inf + gamma, nobody, gamma, jnp.zeros_like(problem.metric))
        records = jnp.full(MOST_GROUPS + 1, best.cost)
        return _State(table, _sketches(table), nobody, gamma, best, records)

    def update(self, problem: Problem, state: _State) -> _State:
        table, chosen = state.table, state.chosen
        b = table.B[:, 0]
        count = chosen.sum(dtype=jnp.int32)
        scaled = state.sketches * jnp.sqrt(state.gamma / table.groups.sizes)[:, None, None].astype(
            b.dtype
        )
        members = jnp.flatnonzero(chosen, size=MOST_GROUPS, fill_value=len(chosen))
        used = jnp.take(scaled, members, 0, fill_value=0).reshape(-1, len(b))
        half = inverse_factor(dot(used.T, used), 1)
        white = dot(scaled, lax.optimization_barrier(half.T))
        target = dot(half, b)
        square = inner(target, target)
        blocks = dot(white, white.mT)
        sides = dot(white, target)

        # Adding a group takes q' inv(I + S) q off the square, and a drop adds q' inv(I - S) q.
        signs = jnp.where(chosen, -1, 1).astype(b.dtype)
        systems = jnp.eye(blocks.shape[1], dtype=b.dtype) + signs[:, None, None] * blocks
        floor = jnp.full_like(square, eps(b))
        forms, volumes = quadratic_forms(systems.transpose(1, 2, 0), sides.T[:, None], floor)
        volumes += blocks.shape[1] * jnp.log(floor)
        misfit = self._misfit(table, square)
        changes = self._misfit(table, square - signs * forms) - misfit + volumes / 2
        prior = _prior(problem, self.known.rate, count)
        changes += _prior(problem, self.known.rate, count + signs) - prior
        changes = jnp.where(problem.live & ~jnp.isnan(changes), changes, jnp.inf)

        cost = misfit - jnp.log(diagonal_of(half)).sum() + prior
        found = _Found(cost, chosen, state.gamma, jax.nn.sigmoid(-signs * changes))
        better = cost < state.best.cost - TIE
        records = state.records.at[count].min(cost)
        drops = jnp.where(chosen, changes, jnp.inf)
        additions = jnp.where(chosen, jnp.inf, changes)
        dropping = (count > 0) & (cost + drops.min() < records[count - 1] - 10 * TIE)
        records = records.at[count - 1].min(jnp.where(dropping, cost + drops.min(), jnp.inf))
        moved = jnp.where(dropping, drops.argmin(), additions.argmin())
        idle = jnp.where(better, 0, state.idle + ~dropping)

        explained = dot(chosen, (sides * sides).sum(1)) / self._noise(table, square)
        gamma = state.gamma * divide(explained, dot(chosen, jnp.trace(blocks, 0, 1, 2)), 1)
        spent = (idle > PATIENCE) | (count >= MOST_GROUPS) | (additions.min() == jnp.inf)
        return state._replace(
            chosen=chosen.at[moved].set(~dropping),
            gamma=gamma.clip(*(share * self._rows(table) for share in SHARES)),
            best=select(better, found, state.best),
            records=records,
            idle=idle,
            done=spent & ~dropping,
        )

    def model(self, problem: Problem, state: _State) -> Model:
        """On all columns. A group's variance is weighed by its chance, which hedges near ties."""
        table, best = state.table, state.best
        b = table.B[:, 0]
        variances = table.groups.expand(
            best.chances * best.gamma / table.groups.sizes.astype(b.dtype)
        )
        precision = inverse(jnp.eye(len(b), dtype=b.dtype) + dot(table.A * variances, table.A.T))
        dual = dot(precision, b)
        noise = self._noise(table, inner(dual, b))
        seen = dot(jnp.ones_like(b), table.A * dot(precision, table.A))
        left = noise * variances * jnp.maximum(1 - variances * seen, eps(b))
        belief = Belief(variances * dot(dual, table.A), left, best.chances, noise)
        ended = state.done & (state.chosen.sum() < MOST_GROUPS) & jnp.isfinite(belief.mean.sum())
        noisy = noise * self._rows(table) > NOISY * 2 * problem.loss_scale
        sure = best.chosen.any() & ((best.chances * (1 - best.chances)).sum() < SURE_DOUBT)
        change = jnp.where(ended, 0 * noise, jnp.inf)
        return Model(belief, best.cost, change, sure & noisy, noisy & best.chosen.any())


def _prior(problem: Problem, rate: Any, count: Array) -> Array:
    """Minus the log of the prior of a support of that size, less a constant."""
    count = count.astype(problem.tol.dtype)
    if rate is not None:
        return count * jnp.log((1 - rate) / rate)
    return log_choices(problem, count)


def _sketches(table: Table) -> Array:
    """Each group's leading directions, by a step of the power method from sums of neighbours."""
    groups = table.groups
    rank = min(RANK, groups.largest_size)
    rows = lax.optimization_barrier(table.A.T)
    index = Index.of(groups)
    places = jnp.argsort(index.order) - groups.expand(index.starts[:-1])
    bins = jax.nn.one_hot(
        places * rank // groups.expand(index.sizes[:-1]), rank, axis=0, dtype=rows.dtype
    )

    def image(direction: Array) -> Array:
        return summed_rows(groups, direction[:, None] * rows)

    def stepped(direction: Array) -> Array:
        return dot(
            rows * repeated_rows(groups, image(direction)), jnp.ones(len(table.A), rows.dtype)
        )

    directions = lax.map(stepped, bins).T
    # A small group is exact as it stands, and the step would only square its condition.
    directions = jnp.where(groups.expand(groups.sizes <= rank)[:, None], bins.T, directions)
    products = (directions[:, :, None] * directions[:, None]).reshape(groups.n, -1)
    grams = summed_rows(groups, products).reshape(-1, rank, rank)
    ridges = rank * eps(rows) * (jnp.trace(grams, 0, 1, 2) + 1)[:, None, None]
    halves = jax.vmap(inverse_root)(grams + ridges * jnp.eye(rank, dtype=rows.dtype))
    return dot(halves, lax.map(image, directions.T).swapaxes(0, 1))
