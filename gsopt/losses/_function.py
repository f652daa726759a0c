"""A plain function as the loss, and the one form in which the problems take either kind."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gsopt._checks import float_dtype
from gsopt._closures import Closure
from gsopt._tree import static
from gsopt.losses._base import DataTerm, Loss
from gsopt.operators._matrices import Dense
from gsopt.operators._views import Identity, Layout


class Function(DataTerm):
    """A user's smooth function of x, differentiated automatically. A is the identity."""

    function: Callable[[Array], Array]
    shape: tuple[int, ...] = static()

    def value_and_slope(self, u: Array) -> tuple[Array, Array]:
        def value(flat: Array) -> Array:
            result = jnp.asarray(self.function(flat.reshape(self.shape)))
            if result.shape:
                raise ValueError(f"loss must return a scalar, but returns shape {result.shape}")
            return result.astype(u.dtype)

        return jax.value_and_grad(value)(u)


def as_loss(loss: Any, x0: Any) -> tuple[DataTerm, Layout, tuple[int, ...], np.dtype]:
    """A user's loss or function, with the layout, shape and real dtype of its x."""
    if isinstance(loss, Loss):
        if isinstance(loss.A, Dense) and loss.A.matrix.ndim != 2:
            raise ValueError("loss holds a batch of problems; solve it under jax.vmap")
        shape = (loss.A.shape[1], *loss.b.shape[1:])
        is_complex = loss.b.dtype.kind == "c" and not loss.A._real_input
        return loss, Layout(None, shape, is_complex), shape, float_dtype(loss.b)
    if not callable(loss) or isinstance(loss, type):
        raise TypeError(
            "loss must be like gsopt.losses.LeastSquares(A, b), or a function of x, not "
            f"{type(loss).__name__}"
        )
    if x0 is None or not x0.size:
        raise ValueError("x0 is needed when loss is a plain function, to give the shape of x")
    dtype = float_dtype(x0)
    function = Closure.of(loss, jax.ShapeDtypeStruct(x0.shape, dtype))
    return (
        Function(Identity(x0.size), function, x0.shape),
        Layout(None, (x0.size,), False),
        x0.shape,
        dtype,
    )
