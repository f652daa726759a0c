"""Convex blends of two terms."""

from collections.abc import Iterator
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from gsopt._tree import Rule
from gsopt.groups import Groups
from gsopt.linalg._numerics import divide, find_root, soft_threshold
from gsopt.penalties._lp import shrink_norms
from gsopt.penalties._norms import ConvexPenalty, NormPenalty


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

    def _dual(self, gradient: Array, groups: Groups, weights: Array) -> tuple[Array, Any]:
        ridge = self.lam * weights * (1 - self.l1_ratio)
        excess = jnp.maximum(groups.norms(gradient) - self.lam * weights * self.l1_ratio, 0)
        factors, _ = super()._dual(gradient, groups, weights)
        return jnp.where(ridge > 0, 1, factors), divide(excess * excess, 2 * ridge)


class SparseGroupLasso(Blend):
    """lam * sum_g l1_ratio ||x_g||_1 + (1 - l1_ratio) ||x_g||_2: sparse within groups too."""

    _proportional: ClassVar[bool] = True

    def costs(self, x: Array, groups: Groups) -> Array:
        blend = self.l1_ratio * groups.norms(x, 1) + (1 - self.l1_ratio) * groups.norms(x)
        return self.lam * blend

    def shrink(self, z: Array, groups: Groups, steps: Array) -> Array:
        z = shrink_norms(z, groups, steps * self.lam * self.l1_ratio, 1)
        return shrink_norms(z, groups, steps * self.lam * (1 - self.l1_ratio), 2)

    def _zeroing_lams(self, z: Array, groups: Groups, steps: Array) -> Array:
        def slack(lam: Array) -> Array:
            left = soft_threshold(z, groups.expand(lam * self.l1_ratio))
            return lam * (1 - self.l1_ratio) - groups.norms(left)

        return find_root(slack, groups.max(jnp.abs(z)), groups.norms(z)) / steps
