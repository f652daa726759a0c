"""Negative log-likelihoods of labels and counts."""

from collections.abc import Iterator
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import logit, xlogy

from gsopt._numerics import find_root
from gsopt._tree import Rule
from gsopt.losses._base import RowLoss


class Likelihood(RowLoss):
    _discrete: ClassVar[bool] = True

    @property
    def _has_dual(self) -> bool:
        return True


class Logistic(Likelihood):
    """sum log(1 + exp(-y (a . x + intercept))), for labels in {0, 1}, {-1, 1} or booleans.

    >>> round(float(Logistic([[1.0], [2.0]], [0, 1])([0.0])), 4)
    1.3863
    """

    def _rules(self) -> Iterator[Rule]:
        yield from super()._rules()
        ones = self.b == 1
        coded = (ones | (self.b == 0)).all() | (ones | (self.b == -1)).all()
        yield coded, "b must hold labels in {0, 1}, {-1, 1} or booleans; pass b == positive_label"
        if self.intercept:
            mixed = self._weigh(ones).any() & self._weigh(~ones).any()
            yield mixed, "b holds only one class, so the intercept would be infinite"

    @property
    def _signs(self) -> Array:
        return 2 * jnp.asarray(self.b > 0, self.b.dtype) - 1 + 0 * self.b  # keeps a NaN label NaN

    def _terms(self, u: Array) -> Array:
        return jax.nn.softplus(-self._signs * u)

    def _slopes(self, u: Array) -> Array:
        return -self._signs * jax.nn.sigmoid(-self._signs * u)

    def _conjugates(self, slopes: Array) -> Array:
        miss = jnp.clip(-self._signs * slopes, 0, 1)
        return xlogy(miss, miss) + xlogy(1 - miss, 1 - miss)

    def _best_intercept(self, u: Array) -> Array:
        odds = logit(self._mean((self._signs + 1) / 2))
        return find_root(lambda c: self._mean(self._slopes(u + c)), odds - u.max(), odds - u.min())

    def _separates(self, u: Array) -> Array:
        wrong = self._signs * (u + self._intercept_at(u)) <= 0
        return ~self._weigh(wrong).any()


class Poisson(Likelihood):
    """sum exp(u) - b u with u = A x + intercept, for counts b >= 0."""

    def _rules(self) -> Iterator[Rule]:
        yield from super()._rules()
        yield ~(self.b < 0), "b must hold counts, which are not negative"
        if self.intercept:
            yield self._weigh(self.b).any(), "b is all zero, so the intercept would be infinite"

    def _terms(self, u: Array) -> Array:
        return jnp.exp(u) - self.b * u

    def _conjugates(self, slopes: Array) -> Array:
        rate = jnp.maximum(slopes + self.b, 0)
        return xlogy(rate, rate) - rate

    def _best_intercept(self, u: Array) -> Array:
        total = self._weigh(self.b).sum()
        return jnp.log(total) - jax.nn.logsumexp(u, b=self.sample_weight)
