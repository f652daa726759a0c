"""How message passing reads the data, given a Gaussian belief about each row's prediction.

A channel's `read` takes that belief's mean and variance. It returns a residual z such that
x + A^T z is the signal in Gaussian noise, the variance of that noise, and the next channel.
"""

import typing
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import erfc, ndtri

from gsopt.linalg._numerics import centre, divide, dot, inner, squared
from gsopt.losses import LeastSquares
from gsopt.losses._base import Loss
from gsopt.losses._residual import ResidualLoss
from gsopt.solvers.core._problem import Problem

#: The variance of the noise before a label is taken, over that of the prediction: at first, and
#: at least. And the power of the evidence's ratio by which a step moves it.
FIRST_BLUR, LEAST_BLUR, LEARNING = 0.05, 1e-3, 0.5
NORMAL_MEDIAN = 0.455  # of a squared standard normal
CLIPPED = 2.5  # standard deviations
LEAST_INSIDE = 0.1  # the share of the rows that counts as not clipped, at least
LOGISTIC_VARIANCE = np.pi**2 / 3
TAIL = -8  # beyond this margin, the normal distribution's tail is taken by its asymptote


class Gaussian(NamedTuple):
    """b is the prediction plus noise. The residual's own size then says all."""

    b: Array
    rows: Array

    def read(self, loss: Any, mean: Array, variance: Any) -> tuple[Array, Array, "Gaussian"]:
        z = self.b - mean
        return z, inner(loss.weigh(z), z) / self.rows, self


def energy_of(problem: Problem) -> Array:
    """About |A x|^2 for the true x. A robust loss's outliers do not count."""
    loss = problem.loss
    if isinstance(loss, LeastSquares):
        return inner(loss.weigh(loss.b), loss.b)
    if not isinstance(loss, ResidualLoss):
        return 2 * problem.loss_scale
    typical = loss._median(squared(loss.b)).mean() / NORMAL_MEDIAN
    return loss.weights_by_row().sum() * loss.b[0].size * typical


class Robust(NamedTuple):
    """b is the prediction plus noise with outliers, which the residual is clipped against.

    With Huber's psi at a few times the residual's own typical size, z = psi(b - mean) / E psi'
    (Donoho and Montanari, 2016). The loss's own threshold suits only the last residual.
    """

    b: Array
    rows: Array
    reach: Array

    def read(self, loss: Any, mean: Array, variance: Any) -> tuple[Array, Array, "Robust"]:
        residual = self.b - mean
        shares = jnp.minimum(divide(self.reach, jnp.abs(residual), 1), 1)
        if loss.intercept:
            residual = centre(residual, loss.weigh(shares**2))
        clipped = shares * residual
        z = clipped / jnp.maximum(loss.weighted_mean(shares == 1).mean(), LEAST_INSIDE)
        typical = loss.weighted_mean(jnp.abs(clipped)).mean() * (np.pi / 2) ** 0.5
        after = self._replace(reach=CLIPPED * typical)
        return z, inner(loss.weigh(z), z) / self.rows, after


class Probit(NamedTuple):
    """A label is the sign of the prediction plus an intercept and noise, both of which it learns.

    That serves logistic labels too (generalised AMP; Rangan, 2011).
    """

    rows: Array
    power: Array  # the prediction's variance under the first prior
    blur: Array
    intercept: Array

    @classmethod
    def initial(cls, loss: Any, power: Array) -> "Probit":
        share = loss.weighted_mean((loss.label_signs + 1) / 2) if loss.intercept else 0.5
        return cls(
            loss.observation_count(), power, FIRST_BLUR * power, ndtri(share) * jnp.sqrt(power)
        )

    def read(self, loss: Any, mean: Array, variance: Any) -> tuple[Array, Array, "Probit"]:
        total, weights = variance + self.blur, loss.weights_by_row()
        if loss.offset is not None:  # in log-odds, where the noise has a known variance
            mean += loss.offset * jnp.sqrt(self.blur / LOGISTIC_VARIANCE)
        margin = loss.label_signs * (mean + self.intercept) / jnp.sqrt(total)
        near = jnp.maximum(margin, TAIL)
        hazard = (2 / np.pi) ** 0.5 * jnp.exp(-(near**2) / 2) / erfc(-near / 2**0.5)
        curvature, hazard = hazard * (near + hazard), hazard + (near - margin)
        moments = jnp.stack([loss.label_signs * hazard, hazard**2, curvature])
        pull, scatter, information = dot(moments, weights) / weights.sum()
        # Where the noise is as large as assumed, the scores scatter as much as they curve.
        blur = self.blur + LEARNING * total * (jnp.minimum(scatter / information, 2) - 1)
        step = jnp.sqrt(total) / information
        intercept = self.intercept + loss.intercept * LEARNING * step * pull
        after = self._replace(blur=jnp.maximum(blur, LEAST_BLUR * self.power), intercept=intercept)
        return step * moments[0], step**2 * scatter, after


def channel_of(problem: Problem, fraction: Array, unit: Array) -> Gaussian | Robust | Probit:
    """For an x of which that `fraction` is active, in that `unit`."""
    loss = typing.cast(Loss, problem.loss)
    energy = fraction * problem.live_width
    if not isinstance(loss, ResidualLoss):
        return Probit.initial(loss, energy / loss.observation_count())
    rows = loss.equation_count()
    if isinstance(loss, LeastSquares):
        return Gaussian(divide(loss.b, unit), rows)
    return Robust(divide(loss.b, unit), rows, CLIPPED * jnp.sqrt(energy / rows))
