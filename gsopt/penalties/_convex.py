"""Convex penalties, with what a duality gap needs."""

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
from jax import Array

from gsopt._checks import check_range
from gsopt._numerics import divide, find_root, soft_threshold
from gsopt._tree import Rule, static
from gsopt.groups import Groups
from gsopt.penalties._base import ConcavePenalty, NormPenalty, Penalty
from gsopt.penalties._lp import dual_exponent, shrink_norms


class ConvexPenalty(Penalty):
    @property
    def _convex(self) -> bool:
        return True

    def _dual(self, pull: Array, groups: Groups, weights: Array) -> tuple[Array, Any]:
        """Per group: the largest factor <= 1 that puts `pull` in the domain of the conjugate, and
        the conjugate at `pull`. This form is for norms, whose conjugate is 0 on a ball."""
        needed = self._zeroing_lams(pull, groups, jnp.where(weights > 0, weights, 1))
        return jnp.minimum(divide(self.lam, needed, 1), 1), jnp.zeros_like(needed)


class GroupLasso(ConvexPenalty, ConcavePenalty):
    """lam * sum_g ||x_g||_p, for any p from 1 to inf.

    >>> GroupLasso(2.5).prox([3.0, 4.0, 1.0, 0.0], 2).tolist()
    [1.5, 2.0, 0.0, 0.0]
    """

    p: float = static(default=2)

    def __post_init__(self) -> None:
        check_range(self.p, "p", "[1, inf]")
        super().__post_init__()

    def _profile(self, t: Array) -> Array:
        return self.lam * t

    def _slope(self, t: Array) -> Array:
        return self.lam * jnp.ones_like(t)

    def _shrink_norm(self, t: Array, steps: Array) -> Array:
        return jnp.maximum(t - steps * self.lam, 0)

    def _shrink(self, z: Array, groups: Groups, steps: Array) -> Array:
        return shrink_norms(z, groups, steps * self.lam, self.p)

    def _zeroing_lams(self, z: Array, groups: Groups, steps: Array) -> Array:
        return groups.norms(z, dual_exponent(self.p)) / steps


class Blend(ConvexPenalty):
    """Two terms, mixed by `l1_ratio`."""

    l1_ratio: Any = 0.5

    def _rules(self) -> Iterator[Rule]:
        yield from super()._rules()
        yield (self.l1_ratio >= 0) & (self.l1_ratio <= 1), "l1_ratio must lie in [0, 1]"


class GroupElasticNet(Blend, NormPenalty):
    """lam * sum_g l1_ratio ||x_g|| + (1 - l1_ratio) ||x_g||^2 / 2."""

    def _profile(self, t: Array) -> Array:
        return self.lam * t * (self.l1_ratio + (1 - self.l1_ratio) * t / 2)

    def _shrink_norm(self, t: Array, steps: Array) -> Array:
        strength = steps * self.lam
        return jnp.maximum(t - strength * self.l1_ratio, 0) / (1 + strength * (1 - self.l1_ratio))

    def _zeroing_lams(self, z: Array, groups: Groups, steps: Array) -> Array:
        # A pure ridge zeroes nothing; the floor still gives `path` a place to start.
        return groups.norms(z) / (steps * jnp.maximum(self.l1_ratio, 1e-3))

    def _dual(self, pull: Array, groups: Groups, weights: Array) -> tuple[Array, Any]:
        ridge = self.lam * weights * (1 - self.l1_ratio)
        excess = jnp.maximum(groups.norms(pull) - self.lam * weights * self.l1_ratio, 0)
        factors, _ = super()._dual(pull, groups, weights)
        return jnp.where(ridge > 0, 1, factors), divide(excess * excess, 2 * ridge)


class SparseGroupLasso(Blend):
    """lam * sum_g l1_ratio ||x_g||_1 + (1 - l1_ratio) ||x_g||_2: sparse within groups too."""

    def _costs(self, x: Array, groups: Groups) -> Array:
        blend = self.l1_ratio * groups.norms(x, 1) + (1 - self.l1_ratio) * groups.norms(x)
        return self.lam * blend

    def _shrink(self, z: Array, groups: Groups, steps: Array) -> Array:
        z = shrink_norms(z, groups, steps * self.lam * self.l1_ratio, 1)
        return shrink_norms(z, groups, steps * self.lam * (1 - self.l1_ratio), 2)

    def _zeroing_lams(self, z: Array, groups: Groups, steps: Array) -> Array:
        def slack(lam: Array) -> Array:
            left = soft_threshold(z, groups.expand(lam * self.l1_ratio))
            return lam * (1 - self.l1_ratio) - groups.norms(left)

        return find_root(slack, groups.max(jnp.abs(z)), groups.norms(z)) / steps
