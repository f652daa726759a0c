"""Measuring, scaling and removing the groups of a parameter pytree."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gsopt.inputs._cuts import Cut
from gsopt.inputs._slices import Set, find_cuts, paths_of
from gsopt.linalg._numerics import squared


def for_each(value: Any, name: str, sets: Mapping[str, Set]) -> dict[str, Any]:
    """A dict may go by the sets' names, or by the patterns that gave them."""
    if not isinstance(value, Mapping):
        return dict.fromkeys(sets, value)
    keys = {each: each if each in value else cuts.key for each, cuts in sets.items()}
    if set(keys.values()) != set(value):
        raise ValueError(f"{name} needs one entry for each of {list(sets)}, not {list(value)}")
    return {each: value[key] for each, key in keys.items()}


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
        leaves[cut.leaf] = leaf * cut.spread(factors).astype(leaf.dtype)


def kept(params: Any, groups: Any) -> dict[str, Array]:
    """For each set of groups, a bool per group: whether any of its parameters is nonzero.

    `groups` maps a leaf's path to an axis, and each index along it is a group. `(axis, size)`
    takes `size` neighbouring indices at a time, as for attention heads. `Tiles`, `NofM`,
    `Flattened`, `Stacked` and `Follows` cut a leaf in other ways. To tie several leaves, map a name
    to such a mapping: `{"neurons": {"in/kernel": 1, "in/bias": 0, "out/kernel": 0}}`. A `*` in a
    path stands for any text, and gives a set for each layer that matches.

    >>> kept({"w": jnp.array([[1.0, 0.0], [2.0, 0.0]])}, {"w": 1})["w"].tolist()
    [True, False]
    """
    leaves = jax.tree.leaves(params)
    return {name: _used(leaves, cuts) for name, cuts in find_cuts(params, groups).items()}


def _used(leaves: list[Array], cuts: list[Cut]) -> Array:
    return totals(leaves, cuts, lambda leaf: jnp.not_equal(leaf, 0)).reshape(cuts[0].grid) > 0


def compact(params: Any, groups: Any, *, state: Any = None) -> Any:
    """The parameters without their zero groups. It changes shapes, so it cannot run under `jit`.

    The smaller model gives the same outputs if each set ties all the leaves that its groups touch.
    Stacked layers all keep as many groups as the fullest. `Tiles` and `NofM` stay as they are.

    Args:
        state: Another pytree, such as an optimizer's state, to return beside the parameters. A leaf
            is cut as the parameter is whose shape it has, and with whose path its own ends.
    """
    leaves, structure = jax.tree.flatten(params)
    removals: dict[int, list[tuple[Cut, np.ndarray]]] = {}
    for cuts in find_cuts(params, groups).values():
        used = np.asarray(_used(leaves, cuts))
        for cut in [*cuts, *cuts.followers] if all(cut.axis is not None for cut in cuts) else []:
            removals.setdefault(cut.leaf, []).append((cut, _levelled(used)))

    def smaller(leaf: Any, place: int | None) -> Any:
        for cut, used in removals.get(place, []) if place is not None else []:
            leaf = _taken(leaf, cut, used)
        return leaf

    small = jax.tree.unflatten(structure, map(smaller, leaves, range(len(leaves))))
    if state is None:
        return small
    paths = paths_of(params)

    def parameter_of(path: str, leaf: Any) -> int | None:
        named = [place for place, own in enumerate(paths) if f"/{path}".endswith(f"/{own}")]
        alike = [place for place in named if jnp.shape(leaves[place]) == jnp.shape(leaf)]
        return max(alike, key=lambda place: len(paths[place]), default=None)

    others, form = jax.tree.flatten(state)
    places = map(parameter_of, paths_of(state), others)
    return small, jax.tree.unflatten(form, map(smaller, others, places))


def _levelled(used: np.ndarray) -> np.ndarray:
    """With unused groups added to each layer of a stack, until all have equally many."""
    spare = used.sum(-1).max() - used.sum(-1, keepdims=True)
    return used | (np.cumsum(~used, -1) <= spare)


def _taken(leaf: Any, cut: Cut, used: np.ndarray) -> Array:
    if cut.stacked:
        return jnp.stack([_taken(leaf[k], cut.layer, own) for k, own in enumerate(used)])
    return jnp.take(leaf, np.flatnonzero(cut.spread(used)), cut.axis)
