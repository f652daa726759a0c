"""Loops and branches that work under every transform. Use these in place of `jax.lax`'s.

Inside `shard_map`, a loop's first state must have the type of its later ones, and all branches must
agree. So these mark what they carry as varying over the mesh.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gsopt.inputs._sharding import manual_axes, varying

T = TypeVar("T")
S = TypeVar("S", bound=Any)

#: What a state's counters and flags start from.
NONE: Any = np.int32(0)
NO: Any = np.False_


def _marked(function: Callable[..., T]) -> Callable[..., T]:
    return lambda *arguments: varying(function(*arguments))


def while_loop(going: Callable[[T], Any], step: Callable[[T], T], state: T) -> T:
    return lax.while_loop(going, _marked(step), varying(state))


def fori_loop(first: Any, end: Any, step: Callable[[Any, T], T], state: T, unroll: Any = None) -> T:
    return lax.fori_loop(first, end, _marked(step), varying(state), unroll=unroll)


def scan(step: Callable[[T, Any], tuple[T, Any]], state: T, inputs: Any) -> tuple[T, Any]:
    return lax.scan(_marked(step), varying(state), inputs)


def cond(test: Any, if_true: Callable[..., T], if_false: Callable[..., T], *operands: Any) -> T:
    """A whole batch takes the true branch if one of its problems does."""
    return lax.cond(batch_max(test), _marked(if_true), _marked(if_false), *operands)


def each_way(test: Array, if_true: Callable[[], T], if_false: Callable[[], T]) -> T:
    """Each problem of a batch gets its own branch, though both run for all."""
    if manual_axes():  # there, batching a `cond` changes the types of what it closes over
        return jax.tree.map(partial(jnp.where, test), if_true(), if_false())
    return lax.cond(test, if_true, if_false)


def switch(index: Any, branches: Sequence[Callable[[], T]]) -> T:
    """A known index traces one branch only. A batch takes its largest index."""
    if len(branches) == 1:
        return branches[0]()
    if not isinstance(index, jax.core.Tracer):
        return branches[int(index)]()
    return lax.switch(batch_max(index.astype(np.int32)), [_marked(way) for way in branches])


def by_platform(*operands: Any, cpu: Callable[..., T], default: Callable[..., T]) -> T:
    return lax.platform_dependent(*operands, cpu=_marked(cpu), default=_marked(default))


def iterate(step: Callable[[S], S], state: S, max_steps: Any) -> tuple[S, Array]:
    """Apply `step` until the state is `done` or `max_steps` are taken. Also returns how many."""

    def going(carry: tuple[S, Array]) -> Array:
        return ~carry[0].done & (carry[1] < max_steps)

    return while_loop(going, lambda carry: (step(carry[0]), carry[1] + 1), (state, NONE))


@jax.custom_batching.custom_vmap
def batch_max(value: Array) -> Array:
    """A flag or an index itself, or under `vmap` its largest over the batch.

    A branch on the result is taken by the whole batch, where JAX would run all branches.
    """
    return value


@batch_max.def_vmap
def _batch_max_rule(size: int, batched: list[bool], value: Array) -> tuple[Array, bool]:
    return batch_max(value.max(0, initial=value.dtype.type(0)) if batched[0] else value), False
