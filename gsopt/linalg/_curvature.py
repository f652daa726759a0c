"""What products with a Hessian reveal: the units of x, and directions that curve downwards."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gsopt.linalg._loops import fori_loop
from gsopt.linalg._numerics import divide, dot, norm

Product = Callable[[Array], Array]

WRITTEN_OUT = 1024  # up to this side a Hessian is stored; beyond, its rows are estimated
PRODUCTS = 64  # taken at once, to write a map out
PROBES = 16  # random vectors, which give a row's norm to about 20%
BALANCING_ROUNDS = 12  # each halves the logarithm of the imbalance that is left
POWER_ROUNDS = 50


def written_out(product: Product, size: int, dtype: np.dtype) -> Array:
    """The images of the unit vectors, as rows."""

    def image(place: Array) -> Array:
        return product(jax.nn.one_hot(place, size, dtype=dtype))

    return lax.map(image, jnp.arange(size), batch_size=PRODUCTS)


def balanced_diagonal(product: Product, like: Array) -> Array:
    """The d > 0 for which each row of H / sqrt(d d') has norm 1 (Sinkhorn and Knopp).

    It follows the units of x as H's own diagonal does, but stays positive where H is indefinite. A
    row of zeros gets the geometric mean of the others.
    """
    if like.size <= WRITTEN_OUT:
        matrix = written_out(product, like.size, like.dtype)

        def row_norms(scale: Array) -> Array:
            return _norms_of_columns(matrix * scale[:, None] * scale)

    else:
        signs = jax.random.rademacher(jax.random.key(0), (PROBES, like.size), like.dtype)

        def row_norms(scale: Array) -> Array:
            return _norms_of_columns(jax.vmap(product)(signs * scale) * scale) / PROBES**0.5

    def balance(_: Array, scale: Array) -> Array:
        norms = row_norms(scale)
        usable = (norms > 0) & (norms < jnp.inf)
        return jnp.where(usable, scale * lax.rsqrt(norms), 0)

    scale = fori_loop(0, BALANCING_ROUNDS, balance, jnp.ones_like(like))
    logs = jnp.log(jnp.where(scale > 0, scale, 1))
    typical = jnp.exp(divide(logs.sum(), (scale > 0).sum(dtype=like.dtype)))
    return jnp.where(scale > 0, scale, typical) ** -2


def _norms_of_columns(matrix: Array) -> Array:
    """Over their peaks first, so that no square overflows. NaN and inf count as 0."""
    matrix = jnp.where(jnp.isfinite(matrix), matrix, 0)
    peaks = jnp.abs(matrix).max(0)
    return peaks * jnp.sqrt((divide(matrix, peaks) ** 2).sum(0))


def lowest_direction(product: Product, start: Array, bound: float) -> Array:
    """A unit vector near the least eigenvector, by the power method on bound I - H."""

    def step(_: Array, vector: Array) -> Array:
        image = product(vector)
        shift = jnp.maximum(bound, dot(vector, image))
        vector = shift * vector - image
        return divide(vector, norm(vector))

    return fori_loop(0, POWER_ROUNDS, step, divide(start, norm(start)))
