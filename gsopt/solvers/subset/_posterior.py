"""What a Bayesian model of `recover` finds, and the one that passes messages."""

import typing
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from gsopt.linalg._loops import iterate
from gsopt.linalg._numerics import ROUNDING_ULPS, count_of, divide, eps, totals
from gsopt.losses._base import Loss
from gsopt.solvers.core._problem import Belief, Problem
from gsopt.solvers.subset._amp import Messages, Rule, first_messages, pass_messages
from gsopt.solvers.subset._base import APART
from gsopt.solvers.subset._prior import Prior
from gsopt.solvers.subset._slabs import Either

DAMPING = 0.8
PATIENCE = 50
SHAKEN_STEPS = 150
MARGIN = 4  # message passing stops so far within tol, as its next step may be longer
STEP_ULPS = 300  # a standard deviation counts as at least this, so that rounding can settle
LOUDER = 4  # within this factor, groups are alike in size
LEAST_ALIKE = 3
NOISIER = 2  # the most by which the learned variance of the noise may exceed a given one
FIRST_SHARE = 0.7  # message passing first takes the active entries for this share of the rows


class Known(NamedTuple):
    """What the user has said of the data. The first two may be None."""

    noise: Any  # its standard deviation, in an entry of b
    rate: Any  # the share of the groups that are active
    centred: Any  # 1 if an intercept has taken a degree of freedom, and else 0


class Model(NamedTuple):
    belief: Belief
    cost: Array  # minus the log-likelihood of b, with a charge for what was fitted
    change: Array  # in its last step
    sure: Any  # whether the data single out its support
    final: Any  # whether no other model is worth its time


def by_messages(problem: Problem, known: Known, slab: Any, seed: Any) -> tuple[Model, Array]:
    """AMP that learns how many groups are active, until its mean settles; and its steps.

    A positive `seed` shakes its first steps.
    """
    shaken_steps = 0 if seed is None else jnp.where(seed > 0, SHAKEN_STEPS, 0)
    rule = Rule(DAMPING, PATIENCE + 2 * shaken_steps, seed)
    first = first_messages(problem, _first_prior(problem, known, slab), rule)
    parts = 1 + jnp.iscomplexobj(problem.start.prediction)
    given = 0.0 if known.noise is None else (known.noise / first.unit) ** 2 / parts
    rule = rule._replace(least_variance=given)

    def step(old: _Settling) -> _Settling:
        shaken = old.messages.clock < shaken_steps
        now = rule if seed is None else rule._replace(seed=seed * shaken)
        new = pass_messages(problem, now, old.messages)
        posterior = new.posterior
        moved, size, spread = totals(
            [(posterior.mean - old.messages.x) ** 2, posterior.mean**2, posterior.variance]
        )
        change = divide(moved, spread + (STEP_ULPS * eps(size)) ** 2 * size)
        return _Settling(new, change, new.done | ~shaken & (change <= problem.tol / MARGIN))

    never = jnp.full_like(problem.tol, jnp.inf)
    last, steps = iterate(step, _Settling(first, never, first.done), problem.max_steps)
    return _model(problem, known, last, given), steps


class _Settling(NamedTuple):
    messages: Messages
    change: Array  # the squared step of the mean, over its variance
    done: Any


def _first_prior(problem: Problem, known: Known, slab: Any) -> Prior:
    if known.rate is not None:
        return Prior(known.rate, slab)
    rows = typing.cast(Loss, problem.loss).equation_count()
    most = jnp.minimum(rows / problem.live_width, 0.99)
    return Prior(FIRST_SHARE * most, slab, (0.5 / problem.live_count, most))


def _model(problem: Problem, known: Known, last: _Settling, given: Any) -> Model:
    groups = problem.groups
    posterior = last.messages.posterior
    variance = last.messages.progress.variance
    unit = last.messages.unit
    rows = last.messages.channel.rows
    fraction = posterior.prior.fraction
    probability = posterior.active
    support = probability > 0.5
    sizes = groups.sum(posterior.mean**2)
    spread, fit = totals(
        [posterior.variance, (2 * posterior.pseudo_data - posterior.mean) * posterior.mean]
    )
    odds = jnp.logaddexp(jnp.log1p(-fraction), jnp.log(fraction) + posterior.evidence)
    evidence, width, weakness, loudest, rival = totals(
        sums=[
            jnp.where(problem.live, odds, 0),
            jnp.where(support, groups.sum(jnp.ones_like(posterior.mean)), 0),
        ],
        maxima=[
            jnp.where(support, -sizes, -jnp.inf),
            sizes,
            jnp.where(support, 0, groups.sum(posterior.pseudo_data**2)),
        ],
    )
    share = spread / (rows * variance)  # of the effective noise, that doubt about x causes
    noise = variance * jnp.maximum(1 - share, 0)

    # The Bethe free energy (Krzakala et al., 2014), with what rounding may hide of it.
    fit /= 2 * variance
    cost = rows * (jnp.log(unit**2 * variance) + 1 - 2 * share) / 2 + fit - evidence
    cost += ROUNDING_ULPS * eps(fit) * fit
    if isinstance(posterior.prior.slab, Either):  # the second has fitted a covariance
        cost += posterior.prior.slab.takes_second * groups.largest_size**2 / 2

    # One slab for all groups takes faint ones for noise, beside a loud one or a few.
    alike = count_of(sizes > loudest / LOUDER**2) >= LEAST_ALIKE
    sure = (width > 0) & (width < rows) & (rival > 0) & (-weakness > APART * rival) & alike
    if known.noise is not None:  # it must have explained all that is not noise
        excess = jnp.maximum(noise / (given + eps(noise) ** 2), 1)
        sure &= excess < NOISIER
        cost += rows * (excess - 1 - jnp.log(excess)) / 2
    belief = Belief(
        unit * posterior.mean, unit**2 * posterior.variance, probability, unit**2 * noise
    )
    return Model(belief, cost, last.change, sure, sure)
