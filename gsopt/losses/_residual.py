"""Losses of the residual A x + intercept - b."""

import abc
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gsopt._tree import acts_as, static
from gsopt.groups import Groups
from gsopt.inputs._checks import check_range
from gsopt.linalg._numerics import centre, dot, find_root, inner, power, squared
from gsopt.losses._base import Loss
from gsopt.losses._outliers import Levelled
from gsopt.penalties._lp import power_root, shrink_norms


class ResidualLoss(Loss):
    _takes_columns: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.offset is not None:  # the methods for these losses read b itself
            vars(self).update(b=self.b - self.offset, offset=None)

    @property
    def _has_a_level(self) -> bool:
        return False

    @property
    def _may_overflow(self) -> bool:
        return False

    @abc.abstractmethod
    def _cost(self, residual: Array) -> Array: ...

    def terms(self, u: Array) -> Array:
        return self._cost(u - self.b)

    def residual_at(self, u: Array) -> Array:
        return u + self._intercept_at(u) - self.b

    def _shrink_residual(self, residual: Array, step: Array) -> Array:
        """The prox of the loss, in the norm that the sample weights define."""
        raise TypeError(f"{type(self).__name__} has no prox")

    def _prox(self, u: Array, step: Array) -> Array:
        return self.b + self._shrink_residual(u - self.b, step)

    def _median(self, per_row: Array) -> Array:
        """The lower one of each column, with weights as repeats."""
        weights = self.weigh(jnp.ones_like(per_row))
        ranked, weights = lax.sort((per_row, weights), dimension=0, num_keys=1)
        return jnp.where(2 * weights.cumsum(0) >= weights.sum(0), ranked, jnp.inf).min(0)

    def best_intercept(self, u: Array) -> Array:
        def slope(c: Array) -> Array:
            return self.weighted_mean(self.slopes(u + c))

        # The search is as fine as its bracket is narrow, so gross entries widen it only if need be.
        usual = self._ordinary_b - u
        whole = self.b - u
        low, high = usual.min(0), usual.max(0)
        if self._ordinary_b is not self.b:
            low = jnp.where(slope(low) > 0, whole.min(0), low)
            high = jnp.where(slope(high) < 0, whole.max(0), high)
        return find_root(slope, low, high)

    def _centred(self) -> Self:
        if not self.intercept:
            return self
        # The median, because outliers would drag a mean and take the digits of b with it.
        return super()._centred()._replace(b=self.b - self._median(self.b))


class SquaredLoss(ResidualLoss):
    """sum phi(r^2) for a rising concave phi: what iterative reweighting can bound by squares."""

    _takes_complex: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.intercept and jnp.iscomplexobj(self.b) and not isinstance(self, LeastSquares):
            raise ValueError("with complex data only LeastSquares takes an intercept")

    @abc.abstractmethod
    def _phi(self, square: Array) -> Array: ...

    def _cost(self, residual: Array) -> Array:
        return self._phi(squared(residual))

    def _trust(self, residual: Array) -> Array:
        """2 phi'(r^2): the row weights of the least squares that touches this loss from above."""
        square = squared(residual)
        return 2 * jax.jvp(self._phi, (square,), (jnp.ones_like(square),))[1]

    def slopes(self, u: Array) -> Array:
        return self._trust(u - self.b) * (u - self.b)


