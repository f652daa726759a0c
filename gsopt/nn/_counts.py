"""How many groups a user's s spares, and which."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gsopt.inputs._checks import as_count, as_parameter, enforce, namespace_of
from gsopt.inputs._forms import NofM
from gsopt.inputs._slices import Set
from gsopt.linalg._ranking import top
from gsopt.nn._slices import for_each

LATE = np.int32(2**30)  # a step by which any schedule has settled


def count_of(s: Any, total: int) -> Any:
    """s, or that share of the total if it lies strictly between 0 and 1."""
    s = as_parameter(s, "s")
    if jnp.issubdtype(s.dtype, jnp.floating):
        xp = namespace_of(s)
        s = xp.where((s > 0) & (s < 1), xp.round(s * total), s)
    count = as_count(s, "s")
    message = f"s must lie between 0 and {total}, the number of groups"
    enforce([((count >= 0) & (count <= total), message)])
    return count


def _scheduled(s: Any, total: int, step: Array) -> Any:
    """A schedule gives shares if it starts at 1 or below, and ends strictly between 0 and 1."""
    if not callable(s):
        return count_of(s, total)
    shares = (s(0 * step) <= 1) & (s(LATE) > 0) & (s(LATE) < 1)
    count = jnp.round(s(step) * jnp.where(shares, total, 1)).astype(jnp.int32)
    return count_of(count, total)


def counted_sets(sets: Mapping[str, Set], s: Any) -> dict[str, Set]:
    """Those that s is for. `NofM` has its own count."""
    counted = {name: cuts for name, cuts in sets.items() if cuts[0].pattern is None}
    if counted and s is None:
        raise TypeError(f"s is needed, to say how many groups of {next(iter(counted))!r} to keep")
    if s is not None and not counted:
        raise ValueError("NofM sets its own count; leave out s")
    return counted


def in_pattern(scores: Array, pattern: NofM) -> Array:
    """A mask of the n largest in every m. Ties go to the first."""
    axis = pattern.axis
    blocks = scores.reshape(*scores.shape[:axis], -1, pattern.m, *scores.shape[axis + 1 :])
    places = np.arange(pattern.m).reshape(-1, *(1,) * (scores.ndim - axis - 1))
    beaten = 0
    for place, rival in enumerate(jnp.split(blocks, pattern.m, axis + 1)):
        beaten += jnp.int32((rival > blocks) | (rival == blocks) & (place < places))
    return jnp.reshape(beaten < pattern.n, scores.shape)


def spared(norms: dict[str, Array], sets: Mapping[str, Set], s: Any, step: Array) -> dict[str, Any]:
    """The largest groups: within each set and layer if `s` is a dict, and else across all."""
    counted = counted_sets(sets, s)
    masks = {
        name: in_pattern(norms[name].reshape(cuts[0].grid), cuts[0].pattern).ravel()
        for name, cuts in sets.items()
        if cuts[0].pattern is not None
    }
    if isinstance(s, Mapping):
        for name, own in for_each(s, "s", counted).items():
            layers = norms[name].reshape(sets[name][0].grid[0] if sets[name][0].stacked else 1, -1)
            count = _scheduled(own, layers.shape[1], step)
            masks[name] = jax.vmap(top, (0, None))(layers, count).ravel()
    elif counted:
        joined = jnp.concatenate([norms[name] for name in counted])
        ends = np.cumsum([len(norms[name]) for name in counted])[:-1]
        largest = top(joined, _scheduled(s, len(joined), step))
        masks |= dict(zip(counted, jnp.split(largest, ends), strict=True))
    return masks
