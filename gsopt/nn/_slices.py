"""Measuring, scaling and removing the groups of a parameter pytree."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gsopt.inputs._slices import Cut, find_cuts
from gsopt.linalg._numerics import squared


def for_each(value: Any, name: str, sets: Mapping[str, Any]) -> dict[str, Any]:
    if isinstance(value, Mapping) and set(value) != set(sets):
        raise ValueError(f"{name} needs one entry for each of {list(sets)}, not {list(value)}")
    return dict(value) if isinstance(value, Mapping) else dict.fromkeys(sets, value)


def widened(array: Array) -> Array:
    """In at least float32: half precision rounds away sums and small steps."""
    return jnp.asarray(array, jnp.promote_types(jnp.result_type(array), jnp.float32))


def totals(leaves: list[Array], cuts: list[Cut], of: Callable[[Array], Array]) -> Array:
    """Each group's sum of a function of its entries."""
    return sum(cut.sums(of(leaves[cut.leaf])) for cut in cuts)  # type: ignore[return-value]


def group_norms(leaves: list[Array], cuts: list[Cut]) -> Array:
    return jnp.sqrt(totals(leaves, cuts, lambda leaf: squared(widened(leaf))))


def rescale(leaves: list[Array], cuts: list[Cut], factors: Array) -> None:
    for cut in cuts:
        leaf = leaves[cut.leaf]
        leaves[cut.leaf] = leaf * cut.spread(factors, leaf).astype(leaf.dtype)


def kept(params: Any, groups: Any) -> dict[str, Array]:
    """For each set of groups, a bool per group: whether any of its parameters is nonzero.

    `groups` maps a leaf's path to an axis, and each index along it is a group. `(axis, size)`
    takes `size` neighbouring indices at a time, as for attention heads. To tie several leaves, map
    a name to such a mapping: `{"neurons": {"in/kernel": 1, "in/bias": 0, "out/kernel": 0}}`.

    >>> kept({"w": jnp.array([[1.0, 0.0], [2.0, 0.0]])}, {"w": 1})["w"].tolist()
    [True, False]
    """
    leaves, sets = jax.tree.leaves(params), find_cuts(params, groups)
    return {
        name: totals(leaves, cuts, lambda leaf: jnp.not_equal(leaf, 0)) > 0
        for name, cuts in sets.items()
    }


def compact(params: Any, groups: Any) -> Any:
    """The parameters without their zero groups. It changes shapes, so it cannot run under `jit`.

    The smaller model gives the same outputs if each set ties all the leaves that its groups touch.
    """
    leaves, structure = jax.tree.flatten(params)
    masks = kept(params, groups)
    for name, cuts in find_cuts(params, groups).items():
        for cut in cuts:
            places = np.flatnonzero(np.repeat(masks[name], cut.size))
            leaves[cut.leaf] = jnp.take(leaves[cut.leaf], places, cut.axis)
    return jax.tree.unflatten(structure, leaves)
