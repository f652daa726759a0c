"""The group spike-and-slab prior of message passing, and its EM update."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, nn

from gsopt._numerics import dot, eps
from gsopt.groups import Groups


class Prior(NamedTuple):
    """A group is active with probability `fraction`. Its entries are then independent, each from
    a mixture of pairs of Gaussians at plus and minus a mean."""

    fraction: Array
    weights: Array
    means: Array
    variances: Array

    @classmethod
    def initial(cls, fraction: Array, parts: int) -> "Prior":
        """Close to a standard Gaussian slab, with parts apart enough for EM to pull on."""
        means = np.linspace(0.3, 1.4, parts) * (parts > 1)
        weights = np.exp(-(means**2) / 2) / np.exp(-(means**2) / 2).sum()
        variances = np.full(parts, 1 - weights @ means**2)
        return cls(fraction, *(jnp.asarray(a, fraction.dtype) for a in (weights, means, variances)))


class Posterior(NamedTuple):
    mean: Array
    variance: Array
    evidence: Array  # per group, the log-likelihood ratio of being active
    active: Array  # per group, the probability
    prior: Prior  # after one step of EM


def denoise(
    prior: Prior, r: Array, noise: Any, groups: Groups, most: Array, tilt: Any = 0.0
) -> Posterior:
    """The posterior of x given r = x + Gaussian noise of that variance.

    EM keeps the active fraction at or below `most`. `tilt` adds to each group's prior log-odds.
    """
    size = jnp.abs(r)
    means, variances = prior.means[:, None], prior.variances[:, None]
    total = variances + noise
    near = (
        jnp.log(prior.weights[:, None] / 2)
        - (jnp.log(total / noise) + (size - means) ** 2 / total) / 2
    )
    far = jnp.exp(-2 * size * means / total)  # the odds of the opposite sign
    peak = near.max(0)
    shares = jnp.exp(near - peak) * (1 + far)
    density = sum(shares)
    shares /= density
    evidence = groups.sum(peak + jnp.log(density) + size * size / (2 * noise))
    active = nn.sigmoid(evidence + tilt + jnp.log(prior.fraction / (1 - prior.fraction)))

    gain, agreement = variances / total, (1 - far) / (1 + far)
    rest = (1 - gain) * means
    first = gain * size + rest * agreement  # E[x sign(r)] in each part
    aligned = gain * size * agreement + rest  # E[x sign(the part's mean)]
    spread = gain * noise + rest * rest * (1 - agreement * agreement)
    slab_mean = sum(shares * first)
    slab_variance = sum(shares * (spread + (first - slab_mean) ** 2))
    chance = groups.expand(active)
    variance = chance * (slab_variance + (1 - chance) * slab_mean**2)

    counts, sums, squares = dot(
        jnp.stack([shares, shares * aligned, shares * (spread + first**2)]), chance
    )
    # One imagined entry at the old values keeps a part that has few from collapsing.
    new_means = (sums + prior.means) / (counts + 1)
    squares = (squares + prior.variances + prior.means**2) / (counts + 1)
    fraction = jnp.clip(dot(active, jnp.ones_like(active)) / groups.count, most / 4, most)
    learned = Prior(
        fraction,
        (counts + 1) / (sum(counts) + len(counts)),
        new_means,
        jnp.maximum(squares - new_means**2, 1e-3 * squares + eps(r) ** 2),
    )
    return Posterior(jnp.sign(r) * chance * slab_mean, variance, evidence, active, learned)
