"""Trying something a few times, which under `vmap` costs only the problems that need it.

The attempts that are due fill a fixed number of slots. Slots that would idle run the next attempts
of the same problems ahead of their turn, so that a few hard problems still share their products.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from gsopt._tree import select
from gsopt.inputs._closures import hoisted
from gsopt.inputs._sharding import varying
from gsopt.linalg._loops import NONE, fori_loop, while_loop
from gsopt.linalg._numerics import count_of
from gsopt.linalg._packed import Packed
from gsopt.runtime._batch import axes_of, can_regroup, on_cpu, taken

T = TypeVar("T")

#: Attempts side by side. A CPU's products are near their peak at 16 columns.
CPU_SLOTS = 16
SLOTS = 4096
#: Work that factorises a matrix of its own takes a few times the memory of A. A CPU takes it in
#: turn, and an accelerator so many at a time.
FACTORISATIONS = 64


class Attempt(NamedTuple):
    result: Any
    steps: Any = NONE
    #: The lower the better, and -inf for a success.
    cost: Any = np.float32(0)


class _Best(NamedTuple):
    result: Any
    steps: Array  # of all attempts
    cost: Array
    tried: Any

    def wants_more(self, count: Array) -> Array:
        return (self.tried < count) & (self.cost > -np.inf)

    def after(self, new: Attempt) -> "_Best":
        kept = (self.tried == 0) | (new.cost < self.cost)
        result, cost = select(kept, (new.result, new.cost), (self.result, self.cost))
        return _Best(result, self.steps + new.steps, cost, self.tried + 1)


def best_of(attempt: Callable[[Array], Attempt], count: Array) -> tuple[Any, Array]:
    """The first success of attempt(0), ..., attempt(count - 1), or else the result of least cost;
    and the steps of all.

    For a count of 0 it is all zeros. A slot that idles gets the number -1, and should do no work.
    """
    function, closed_over = hoisted(attempt, varying(NONE))
    shapes = jax.eval_shape(function, closed_over, varying(NONE))
    example = _Best(shapes.result, shapes.steps, shapes.cost, NONE)

    def in_turn(closed_over: list[Any], count: Array) -> _Best:
        def again(best: _Best) -> _Best:
            number = jnp.where(best.wants_more(count), best.tried, -1)
            return best.after(function(closed_over, number))

        return while_loop(lambda best: best.wants_more(count), again, _zeros(example))

    alone = custom_vmap(in_turn)

    @alone.def_vmap
    def rule(size: int, batched: list[Any], closed_over: list[Any], count: Array) -> Any:
        end = together(tuple(batched[0]), closed_over, jnp.broadcast_to(count, size))
        return end, jax.tree.map(lambda _: True, end)

    # JAX applies a rule many times while it finds out what is batched, and `jit` remembers.
    @partial(jax.jit, static_argnums=0)
    def together(batched: tuple[bool, ...], closed_over: list[Any], counts: Array) -> _Best:
        if not can_regroup(closed_over, batched, varying(counts)):
            return jax.vmap(in_turn, (axes_of(list(batched)), 0))(closed_over, counts)

        def attempts(places: Array, numbers: Array) -> Attempt:
            given = taken(closed_over, batched, places)
            return jax.vmap(function, (axes_of(list(batched)), 0))(given, numbers)

        return _in_slots(attempts, counts, example)

    return alone(closed_over, jnp.asarray(count, jnp.int32))[:2]


def _in_slots(attempts: Callable[[Array, Array], Attempt], counts: Array, example: _Best) -> _Best:
    """`attempts` takes a problem and a number for each slot."""
    size = len(counts)
    width = min(size, CPU_SLOTS if on_cpu() else SLOTS)

    def serve(rows: Packed) -> Packed:
        best = rows.unpacked()
        waiting = best.wants_more(counts)
        places, numbers = _queued(waiting, best.tried, width)
        due, count = taken((waiting, counts), (True, True), places)
        numbers = jnp.where(due & (numbers < count), numbers, -1)
        old = taken(rows, jax.tree.map(lambda _: True, rows), places).unpacked()
        new, writes = _merged(old, places, numbers, attempts(places, numbers))
        targets = jnp.where(writes, places, size)

        def write(whole: Array, part: Array) -> Array:
            return whole.at[targets].set(part, mode="drop", wrap_negative_indices=False)

        return jax.tree.map(write, rows, jax.vmap(Packed.of)(new))

    def going(rows: Packed) -> Array:
        return count_of(rows.unpacked().wants_more(counts)) > 0

    rows = _zeros(jax.eval_shape(Packed.of, example), size)
    return (while_loop(going, serve, rows) if size else rows).unpacked()


def _zeros(example: T, *batch: int) -> T:
    return jax.tree.map(lambda leaf: jnp.zeros((*batch, *leaf.shape), leaf.dtype), example)


def _queued(waiting: Array, tried: Array, width: int) -> tuple[Array, Array]:
    """For each slot, a problem and the number of its attempt. Those least tried go first."""
    priority = jnp.where(waiting, -tried.astype(np.float32), -np.inf)
    priority, queue = lax.top_k(priority, width)
    slots = jnp.arange(width, dtype=jnp.int32)
    length = jnp.maximum(count_of(priority > -np.inf), 1)
    places = queue[lax.rem(slots, length)]
    return places, tried[places] + lax.div(slots, length)


def _merged(old: _Best, places: Array, numbers: Array, found: Attempt) -> tuple[_Best, Array]:
    """For each slot, its problem's best so far; and whether it is the slot to write that down."""
    ran = numbers >= 0
    alike = ran & (places == places[:, None])
    tied = (found.cost == found.cost[:, None]) & (numbers < numbers[:, None])
    beaten = count_of(alike & ((found.cost < found.cost[:, None]) | tied)) > 0
    new = jax.vmap(_Best.after)(old, found._replace(steps=count_of(alike * found.steps)))
    return new._replace(tried=old.tried + count_of(alike)), ran & ~beaten


def few_at_a_time(work: Callable[[], T], number: Array) -> T:
    """`work()`, within the attempt of that number. It spares the idle slots that come last."""
    function, closed_over = hoisted(work)
    example = jax.eval_shape(function, closed_over)

    @custom_vmap
    def alone(closed_over: list[Any], number: Array) -> T:
        return function(closed_over)

    @alone.def_vmap
    def rule(size: int, batched: list[Any], closed_over: list[Any], number: Array) -> Any:
        results = in_parts(tuple(batched[0]), closed_over, jnp.broadcast_to(number, size))
        return results, jax.tree.map(lambda _: True, results)

    @partial(jax.jit, static_argnums=0)
    def in_parts(batched: tuple[bool, ...], closed_over: list[Any], numbers: Array) -> T:
        size = len(numbers)
        width = min(size, 1 if on_cpu() else FACTORISATIONS)
        axes = (axes_of(list(batched)),)
        if not can_regroup(closed_over, batched, varying(numbers)):
            return jax.vmap(function, axes, axis_size=size)(closed_over)

        def run(part: Array, results: Any) -> Any:
            first = jnp.minimum(part * width, size - width)
            if width == 1:
                found = function(taken(closed_over, batched, first))
            else:
                given = taken(closed_over, batched, first + jnp.arange(width))
                found = jax.vmap(function, axes, axis_size=width)(given)
            write = partial(lax.dynamic_update_index_in_dim, index=first, axis=0)
            return jax.tree.map(write, results, found)

        end = jnp.where(numbers >= 0, jnp.arange(1, size + 1), 0).max()
        parts = -(-end // width)
        return fori_loop(0, parts, run, _zeros(example, size))

    return alone(closed_over, number)
