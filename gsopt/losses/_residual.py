"""Losses of the residual A x + intercept - b."""

import abc
from collections.abc import Iterator
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from gsopt._checks import as_parameter, check_range
from gsopt._numerics import centre, dot, find_root, power
from gsopt._tree import Rule, static
from gsopt.losses._base import RowLoss


class ResidualLoss(RowLoss):
    @abc.abstractmethod
    def _cost(self, residual: Array) -> Array: ...

    def _terms(self, u: Array) -> Array:
        return self._cost(u - self.b)

    def _best_intercept(self, u: Array) -> Array:
        misfit = self.b - u
        return find_root(lambda c: self._mean(self._slopes(u + c)), misfit.min(), misfit.max())

    def _centred(self) -> Self:
        if not self.intercept:
            return self
        # The median, because outliers would drag a mean and take the digits of b with it.
        return super()._centred()._replace(b=self.b - jnp.quantile(self.b, 0.5, method="lower"))


class LeastSquares(ResidualLoss):
    """||A x + intercept - b||^2 / 2.

    >>> float(LeastSquares([[1.0, 0.0], [0.0, 2.0]], [1.0, 0.0])([1.0, 1.0]))
    2.0
    """

    @property
    def _has_dual(self) -> bool:
        return True

    def _cost(self, residual: Array) -> Array:
        return residual * residual / 2

    def _slopes(self, u: Array) -> Array:
        return u - self.b

    def _total(self, u: Array) -> Array:
        return dot(self._weigh(u - self.b), u - self.b) / 2

    def _best_intercept(self, u: Array) -> Array:
        return self._mean(self.b - u)

    def _fenchel_gap(self, u: Array, shrink: Any) -> Array:
        return (1 - shrink) ** 2 * self._fit(u)[0]

    def _centred(self) -> Self:
        if not self.intercept:
            return self
        # With A and b both centred, the best intercept is 0 for every x.
        b = centre(self.b, self.sample_weight)
        return RowLoss._centred(self)._replace(b=b, intercept=False)


class ScaledLoss(ResidualLoss):
    """A robust loss whose `delta` sets the size of an ordinary residual."""

    delta: Any = 1.0

    def __post_init__(self) -> None:
        vars(self)["delta"] = as_parameter(self.delta, "delta") * 1.0
        super().__post_init__()
        vars(self)["delta"] = self.delta.astype(self.b.dtype)

    def _rules(self) -> Iterator[Rule]:
        yield from super()._rules()
        yield (self.delta > 0) & (self.delta < np.inf), "delta must be positive and finite"


class Huber(ScaledLoss):
    """The sum of r^2 / 2 for residuals |r| <= delta, and delta (|r| - delta / 2) beyond."""

    @property
    def _has_dual(self) -> bool:
        return True

    def _cost(self, residual: Array) -> Array:
        clipped = jnp.clip(residual, -self.delta, self.delta)
        return clipped * (residual - clipped / 2)

    def _slopes(self, u: Array) -> Array:
        return jnp.clip(u - self.b, -self.delta, self.delta)

    def _conjugates(self, slopes: Array) -> Array:
        return slopes * (self.b + slopes / 2)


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
    def _smooth(self) -> bool:
        return 1 < self.r < np.inf

    @property
    def _has_dual(self) -> bool:
        return self._smooth

    def _cost(self, residual: Array) -> Array:
        size = residual * jnp.sign(residual)
        return size if self.r in (1, np.inf) else power(size, self.r) / self.r

    def _counted(self) -> Array:
        """Rows of weight 0 do not count, and repeating a row does not change a maximum."""
        return self._weigh(jnp.ones_like(self.b)) > 0

    def _total(self, u: Array) -> Array:
        if self.r == np.inf:
            return jnp.max(self._terms(u) * self._counted())
        return super()._total(u)

    def _conjugates(self, slopes: Array) -> Array:
        dual = self.r / (self.r - 1)
        return slopes * self.b + jnp.abs(slopes) ** dual / dual

    def _best_intercept(self, u: Array) -> Array:
        if self.r < np.inf:
            return super()._best_intercept(u)
        misfit = jnp.where(self._counted(), self.b - u, jnp.nan)
        return (jnp.nanmin(misfit) + jnp.nanmax(misfit)) / 2
