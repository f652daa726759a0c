"""What an active group may be drawn from. Each starts close to a standard Gaussian."""

from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from gsopt._tree import select
from gsopt.groups import Groups
from gsopt.groups._layouts import stacked, unstacked
from gsopt.linalg._inverse import inverse_root
from gsopt.linalg._numerics import diagonal_of, dot, eps, total

FIRST_MEANS = 0.3, 1.4  # of a mixture's parts: apart enough for EM to pull on
NARROWEST = 1e-3  # a part's variance, over its mean square
SHRINKAGE = 0.01  # of a covariance, which a few groups would make too narrow


class IfActive(NamedTuple):
    """What r = x + noise says of a group that is active."""

    evidence: Array  # the log-likelihood ratio of being so
    mean: Array
    variance: Array
    learn: Callable[[Array], Any]  # from each group's chance of being so, the slab after EM's step


class Signs(NamedTuple):
    """Independent entries from N(+-centre, 1 - centre^2), with nothing to learn.

    A centre of 0 gives a Gaussian, and one of 1 a random sign.
    """

    centre: Any

    def given(self, groups: Groups, r: Array, noise: Any) -> IfActive:
        spread = 1 - self.centre**2
        precision = 1 / (spread + noise)
        gain = spread * precision
        pull = self.centre * precision * r
        sign = jnp.tanh(pull)  # the posterior mean of the centre's sign
        log_cosh = jnp.abs(pull) - jnp.log(1 + jnp.abs(sign))
        charge = self.centre**2 * precision - jnp.log(noise * precision)
        evidence = groups.sum(log_cosh + (gain / noise * r**2 - charge) / 2)
        rest = (1 - gain) * self.centre
        variance = gain * noise + rest**2 * (1 - sign**2)
        return IfActive(evidence, gain * r + rest * sign, variance, lambda _: self)


class Mixture(NamedTuple):
    """Independent entries, each from pairs of Gaussians at plus and minus a mean."""

    weights: Any
    means: Any
    variances: Any

    @classmethod
    def initial(cls, parts: int, dtype: Any) -> "Mixture":
        means = np.linspace(*FIRST_MEANS, parts) * (parts > 1)
        weights = np.exp(-(means**2) / 2) / np.exp(-(means**2) / 2).sum()
        return cls(*np.array([weights, means, np.full(parts, 1 - weights @ means**2)], dtype))

    def given(self, groups: Groups, r: Array, noise: Any) -> IfActive:
        size = jnp.abs(r)
        means = self.means[:, None]
        variances = self.variances[:, None]
        overall = variances + noise
        misfit = jnp.log(overall / noise) + (size - means) ** 2 / overall
        near = jnp.log(self.weights[:, None] / 2) - misfit / 2
        far = jnp.exp(-2 * size * means / overall)  # the odds of the opposite sign
        peak = near.max(0)
        shares = jnp.exp(near - peak) * (1 + far)
        density = reduce(jnp.add, shares)
        shares /= density
        evidence = groups.sum(peak + jnp.log(density) + size * size / (2 * noise))

        gain = variances / overall
        agreement = (1 - far) / (1 + far)
        rest = (1 - gain) * means
        first = gain * size + rest * agreement  # E[x sign(r)] in each part
        aligned = gain * size * agreement + rest  # E[x sign(the part's mean)]
        spread = gain * noise + rest * rest * (1 - agreement * agreement)
        mean = reduce(jnp.add, shares * first)
        variance = reduce(jnp.add, shares * (spread + (first - mean) ** 2))

        def learn(active: Array) -> Mixture:
            chance, moments = groups.expand(active), (1, aligned, spread + first**2)
            return self._learned(*(dot(shares * moment, chance) for moment in moments))

        return IfActive(evidence, jnp.sign(r) * mean, variance, learn)

    def _learned(self, counts: Array, sums: Array, squares: Array) -> "Mixture":
        # One imagined entry at the old values keeps a part that has few from collapsing.
        means = (sums + self.means) / (counts + 1)
        squares = (squares + self.variances + self.means**2) / (counts + 1)
        variances = jnp.maximum(squares - means**2, NARROWEST * squares + eps(sums) ** 2)
        return Mixture((counts + 1) / reduce(jnp.add, counts + 1), means, variances)


class Correlated(NamedTuple):
    """A Gaussian with one covariance for all groups, which are of one size."""

    covariance: Any

    @classmethod
    def initial(cls, size: int, dtype: Any) -> "Correlated":
        return cls(np.eye(size, dtype=dtype))

    def given(self, groups: Groups, r: Array, noise: Any) -> IfActive:
        rows, identity = stacked(groups, r), np.eye(len(self.covariance), dtype=r.dtype)
        half = inverse_root(self.covariance + noise * identity)
        gain = dot(dot(self.covariance, half.T), half)
        mean = dot(rows, gain)
        volume = jnp.log(diagonal_of(half) ** 2 * noise).sum()
        evidence = (dot(rows * mean, identity.sum(0)) / noise + volume) / 2

        def learn(active: Array) -> Correlated:
            count = total(active)
            moments = dot(active * mean.T, mean) + count * noise * gain
            moments = (moments + self.covariance) / (count + 1)  # with one imagined group
            plain = (diagonal_of(moments).sum() / len(identity) + eps(r) ** 2) * identity
            return self._replace(covariance=moments + SHRINKAGE * (plain - moments))

        variance = jnp.broadcast_to(noise * diagonal_of(gain), rows.shape)
        return IfActive(evidence, unstacked(groups, mean), unstacked(groups, variance), learn)


class Either(NamedTuple):
    """One of two slabs, by a flag that may be traced. They share the code of the loop around them,
    which compiles sooner than a loop for each."""

    first: Any
    second: Any
    takes_second: Any

    def given(self, groups: Groups, r: Array, noise: Any) -> IfActive:
        first = self.first.given(groups, r, noise)
        second = self.second.given(groups, r, noise)

        def learn(active: Array) -> Either:
            return self._replace(first=first.learn(active), second=second.learn(active))

        evidence, mean, variance = select(self.takes_second, second[:3], first[:3])
        return IfActive(evidence, mean, variance, learn)
