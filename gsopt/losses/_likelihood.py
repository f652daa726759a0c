"""Negative log-likelihoods of labels, counts and amounts."""

import abc
from collections.abc import Iterator
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import logit, xlogy

from gsopt._tree import Rule, acts_as, static, unchecked
from gsopt.inputs._checks import check_range, is_traced
from gsopt.linalg._loops import while_loop
from gsopt.linalg._numerics import dot, eps, find_root
from gsopt.losses._base import Loss
from gsopt.losses._separation import is_separated


class Likelihood(Loss):
    _discrete: ClassVar[bool] = True

    @property
    def convex(self) -> bool:
        return True

    @property
    def has_curvatures(self) -> bool:
        return acts_as(self, Logistic, Poisson, _Deviance, Tweedie)

    @abc.abstractmethod
    def _margins(self, u: Array) -> Array:
        """A linear map of u: the log-odds against each miss."""

    @abc.abstractmethod
    def _miss_chances(self, u: Array) -> Array:
        """The chance of each miss; 1 for a margin that has a finite best value."""

    def _separates(self, x: Array, u: Array, scale: Array) -> Array:
        return is_separated(self, x, u, scale)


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
            mixed = self.weigh(ones).any() & self.weigh(~ones).any()
            yield mixed, "b holds only one class, so the intercept would be infinite"

    @property
    def _has_a_level(self) -> bool:
        return self.offset is not None

    @property
    def label_signs(self) -> Array:
        return 2 * jnp.asarray(self.b > 0, self.b.dtype) - 1 + 0 * self.b  # keeps a NaN label NaN

    def terms(self, u: Array) -> Array:
        return jax.nn.softplus(-self.label_signs * u)

    def slopes(self, u: Array) -> Array:
        return -self.label_signs * jax.nn.sigmoid(-self.label_signs * u)

    def conjugates(self, slopes: Array) -> Array:
        miss = jnp.clip(-self.label_signs * slopes, 0, 1)
        return xlogy(miss, miss) + xlogy(1 - miss, 1 - miss)

    def best_intercept(self, u: Array) -> Array:
        odds = logit(self.weighted_mean((self.label_signs + 1) / 2))
        bracket = (odds - u.max(), odds - u.min())
        guess = odds - self.weighted_mean(u)
        # The slope bends no faster than it rises, so a Newton step leaves less than its square.
        return find_root(
            lambda c: self.weighted_mean(self.slopes(u + c)), *bracket, guess, eps(u) ** 0.5
        )

    def _margins(self, u: Array) -> Array:
        return self.label_signs * u

    def _miss_chances(self, u: Array) -> Array:
        return jax.nn.sigmoid(-self._margins(u)) * self.weigh(self._margins(u) <= 0).any()


class Poisson(Likelihood):
    """sum exp(u) - b u with u = A x + intercept + offset, for counts b >= 0.

    For rates, the offset is the log of each row's exposure.
    """

    def _rules(self) -> Iterator[Rule]:
        yield from super()._rules()
        yield ~(self.b < 0), "b must hold counts, which are not negative"
        if self.intercept:
            yield self.weigh(self.b).any(), "b is all zero, so the intercept would be infinite"

    def terms(self, u: Array) -> Array:
        return jnp.exp(u) - self.b * u

    def conjugates(self, slopes: Array) -> Array:
        rate = jnp.maximum(slopes + self.b, 0)
        return xlogy(rate, rate) - rate

    def best_intercept(self, u: Array) -> Array:
        total = self.weigh(self.b).sum()
        return jnp.log(total) - jax.nn.logsumexp(u, b=self.sample_weight)

    def _margins(self, u: Array) -> Array:
        return -u

    def _miss_chances(self, u: Array) -> Array:
        return jnp.where(self.b > 0, 1, jnp.exp(u))

    def _levelled(self) -> Loss:
        return unchecked(_Deviance, **vars(self)) if acts_as(self, Poisson) else self


class _Deviance(Poisson):
    """Poisson's loss above its least value, which is about -b log b in each row."""

    best_intercept = Poisson.best_intercept
    conjugates = Poisson.conjugates

    @property
    def _counts(self) -> Array:
        """b, held still so that the constant has no derivative: at a count of 0 it would be inf."""
        return lax.stop_gradient(self.b)

    def terms(self, u: Array) -> Array:
        return _half_deviance(u, self._counts) - (self.b - self._counts) * u

    def slopes(self, u: Array) -> Array:
        return jnp.exp(u) - self.b

    def _constant(self) -> Array:
        return self.weigh(self._counts - xlogy(self._counts, self._counts)).sum()

    def _fenchel_gap(self, u: Array, shrink: Any) -> Array:
        u, slopes = self._profile(u)
        return self.weigh(_half_deviance(u, jnp.maximum(self.b + shrink * slopes, 0))).sum()


def _half_deviance(u: Array, counts: Array) -> Array:
    apart = u - jnp.log(jnp.where(counts > 0, counts, 1))
    near = (counts > 0) & (apart < 1)
    excess = jnp.where(near, counts * jnp.expm1(jnp.where(near, apart, 0)), jnp.exp(u) - counts)
    return excess - counts * apart


