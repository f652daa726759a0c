"""Keeping the largest groups."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from gsopt._tree import Rule
from gsopt.groups._partition import Groups, with_groups
from gsopt.inputs._checks import as_array, as_count, enforce
from gsopt.linalg._numerics import divide, squared
from gsopt.linalg._ranking import top
from gsopt.runtime._meshes import on_any_mesh


def count_rule(s: Any, groups: Groups) -> Rule:
    message = f"s must lie between 0 and the number of groups, {groups.count}"
    return (s >= 0) & (s <= groups.count), message


def safe_norms(groups: Groups, x: Array) -> Array:
    """The groups' norms, by squares that neither overflow nor vanish."""
    if groups.largest_size == 1:
        return groups.max(jnp.abs(x))
    peaks = groups.max(jnp.abs(x))
    return peaks * jnp.sqrt(groups.sum(squared(x / groups.expand(jnp.where(peaks == 0, 1, peaks)))))


def keep_largest(x: Array, groups: Groups, s: Any) -> Array:
    scaled = divide(x, jnp.abs(x).max())  # so that squares neither overflow nor vanish
    scores = jnp.maximum(groups.sum(squared(scaled)), jnp.finfo(x.dtype).tiny)
    # A NaN must show in the result, not be dropped with its group.
    return jnp.where(jnp.isfinite(x), groups.keep(x, top(scores * groups.support(x), s)), x)


def project(x: Any, groups: Any, s: Any) -> Array:
    """Keep the `s` groups of largest Euclidean norm and zero the rest. Ties go to the first.

    >>> project([1.0, 1.0, 3.0, 0.0, 0.0, 2.0], 2, 2).tolist()
    [0.0, 0.0, 3.0, 0.0, 0.0, 2.0]
    """
    flat, groups = with_groups(x, groups, "x")
    s = as_count(s, "s")
    enforce([count_rule(s, groups)])
    return on_any_mesh(_keep_largest_compiled, flat, groups, s).reshape(
        as_array(x, "x", real=False).shape
    )


_keep_largest_compiled = jax.jit(keep_largest)
