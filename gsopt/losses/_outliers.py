"""Losses with straight tails, less the constant that gross outliers add to them."""

import abc
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from gsopt._tree import unchecked
from gsopt.losses._base import Loss

GROSS = 300  # an entry of b is gross if it is this many times the size of most


class Levelled(Loss):
    """Mixed into a loss of the real residual, as the form that solvers see.

    It counts a gross b as `reach`, and so keeps the digits in which two fits differ.
    """

    reach: Any = None

    _cost: ClassVar[Any]

    @classmethod
    def of(cls, loss: Loss, bend: Any) -> Any:
        """`bend` is the size of residual from which the loss is straight."""
        usual = bend + jnp.quantile(jnp.abs(loss.b), 0.5, method="higher")
        return unchecked(cls, **vars(loss), reach=jnp.where(usual > 0, GROSS * usual, jnp.inf))

    @property
    @abc.abstractmethod
    def _steepness(self) -> Any: ...

    @property
    def _ordinary_b(self) -> Array:
        return jnp.clip(self.b, -self.reach, self.reach)

    @property
    def _left_out(self) -> Array:
        return self._steepness * jnp.abs(self.b - self._ordinary_b)

    def terms(self, u: Array) -> Array:
        far = self._cost(u - self.b) - self._left_out
        return jnp.where(jnp.abs(u) < self.reach / 2, self._cost(u - self._ordinary_b), far)

    def _constant(self) -> Array:
        return self.weigh(self._left_out).sum()

    def _fenchel_gap(self, u: Array, shrink: Any) -> Array:
        """That of the loss with its gross residuals cut down, whose slopes at u are the same."""
        u, slopes = self._profile(u)
        residual, dual = jnp.clip(u - self.b, -self.reach, self.reach), shrink * slopes
        at_zero = self._replace(b=0 * self.b).conjugates(dual)
        return self.weigh(self._cost(residual) + at_zero - residual * dual).sum()
