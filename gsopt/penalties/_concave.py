"""Nonconvex penalties that are piecewise simple.

Each prox lists the minimiser of every piece and takes the best, so it is exact at any step size.
"""

import abc
from collections.abc import Iterator
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from gsopt._tree import Rule
from gsopt.groups import Groups
from gsopt.linalg._numerics import divide, power
from gsopt.penalties._norms import ConcavePenalty


class Piecewise(ConcavePenalty):
    @abc.abstractmethod
    def _candidates(self, t: Array, steps: Array) -> list[Array]:
        """Points that include every nonzero local minimiser of the scalar prox problem."""

    def _shrink_norm(self, t: Array, steps: Array) -> Array:
        best, lowest = jnp.zeros_like(t), jnp.zeros_like(t)
        for u in self._candidates(t, steps):
            # Relative to u = 0, which keeps the digits that decide near the threshold.
            cost = u * (u / 2 - t) + steps * self._profile(u)
            best, lowest = jnp.where(cost < lowest, u, best), jnp.minimum(cost, lowest)
        return best


def _above(value: Any, name: str, bound: float) -> Rule:
    return (value > bound) & (value < np.inf), f"{name} must be finite and above {bound}"


class GroupL0(Piecewise):
    """lam times the number of nonzero groups."""

    def _profile(self, t: Array) -> Array:
        return self.lam * (t > 0)

    def _slope(self, t: Array) -> Array:
        return jnp.where(t > 0, jnp.zeros_like(t), jnp.inf)

    def _smoothed_slope(self, t: Array, smoothing: Array) -> Array:
        return divide(self.lam * smoothing, (t + smoothing) ** 2, jnp.inf)  # of t / (t + smoothing)

    def _smoothing_for(self, slope: Array) -> Array:
        return divide(self.lam, slope)

    def _candidates(self, t: Array, steps: Array) -> list[Array]:
        return [t]

    def _zeroing_lams(self, z: Array, groups: Groups, steps: Array) -> Array:
        return groups.sum(z * z) / (2 * steps)


class GroupMCP(Piecewise):
    """The minimax concave penalty: lam t - t^2 / (2 gamma) up to t = gamma lam, then flat."""

    gamma: Any = 3.0

    _proportional: ClassVar[bool] = False

    def _rules(self) -> Iterator[Rule]:
        yield from super()._rules()
        yield _above(self.gamma, "gamma", 0)

    def _profile(self, t: Array) -> Array:
        t = jnp.minimum(t, self.gamma * self.lam)
        return t * (self.lam - t / (2 * self.gamma))

    def _slope(self, t: Array) -> Array:
        return jnp.maximum(self.lam - t / self.gamma, 0)

    def _shrink_norm(self, t: Array, steps: Array) -> Array:
        # With a short step the problem is convex and firm thresholding solves it.
        bend = 1 - steps / self.gamma
        firm = jnp.clip(divide(t - steps * self.lam, bend), 0, t)
        return jnp.where(bend > 0, firm, super()._shrink_norm(t, steps))

    def _candidates(self, t: Array, steps: Array) -> list[Array]:
        return [jnp.maximum(t, self.gamma * self.lam)]

    def _zeroing_lams(self, z: Array, groups: Groups, steps: Array) -> Array:
        return groups.norms(z) / jnp.minimum(steps, jnp.sqrt(steps * self.gamma))


class GroupSCAD(Piecewise):
    """The smoothly clipped absolute deviation: slope lam up to t = lam, and 0 from gamma lam."""

    gamma: Any = 3.7

    _proportional: ClassVar[bool] = False

    def _rules(self) -> Iterator[Rule]:
        yield from super()._rules()
        yield _above(self.gamma, "gamma", 1)

    def _profile(self, t: Array) -> Array:
        t = jnp.minimum(t, self.gamma * self.lam)
        return self.lam * t - jnp.maximum(t - self.lam, 0) ** 2 / (2 * (self.gamma - 1))

    def _slope(self, t: Array) -> Array:
        return jnp.clip((self.gamma * self.lam - t) / (self.gamma - 1), 0, self.lam)

    def _shrink_norm(self, t: Array, steps: Array) -> Array:
        # With a short step the problem is convex, and comparing costs would only add rounding.
        soft, _ = self._candidates(t, steps)
        bend = self.gamma - 1 - steps
        middle = divide((self.gamma - 1) * t - steps * self.gamma * self.lam, bend)
        convex = jnp.minimum(jnp.maximum(soft, middle), t)
        return jnp.where(bend > 0, convex, super()._shrink_norm(t, steps))

    def _candidates(self, t: Array, steps: Array) -> list[Array]:
        return [jnp.clip(t - steps * self.lam, 0, self.lam), jnp.maximum(t, self.gamma * self.lam)]


class GroupCappedL1(Piecewise):
    """lam * sum_g min(||x_g||, cap)."""

    cap: Any = 1.0

    def _rules(self) -> Iterator[Rule]:
        yield from super()._rules()
        yield _above(self.cap, "cap", 0)

    def _profile(self, t: Array) -> Array:
        return self.lam * jnp.minimum(t, self.cap)

    def _slope(self, t: Array) -> Array:
        return self.lam * (t < self.cap)

    def _candidates(self, t: Array, steps: Array) -> list[Array]:
        return [jnp.clip(t - steps * self.lam, 0, self.cap), jnp.maximum(t, self.cap)]


class GroupLog(Piecewise):
    """lam * sum_g log(1 + ||x_g|| / eps)."""

    eps: Any = 0.1

    def _rules(self) -> Iterator[Rule]:
        yield from super()._rules()
        yield _above(self.eps, "eps", 0)

    def _profile(self, t: Array) -> Array:
        return self.lam * jnp.log1p(t / self.eps)

    def _slope(self, t: Array) -> Array:
        return self.lam / (self.eps + t)

    def _candidates(self, t: Array, steps: Array) -> list[Array]:
        # The larger root of (u - t)(u + eps) + step lam, in the form that does not cancel.
        strength = steps * self.lam
        spread = power(jnp.maximum((t + self.eps) ** 2 - 4 * strength, 0), 0.5)
        return [jnp.maximum(t - 2 * strength / (t + self.eps + spread), 0)]


class GroupCappedLog(GroupLog):
    """lam * sum_g log(1 + min(||x_g||, cap) / eps)."""

    cap: Any = 1.0

    def _rules(self) -> Iterator[Rule]:
        yield from super()._rules()
        yield _above(self.cap, "cap", 0)

    def _profile(self, t: Array) -> Array:
        return super()._profile(jnp.minimum(t, self.cap))

    def _slope(self, t: Array) -> Array:
        return super()._slope(t) * (t < self.cap)

    def _candidates(self, t: Array, steps: Array) -> list[Array]:
        return [jnp.minimum(super()._candidates(t, steps)[0], self.cap), jnp.maximum(t, self.cap)]
