"""What products with a Hessian reveal: the units of x, and directions that curve downwards."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gsopt.linalg._loops import fori_loop, scan
from gsopt.linalg._numerics import divide, dot, hashed, norm

Product = Callable[[Array], Array]

WRITTEN_OUT = 256  # up to this side a Hessian is stored; beyond, its rows are estimated
PRODUCTS = 64  # taken at once, to write a map out
PROBES = 4  # random vectors in a sample
SAMPLES = (1,) * 8 + (3, 5)  # in each round; the last gives a row's norm to about 16%
BALANCING_ROUNDS = 12  # each halves the logarithm of the imbalance that is left
POWER_ROUNDS = 50


def images_of_units(product: Product, size: int, dtype: Any, places: Array | None = None) -> Array:
    """The images of the unit vectors, or of some, as rows. A place past the end gives 0."""

    def image(place: Array) -> Array:
        return product(jax.nn.one_hot(place, size, dtype=dtype))

    return lax.map(image, jnp.arange(size) if places is None else places, batch_size=PRODUCTS)


def balanced_diagonal(product: Product, like: Array) -> Array:
    """The d > 0 for which each row of H / sqrt(d d') has norm 1 (Sinkhorn and Knopp).

    It follows the units of x as H's own diagonal does, but stays positive where H is indefinite. A
    row of zeros gets the geometric mean of the others.
    """
    rounds = _exact_rounds if like.size <= WRITTEN_OUT else _sampled_rounds
    scale = rounds(product, jnp.ones_like(like))
    logs = jnp.log(jnp.where(scale > 0, scale, 1))
    typical = jnp.exp(divide(logs.sum(), (scale > 0).sum(dtype=like.dtype)))
    return jnp.where(scale > 0, scale, typical) ** -2


def _exact_rounds(product: Product, scale: Array) -> Array:
    matrix = images_of_units(product, scale.size, scale.dtype)

    def balance(_: Array, scale: Array) -> Array:
        return _rescaled(scale, _norms_of_columns(matrix * scale[:, None] * scale))

    return fori_loop(0, BALANCING_ROUNDS, balance, scale)


def _sampled_rounds(product: Product, scale: Array) -> Array:
    """Row norms come from products with random signs: a few at first, and more at the end."""
    ends = np.cumsum(SAMPLES)
    samples = np.zeros(ends[-1], scale.dtype)  # in the round that ends with each, or 0
    samples[ends - 1] = SAMPLES

    def sample(state: tuple[Array, Array], drawn: tuple[Array, Array]) -> tuple[Any, None]:
        scale, norms = state
        seed, count = drawn
        signs = jnp.sign(hashed(jnp.broadcast_to(scale, (PROBES, scale.size)), seed))
        norms = jnp.hypot(norms, _norms_of_columns(jax.vmap(product)(signs * scale) * scale))
        new = _rescaled(scale, norms * lax.rsqrt(count * PROBES))
        return (jnp.where(count > 0, new, scale), norms * (count == 0)), None

    return scan(sample, (scale, 0 * scale), (np.arange(ends[-1]), samples))[0][0]


def _rescaled(scale: Array, norms: Array) -> Array:
    return jnp.where((norms > 0) & (norms < jnp.inf), scale * lax.rsqrt(norms), 0)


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
