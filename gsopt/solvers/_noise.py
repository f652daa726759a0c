"""The option to stop at a known noise level."""

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from gsopt._checks import as_parameter, enforce, is_traced
from gsopt._tree import Rule
from gsopt.groups import Groups
from gsopt.losses import LeastSquares
from gsopt.losses._base import Loss
from gsopt.solvers._base import Solver


class NoiseAware(Solver):
    noise: Any = None

    def __post_init__(self) -> None:
        if self.noise is not None:
            noise = as_parameter(self.noise, "noise")
            vars(self)["noise"] = noise * 1.0 if is_traced(noise) else float(noise)
        enforce(self._rules())

    def _rules(self) -> Iterator[Rule]:
        if self.noise is not None:
            yield (self.noise >= 0) & (self.noise < np.inf), "noise must be finite and not negative"

    def _check(self, loss: Loss, groups: Groups, penalty: Any) -> None:
        if self.noise is not None and not isinstance(loss, LeastSquares):
            raise ValueError("noise applies to LeastSquares only; leave it out for other losses")

    def _fits_noise(self, loss: Any, value: Array) -> Array:
        """Whether the mean squared residual is within the noise's variance."""
        if self.noise is None:
            return jnp.array(False)
        return value <= loss._weigh(jnp.ones_like(loss.b)).sum() * self.noise**2 / 2
