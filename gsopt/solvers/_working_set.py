"""Solving on a few groups' columns, gathered so that the others cost nothing."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array, lax

from gsopt._numerics import batch_max
from gsopt._tree import select
from gsopt.groups import Gathered
from gsopt.operators import Operator
from gsopt.operators._matrices import Dense
from gsopt.operators._shelf import Shelf
from gsopt.operators._views import LaidOut, Layout, Scaled
from gsopt.solvers._base import Problem
from gsopt.solvers._recall import Recall

T = TypeVar("T")

#: Below this many entries of A, gathering saves less than it costs to compile.
SMALL = 50_000


class Subproblem:
    """A problem on some groups, with the maps to and from the whole one."""

    def __init__(
        self,
        whole: Problem,
        chosen: Array,
        gathered: Gathered | None = None,
        operator: Operator | None = None,
    ) -> None:
        """`operator` holds the `gathered` columns. Without it, the other columns are masked."""
        self.whole, self.gathered = whole, gathered
        self.mask = whole.groups.expand(chosen)
        mask = self.pack(jnp.ones_like(whole.start.x))
        loss = whole.loss._replace(A=Scaled(operator or whole.loss._operator, mask))
        groups = whole.groups if gathered is None else gathered.groups
        self.problem = whole._replace(
            loss=loss, groups=groups, metric=self.pack_groups(whole.metric, 1)
        )

    def pack(self, x: Array) -> Array:
        x = jnp.where(self.mask, x, 0)
        if self.gathered is None:
            return x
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


def capacities(
    problem: Problem, largest: float, fractions: Sequence[float], source: Operator | None = None
) -> list[int]:
    """Column counts to compile for, rising to `largest` times the rows or half of all columns."""
    source = source or problem.loss._operator
    rows, columns = source.shape
    if not source._gathers or rows * columns < SMALL:
        return []
    limit = min(largest * rows, columns / 2)
    sizes = sorted({int(limit * fraction) for fraction in fractions})
    return [size for size in sizes if size >= max(32, problem.groups._largest)]


def solve_on(
    problem: Problem, chosen: Array, solve: Callable[[Subproblem], T], sizes: Sequence[int]
) -> T:
    """Run `solve` on the chosen groups, gathered into the smallest of `sizes` that holds them.

    If none does, the other columns are masked instead.
    """
    groups = problem.groups

    def solve_in(capacity: int | None) -> T:
        if capacity is None:
            return solve(Subproblem(problem, chosen))
        gathered = groups._append(groups._empty(capacity), chosen)
        return solve(
            Subproblem(
                problem, chosen, gathered, Dense(problem.loss._operator._columns(gathered.columns))
            )
        )

    tier = batch_max(jnp.sum(groups._width(chosen) > jnp.array(sizes, jnp.int32), dtype=jnp.int32))
    return lax.switch(tier, [partial(solve_in, capacity) for capacity in (*sizes, None)])


class WorkingSet(NamedTuple):
    """Gathered columns that last from one solve to the next, so that only new ones are fetched."""

    held: Array  # per group
    gathered: Gathered
    shelf: Shelf
    recall: Recall | None

    @classmethod
    def empty(cls, problem: Problem, recall: Recall | None = None) -> "WorkingSet | None":
        """None where gathering does not pay."""
        source, width = _source(problem)
        groups, sizes = problem.groups, capacities(problem, 4, [1], source)
        if not sizes:
            return None
        gathered = groups._empty(sizes[0] * width)
        shelf = Shelf.empty(source.shape[0], gathered.groups.n // width, problem.start.x.dtype)
        return cls(jnp.zeros(groups.count, bool), gathered, shelf, recall)

    def solve_on(
        self, problem: Problem, chosen: Array, solve: Callable[[Subproblem], T]
    ) -> tuple[T, "WorkingSet"]:
        groups, capacity = problem.groups, self.gathered.groups.n
        needed, kept = groups._width(chosen), groups._width(chosen | self.held)
        fits = needed <= capacity
        # Groups that are no longer chosen stay until they cost more than fetching afresh would.
        afresh = fits & (kept > jnp.minimum(capacity, needed + needed // 5 + 64))
        held, gathered = select(
            afresh, (self.held & False, groups._empty(capacity)), (self.held, self.gathered)
        )
        joining = chosen & ~held & fits
        gathered = groups._append(gathered, joining)
        source, width = _source(problem)
        first, used = groups._width(held) // width, groups._width(held | joining) // width
        shelf = self.shelf.stocked(source, gathered.columns[::width] // width, first, used)
        layout = Layout(None, (shelf.shape[1], width), False)
        operator = shelf if width == 1 else LaidOut(shelf, layout, width * shelf.shape[0])
        result = lax.cond(
            batch_max(~fits),
            lambda: solve(Subproblem(problem, chosen)),
            lambda: solve(Subproblem(problem, chosen, gathered, operator)),
        )
        return result, WorkingSet(held | joining, gathered, shelf, self.recall)


def _source(problem: Problem) -> tuple[Operator, int]:
    """The operator whose columns are stored, and the number of right-hand sides that share them."""
    operator = problem.loss._operator
    if not isinstance(operator, LaidOut) or operator.layout.complex:
        return operator, 1
    shared = operator.layout.copies is None
    return (operator.inner, operator.layout.width) if shared else (operator, 1)
