"""Losses that discount large residuals."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gsopt._tree import Rule, acts_as
from gsopt.inputs._checks import as_parameter
from gsopt.inputs._closures import as_pytree
from gsopt.linalg._loops import NO, iterate
from gsopt.linalg._numerics import divide, eps, with_implicit_derivative
from gsopt.losses._outliers import Levelled
from gsopt.losses._residual import SquaredLoss

MEAN_SHIFTS = 200
TAIL_SHARE = 0.1


class ScaledLoss(SquaredLoss):
    """A robust loss whose `delta` sets the size of an ordinary residual."""

    delta: Any = 1.0

    def __post_init__(self) -> None:
        vars(self)["delta"] = as_parameter(self.delta, "delta") * 1.0
        super().__post_init__()
        vars(self)["delta"] = self.delta.astype(self.b.real.dtype)

    def _rules(self) -> Iterator[Rule]:
        yield from super()._rules()
        yield (self.delta > 0) & (self.delta < np.inf), "delta must be positive and finite"


class Huber(ScaledLoss):
    """The sum of r^2 / 2 for residuals |r| <= delta, and delta (|r| - delta / 2) beyond."""

    @property
    def convex(self) -> bool:
        return True

    def _phi(self, square: Array) -> Array:
        small = square <= self.delta**2
        size = jnp.sqrt(jnp.where(small, 1, square))
        return jnp.where(small, square / 2, self.delta * (size - self.delta / 2))

    def conjugates(self, slopes: Array) -> Array:
        return (slopes.conj() * (self.b + slopes / 2)).real

    @property
    def has_curvatures(self) -> bool:
        return acts_as(self, Huber, _LevelledHuber)

    def curvatures(self, u: Array) -> Array:
        """The straight tails keep a share of their weight, so that the model has a minimum."""
        trust = self._trust(u - self.b)
        return self.weigh(jnp.where(jnp.abs(u - self.b) <= self.delta, 1, TAIL_SHARE * trust))

    def _levelled(self) -> Any:
        plain = acts_as(self, Huber) and not jnp.iscomplexobj(self.b)
        return _LevelledHuber.of(self, self.delta) if plain else self


class _LevelledHuber(Levelled, Huber):
    @property
    def _steepness(self) -> Any:
        return self.delta


class _Shift(NamedTuple):
    centre: Array
    done: Any


class NonconvexLoss(SquaredLoss):
    def best_intercept(self, u: Array) -> Array:
        """The local minimum that reweighted means reach from the median."""
        fixed, misfit = lax.stop_gradient((self, self.b - u))

        def step(state: _Shift) -> _Shift:
            residual = misfit - state.centre
            pulls = fixed._trust(residual) * residual
            total = fixed.weighted_mean(fixed._trust(residual))
            move, spread = (divide(fixed.weighted_mean(p), total) for p in (pulls, jnp.abs(pulls)))
            moving = jnp.abs(move) > 2 * eps(u) * (jnp.abs(state.centre) + spread)
            return _Shift(state.centre + move, ~moving.any())

        root = iterate(step, _Shift(fixed._median(misfit), NO), MEAN_SHIFTS)[0].centre
        return with_implicit_derivative(lambda c: self.weighted_mean(self.slopes(u + c)), root)


class Cauchy(NonconvexLoss, ScaledLoss):
    """sum log(1 + r^2 / delta^2).

    >>> round(float(Cauchy([[1.0]], [2.0], delta=2.0)([0.0])), 4)
    0.6931
    """

    def _phi(self, square: Array) -> Array:
        return jnp.log1p(square / self.delta**2)


class Tukey(NonconvexLoss, ScaledLoss):
    """The biweight: the sum of delta^2 (1 - (1 - r^2 / delta^2)^3) / 6, flat beyond |r| = delta."""

    def _phi(self, square: Array) -> Array:
        t = jnp.minimum(square / self.delta**2, 1)
        return self.delta**2 / 6 * t * (3 - t * (3 - t))


class Robust(NonconvexLoss):
    """sum phi(r^2), for a user's rising concave `phi` with phi(0) = 0 that acts entry by entry.

    >>> float(Robust([[1.0]], [1.0], lambda t: t / (1 + t))([0.0]))
    0.5
    """

    phi: Callable[[Array], Array]

    def __post_init__(self) -> None:
        if not callable(self.phi):
            raise TypeError(f"phi must be a function of the squared residual, not {self.phi!r}")
        super().__post_init__()
        squares = jax.ShapeDtypeStruct(self.b.shape, self.b.real.dtype)
        vars(self)["phi"] = as_pytree(self.phi, squares)
        if jax.eval_shape(lambda values: self.phi(values), squares).shape != squares.shape:
            raise ValueError("phi must act entry by entry; gsopt takes the sum")

    def _phi(self, square: Array) -> Array:
        return self.phi(square).astype(square.dtype)
