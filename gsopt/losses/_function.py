"""A plain function as the loss."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from gsopt.inputs._closures import Closure
from gsopt.linalg._curvature import balanced_diagonal
from gsopt.losses._base import DataTerm
from gsopt.operators._views import Identity


class Function(DataTerm):
    """A user's smooth function of a flat real vector, differentiated by JAX. A is the identity."""

    function: Closure
    #: Where its curvature is measured, to learn the units of x.
    start: Array

    @classmethod
    def of(cls, function: Callable[[Array], Any], start: Any) -> "Function":
        def value(x: Array) -> Array:
            result = jnp.asarray(function(x))
            if result.shape:
                raise ValueError(f"loss must return a scalar, but returns shape {result.shape}")
            if jnp.iscomplexobj(result):
                raise TypeError("loss must return a real number, but returns a complex one")
            return result.astype(x.dtype)

        return cls(Identity(start.size), Closure.of(value, start), start)

    def value_and_slope(self, u: Array) -> tuple[Array, Array]:
        return self.function.value_and_gradient(u)

    def _column_energies(self, dtype: Any) -> Array:
        still = lax.stop_gradient(self)
        return balanced_diagonal(still.hessian_in_prediction(still.start), jnp.asarray(still.start))