class Tweedie(Likelihood):
    """Half the Tweedie deviance of amounts b >= 0 from the means exp(A x + intercept + offset).

    The variance goes with the mean to the `power`: 1 is Poisson's, and 2 is Gamma's, for b > 0.

    >>> round(float(Tweedie([[1.0]], [4.0], power=1.5)([0.0])), 4)
    2.0
    """

    power: float = static(default=1.5)

    _discrete: ClassVar[bool] = False

    def __post_init__(self) -> None:
        check_range(self.power, "power", "[1, 2]")
        vars(self)["power"] = float(self.power)
        super().__post_init__()

    def _rules(self) -> Iterator[Rule]:
        yield from super()._rules()
        yield ~(self.b < 0), "b must hold amounts, which are not negative"
        if self.power == 2:
            yield self.b != 0, "b must be positive for Gamma's power of 2; for zeros use one below"
        if self.intercept:
            yield self.weigh(self.b).any(), "b is all zero, so the intercept would be infinite"

    def terms(self, u: Array) -> Array:
        rise = 2 - self.power
        amounts = jnp.where(self.b == 0, 1, self.b)
        apart = u - jnp.log(amounts)
        deviance = amounts**rise * (_box_cox(apart, rise) - _box_cox(apart, rise - 1))
        return jnp.where(self.b == 0, jnp.exp(rise * u) / rise, deviance) if rise else deviance

    def slopes(self, u: Array) -> Array:
        return jnp.exp((2 - self.power) * u) - self.b * jnp.exp((1 - self.power) * u)

    def best_intercept(self, u: Array) -> Array:
        fall = (1 - self.power) * u
        top = lax.stop_gradient(fall.max())
        observed = top + jnp.log(self.weigh(self.b * jnp.exp(fall - top)).sum())
        return observed - jax.nn.logsumexp(u + fall, b=self.sample_weight)

    def _margins(self, u: Array) -> Array:
        return -u

    def _miss_chances(self, u: Array) -> Array:
        return jnp.where(
            self.b > 0, 1, (jnp.exp(u) / self.weighted_mean(self.b)) ** (2 - self.power)
        )


def _box_cox(log: Array, exponent: float) -> Array:
    return jnp.expm1(exponent * log) / exponent if exponent else log


class Multinomial(Likelihood):
    """The softmax cross-entropy of A x + intercept, where x has a column for each class.

    b holds whole-number labels, whose sorted values give the columns, or one-hot rows. Traced
    labels must be one-hot. A group is used by all classes or by none.

    >>> round(float(Multinomial([[1.0]] * 3, [0, 1, 2])([[0.0, 0.0, 0.0]])), 3)
    3.296
    """

    _takes_columns: ClassVar[bool] = True
    _max_classes: ClassVar[int] = 1000

    def _targets(self, b: Any) -> Any:
        if b.ndim == 2 and b.shape[1] > 1:
            return b
        if is_traced(b):
            raise TypeError("traced labels b must be one-hot; pass jax.nn.one_hot(b, classes)")
        b = np.asarray(b).ravel()
        classes = np.unique(b)
        if not (2 <= len(classes) <= self._max_classes and np.isfinite(b).all()) or (b % 1).any():
            raise ValueError(f"b must hold whole-number labels of 2 to {self._max_classes} classes")
        return b[:, None] == classes

    def _rules(self) -> Iterator[Rule]:
        yield from super()._rules()
        rows_sum_to_one = ~(abs(self.b.sum(1) - 1) > 1e-4).any() & ~(self.b < 0).any()
        yield rows_sum_to_one, "each row of b must be one-hot, or probabilities that sum to 1"
        if self.intercept:
            yield (
                self.weigh(self.b).any(0),
                "a class has no rows, so its intercept would be infinite",
            )

    @property
    def _has_a_level(self) -> bool:
        return self.offset is not None

    def observation_count(self) -> Array:
        return self.weights_by_row().sum()

    def terms(self, u: Array) -> Array:
        return -self.b * jax.nn.log_softmax(u)

    def slopes(self, u: Array) -> Array:
        return jax.nn.softmax(u) - self.b

    def conjugates(self, slopes: Array) -> Array:
        chance = jnp.clip(slopes + self.b, 0, 1)
        return xlogy(chance, chance)

    def best_intercept(self, u: Array) -> Array:
        def newton(loss: Multinomial, u: Array, c: Array) -> Array:
            chances = jax.nn.softmax(u + c)
            mean = loss.weighted_mean(chances)
            bend = (
                jnp.diag(mean + 10 * eps(u))
                - dot(loss.weigh(chances).T, chances) / loss.observation_count()
            )
            # Adding ones fixes the intercepts' sum, which the loss does not.
            return jnp.linalg.solve(
                lax.stop_gradient(bend + 1 / len(c)), loss.weighted_mean(loss.b) - mean
            )

        fixed, at = lax.stop_gradient((self, u))

        def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
            c, _, count = state
            move = newton(fixed, at, c)
            size = jnp.abs(move).max()
            return c + move * jnp.where(size > 0.1, jnp.log1p(size) / size, 1), size, count + 1

        start = jnp.log(fixed.weighted_mean(fixed.b)) - fixed.weighted_mean(at)
        first: tuple[Array, ...] = (start - start.mean(), jnp.ones((), u.dtype), jnp.int32(0))
        small = eps(u) ** 0.5
        c = while_loop(lambda state: (state[1] > small) & (state[2] < 50), step, first)[0]
        correction = newton(self, u, c)
        return c + (correction - lax.stop_gradient(correction))

    def _margins(self, u: Array) -> Array:
        return (self.b * u).sum(1, keepdims=True) - u

    def _miss_chances(self, u: Array) -> Array:
        mixed = self.weigh((self._margins(u) <= 0) & (self.b < 1)).any()
        return jnp.where(self.b > 0, 1, jax.nn.softmax(u) * mixed)
