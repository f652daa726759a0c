"""Trying something a few times, which under `vmap` costs only the problems that need it.

The attempts that are due fill a fixed number of slots. Slots that would idle run the next attempts
of the same problems ahead of their turn, so that a few hard problems still share their products.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from gsopt._tree import select
from gsopt.inputs._closures import hoisted
from gsopt.inputs._sharding import varying
from gsopt.linalg._loops import NONE, while_loop
from gsopt.linalg._numerics import count_of
from gsopt.runtime._batch import axes_of, can_regroup, on_cpu, taken


class Slots(NamedTuple):
    """How many attempts run side by side."""

    cpu: int
    accelerator: int


#: For work on vectors. A CPU's products are near their peak at 16 columns.
WIDE = Slots(16, 4096)
#: For work that factorises a matrix of its own, which takes a few times the memory of A.
NARROW = Slots(1, 64)


class Attempt(NamedTuple):
    result: Any
    steps: Any = NONE
    #: The lower the better, and -inf for a success. None if there is only one attempt.
    cost: Any = None


class _Best(NamedTuple):
    attempt: Attempt  # with the steps of all
    tried: Array

    def wants_more(self, count: Array) -> Array:
        cost = self.attempt.cost
        return (self.tried < count) & (True if cost is None else cost > -np.inf)


def best_of(attempt: Callable[[Array], Attempt], count: Array, slots: Slots) -> Attempt:
    """The first success of attempt(0), ..., attempt(count - 1), or else the one of least cost.

    For a count of 0 it is all zeros. A slot that idles gets the number -1, and should do no work.
    """
    function, closed_over = hoisted(attempt, NONE)
    shapes = jax.eval_shape(function, closed_over, NONE)

    def nothing(*batch: int) -> _Best:
        blank = jax.tree.map(lambda leaf: jnp.zeros(batch + leaf.shape, leaf.dtype), shapes)
        return _Best(blank, jnp.zeros(batch, jnp.int32))

    @custom_vmap
    def alone(closed_over: list[Any], count: Array) -> Attempt:
        def again(best: _Best) -> _Best:
            new = function(closed_over, best.tried)
            kept = new
            if new.cost is not None:
                kept = select((best.tried == 0) | (new.cost < best.attempt.cost), new, best.attempt)
            return _Best(kept._replace(steps=best.attempt.steps + new.steps), best.tried + 1)

        return while_loop(lambda best: best.wants_more(count), again, nothing()).attempt

    @alone.def_vmap
    def rule(size: int, batched: list[Any], closed_over: list[Any], count: Array) -> Any:
        counts = jnp.broadcast_to(count, size)
        width = min(size, slots.cpu if on_cpu() else slots.accelerator)
        in_place = width == size and shapes.cost is None
        in_place |= not can_regroup(closed_over, batched[0], varying(counts))

        def serve(best: _Best) -> _Best:
            waiting = best.wants_more(counts)
            if in_place:
                places = jnp.arange(size)
                numbers = best.tried
            else:
                places, numbers = _queued(waiting, best.tried, width)
            numbers = jnp.where(waiting[places] & (numbers < counts[places]), numbers, -1)
            if len(places) == 1:
                found = function(taken(closed_over, batched[0], places[0]), numbers[0])
                found = jax.tree.map(lambda leaf: leaf[None], found)
            else:
                given = closed_over if in_place else taken(closed_over, batched[0], places)
                found = jax.vmap(function, (axes_of(batched[0]), 0))(given, numbers)
            return _merged(best, places, numbers, found)

        end = nothing(size)
        if size:
            end = while_loop(lambda best: count_of(best.wants_more(counts)) > 0, serve, end)
        return end.attempt, jax.tree.map(lambda _: True, end.attempt)

    return alone(closed_over, jnp.asarray(count, jnp.int32))


def _queued(waiting: Array, tried: Array, width: int) -> tuple[Array, Array]:
    """For each slot, a problem and the number of its attempt. Those least tried go first."""
    queue = lax.top_k(jnp.where(waiting, -tried.astype(np.float32), -np.inf), width)[1]
    slots = jnp.arange(width, dtype=jnp.int32)
    length = jnp.maximum(count_of(waiting), 1)
    places = queue[lax.rem(slots, length)]
    return places, tried[places] + lax.div(slots, length)


def _merged(best: _Best, places: Array, numbers: Array, found: Attempt) -> _Best:
    """With what the slots have found, as if each problem had made its attempts in turn."""
    ran = numbers >= 0
    wins = ran
    if found.cost is not None:
        rivals = ran & (places == places[:, None])
        tied = (found.cost == found.cost[:, None]) & (numbers < numbers[:, None])
        beaten = count_of(rivals & ((found.cost < found.cost[:, None]) | tied)) > 0
        wins &= ~beaten & ((best.tried[places] == 0) | (found.cost < best.attempt.cost[places]))
    winners = jnp.where(wins, places, len(best.tried))
    kept = jax.tree.map(lambda old, new: old.at[winners].set(new, mode="drop"), best.attempt, found)
    steps = best.attempt.steps.at[places].add(ran * found.steps)
    return _Best(kept._replace(steps=steps), best.tried.at[places].add(ran))
