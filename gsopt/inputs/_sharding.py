"""What an array's type says about devices.

Inside `jax.shard_map`, JAX tracks the mesh axes along which each value varies. Outside it, and with
`check_vma=False`, the functions that mark them change nothing.
"""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

T = TypeVar("T")


def manual_axes() -> frozenset[Any]:
    return frozenset(jax.sharding.get_abstract_mesh().manual_axes)


def varying_axes(tree: Any) -> frozenset[Any]:
    """The axes along which some leaf varies."""
    if not manual_axes():
        return frozenset()
    tracers = [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.core.Tracer)]
    return frozenset().union(*(jax.typeof(leaf).manual_axis_type.varying for leaf in tracers))


def varying(tree: T, axes: frozenset[Any] | None = None) -> T:
    """With each leaf marked as varying along those axes; by default, along all."""
    wanted = manual_axes() if axes is None else axes
    if not wanted:
        return tree

    def marked(leaf: Any) -> Any:
        missing = tuple(sorted(wanted - varying_axes(leaf)))
        return lax.pcast(leaf, missing, to="varying") if missing else leaf

    return jax.tree.map(marked, tree)


def varying_like(tree: T, other: Any) -> T:
    """Differentiate only by such a value, or JAX adds up the gradients of all devices."""
    return varying(tree, varying_axes(other)) if manual_axes() else tree


def varying_only(tree: T, axes: frozenset[Any]) -> T:
    """With the marks of other axes removed. The values must be the same along those."""

    def unmarked(leaf: Any) -> Any:
        extra = tuple(sorted(varying_axes(leaf) - axes))
        if not extra:
            return leaf
        if jnp.issubdtype(leaf.dtype, jnp.inexact):
            return lax.pmean(leaf, extra)
        return lax.pmax(leaf.astype(jnp.int32), extra).astype(leaf.dtype)

    return jax.tree.map(unmarked, tree) if manual_axes() else tree


def explicit_mesh(tree: Any) -> Any:
    """The mesh of the context or of some leaf, if it has Explicit axes."""
    context = jax.sharding.get_abstract_mesh()
    if not context.empty:
        return context if context.explicit_axes else None
    return next(filter(None, map(_explicit_mesh, jax.tree.leaves(tree))), None)


def _explicit_mesh(leaf: Any) -> Any:
    if isinstance(leaf, np.ndarray) or not isinstance(leaf, jax.Array):  # the first test is quick
        return None
    mesh = jax.typeof(leaf).sharding.mesh
    return mesh if mesh.explicit_axes else None
