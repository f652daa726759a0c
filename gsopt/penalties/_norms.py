"""Functions of the group norms, and the group lasso, which is the tangent of the concave ones."""

import abc
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from gsopt._tree import static
from gsopt.groups import Groups
from gsopt.inputs._checks import check_range
from gsopt.linalg._numerics import divide
from gsopt.penalties._base import Penalty
from gsopt.penalties._lp import dual_exponent, shrink_norms


class NormPenalty(Penalty):
    """A function of each group's norm. For the l_2 norm, the prox is a scalar prox of the norm."""

    _proportional: ClassVar[bool] = True

    @property
    def _p(self) -> float:
        return getattr(self, "p", 2)

    @property
    def is_radial(self) -> bool:
        return self._p == 2 and not self.nonnegative

    @abc.abstractmethod
    def _profile(self, t: Array) -> Array:
        """The penalty of a group of norm t."""

    @abc.abstractmethod
    def _shrink_norm(self, t: Array, steps: Array) -> Array:
        """The global minimiser of (u - t)^2 / 2 + step * profile(u) over u >= 0."""

    def costs(self, x: Array, groups: Groups) -> Array:
        return self._profile(groups.norms(x, self._p))

    def shrink(self, z: Array, groups: Groups, steps: Array) -> Array:
        norms = groups.norms(z)
        free = steps * self.lam == 0
        kept = jnp.where(free, 1, divide(self._shrink_norm(norms, steps), norms))
        return groups.keep(z * groups.expand(kept), kept != 0)


class ConcavePenalty(NormPenalty):
    """A concave function of the group norms: what reweighting methods linearise."""

    @abc.abstractmethod
    def _slope(self, t: Array) -> Array:
        """The profile's right derivative, which may be inf at 0."""

    def _smoothed_slope(self, t: Array, smoothing: Array) -> Array:
        """The slope of a nearby profile whose slope at 0 is finite."""
        return self._slope(t)

    def _smoothing_for(self, slope: Array) -> Array:
        """The smoothing that brings the slope at 0 down to this one; 0 if none is needed."""
        return 0 * slope

    def tangent(self, x: Array, groups: Groups) -> Penalty:
        return self if self.convex else self._lasso(self._slope(groups.norms(x, self._p)), groups)

    def _smoothed_tangent(self, x: Array, groups: Groups, smoothing: Array) -> Penalty:
        if self.convex or not self.is_separable:
            return self.tangent(x, groups)
        return self._lasso(
            self._spread._smoothed_slope(groups.norms(x, self._p), smoothing), groups
        )

    def _lasso(self, slopes: Array, groups: Groups) -> Penalty:
        """The group lasso that has these slopes, under this penalty's weights and constraints."""
        weights, allowed = self._weights(groups)
        slopes = jnp.where(weights * self.lam == 0, 0, weights * slopes)
        return GroupLasso(p=self._p, nonnegative=self.nonnegative)._replace(
            lam=jnp.ones((), slopes.dtype), weights=jnp.where(allowed, slopes, jnp.inf)
        )


def chord_lasso(penalty: ConcavePenalty, norm: Array, groups: Groups) -> Penalty:
    """The group lasso that agrees with the penalty on groups of that norm."""
    slopes = penalty._spread._profile(norm) / norm
    return penalty._lasso(jnp.broadcast_to(slopes, groups.count), groups)


def as_weighted_lasso(penalty: ConcavePenalty, groups: Groups) -> Penalty:
    """A convex one, with lam in its weights."""
    ones = jnp.ones(groups.count, penalty.lam.dtype)
    return penalty._lasso(penalty._spread._slope(ones), groups)


class ConvexPenalty(Penalty):
    @property
    def convex(self) -> bool:
        return True

    @property
    def has_dual(self) -> bool:
        return True

    def _dual(self, gradient: Array, groups: Groups, weights: Array) -> tuple[Array, Any]:
        """Per group: the largest factor <= 1 that puts `gradient` in the conjugate's domain, and
        the conjugate at `gradient`. This form is for norms, whose conjugate is 0 on a ball."""
        needed = self._zeroing_lams(gradient, groups, jnp.where(weights > 0, weights, 1))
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

    def shrink(self, z: Array, groups: Groups, steps: Array) -> Array:
        return shrink_norms(z, groups, steps * self.lam, self.p)

    def _zeroing_lams(self, z: Array, groups: Groups, steps: Array) -> Array:
        return groups.norms(z, dual_exponent(self.p)) / steps