class LeastSquares(SquaredLoss):
    """||A x + intercept - b||^2 / 2.

    >>> float(LeastSquares([[1.0, 0.0], [0.0, 2.0]], [1.0, 0.0])([1.0, 1.0]))
    2.0
    """

    @property
    def convex(self) -> bool:
        return True

    def _phi(self, square: Array) -> Array:
        return square / 2

    def _shrink_residual(self, residual: Array, step: Array) -> Array:
        return residual / (1 + step)

    def slopes(self, u: Array) -> Array:
        return u - self.b

    @property
    def _plain(self) -> bool:
        """Whether its Hessian in u is the weights alone, which a subclass's need not be."""
        return acts_as(self, LeastSquares) and not self.intercept

    @property
    def has_curvatures(self) -> bool:
        return acts_as(self, LeastSquares)

    def _intercept_of(self, x: Array) -> Array:
        if not (self.intercept and self.has_curvatures and self.A.is_matrix):
            return super()._intercept_of(x)
        weights = self.weights_by_row()  # so one pass over A serves all points of a path
        return self.weighted_mean(self.b) - dot(self.A.adjoint(weights / weights.sum()), x)

    def hessian_in_prediction(self, prediction: Array) -> Any:
        return self.weigh if self._plain else super().hessian_in_prediction(prediction)

    def _total(self, u: Array) -> Array:
        residual = u - self.b
        return inner(self.weigh(residual), residual) / 2

    def best_intercept(self, u: Array) -> Array:
        return self.weighted_mean(self.b - u)

    def conjugates(self, slopes: Array) -> Array:
        return (slopes.conj() * (self.b + slopes / 2)).real

    def _fenchel_gap(self, u: Array, shrink: Any) -> Array:
        return (1 - shrink) ** 2 * self.value_and_slope(u)[0]

    def _centred(self) -> Self:
        if not self.intercept:
            return self
        # With A and b both centred, the best intercept is 0 for every x.
        b = centre(self.b, self.sample_weight)
        return Loss._centred(self)._replace(b=b, intercept=False)


class LrNorm(ResidualLoss):
    """||residual||_r^r / r for r >= 1, or the largest absolute residual for r = inf.

    >>> float(LrNorm([[1.0], [1.0]], [0.0, 3.0], float("inf"))([1.0]))
    2.0
    """

    r: float = static(default=2.0)

    def __post_init__(self) -> None:
        check_range(self.r, "r", "[1, inf]")
        vars(self)["r"] = float(self.r)
        super().__post_init__()

    @property
    def smooth(self) -> bool:
        return 1 < self.r < np.inf

    @property
    def convex(self) -> bool:
        return self.smooth

    def _cost(self, residual: Array) -> Array:
        size = residual * jnp.sign(residual)
        return size if self.r in (1, np.inf) else power(size, self.r) / self.r

    def _shrink_residual(self, residual: Array, step: Array) -> Array:
        if self.r == 2:
            return residual / (1 + step)
        if self.r < np.inf:
            size = power_root(jnp.abs(residual), jnp.ones_like(step), step, self.r - 1)
            return jnp.sign(residual) * size
        flat = (residual * self._counted()).ravel()
        clipped = shrink_norms(flat, Groups(flat.size, flat.size), step[None], np.inf)
        return clipped.reshape(residual.shape)

    def _centred(self) -> Self:
        if self.r < np.inf or self.sample_weight is None:
            return super()._centred()
        counted = (self.sample_weight > 0).astype(self.b.dtype)
        return ResidualLoss._centred(self._replace(sample_weight=counted))  # type: ignore

    def _prox(self, u: Array, step: Array) -> Array:
        # Not by way of the residual, in which a gross b would take the digits of u.
        return u - jnp.clip(u - self.b, -step, step) if self.r == 1 else super()._prox(u, step)

    def _levelled(self) -> Any:
        return _LevelledSizes.of(self, 0) if acts_as(self, LrNorm) and self.r == 1 else self

    def _counted(self) -> Array:
        """Rows of weight 0 do not count, and repeating a row does not change a maximum."""
        return self.weigh(jnp.ones_like(self.b)) > 0

    def _total(self, u: Array) -> Array:
        if self.r == np.inf:
            return jnp.max(self.terms(u) * self._counted())
        return super()._total(u)

    def conjugates(self, slopes: Array) -> Array:
        dual = self.r / (self.r - 1)
        return slopes * self.b + jnp.abs(slopes) ** dual / dual

    def best_intercept(self, u: Array) -> Array:
        if self.r == 1:
            return self._median(self.b - u)
        if self.r < np.inf:
            return super().best_intercept(u)
        misfit = jnp.where(self._counted(), self.b - u, jnp.nan)
        return (jnp.nanmin(misfit, 0) + jnp.nanmax(misfit, 0)) / 2


class _LevelledSizes(Levelled, LrNorm):
    _steepness: ClassVar[int] = 1
