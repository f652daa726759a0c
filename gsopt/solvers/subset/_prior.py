"""The group spike-and-slab prior of message passing, and its EM update."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, nn

from gsopt.linalg._numerics import totals
from gsopt.solvers.core._problem import Problem

LEAST_SHARE = 0.25  # EM keeps the active groups between this share of s, and s


class Prior(NamedTuple):
    """A group is active with probability `fraction`, and is then drawn from the slab."""

    fraction: Array
    slab: Any
    #: The range within which EM moves the fraction; None holds it still.
    bounds: tuple[Array, Array] | None = None

    @classmethod
    def fixed(cls, problem: Problem, slab: Any, s: Any) -> "Prior":
        """On s groups."""
        count = problem.live_count
        return cls(jnp.clip(s / count, 0.5 / count, 0.99), slab)

    @classmethod
    def learned(cls, problem: Problem, slab: Any, s: Any) -> "Prior":
        """On at most s groups."""
        most = cls.fixed(problem, slab, s).fraction
        return cls(most, slab, (LEAST_SHARE * most, most))


class Posterior(NamedTuple):
    pseudo_data: Array  # what it is given
    mean: Array
    variance: Array
    evidence: Array  # for each group, the log-likelihood ratio of being active
    log_odds: Array  # the same, with the prior's
    active: Array  # the chance of that
    expected: Array  # the expected number of active groups
    doubt: Array  # its variance
    prior: Prior  # after one step of EM

    @classmethod
    def before(cls, problem: Problem, prior: Prior) -> "Posterior":
        x = jnp.zeros_like(problem.start.x)
        odds = jnp.zeros_like(problem.metric)
        zero = jnp.zeros_like(problem.tol)
        return cls(x, x, x, odds, odds, odds, zero, zero, prior)


def denoise(problem: Problem, prior: Prior, r: Array, noise: Any, tilt: Any = 0.0) -> Posterior:
    """The posterior of x given r = x + Gaussian noise of that variance.

    `tilt` adds to each group's prior log-odds.
    """
    evidence, mean, variance, learn = prior.slab.given(problem.groups, r, noise)
    log_odds = evidence + tilt + jnp.log(prior.fraction / (1 - prior.fraction))
    active = jnp.where(problem.live, nn.sigmoid(log_odds), 0)
    count, doubt = totals((active, active * (1 - active)))
    chance = problem.groups.expand(active)
    prior = prior._replace(slab=learn(active))
    if prior.bounds is not None:
        prior = prior._replace(fraction=jnp.clip(count / problem.live_count, *prior.bounds))
    return Posterior(
        pseudo_data=r,
        mean=chance * mean,
        variance=chance * (variance + (1 - chance) * mean**2),
        evidence=evidence,
        log_odds=log_odds,
        active=active,
        expected=count,
        doubt=doubt,
        prior=prior,
    )
