"""The trimmed group lasso, which leaves s groups unpenalised."""

from collections.abc import Callable, Iterator
from typing import Any

import jax.numpy as jnp
from jax import Array

from gsopt._tree import Rule, static
from gsopt.groups import Groups
from gsopt.groups._projection import count_rule
from gsopt.inputs._checks import as_count, check_choice
from gsopt.linalg._numerics import divide, dot, soft_threshold
from gsopt.linalg._ranking import top
from gsopt.penalties._base import Penalty
from gsopt.penalties._norms import ConcavePenalty

#: "best", "top", "hybrid", or (z, groups, s) -> one bool per group.
Selection = str | Callable[[Array, Groups, Array], Array]


def check_selection(select: Any) -> None:
    if not callable(select):
        check_choice(select, "select", ("best", "top", "hybrid"))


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
    def is_separable(self) -> bool:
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

    def total_cost(self, x: Array, groups: Groups) -> Array:
        spared = self._spared(groups.norms(x, self.p), groups)
        return super().total_cost(groups.keep(x, ~spared), groups)

    def tangent(self, x: Array, groups: Groups) -> Penalty:
        return self._lasso(self.lam * ~self._spared(groups.norms(x, self.p), groups), groups)

    def shrink(self, z: Array, groups: Groups, steps: Array) -> Array:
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


class Selecting(GroupTrimmed):
    """The trimmed penalty, with its prox replaced by thresholding under a selection rule."""

    select: Selection = static(default="best")

    def threshold(
        self, z: Array, groups: Groups, step: Any, guess: Array | None = None
    ) -> tuple[Array, Array, Array]:
        """The operator (16) of Jiang et al.: keep the selected groups of z and shrink the others.

        Returns the new point, the penalty on the others, and the selection. `guess` is the last.
        """
        z, weights = self.admit(z, groups), self._weights(groups)[0]
        if callable(self.select):
            spared = jnp.asarray(self.select(z, groups, self.s))
            if spared.shape != (groups.count,) or spared.dtype != bool:
                raise ValueError(
                    f"select must return {groups.count} bools, one per group, not {spared.dtype} "
                    f"of shape {spared.shape}"
                )
        # For p = 2 and equal weights, the best-s score rises with the norm.
        elif self.select == "top" or (self.p == 2 and self.weights is None):
            spared = top(weights * groups.norms(z, self.p), self.s, guess)
        else:
            spared = top(self._savings(z, groups, step * weights), self.s, guess)
        if self.select == "hybrid":
            spared |= groups.support(top(jnp.abs(z), self.s))
        x, left = self._shrink_others(z, groups, step * weights, spared)
        return x, self.lam * dot(weights, left), spared

    def proximal_step(self, z: Array, groups: Groups, steps: Any) -> Array:
        return self.threshold(z, groups, steps)[0]

    def proximal_step_and_cost(self, z: Array, groups: Groups, steps: Any) -> tuple[Array, Array]:
        return self.threshold(z, groups, steps)[:2]


def _huber(t: Array, threshold: Array) -> Array:
    clipped = jnp.minimum(t, threshold)
    return clipped * (t - clipped / 2)
