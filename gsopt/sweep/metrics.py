"""How close an estimate is to the truth. Each takes one problem; use `vmap` for many."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from gsopt.groups._partition import over_entries
from gsopt.linalg._numerics import divide

__all__ = ["exact_support", "f1", "nmse", "psnr", "relative_error"]


def _pair(x: Any, truth: Any) -> tuple[Array, Array]:
    x, truth = jnp.asarray(x) * 1.0, jnp.asarray(truth) * 1.0
    if x.shape != truth.shape:
        raise ValueError(f"x has shape {x.shape}, but truth has shape {truth.shape}")
    return x, truth


def _supports(x: Any, truth: Any, groups: Any) -> list[Array]:
    return [over_entries(groups, v.shape).support(v.ravel()) for v in _pair(x, truth)]


def nmse(x: Any, truth: Any) -> Array:
    """||x - truth||^2 / ||truth||^2. For a zero truth it is 0 if x is zero too, and else inf."""
    x, truth = _pair(x, truth)
    error = jnp.sum(jnp.abs(x - truth) ** 2)
    return divide(error, jnp.sum(jnp.abs(truth) ** 2), jnp.where(error == 0, 0, jnp.inf))


def relative_error(x: Any, truth: Any) -> Array:
    """||x - truth|| / ||truth||.

    >>> float(relative_error([3.0, 1.5], [3.0, 4.0]))
    0.5
    """
    return jnp.sqrt(nmse(x, truth))


def psnr(x: Any, truth: Any, peak: Any = None) -> Array:
    """The peak signal-to-noise ratio in dB. `peak` defaults to the largest size in `truth`."""
    x, truth = _pair(x, truth)
    peak = jnp.abs(truth).max() if peak is None else peak
    return 10 * jnp.log10(peak**2 / jnp.mean(jnp.abs(x - truth) ** 2))


def exact_support(x: Any, truth: Any, groups: Any) -> Array:
    """Whether x and `truth` are nonzero on the same groups."""
    found, true = _supports(x, truth, groups)
    return (found == true).all()


def f1(x: Any, truth: Any, groups: Any) -> Array:
    """The F1 score of the nonzero groups; 1 if neither has any."""
    found, true = _supports(x, truth, groups)
    return divide(2.0 * (found & true).sum(), found.sum() + true.sum(), 1.0)
