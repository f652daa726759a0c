"""A loss under a budget: the ball of residuals that meet it, and losses that charge the excess."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from gsopt._tree import unchecked
from gsopt.linalg._numerics import divide, eps, find_root, inner, power
from gsopt.losses._base import DataTerm
from gsopt.losses._residual import LeastSquares

RESIDUAL_ULPS = 8  # the rounding in a residual, relative to b
RESOLVED_ULPS = 100  # a radius or an excess within this is as good as 0
DEEPEST = 50  # a method aims inside the budget by at most the budget over this


class Ball(NamedTuple):
    """The residuals of weighted norm at most `radius`. All of them meet the budget."""

    squares: LeastSquares  # holds the weights
    radius: Array

    @classmethod
    def inside(cls, loss: Any, u: Array, budget: Array, pull_in: Any = False) -> "Ball":
        """The ball that touches the budget's set at prediction u: eq. (12) of Nie et al.

        With `pull_in`, a residual that is over the budget is first scaled down to meet it.
        """
        if isinstance(loss, LeastSquares):
            return cls(loss, power(jnp.maximum(2 * budget, 0), 0.5))
        residual = loss.residual_at(u)

        def overshoot(share: Array) -> Array:
            return loss.weigh(loss._phi(share * jnp.abs(residual) ** 2)).sum() - budget

        zero = jnp.zeros_like(budget)
        share = jnp.where(
            pull_in & (overshoot(zero + 1) > 0), find_root(overshoot, zero, zero + 1), 1
        )
        trust = loss._trust(jnp.sqrt(share) * residual)
        weights = loss.weigh(divide(trust, trust.max(), 1))
        room = share * inner(weights * residual, residual) - divide(
            2 * overshoot(share), trust.max()
        )
        squares = unchecked(
            LeastSquares,
            A=loss.A,
            b=loss.b,
            sample_weight=weights,
            intercept=loss.intercept,
            offset=None,
        )
        return cls(squares, power(jnp.maximum(room, 0), 0.5))

    def norm(self, residual: Array) -> Array:
        return power(inner(self.squares.weigh(residual), residual), 0.5)

    @property
    def scale(self) -> Array:
        return self.norm(self.squares.b)

    @property
    def resolved(self) -> Array:
        """Whether rounding can tell the radius from 0."""
        return self.radius > RESOLVED_ULPS * eps(self.radius) * self.scale

    def margin(self, tol: Array) -> Array:
        """How far inside to aim, so that an iterate that is close enough is feasible."""
        floor = RESIDUAL_ULPS * eps(tol) * self.scale
        margin = jnp.maximum(jnp.minimum(tol * self.scale / 2, self.radius / DEEPEST), floor)
        return jnp.minimum(margin, self.radius)

    def overshoot(self, residual: Array, margin: Any = 0.0) -> Array:
        """The residual minus its projection on the ball."""
        return residual * jnp.maximum(1 - divide(self.radius - margin, self.norm(residual), 1), 0)


class Overshoot(LeastSquares):
    """Half the squared distance from the residual to a ball."""

    radius: Any = 0.0

    def value_and_slope(self, u: Array) -> tuple[Array, Array]:
        residual = Ball(self, self.radius).overshoot(self.residual_at(u))
        return inner(self.weigh(residual), residual) / 2, self.weigh(residual)


class Softened(DataTerm):
    """weight * h(inner loss - level), for the ramp h smoothed over `width`."""

    inner: DataTerm
    level: Array
    width: Array
    weight: Array

    @property
    def convex(self) -> bool:
        return self.inner.convex

    def multiplier(self, value: Array) -> Array:
        return self.weight * jnp.clip((value - self.level) / self.width, 0, 1)

    def value_and_slope(self, u: Array) -> tuple[Array, Array]:
        value, slope = self.inner.value_and_slope(u)
        excess, multiplier = jnp.maximum(value - self.level, 0), self.multiplier(value)
        return multiplier * (excess - jnp.minimum(excess, self.width) / 2), multiplier * slope
