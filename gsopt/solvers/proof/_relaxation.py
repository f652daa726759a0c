"""The perspective relaxation of many nodes at once. Arrays have a column for each node."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gsopt._tree import Pytree, static
from gsopt.groups import Groups
from gsopt.groups._layouts import repeated_rows, summed_rows
from gsopt.linalg._loops import fori_loop
from gsopt.linalg._numerics import divide, dot
from gsopt.runtime._programs import compiled
from gsopt.solvers.proof._squares import Ridged

OUT, FREE, IN = -1, 0, 1
STEPS = 5
RELAXATION = 1.7
#: rho is twice the root of the ridge, or of this.
LEAST_RIDGE = 0.05
NEWTON_STEPS = 3  # for theta, which each step takes on from the last


class Relaxed(NamedTuple):
    v: Array
    theta: Array
    #: With the dual point r: the bound is reach / (rest + the sum of the k largest free `shares`).
    reach: Array
    rest: Array
    shares: Array
    bound: Array
    value: Array  # an estimate of the relaxation's least
    branch: Array  # the free group of largest norm


class Relaxation(Pytree):
    """It steps in float32. Any r gives a bound, which is then worked out in float64."""

    A: Any
    At: Any  # its own copy, as a CPU multiplies slowly by a transposed factor
    b: Any
    exact_At: Any
    exact_b: Any
    L: Any
    groups: Groups
    s: int = static()

    @classmethod
    def of(cls, form: Ridged, groups: Groups, s: int) -> "Relaxation":
        """For a b of unit norm."""
        At = np.ascontiguousarray(form.A.T)
        b = form.b / np.linalg.norm(form.b)
        return cls(
            A=jnp.asarray(form.A, np.float32),
            At=jnp.asarray(At, np.float32),
            b=jnp.asarray(b, np.float32),
            exact_At=jnp.asarray(At),
            exact_b=jnp.asarray(b),
            L=jnp.asarray(form.L),
            groups=groups,
            s=s,
        )

    @compiled
    def improved(self, v: Any, theta: Any, marks: Any, places: Any) -> Relaxed:
        """Douglas-Rachford steps, with c = L / rho and a row of `v` and `marks` for each node:

        r = rho inv(A A' + rho I) (b - A v);  g = A' r / rho;  u = v + 2 g;
        z = clip(theta |u_g| - c, 0, 1), summing to `places` on the free groups;
        y = u z / (z + c);  v += 1.7 (y - v - g).
        """
        L = self.L.astype(np.float32)
        rho = 2 * jnp.sqrt(jnp.maximum(L, LEAST_RIDGE))
        damping = (rho / ((self.A * self.A).sum(1) + rho))[:, None]
        marks = marks.T

        def step(_: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
            v, theta = state[:2]
            r = damping * (self.b[:, None] - dot(self.A, v))
            g = dot(self.At, r) * (1 / rho)
            norms = jnp.sqrt(summed_rows(self.groups, (v + 2 * g) ** 2))
            theta, z = _shares(norms * (marks == FREE), theta, L / rho, places)
            z = jnp.where(marks == IN, 1, z)
            kept = lax.optimization_barrier(z / (z + L / rho))
            y = (v + 2 * g) * repeated_rows(self.groups, kept)
            return v + RELAXATION * (y - v - g), theta, r, norms * kept, z

        zeros = jnp.zeros(marks.shape, np.float32)
        first: tuple[Array, ...] = (
            v.T,
            theta,
            jnp.zeros((len(self.A), len(v)), np.float32),
            zeros,
            zeros,
        )
        v, theta, r, norms, z = fori_loop(0, STEPS, step, first)
        value = (_sums(r * r) + L * _sums(divide(norms * norms, z))) / 2
        branch = jnp.where(marks == FREE, norms, -1).argmax(0)
        return Relaxed(v.T, theta, *self._bound(r, marks, places), value, branch)

    def _bound(self, r: Array, marks: Array, places: Array) -> tuple[Array, Array, Array, Array]:
        """(b'r)^2 / (2 (|r|^2 + T / L)), where T sums |A_g' r|^2 over the groups that are in, and
        the k largest free ones. For any level t, those sum to at most k t + sum (e - t)+."""
        r = r.astype(np.float64)
        shares = summed_rows(self.groups, dot(self.exact_At, r) ** 2) / self.L
        free = jnp.where(marks == FREE, shares, 0)
        largest = lax.top_k(free.T.astype(np.float32), self.s)[0]
        level = jnp.take_along_axis(lax.optimization_barrier(largest), places[:, None] - 1, 1)[:, 0]
        most = places * level.astype(np.float64) + _sums(jnp.maximum(free - level, 0))
        reach = dot(self.exact_b, r) ** 2 / 2
        rest = _sums(r * r) + _sums(jnp.where(marks == IN, shares, 0))
        return reach, rest, free.T, divide(reach, rest + most)


def _sums(columns: Array) -> Array:
    return dot(jnp.ones(len(columns), columns.dtype), columns)


def _shares(norms: Array, theta: Array, c: Array, places: Array) -> tuple[Array, Array]:
    """theta, and z = clip(theta norms - c, 0, 1), whose sum is near `places`."""

    def newton(_: Array, theta: Array) -> Array:
        z = theta * norms - c
        excess = _sums(z.clip(0, 1)) - places.astype(z.dtype)
        slope = _sums(jnp.where((z > 0) & (z < 1), norms, 0))
        move = divide(excess, slope, jnp.sign(excess) * theta)
        return (theta - move).clip(theta / 2, 2 * theta).clip(max=1e12)

    theta = fori_loop(0, NEWTON_STEPS, newton, theta)
    return theta, (theta * norms - c).clip(0, 1)
