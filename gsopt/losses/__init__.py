"""Losses: callable pytrees, summed over rows.

Each but `Cox` and `Quadratic` takes `A` and `b`, then its own parameter if it has one, and the
keywords `sample_weight=None`, `intercept=False` and `offset=None`. The intercept is unpenalised and
belongs to no group. The offset is a known term, added to A x. A row of weight 0 is absent.

In the formulas, u = A x + intercept + offset is the prediction, and r = u - b the residual.
"""

from gsopt.losses._base import Loss
from gsopt.losses._cox import Cox
from gsopt.losses._likelihood import Logistic, Multinomial, Poisson, Tweedie
from gsopt.losses._quadratic import Quadratic
from gsopt.losses._residual import LeastSquares, LrNorm
from gsopt.losses._robust import Cauchy, Huber, Robust, Tukey

__all__ = [
    "Cauchy",
    "Cox",
    "Huber",
    "LeastSquares",
    "Logistic",
    "Loss",
    "LrNorm",
    "Multinomial",
    "Poisson",
    "Quadratic",
    "Robust",
    "Tukey",
    "Tweedie",
]
