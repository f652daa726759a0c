"""How message passing reads the data, given a Gaussian belief about each row's prediction.

A channel's `read` takes that belief's mean and variance. It returns a residual z such that
x + A^T z is the signal in Gaussian noise, the variance of that noise, and the next channel.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import erfc, ndtri

from gsopt.linalg._numerics import dot, inner

#: The variance of the noise before a label is taken, over that of the prediction: at first, and
#: at least. And the power of the evidence's ratio by which a step moves it.
FIRST_BLUR, LEAST_BLUR, LEARNING = 0.05, 1e-3, 0.5
TAIL = -8  # beyond this margin, the normal distribution's tail is taken by its asymptote


class Gaussian(NamedTuple):
    """b is the prediction plus noise. The residual's own size then says all."""

    b: Array
    rows: Array

    def read(self, loss: Any, mean: Array, variance: Any) -> tuple[Array, Array, "Gaussian"]:
        z = self.b - mean
        return z, inner(loss.weigh(z), z) / self.rows, self


class Probit(NamedTuple):
    """A label is the sign of the prediction plus an intercept and noise, both of which it learns.

    That serves logistic labels too (generalised AMP; Rangan, 2011).
    """

    power: Array  # the prediction's variance under the first prior
    blur: Array
    intercept: Array

    @classmethod
    def initial(cls, loss: Any, power: Array) -> "Probit":
        share = loss._mean((loss._signs + 1) / 2) if loss.intercept else 0.5
        return cls(power, FIRST_BLUR * power, ndtri(share) * jnp.sqrt(power))

    def read(self, loss: Any, mean: Array, variance: Any) -> tuple[Array, Array, "Probit"]:
        total, weights = variance + self.blur, loss._row_weights()
        margin = loss._signs * (mean + self.intercept) / jnp.sqrt(total)
        near = jnp.maximum(margin, TAIL)
        hazard = (2 / np.pi) ** 0.5 * jnp.exp(-(near**2) / 2) / erfc(-near / 2**0.5)
        curvature, hazard = hazard * (near + hazard), hazard + (near - margin)
        moments = jnp.stack([loss._signs * hazard, hazard**2, curvature])
        pull, scatter, information = dot(moments, weights) / weights.sum()
        # Where the noise is as large as assumed, the scores scatter as much as they curve.
        blur = self.blur + LEARNING * total * (jnp.minimum(scatter / information, 2) - 1)
        step = jnp.sqrt(total) / information
        intercept = self.intercept + loss.intercept * LEARNING * step * pull
        after = Probit(self.power, jnp.maximum(blur, LEAST_BLUR * self.power), intercept)
        return step * moments[0], step**2 * scatter, after
