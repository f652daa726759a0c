"""Solving on a few groups' columns, gathered so that the others cost nothing."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import jax.numpy as jnp
from jax import Array, lax

from gsopt._numerics import batch_max
from gsopt._ranking import top
from gsopt.groups import Gathered
from gsopt.losses._base import RowLoss
from gsopt.operators import Dense, Scaled
from gsopt.solvers._base import Problem

T = TypeVar("T")

#: Below this many entries of A, gathering saves less than it costs to compile.
SMALL = 50_000


class Subproblem:
    """A problem on some groups, with the maps to and from the whole one."""

    def __init__(self, whole: Problem, chosen: Array, capacity: int | None) -> None:
        self.whole = whole
        operator = whole.loss._operator
        if capacity is None:
            self.gathered: Gathered | None = None
            self.mask = whole.groups.expand(chosen)
            loss = whole.loss._replace(A=Scaled(operator, self.mask.astype(whole.start.x.dtype)))
            self.problem = whole._replace(loss=loss)
        else:
            self.gathered = whole.groups._gather(chosen, capacity)
            self.problem = whole._replace(
                loss=whole.loss._replace(A=Dense(operator.columns(self.gathered.columns))),
                groups=self.gathered.groups,
                metric=self.pack_groups(whole.metric, 1),
            )

    def pack(self, x: Array) -> Array:
        if self.gathered is None:
            return jnp.where(self.mask, x, 0)
        return jnp.take(x, self.gathered.columns, mode="fill", fill_value=0)

    def unpack(self, x: Array) -> Array:
        if self.gathered is None:
            return x
        return jnp.zeros(self.whole.groups.n, x.dtype).at[self.gathered.columns].set(x, mode="drop")

    def pack_groups(self, values: Array, padding: Any) -> Array:
        if self.gathered is None:
            return values
        return jnp.take(values, self.gathered.members, mode="fill", fill_value=padding)

    def pack_penalty(self, penalty: Any) -> Any:
        return penalty if self.gathered is None else penalty._take(self.gathered.members)


def capacities(problem: Problem, largest: float, fractions: Sequence[float]) -> list[int]:
    """Column counts to compile for, rising to `largest` times the rows or half of all columns."""
    rows, columns = problem.loss._operator.shape
    if not isinstance(problem.loss, RowLoss) or rows * columns < SMALL:
        return []
    limit = min(largest * rows, columns / 2)
    sizes = sorted({int(limit * fraction) for fraction in fractions})
    return [size for size in sizes if size >= max(32, problem.groups._largest)]


def solve_on(
    problem: Problem,
    chosen: Array,
    solve: Callable[[Subproblem], T],
    sizes: Sequence[int],
    spare: Array | None = None,
) -> T:
    """Run `solve` on the chosen groups, gathered into the smallest of `sizes` that holds them.

    If none does, the other columns are masked instead. Shapes are fixed, so room that is left
    costs nothing more: it goes to the groups with the highest positive `spare` scores.
    """
    groups = problem.groups
    needed = jnp.sum(jnp.where(chosen, groups.sizes, 0))

    def solve_in(capacity: int | None) -> T:
        members = chosen
        if spare is not None:
            room = groups.count if capacity is None else (capacity - needed) // groups._largest
            members |= top(jnp.where(chosen, 0, spare), room)
        return solve(Subproblem(problem, members, capacity))

    tier = batch_max(jnp.sum(needed > jnp.array(sizes, jnp.int32), dtype=jnp.int32))
    return lax.switch(tier, [partial(solve_in, capacity) for capacity in (*sizes, None)])
