"""The Bayesian models of `recover`. Each gives a posterior, and says how likely b is under it."""

import typing
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from gsopt.linalg._loops import NO
from gsopt.linalg._numerics import ROUNDING_ULPS, divide, eps, inner
from gsopt.losses._base import Loss
from gsopt.solvers.core._problem import Belief, Problem
from gsopt.solvers.subset._amp import AMP, State
from gsopt.solvers.subset._base import APART
from gsopt.solvers.subset._bayes import SBL
from gsopt.solvers.subset._prior import Posterior, Prior
from gsopt.solvers.subset._table import Table

MARGIN = 4  # message passing stops so far within tol, as its next step may be longer
STEP_ULPS = 300  # a standard deviation counts as at least this, so that rounding can settle
LOUDER = 4  # within this factor, groups are alike in size
LEAST_ALIKE = 3
NOISIER = 2  # the most by which the learned variance of the noise may exceed a given one
FIRST_SHARE = 0.7  # message passing first takes the active entries for this share of the rows


class Model(NamedTuple):
    belief: Belief
    cost: Array  # minus the log-likelihood of b, with a charge for what was fitted
    change: Array
    sure: Any

    @property
    def objective(self) -> float:
        return 0.0  # a model that fails does not end the search


class BlindAMP(AMP):
    """AMP that learns how many groups are active, and runs until its mean settles."""

    #: The noise's standard deviation, if it is known.
    noise: Any = None

    def _least_variance(self, problem: Problem, state: State) -> Any:
        least = super()._least_variance(problem, state)
        if self.noise is None:
            return least
        parts = 1 + jnp.iscomplexobj(problem.start.prediction)
        return jnp.maximum(least, (self.noise / state.unit) ** 2 / parts)

    def _first_prior(self, problem: Problem) -> Prior:
        rows = problem.loss.equation_count()  # type: ignore[attr-defined]
        most = problem.live_count * jnp.minimum(rows / problem.live_width, 1)
        prior = super()._first_prior(problem._replace(s=most))
        return prior._replace(fraction=FIRST_SHARE * prior.fraction, floor=0.5 / prior.groups)

    def update(self, problem: Problem, state: State) -> State:
        found, variance, new = self._pass(problem, state)
        after = self._judge(state, found, variance, 0, proof=1)
        settled = _change(state, found) <= problem.tol / MARGIN
        return after._replace(messages=self._damped(new, state), done=after.done | settled)

    def model(self, problem: Problem, state: State) -> Model:
        loss = typing.cast(Loss, problem.loss)
        (found, variance, new), groups = self._pass(problem, state), problem.groups
        fraction, rows, unit = state.prior.fraction, new.rows, state.unit
        support = problem.live & (found.evidence > jnp.log((1 - fraction) / fraction))
        left = found.variance.sum() / (rows * variance)
        noise = unit**2 * variance * jnp.maximum(1 - left, 0)
        belief = Belief(unit * found.mean, unit**2 * found.variance, support, noise)

        # The Bethe free energy (Krzakala et al., 2014), with what rounding may hide of it.
        fit = inner(2 * found.r - found.mean, found.mean) / (2 * variance)
        odds = problem.live * jnp.logaddexp(
            jnp.log1p(-fraction), jnp.log(fraction) + found.evidence
        )
        cost = rows * (jnp.log(unit**2 * variance) + 1 - 2 * left) / 2 + fit - odds.sum()
        cost += ROUNDING_ULPS * eps(fit) * fit + self.covariance * groups.largest_size**2 / 2

        weakest = jnp.where(support, groups.norms(found.mean), jnp.inf).min()
        rival = jnp.where(support, 0, groups.norms(found.r)).max()
        apart = support.any() & (groups.width(support) < loss.equation_count()) & (rival > 0)
        # One slab for all groups takes faint ones for noise, beside a loud one or a few.
        sizes = groups.norms(found.mean)
        alike = (sizes > sizes.max() / LOUDER).sum() >= LEAST_ALIKE
        sure = apart & alike & (weakest**2 > APART * rival**2)
        if self.noise is not None:  # it has explained all that is not noise
            given = unit**2 * self._least_variance(problem, state)
            sure &= noise < NOISIER * given
            cost += (
                rows
                * jnp.maximum(noise / given - 1 - jnp.log(jnp.maximum(noise / given, 1)), 0)
                / 2
            )
        return Model(belief, cost, _change(state, found), sure)


def _change(state: State, found: Posterior) -> Array:
    """The squared step of the mean, over its variance."""
    moved = found.mean - state.messages.x
    blur = (STEP_ULPS * eps(moved)) ** 2 * inner(found.mean, found.mean)
    return divide(inner(moved, moved), found.variance.sum() + blur)


class LearnedPrior(SBL):
    """SBL on the live groups, with no credit for equations that repeat others."""

    def _table(self, problem: Problem) -> Table:
        table = Table.of(problem)
        repeated = jnp.maximum(table.repeated_rows() - self.centred, 0)
        table = table.reduced()
        return table._replace(lost=table.lost - repeated)

    def model(self, problem: Problem, state: Any) -> Model:
        return Model(self.belief(problem, state), self.cost(state), state.change, NO)
