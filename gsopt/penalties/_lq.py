"""The l_{p,q} penalty."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from gsopt._tree import static
from gsopt.groups import Groups
from gsopt.groups._layouts import running_totals
from gsopt.inputs._checks import check_range
from gsopt.linalg._numerics import divide, eps, find_root, power, soft_threshold
from gsopt.penalties._concave import Piecewise


class GroupLq(Piecewise):
    """lam * sum_g ||x_g||_p^q, for 0 < q < 1 and p >= 1.

    `prox` exists for p = 1 and 2. Other p are solved by reweighting, which needs no prox.
    """

    q: float = static(default=0.5)
    p: float = static(default=2)

    def __post_init__(self) -> None:
        check_range(self.q, "q", "(0, 1)")
        check_range(self.p, "p", "[1, inf]")
        super().__post_init__()

    @property
    def has_prox(self) -> bool:
        return self.p in (1, 2)

    def _profile(self, t: Array) -> Array:
        return self.lam * power(t, self.q)

    def _slope(self, t: Array) -> Array:
        return jnp.where(t > 0, self.lam * self.q * power(t, self.q - 1), jnp.inf)

    def _smoothed_slope(self, t: Array, smoothing: Array) -> Array:
        return self._slope(t + smoothing)

    def _smoothing_for(self, slope: Array) -> Array:
        return power(divide(self.lam * self.q, slope), 1 / (1 - self.q))

    def _candidates(self, t: Array, steps: Array) -> list[Array]:
        return [t * _kept_fraction(steps * self.lam, t, self.q)]

    def shrink(self, z: Array, groups: Groups, steps: Array) -> Array:
        if not self.has_prox:
            raise ValueError(f"GroupLq has a prox for p = 1 and p = 2 only, not p = {self.p}")
        if self.p == 2:
            return super().shrink(z, groups, steps)
        # For p = 1 the answer is a soft threshold. If it keeps a group's k largest entries, their
        # l_1 norm solves a scalar problem; try every k and take the cheapest that is consistent.
        sizes, strength = jnp.abs(z), groups.expand(steps * self.lam)
        rank, total, squares = running_totals(groups, sizes)
        norm = total * _kept_fraction(rank * strength, total, self.q)
        level = strength * self.q * power(norm, self.q - 1)
        gain = (squares - rank * level * level) / 2 - strength * power(norm, self.q)
        gain = jnp.where((norm > 0) & (level <= sizes), jnp.maximum(gain, 0), 0)
        # Not ==, because XLA may compute the gains twice and round them differently.
        best = (gain > 0) & (gain >= groups.expand(groups.max(gain)) - 4 * eps(z) * squares)
        norm = groups.max(jnp.where(best, norm, 0))
        level = steps * self.lam * self.q * power(norm, self.q - 1)
        return groups.keep(soft_threshold(z, groups.expand(level)), norm > 0)

    def _zeroing_lams(self, z: Array, groups: Groups, steps: Array) -> Array:
        if self.p == 1:
            return super()._zeroing_lams(z, groups, steps)
        # Exact for p = 2. For p without a prox it only sets the scale of a path.
        q = self.q
        jump = groups.norms(z) * (2 - 2 * q) / (2 - q)
        return power(jump, 2 - q) / ((2 - 2 * q) * steps)


def _kept_fraction(strength: Array, t: Array, q: float) -> Array:
    """u / t at the local minimiser u > 0 of (u - t)^2 / 2 + strength u^q, or 0 if there is none.

    The fraction v is the larger root of v - 1 + pull v^(q-1), where pull = q strength t^(q-2).
    """
    fold = (1 - q) / (2 - q)  # where the two roots meet, at the largest pull
    largest = (1 - fold) * fold ** (1 - q)
    pull = q * divide(strength, power(t, 2 - q), np.inf)
    exists = pull < largest * (1 - 1e-5)
    pull = jnp.where(exists & (pull > 0), pull, largest / 2)
    if q == 0.5:  # a cubic in sqrt(v)
        v = (2 / 3) * (1 + jnp.cos((2 / 3) * jnp.arccos(-pull / largest)))
    elif q == 2 / 3:  # a quartic in cbrt(v), by Ferrari's method
        tiny = jnp.maximum(pull, 1e-20)
        w = jnp.sqrt(4 * jnp.sqrt(tiny / 3) * jnp.cosh(jnp.arccosh((largest / tiny) ** 1.5) / 3))
        v = ((w + jnp.sqrt(2 / w - w * w)) / 2) ** 3
    else:
        v = find_root(lambda v: v - 1 + pull * v ** (q - 1), fold + 0 * pull, 1 + 0 * pull)
    if q in (0.5, 2 / 3):
        v = 1 - pull * v ** (q - 1)  # restores the digits of 1 - v when the pull is small
    return jnp.where(strength == 0, 1, jnp.where(exists, v, 0))
