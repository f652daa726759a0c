"""Matrix-free maps: a user's function, and sampled Fourier and cosine transforms."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gsopt._tree import static
from gsopt.inputs._checks import check_flag, check_range, is_traced
from gsopt.inputs._closures import as_pytree
from gsopt.operators._base import Operator


def transpose(function: Callable[[Array], Array], size: int, r: Array) -> Array:
    """The transpose of a real linear function of `size` numbers, applied to r."""
    (x,) = jax.linear_transpose(function, jax.ShapeDtypeStruct((size,), r.dtype))(r)
    return x


def by_parts(function: Callable[[Array], Array], x: Array) -> Array:
    """Extend a real linear function to complex vectors."""
    return function(x.real) + 1j * function(x.imag) if jnp.iscomplexobj(x) else function(x)


class Function(Operator):
    """A linear JAX function of `n` numbers. JAX transposes it for the adjoint.

    `dtype` is that of its argument. A complex function of a real argument keeps x real.

    >>> (Function(jnp.cumsum, 3).H @ [1, 1, 1]).tolist()
    [3.0, 2.0, 1.0]
    """

    _function: Any
    _shape: tuple[int, int] = static()
    _takes: np.dtype = static()
    _gives: np.dtype = static()

    def __init__(self, function: Callable[[Array], Array], n: int, dtype: Any = float) -> None:
        check_range(n, "n", "[1, inf)", whole=True)
        argument = jax.ShapeDtypeStruct((n,), jax.dtypes.canonicalize_dtype(dtype))
        if not callable(function) or not jnp.issubdtype(argument.dtype, jnp.inexact):
            raise TypeError("Function needs a function and a float or complex dtype")
        result = jax.eval_shape(function, argument)
        vars(self).update(_function=as_pytree(function, argument), _shape=(result.size, n))
        vars(self).update(_takes=argument.dtype, _gives=result.dtype)
        try:
            jax.eval_shape(self.adjoint, jax.ShapeDtypeStruct((result.size,), result.dtype))
        except Exception as error:
            raise ValueError(f"function must be linear, for JAX to transpose it: {error}") from None

    @property
    def shape(self) -> tuple[int, int]:
        return self._shape

    @property
    def is_complex(self) -> bool:
        return self._gives.kind == "c"

    @property
    def takes_real_only(self) -> bool:
        return self.is_complex and self._takes.kind != "c"

    def _call(self, x: Array) -> Array:
        return self._function(x).ravel().astype(self._gives)

    def _in_dtype(self, function: Callable[[Array], Array], v: Array, dtype: np.dtype) -> Array:
        def call(v: Array) -> Array:
            result = function(v.astype(dtype))
            return result.astype(jnp.result_type(v.real, 1j if jnp.iscomplexobj(result) else 1.0))

        return call(v) if dtype.kind == "c" else by_parts(call, v)

    def apply(self, x: Array) -> Array:
        return self._in_dtype(self._call, x, self._takes)

    def adjoint(self, r: Array) -> Array:
        argument = jax.ShapeDtypeStruct(self._shape[1:], self._takes)
        transposed = jax.linear_transpose(self._call, argument)
        return self._in_dtype(lambda r: transposed(r.conj())[0].conj(), r, self._gives)


class Sampled(Operator):
    """An orthonormal transform of an array, of which some entries are kept."""

    _kept: Any  # flat indices, or None for all; one past the end is a zero row
    _signal: tuple[int, ...] = static()

    def __init__(self, mask: Any) -> None:
        if is_traced(mask):
            raise TypeError("mask cannot be traced; build the operator outside jit and pass that")
        mask = np.asarray(mask)
        if mask.dtype == bool and mask.ndim and mask.any():
            vars(self).update(_kept=np.flatnonzero(mask).astype(np.int32), _signal=mask.shape)
        elif mask.dtype.kind in "iu" and 1 <= mask.size <= 3 and mask.ndim <= 1 and mask.min() > 0:
            vars(self).update(_kept=None, _signal=tuple(mask.ravel().tolist()))
        else:
            raise ValueError("mask must be a bool array with some True, or a shape to keep all")

    @property
    def shape(self) -> tuple[int, int]:
        n = math.prod(self._signal)
        return n if self._kept is None else self._kept.shape[-1], n

    def _sample(self, spectrum: Array) -> Array:
        if self._kept is None:
            return spectrum.ravel()
        return spectrum.ravel().at[self._kept].get(mode="fill", fill_value=0)

    def _fill(self, r: Array) -> Array:
        if self._kept is not None:
            r = jnp.zeros(self.shape[1], r.dtype).at[self._kept].set(r, unique_indices=True)
        return r.reshape(self._signal)


class FFT(Sampled):
    """`numpy.fft.fftn(x.reshape(mask.shape), norm="ortho")[mask]`.

    `mask` is a bool array, with frequency 0 first, or a shape to keep every frequency. With
    `real=True`, x is real though b is complex.
    """

    _real: bool = static()

    def __init__(self, mask: Any, *, real: bool = False) -> None:
        check_flag(real, "real")
        Sampled.__init__(self, mask)
        vars(self)["_real"] = bool(real)

    @property
    def is_complex(self) -> bool:
        return True

    @property
    def takes_real_only(self) -> bool:
        return self._real

    def apply(self, x: Array) -> Array:
        x = x.real if self._real else x
        return self._sample(jnp.fft.fftn(x.reshape(self._signal), norm="ortho"))

    def adjoint(self, r: Array) -> Array:
        x = jnp.fft.ifftn(self._fill(r), norm="ortho").ravel()
        return x.real if self._real else x

    def column_energies(self, weights: Array) -> Array:
        return jnp.full(self.shape[1], weights.sum() / self.shape[1])


class DCT(Sampled):
    """`scipy.fft.dctn(x.reshape(mask.shape), norm="ortho")[mask]`; `mask` is as for `FFT`.

    `DCT(shape).H` maps cosine coefficients to a signal.
    """

    def __init__(self, mask: Any) -> None:
        Sampled.__init__(self, mask)

    def _transform(self, transform: Any, array: Array) -> Array:
        for axis in range(array.ndim):
            array = by_parts(lambda a, axis=axis: transform(a, axis=axis, norm="ortho"), array)  # type: ignore[misc]
        return array

    def apply(self, x: Array) -> Array:
        return self._sample(self._transform(jax.scipy.fft.dct, x.reshape(self._signal)))

    def adjoint(self, r: Array) -> Array:
        return self._transform(jax.scipy.fft.idct, self._fill(r)).ravel()
