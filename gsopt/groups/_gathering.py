"""Packing some of the groups into a fixed room."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from gsopt.groups._partition import Groups


class Gathered(NamedTuple):
    """Some groups packed together. Unused places hold an index past the end."""

    groups: Groups
    members: Array  # the original index of each packed group
    columns: Array  # the original index of each packed coefficient


def run_length(groups: Groups) -> int:
    """The length of the aligned runs of coefficients that make up the groups."""
    return groups.largest_size if groups._ids is None else 1


def empty_room(groups: Groups, capacity: int) -> Gathered:
    """Room for `capacity` coefficients of whole groups."""
    equal = groups._ids is None
    slots = -(-capacity // groups.largest_size) if equal else min(groups.count, capacity)
    n = slots * groups.largest_size if equal else capacity
    ids = None if equal else jnp.zeros(n, jnp.int32)
    packed = groups._replace(n=n, count=slots, _names=None, _ids=ids, _run=1)
    return Gathered(
        packed, jnp.full(slots, groups.count, jnp.int32), jnp.full(n, groups.n, jnp.int32)
    )


def gather(groups: Groups, chosen: Array, capacity: int) -> Gathered:
    """The chosen groups, which must fit, packed into that room."""
    return append(groups, empty_room(groups, capacity), chosen)


def append(groups: Groups, gathered: Gathered, chosen: Array) -> Gathered:
    """Pack the chosen groups, which must fit, after those that are there."""
    packed, members, columns = gathered
    slot = (members < groups.count).sum(dtype=jnp.int32) + jnp.cumsum(chosen, dtype=jnp.int32) - 1
    every = jnp.arange(groups.count, dtype=jnp.int32)
    members = members.at[jnp.where(chosen, slot, packed.count)].set(every, mode="drop")
    if groups._ids is None:
        offsets = jnp.arange(groups.largest_size, dtype=jnp.int32)
        return Gathered(packed, members, (members[:, None] * groups.largest_size + offsets).ravel())
    taken = groups.expand(chosen)
    place = (columns < groups.n).sum(dtype=jnp.int32) + jnp.cumsum(taken, dtype=jnp.int32) - 1
    place = jnp.where(taken, place, packed.n)
    columns = columns.at[place].set(jnp.arange(groups.n, dtype=jnp.int32), mode="drop")
    ids = packed._ids.at[place].set(groups.expand(slot), mode="drop")
    return Gathered(packed._replace(_ids=ids), members, columns)
