"""The group spike-and-slab prior of message passing, and its EM update."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, nn

from gsopt.linalg._numerics import dot
from gsopt.solvers.core._problem import Problem

LEAST_SHARE = 0.25  # EM keeps the active groups between this share of s, and s


class Prior(NamedTuple):
    """A group is active with probability `fraction`, and is then drawn from the slab."""

    fraction: Array
    slab: Any
    floor: Array  # on the fraction
    ceiling: Array
    groups: Array  # how many it is a fraction of

    @classmethod
    def initial(cls, problem: Problem, slab: Any) -> "Prior":
        """On s groups."""
        count = problem.live_count
        fraction = jnp.clip(problem.s / count, 0.5 / count, 0.99)
        return cls(fraction, slab, LEAST_SHARE * fraction, fraction, count)


class Posterior(NamedTuple):
    r: Array  # what it is given
    mean: Array
    variance: Array
    evidence: Array  # per group, the log-likelihood ratio of being active
    active: Array  # the expected number of active groups
    doubt: Array  # its variance
    prior: Prior  # after one step of EM


def denoise(problem: Problem, prior: Prior, r: Array, noise: Any, tilt: Any = 0.0) -> Posterior:
    """The posterior of x given r = x + Gaussian noise of that variance.

    `tilt` adds to each group's prior log-odds.
    """
    evidence, mean, variance, learn = prior.slab.given(problem.groups, r, noise)
    odds = jnp.log(prior.fraction / (1 - prior.fraction))
    active = problem.live * nn.sigmoid(evidence + tilt + odds)
    chance = problem.groups.expand(active)
    variance = chance * (variance + (1 - chance) * mean**2)
    doubt, count = dot(jnp.stack([active * (1 - active), active]), jnp.ones_like(active))
    fraction = jnp.clip(count / prior.groups, prior.floor, prior.ceiling)
    prior = prior._replace(fraction=fraction, slab=learn(active))
    return Posterior(r, chance * mean, variance, evidence, count, doubt, prior)
