"""The trimmed group lasso, which leaves s groups unpenalised."""

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
from jax import Array

from gsopt._checks import as_count, check_choice
from gsopt._numerics import divide, soft_threshold
from gsopt._ranking import top
from gsopt._tree import Rule, static
from gsopt.groups import Groups, count_rule
from gsopt.penalties._base import ConcavePenalty, Penalty


class GroupTrimmed(ConcavePenalty):
    """lam times the sum of all but the s largest weighted group norms ||x_g||_p, for p = 1 or 2.

    It is 0 exactly when at most s groups are nonzero.

    >>> float(GroupTrimmed(2.0, s=1).value([3.0, 4.0, 1.0, 0.0], 2))
    2.0
    """

    s: Any = 1
    p: int = static(default=2)

    def __post_init__(self) -> None:
        check_choice(self.p, "p", (1, 2))
        vars(self)["s"] = as_count(self.s, "s")
        super().__post_init__()

    @property
    def _separable(self) -> bool:
        return False

    def _group_rules(self, groups: Groups) -> Iterator[Rule]:
        yield count_rule(self.s, groups)

    def _profile(self, t: Array) -> Array:
        return self.lam * t

    def _slope(self, t: Array) -> Array:
        return self.lam * jnp.ones_like(t)

    def _shrink_norm(self, t: Array, steps: Array) -> Array:
        return jnp.maximum(t - steps * self.lam, 0)

    def _spared(self, norms: Array, groups: Groups) -> Array:
        return top(self._weights(groups)[0] * norms, self.s)

    def _value(self, x: Array, groups: Groups) -> Array:
        spared = self._spared(groups.norms(x, self.p), groups)
        return super()._value(groups._keep(x, ~spared), groups)

    def _tangent(self, x: Array, groups: Groups, smoothing: Any = None) -> Penalty:
        return self._lasso(self.lam * ~self._spared(groups.norms(x, self.p), groups), groups)

    def _shrink(self, z: Array, groups: Groups, steps: Array) -> Array:
        spared = top(self._savings(z, groups, steps), self.s)
        return self._shrink_others(z, groups, steps, spared)[0]

    def _savings(self, z: Array, groups: Groups, steps: Any) -> Array:
        """How much sparing each group lowers the prox objective: the best-s score."""
        thresholds = steps * self.lam
        if self.p == 2:
            return _huber(groups.norms(z), thresholds)
        return groups.sum(_huber(jnp.abs(z), groups.expand(thresholds)))

    def _shrink_others(
        self, z: Array, groups: Groups, steps: Any, spared: Array
    ) -> tuple[Array, Array]:
        """Soft-threshold the groups that are not spared; also return their new norms."""
        thresholds = jnp.where(spared, 0, steps * self.lam)
        if self.p == 1:
            x = soft_threshold(z, groups.expand(thresholds))
            return x, jnp.where(spared, 0, groups.norms(x, 1))
        norms = groups.norms(z)
        left = jnp.maximum(norms - thresholds, 0)
        return z * groups.expand(divide(left, norms)) + 0.0, jnp.where(spared, 0, left)

    def _zeroing_lams(self, z: Array, groups: Groups, steps: Array) -> Array:
        return (groups.norms(z) if self.p == 2 else groups.max(jnp.abs(z))) / steps


def _huber(t: Array, threshold: Array) -> Array:
    clipped = jnp.minimum(t, threshold)
    return clipped * (t - clipped / 2)
