"""Least squares from its second moments."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from gsopt._tree import acts_as
from gsopt.inputs._checks import as_array, as_finite, enforce, float_dtype
from gsopt.inputs._names import columns_of, in_order
from gsopt.linalg._loops import while_loop
from gsopt.linalg._numerics import centre, eps, inner
from gsopt.losses._residual import LeastSquares
from gsopt.losses._rows import per_row
from gsopt.operators._matrices import Dense
from gsopt.operators._moments import moments
from gsopt.runtime._programs import fetch, jitted

#: The most rounding that H may hold, over its diagonal. Its dtype does not tell, as it may have
#: been saved with few digits.
COARSEST = 5e-3
GROWTH = 4  # of the ridge that lets a singular H through


class Quadratic(LeastSquares):
    """x' H x / 2 - c' x: least squares less its constant, from H = A'A and c = A'b.

    H is symmetric and positive semidefinite, and c lies in its range. c may have several columns.
    H is factorised once, and every method for least squares then works on that factor.

    >>> round(float(Quadratic([[2.0, 1.0], [1.0, 2.0]], [3.0, 0.0])([1.0, 1.0])), 4) + 0.0
    0.0
    """

    def __init__(self, H: Any, c: Any) -> None:
        if (names := columns_of(H)) is not None:
            H = in_order(H, names, "H", "columns")
            c = in_order(c, names, "c", "columns of H")
        data = [H := as_array(H, "H")] + [as_array(c, "c")] * hasattr(c, "dtype")
        if H.ndim != 2 or not 0 < len(H) == H.shape[1]:
            raise ValueError(f"H must be a square matrix, but has shape {H.shape}")
        dtype = float_dtype(*data)
        H, c = as_finite(H, "H", dtype), per_row(as_array(c, "c"), "c", len(H), dtype, True, "H")
        root = jitted(_checked_root, H, c, outermost=False)
        enforce(
            [
                (root.symmetric, "H must be symmetric, as A'A is"),
                (root.definite, "H must be positive semidefinite, as A'A is"),
                (root.bounded, "c must lie in the range of H, as A'b does, or no x is best"),
            ]
        )
        fields = {"sample_weight": None, "intercept": False, "offset": None, "_columns": names}
        vars(self).update(fields, A=Dense(root.A), b=fetch(root.b))

    def __call__(self, x: Any, intercept: Any = None) -> Array:
        return super().__call__(x, intercept) + self._constant()

    @property
    def _plain(self) -> bool:
        return acts_as(self, Quadratic)

    @property
    def has_curvatures(self) -> bool:
        return acts_as(self, Quadratic)

    def _constant(self) -> Array:
        return -inner(self.weigh(jnp.asarray(self.b)), jnp.asarray(self.b)) / 2


class _Root(NamedTuple):
    """A triangle A and a b with A'A = H and A'b = c, if the three conditions hold."""

    A: Array
    b: Array
    symmetric: Array
    definite: Array
    bounded: Array


def _square_root(H: Array, c: Array) -> _Root:
    """By Cholesky's method, with the least ridge that rounding calls for."""
    diagonal = jnp.diag(H)
    identity = jnp.eye(len(H), dtype=H.dtype)
    sizes = jnp.sqrt(jnp.where(diagonal > 0, diagonal, 1))
    unit = H / sizes / sizes[:, None] + identity * (diagonal == 0)

    def fails(ridge: Array) -> Array:
        factor = lax.linalg.cholesky(lax.stop_gradient(unit) + ridge / GROWTH * identity)
        return (ridge < COARSEST) & ~(jnp.diag(factor) ** 2 > ridge / GROWTH).all()

    ridge = while_loop(fails, lambda ridge: GROWTH * ridge, jnp.asarray(eps(H), H.dtype))
    lower = lax.linalg.cholesky(unit + ridge * identity)
    b = solve_triangular(lower, (c.T / sizes).T, lower=True)
    # Where H is flat and c is not, the ridge alone holds the minimiser back.
    best = solve_triangular(lower, b, lower=True, trans=1)
    live = diagonal != 0
    bounded = (2 * ridge * inner(best, best) <= inner(b, b)) & ~((c.T != 0) & ~live).any()
    symmetric = jnp.abs(unit - unit.T).max() <= COARSEST
    definite = (ridge < COARSEST) & ~((H != 0) & ~live).any()
    return _Root(lower.T * (sizes * live), b, symmetric, definite, bounded)


def _checked_root(H: Array, c: Array) -> _Root:
    root = _square_root(H, c)
    return root._replace(b=jnp.where(root.symmetric & root.definite & root.bounded, root.b, np.nan))


def compressed(loss: LeastSquares) -> LeastSquares:
    """The same function of x, with one row more than it has columns.

    It squares the condition number, which only float64 can afford.
    """
    b = centre(loss.b, loss.sample_weight) if loss.intercept else loss.b
    root = _square_root(*moments(loss.A, loss.weights_by_row(), loss.intercept, b))
    unexplained = (loss.weigh(b) * b).sum(0) - (root.b**2).sum(0)
    A = jnp.pad(root.A, ((0, 1), (0, 0)))
    b = jnp.concatenate([root.b, jnp.sqrt(jnp.maximum(unexplained, 0))[None]])
    return loss._replace(A=Dense(A), b=b, sample_weight=None, intercept=False)
