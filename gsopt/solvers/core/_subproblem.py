"""Solving on a few groups' columns, gathered so that the others cost nothing."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from gsopt.groups import Groups
from gsopt.groups._gathering import Gathered, gather, run_length
from gsopt.linalg._loops import switch
from gsopt.operators import Operator
from gsopt.operators._columns import can_gather, gathered_columns
from gsopt.operators._views import Scaled
from gsopt.solvers.core._problem import Outlook, Problem

T = TypeVar("T")

#: Below this many entries of A, or for fewer columns, gathering saves less than it costs.
MIN_ENTRIES, MIN_COLUMNS = 2**16 + 1, 32


class Subproblem:
    """A problem on some groups, with the maps to and from the whole one."""

    def __init__(
        self, whole: Problem, chosen: Array, gathered: Gathered | None = None, A: Any = None
    ) -> None:
        """`A` holds the `gathered` columns. Without them, the other columns are masked."""
        self.whole, self.gathered = whole, gathered
        self.mask = self._take(whole.groups.expand(chosen), "columns", False)
        masked = Scaled(A or whole.loss.A, self.mask.astype(whole.metric.dtype))
        self.problem = whole._replace(loss=whole.loss._replace(A=masked))
        if gathered is not None:
            self.problem = self.problem._replace(
                groups=gathered.groups,
                penalty=whole.penalty and whole.penalty._take(gathered.members),
                metric=self._take(whole.metric, "members", 1),
                live=self._take(whole.live, "members", False),
            )

    def _take(self, values: Array, places: str, padding: Any) -> Array:
        if self.gathered is None:
            return values
        return jnp.take(values, getattr(self.gathered, places), mode="fill", fill_value=padding)

    def pack(self, x: Array) -> Array:
        return jnp.where(self.mask, self._take(x, "columns", 0), 0)

    def unpack(self, x: Array) -> Array:
        if self.gathered is None:
            return x
        return jnp.zeros(self.whole.groups.n, x.dtype).at[self.gathered.columns].set(x, mode="drop")


def capacities(
    A: Operator, groups: Groups, outlook: Outlook, multiples: Sequence[float] = (1,)
) -> list[int]:
    """Column counts to compile for: these multiples of the rows, or the same shares of half of
    all columns. None where gathering does not pay."""
    rows, columns = A.shape
    if outlook.masks or not can_gather(A) or rows * columns < MIN_ENTRIES:
        return []
    unit = min(rows, columns / 2 / max(multiples))
    sizes = sorted({int(unit * multiple) for multiple in multiples})
    return [size for size in sizes if size >= max(MIN_COLUMNS, groups.largest_size)]


def solve_on(
    problem: Problem, chosen: Array, solve: Callable[[Subproblem], T], sizes: Sequence[int]
) -> T:
    """Run `solve` on the chosen groups, gathered into the smallest of `sizes` that holds them.

    If none does, the other columns are masked instead.
    """

    def solve_in(capacity: int | None) -> T:
        if capacity is None:
            return solve(Subproblem(problem, chosen))
        gathered = gather(problem.groups, chosen, capacity)
        columns = gathered_columns(problem.loss.A, gathered.columns, run_length(problem.groups))
        return solve(Subproblem(problem, chosen, gathered, columns))

    tiers = [*sizes] if sizes and problem.fits else [*sizes, None]
    tier = jnp.sum(problem.groups.width(chosen) > np.array(sizes, np.int32)) if tiers[1:] else 0
    return switch(tier, [partial(solve_in, capacity) for capacity in tiers])
