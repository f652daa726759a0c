"""Loops under `vmap`, in which a problem that has ended costs next to nothing.

JAX would step every problem until the slowest ends. Here the problems that are still going are
gathered into a fixed number of slots: many at first, and fewer for the last ones.
"""

import operator
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from gsopt._tree import select
from gsopt.inputs._closures import hoisted
from gsopt.inputs._sharding import varying, varying_axes
from gsopt.linalg._loops import while_loop
from gsopt.runtime._meshes import may_be_sharded

T = TypeVar("T")

#: A CPU takes problems one by one if each has an array of this many entries, to keep it in cache.
CACHED = 2**14
CPU_SLOTS = 64
SLOTS = 1024
#: With fewer problems than this an accelerator idles, and a step takes as long as with this many.
LEAST_SLOTS = 128
#: Slots pay while more than one in this many is in use.
WORTHWHILE = 3


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def in_turn(function: Callable[[Any], T], given: Any, always: bool = False) -> T:
    """`function(given)`, which a CPU maps over a batch `always`, or if each owns a large array."""
    function, closed_over = hoisted(function, given)
    mapped = custom_vmap(function)

    @mapped.def_vmap
    def rule(size: int, batched: list[Any], *arguments: Any) -> tuple[Any, Any]:
        leaves = zip(jax.tree.leaves(batched), jax.tree.leaves(arguments), strict=True)
        large = always or any(own and leaf.size >= CACHED * size for own, leaf in leaves)
        if size and large and on_cpu() and not may_be_sharded():
            results = lax.map(lambda k: function(*taken(arguments, batched, k)), jnp.arange(size))
        else:
            results = jax.vmap(function, axes_of(tuple(batched)))(*arguments)
        return results, jax.tree.map(lambda _: True, results)

    return mapped(closed_over, given)


def unless_batched(function: Callable[..., T], in_a_batch: Callable[..., T]) -> Callable[..., T]:
    """`function`, which `vmap` replaces by an equivalent. Neither closes over arrays."""
    mapped = custom_vmap(function)

    @mapped.def_vmap
    def rule(size: int, batched: list[Any], *arguments: Any) -> tuple[Any, Any]:
        results = jax.vmap(in_a_batch, axes_of(tuple(batched)))(*arguments)
        return results, jax.tree.map(lambda _: True, results)

    return mapped


def loop(step: Callable[[Any, T], T], given: Any, run: T) -> T:
    """`run = step(given, run)` while `run.going`."""
    leaves = jax.tree.leaves(varying(run))
    structure: Any = jax.tree.structure(run)
    still: list[bool] = []

    def noted(given: Any, leaves: list[Any]) -> list[Any]:
        after = jax.tree.leaves(step(given, structure.unflatten(leaves)))
        still[:] = map(operator.is_, after, leaves)
        return after

    def part(leaves: list[Any], wanted: bool) -> list[Any]:
        return [leaf if own == wanted else None for leaf, own in zip(leaves, still, strict=True)]

    def joined(run: Any, fixed: list[Any]) -> list[Any]:
        pairs = zip(structure.flatten_up_to(run), fixed, still, strict=True)
        return [old if own else new for new, old, own in pairs]

    def moving(given: Any, run: Any) -> Any:
        closed_over, given, fixed = given
        return structure.unflatten(part(open_step(closed_over, given, joined(run, fixed)), False))

    # What no step changes, such as a factor of a shared A, is not copied for each problem.
    open_step, closed_over = hoisted(noted, given, leaves)
    fixed = part(leaves, True)
    end = _loop(moving, (closed_over, given, fixed), structure.unflatten(part(leaves, False)))
    return structure.unflatten(joined(end, fixed))


def _loop(step: Callable[[Any, T], T], given: Any, run: T) -> T:
    def alone(given: Any, run: Any) -> Any:
        return while_loop(lambda run: run.going, lambda run: step(given, run), run)

    looped = custom_vmap(alone)

    @looped.def_vmap
    def rule(size: int, batched: list[Any], given: Any, runs: Any) -> tuple[Any, Any]:
        def spread(own: bool, leaf: Array) -> Array:
            return leaf if own else jnp.broadcast_to(leaf, (size, *jnp.shape(leaf)))

        def in_slots(runs: Any, slots: int, few: int) -> Any:
            """Fill the slots and step them, again and again, until only `few` are going."""

            def refill(runs: Any) -> Any:
                if slots == 1:
                    places = jnp.argmax(runs.going)
                    part = alone(taken(given, batched[0], places), taken(runs, every, places))
                else:
                    places = jnp.argsort(~runs.going, stable=True)[:slots]
                    waiting = runs.going.sum() > slots
                    part = taken(given, batched[0], places), taken(runs, every, places)
                    part = together(*part, jnp.where(waiting, slots // 2, few))
                return jax.tree.map(lambda whole, new: whole.at[places].set(new), runs, part)

            if slots == size > 1:
                return together(given, runs, few)
            return while_loop(lambda runs: runs.going.sum() > few, refill, runs)

        def together(given: Any, runs: Any, few: Any) -> Any:
            def guarded(given: Any, run: Any) -> Any:
                return select(run.going, step(given, run), run)

            steps = jax.vmap(guarded, (axes_of(batched[0]), 0))
            return while_loop(lambda r: r.going.sum() > few, lambda r: steps(given, r), runs)

        runs, every = jax.tree.map(spread, batched[1], runs), jax.tree.map(lambda _: True, runs)
        if not size:
            return runs, every
        if not can_regroup(given, batched[0], runs):
            return together(given, runs, 0), every
        wide = min(size, CPU_SLOTS if on_cpu() else SLOTS)
        narrow = 1 if on_cpu() else min(size, LEAST_SLOTS)
        if wide <= WORTHWHILE * narrow:
            return in_slots(runs, 1 if on_cpu() else wide, 0), every
        runs = in_slots(runs, wide, wide // WORTHWHILE if on_cpu() else narrow)
        return in_slots(runs, narrow, 0), every

    return looped(given, run)


def can_regroup(given: Any, batched: Any, runs: Any) -> bool:
    """Whether problems can change slots without leaving their device, or changing their type."""
    pairs = zip(jax.tree.leaves(batched), jax.tree.leaves(given), strict=True)
    alike = all(varying_axes(leaf) == varying_axes(runs) for own, leaf in pairs if own)
    return alike and not may_be_sharded()


def axes_of(batched: Any) -> Any:
    return jax.tree.map(lambda own: 0 if own else None, batched)


def taken(tree: T, batched: Any, places: Array) -> T:
    leaves, structure = jax.tree.flatten(tree)
    pairs = zip(jax.tree.leaves(batched), leaves, strict=True)
    picked = [_rows(leaf, places) if own else leaf for own, leaf in pairs]
    return jax.tree.unflatten(structure, picked)


def _rows(array: Any, places: Array) -> Array:
    return jnp.asarray(array).at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)
