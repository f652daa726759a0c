"""Running on arrays that are spread over several devices."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax.sharding import NamedSharding, PartitionSpec

from gsopt.inputs._sharding import explicit_mesh, manual_axes, varying_axes, varying_only
from gsopt.runtime._programs import is_eager

T = TypeVar("T")


def on_any_mesh(function: Callable[..., T], *arguments: Any, like: Any = None) -> T:
    """`function(*arguments)`, inside `shard_map` and on Explicit mesh axes too.

    JAX cannot batch a loop over an Explicit axis, so XLA is left to place the work. The results are
    then sharded as the arrays in `like` are, or not at all. A batch's own axis stays sharded.
    """
    mesh = explicit_mesh(arguments)
    if mesh is None:
        return varying_only(function(*arguments), varying_axes(arguments))

    def placed(leaf: Any) -> NamedSharding:
        return NamedSharding(mesh, spec_of(leaf))

    placement = placed(None) if like is None else jax.tree.map(placed, like)
    automatic = jax.sharding.auto_axes(function, axes=mesh.explicit_axes, out_sharding=placement)
    if not (is_eager(arguments) and jax.sharding.get_abstract_mesh().empty):
        return automatic(*arguments)
    spread = next(leaf for leaf in jax.tree.leaves(arguments) if explicit_mesh(leaf))
    with jax.set_mesh(spread.sharding.mesh):  # an eager step must know its devices
        return automatic(*arguments)


def spec_of(leaf: Any) -> PartitionSpec:
    if isinstance(leaf, PartitionSpec):
        return leaf
    return jax.typeof(leaf).sharding.spec if isinstance(leaf, jax.Array) else PartitionSpec()


def whole_along(array: Any, axis: int) -> PartitionSpec:
    """The array's sharding, except that this axis is not split."""
    parts = list(spec_of(array)) + [None] * (array.ndim - len(spec_of(array)))
    parts[axis] = None
    return PartitionSpec(*parts)


def may_be_sharded() -> bool:
    """Whether a batch could be spread over devices, which a trace does not always show."""
    return jax.device_count() > 1 and not manual_axes()
