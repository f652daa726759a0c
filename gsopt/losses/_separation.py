"""Finding a direction along which a likelihood rises for ever, so that no finite x is best."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from gsopt.linalg._linear import conjugate_gradients
from gsopt.linalg._loops import cond
from gsopt.linalg._numerics import dot, eps, norm

SATURATED = 0.05  # a miss with less chance than this may be on its way to 0
#: In log-odds: what the direction must add to some margin, and the most it may take from any.
GAIN, SLIP = 1.0, 1e-3
PROJECTION_ULPS = 4
#: On a tail like exp(-t), Newton's step in the log-hazards is 1 however little is left to gain.
LONG_STEP, LITTLE_GAIN = 0.5, 0.01


def is_separated(loss: Any, x: Array, u: Array, scale: Array) -> Array:
    """Whether a part of x raises some of the loss's margins and lowers none.

    The part to try is that which leaves the unsaturated margins alone, so it finds quasi-separation
    too. `scale` is each coefficient's inverse column norm, or 0 if the penalty holds it back.
    """
    counted, chances = loss.weigh(jnp.ones_like(u)) > 0, loss._miss_chances(loss._profile(u)[0])
    held = counted & ~(chances < SATURATED)
    unit = lax.rsqrt(loss.weights_by_row().sum()) * loss.intercept

    def margins(z: Array) -> Array:
        constant = unit * z[x.size :].reshape(u.shape[1:])
        return loss._margins(loss.A.apply(scale * z[: x.size]) + constant)

    def normal(z: Array) -> Array:
        (r,) = jax.linear_transpose(loss._margins, u)(held * margins(z))
        return jnp.append(scale * loss.A.adjoint(r), unit * r.sum(0))

    def search() -> Array:
        c = loss._intercept_at(loss.A.apply(x))  # u may have taken it in already
        scales = jnp.append(scale, jnp.full(c.size, unit))
        z = jnp.where(scales > 0, jnp.append(x, c) / scales, 0)
        target = normal(z)
        part = z - conjugate_gradients(normal, target, PROJECTION_ULPS * eps(z) * norm(target))
        gains = counted * margins(part)
        return (gains.max() > GAIN) & (jnp.where(held, -jnp.abs(gains), gains).min() > -SLIP)

    return cond((counted & ~held).any() & scale.any(), search, lambda: jnp.asarray(False))


def is_monotone(loss: Any, x: Array, u: Array, scale: Array) -> Array:
    """That test for a likelihood without margins: Newton's step is long, yet gains nothing."""

    def search() -> Array:
        slope, curve = scale * loss.evaluate(x, u).gradient, loss.hessian(u)
        step = conjugate_gradients(
            lambda v: scale * curve(scale * v), slope, eps(x) ** 0.5 * norm(slope)
        )
        weights = loss.weights_by_row()
        shift = jnp.where(weights > 0, loss.A.apply(scale * step), jnp.nan)
        gain = dot(step, slope) * (weights > 0).sum() / weights.sum()
        return (jnp.nanmax(shift) - jnp.nanmin(shift) > LONG_STEP) & (gain < LITTLE_GAIN)

    return cond(scale.any(), search, lambda: jnp.asarray(False))
