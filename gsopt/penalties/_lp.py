"""The prox of a sum of l_p norms."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from gsopt.groups import Groups
from gsopt.linalg._numerics import divide, find_root, power, soft_threshold


def dual_exponent(p: float) -> float:
    return np.inf if p == 1 else 1 if p == np.inf else p / (p - 1)


def power_root(target: Array, linear: Array, scale: Array, exponent: float) -> Array:
    """The y >= 0 with linear * y + scale * y^exponent = target."""
    solvable = (target > 0) & (linear + scale > 0)
    target = jnp.where(solvable, target, 1)
    tiny = jnp.finfo(target.dtype).tiny
    log_linear = jnp.log(jnp.maximum(linear / target, tiny))
    log_scale = jnp.log(jnp.maximum(scale / target, tiny))
    # In log y the equation is nearly straight. One term makes up at least half of the target.
    high = jnp.minimum(-log_linear, -log_scale / exponent)
    log_y = find_root(
        lambda w: jnp.logaddexp(log_linear + w, log_scale + exponent * w),
        high - max(1, 1 / exponent),
        high + 0.1,
    )
    return jnp.where(solvable, jnp.exp(jnp.where(solvable, log_y, 0)), 0)


def shrink_norms(z: Array, groups: Groups, thresholds: Array, p: float) -> Array:
    """argmin ||x - z||^2 / 2 + sum_g thresholds_g ||x_g||_p."""
    if p == 1:
        return soft_threshold(z, groups.expand(thresholds))
    dual_norms = groups.norms(z, dual_exponent(p))
    alive = dual_norms > thresholds
    if p == 2:
        x = z * groups.expand(1 - divide(thresholds, dual_norms))
    else:
        # Groups that need no root get a harmless equation, so that gradients stay finite.
        solved = alive & (thresholds > 0)
        sizes = jnp.where(groups.expand(solved), divide(jnp.abs(z), groups.expand(dual_norms)), 1)
        relative = jnp.where(solved, divide(thresholds, dual_norms), 0.5)
        shrunk = _clip(sizes, groups, relative) if p == np.inf else _lp(sizes, groups, relative, p)
        x = jnp.where(groups.expand(solved), jnp.sign(z) * shrunk * groups.expand(dual_norms), z)
    return groups.keep(x, alive | (thresholds == 0))


def _clip(sizes: Array, groups: Groups, thresholds: Array) -> Array:
    """For the max norm: clip each group at the level that cuts off `thresholds` in total."""

    def kept(level: Array) -> Array:
        return thresholds - groups.sum(jnp.maximum(sizes - groups.expand(level), 0))

    level = find_root(kept, jnp.zeros_like(thresholds), groups.max(sizes))
    return jnp.minimum(sizes, groups.expand(level))


def _lp(sizes: Array, groups: Groups, thresholds: Array, p: float) -> Array:
    """x = norm * y, where norm * y + threshold * y^(p-1) = size and y has unit norm."""

    def direction(norm: Array) -> Array:
        return power_root(sizes, groups.expand(norm), groups.expand(thresholds), p - 1)

    def shortfall(norm: Array) -> Array:
        return 1 / power(groups.sum(power(direction(norm), p)), 1 / p) - 1

    norm = find_root(shortfall, jnp.zeros_like(thresholds), groups.norms(sizes, p))
    return groups.expand(norm) * direction(norm)
