"""Refits for `best_subset` with groups that are always in, a ridge, or nonnegativity.

The refit, the local search and the certificate obey them. Other stages only propose supports.
"""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from gsopt._tree import select
from gsopt.linalg._loops import NO, iterate
from gsopt.linalg._numerics import divide, dot
from gsopt.linalg._ranking import top
from gsopt.losses._base import DataTerm, Point
from gsopt.operators._views import Identity, Scaled
from gsopt.solvers.core._problem import Candidate, Problem
from gsopt.solvers.core._refit import newton, refit
from gsopt.solvers.core._subproblem import Subproblem, capacities, solve_on

EXCHANGES = 3  # of the active set, per coefficient; it needs far fewer unless rounding circles it
ENTERING = 0.1  # the share of the tolerance above which a gradient frees its coefficient


class _Ridged(DataTerm):
    """A loss plus a ridge, as a function of x."""

    inner: DataTerm
    ridge: Array

    def value_and_slope(self, u: Array) -> tuple[Array, Array]:
        point = with_ridge(self.inner.evaluate(u), self.ridge)
        return point.value, point.gradient


def with_ridge(point: Point, ridge: Any) -> Point:
    if ridge is None:
        return point
    pull = ridge * point.x
    return point._replace(
        value=point.value + dot(pull, point.x) / 2, gradient=point.gradient + pull
    )


def restricted_refit(problem: Problem, x: Array, support: Array) -> Point:
    """`refit`, whose point has the ridge in its value and gradient."""
    if problem.ridge is None and not problem.nonnegative:
        return refit(problem, x, support)

    def solve(sub: Subproblem) -> Array:
        part = sub.problem._replace(
            ridge=None if problem.ridge is None else sub.pack(problem.ridge)
        )
        return sub.unpack((_nonnegative if problem.nonnegative else _free)(part, sub.pack(x)))

    x = solve_on(
        problem, support, solve, capacities(problem.loss.A, problem.groups, problem.outlook)
    )
    return with_ridge(problem.loss.evaluate(x), problem.ridge)


def _free(problem: Problem, x: Array) -> Array:
    if problem.ridge is not None:
        problem = problem._replace(loss=_Ridged(Identity(x.size), problem.loss, problem.ridge))
    return newton(problem, x)


class _ActiveSet(NamedTuple):
    point: Point
    free: Array
    done: Any = NO


def _nonnegative(problem: Problem, x: Array) -> Array:
    """Lawson and Hanson's active set, with many coefficients entering and leaving at once."""

    def evaluate(x: Array) -> Point:
        return with_ridge(problem.loss.evaluate(x), problem.ridge)

    def step(state: _ActiveSet) -> _ActiveSet:
        x, loss = state.point.x, problem.loss
        masked = loss._replace(A=Scaled(loss.A, state.free.astype(x.dtype)))
        z = _free(problem._replace(loss=masked), x)
        blocked = z < 0
        reach = jnp.where(blocked, divide(x, x - z), 1)
        boundary = jnp.where(blocked & (reach <= reach.min()), 0, x + reach.min() * (z - x))
        safe = evaluate(jnp.maximum(boundary, 0))
        bold = evaluate(jnp.maximum(z, 0))
        new = select(bold.value < safe.value, bold, safe)
        entering = (new.x == 0) & (new.gradient < -ENTERING * problem.tol * problem.gradient_scale)
        remaining = state.free & ~(blocked & (new.x == 0))
        free = jnp.where(blocked.any(), remaining, (new.x > 0) | entering)
        return _ActiveSet(new, free, ~(blocked | entering).any())

    first = _ActiveSet(evaluate(jnp.maximum(x, 0)), x > 0)
    return iterate(step, first, EXCHANGES * x.size)[0].point.x


def admitted(problem: Problem, candidate: Candidate) -> Candidate:
    """With the groups that are always in, and as many of its others as then have room."""
    if problem.always is None:
        return candidate
    sizes = jnp.maximum(problem.groups.norms(candidate.x), jnp.finfo(candidate.x.dtype).tiny)
    others = top(sizes * (candidate.support & ~problem.always), problem.s - problem.forced)
    return candidate._replace(support=problem.always | others)


def settled(problem: Problem, candidate: Candidate) -> Point:
    """The refit of an admitted candidate. If that empties some groups, others take their places."""
    if not problem.nonnegative:
        return restricted_refit(problem, *candidate[:2])
    first = _ActiveSet(problem.start._replace(x=candidate.x), candidate.support)
    return iterate(partial(_refill, problem), first, problem.groups.count)[0].point


def _refill(problem: Problem, state: _ActiveSet) -> _ActiveSet:
    groups, point = problem.groups, restricted_refit(problem, state.point.x, state.free)
    used = problem.with_always(groups.support(point.x))
    pulls = groups.norms(problem.feasible(point))
    wanting = ~used & (pulls > problem.tol * problem.gradient_scale)
    added = top(pulls * wanting, problem.s - used.sum())
    return _ActiveSet(point, used | added, ~added.any())
