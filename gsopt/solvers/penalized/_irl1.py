"""Iteratively reweighted l_1 with screening."""

from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from gsopt._tree import select, static
from gsopt.groups import Groups
from gsopt.inputs._checks import check_choice, check_flag, check_range
from gsopt.linalg._loops import NO, NONE, iterate
from gsopt.linalg._numerics import divide
from gsopt.linalg._ranking import top
from gsopt.losses._base import DataTerm, Point
from gsopt.penalties._lp import dual_exponent
from gsopt.penalties._norms import ConcavePenalty, as_weighted_lasso, chord_lasso
from gsopt.solvers.core._certificates import absolute_gap, prox_residual, tangent_residual
from gsopt.solvers.core._descent import descend
from gsopt.solvers.core._driver import Run, finish, start
from gsopt.solvers.core._problem import Problem
from gsopt.solvers.core._rounds import Progress
from gsopt.solvers.core._working_set import WorkingSet
from gsopt.solvers.penalized._continuation import Continuation
from gsopt.solvers.penalized._reweighting import Minimum, Reweighted, Reweighting

FIRST_WORKING_SET = 100
#: The first lasso only gives a start, so its gap may be this many times lam over lam_max.
FIRST_GAP = 0.3
#: An inner solve goes to this share of the last error, but not below that of the tolerance.
ERROR_SHARE, TOL_SHARE = 0.1, 0.3


class _Memory(NamedTuple):
    working_set: WorkingSet
    smoothing: Array  # the paper's eps
    norms_at_zero: Array  # of the gradient
    screened: Any = NONE
    wrongly_screened: Any = NONE


class _Pass(NamedTuple):
    point: Point
    working_set: WorkingSet
    kept: Array  # the groups that screening kept, or that failed the KKT check
    size: Any  # of the paper's working set
    steps: Any
    done: Any


class IRL1(Reweighting):
    """Iteratively reweighted l_1, for `penalized` (Li, Yang and Wang, Algorithms 1 to 4).

    Each step replaces a concave penalty by its tangent at ||x_g|| + eps, screens out groups that
    look inactive, and solves that group lasso on the others' columns. It departs from the paper in
    these ways:

    - Each step screens all groups anew. Those that fail the KKT check join the others, instead of
      forcing a solve on all.
    - An inner solve goes to a tenth of the last error, by Barzilai-Borwein steps.
    - The first lasso takes its lam from a chord of the penalty. A nonzero `x0` stands instead.
    - It stops on stationarity, not on the change of x.
    - The working set holds the support and the groups that are nearest to entering, ranked by the
      gradient instead of a dual feasible point. It starts anew at each step, doubles at each pass,
      and ends on the KKT check instead of the duality gap.

    The history has one entry per step, with the counts `screened`, `wrongly_screened` and
    `inactive`.

    Args:
        screening: "weak" (the paper's rule), "strong", "gap_safe" or None.
        working_set: Whether to solve on a set of 100 groups that doubles until none is missing.
        decay: The factor on eps between steps. eps is 0 if the penalty's slope at 0 is finite.
    """

    screening: str | None = static(default="weak")
    working_set: bool = static(default=False)
    decay: float = static(default=0.9)

    step_limit: ClassVar[int] = 100_000
    _patience: ClassVar[int] = 30
    _monotone: ClassVar[bool] = False  # it lowers a smoothed objective

    def __post_init__(self) -> None:
        if self.screening in ("none", False):  # TOML has no None
            vars(self)["screening"] = None
        check_choice(self.screening, "screening", ("weak", "strong", "gap_safe", None))
        check_flag(self.working_set, "working_set")
        check_range(self.decay, "decay", "(0, 1)")

    @classmethod
    def objection(cls, kind: str, loss: DataTerm, penalty: Any) -> str | None:
        if not isinstance(penalty, ConcavePenalty):
            return "it needs a concave function of the group norms as its penalty"
        return super().objection(kind, loss, penalty)

    def check_options(self, loss: DataTerm, groups: Groups, penalty: Any) -> None:
        if self.screening == "gap_safe" and not loss.has_dual:
            raise ValueError('screening="gap_safe" needs a convex loss from gsopt.losses')

    def init(self, problem: Problem) -> Reweighted:
        penalty, point, spent = problem.penalty, problem.start, NONE
        norms_at_zero = _dual_norms(problem, problem.origin())
        smoothing = penalty._smoothing_for(norms_at_zero.max() / 2)
        if not penalty.convex:
            first = _first_lasso(problem, smoothing)
            point, spent = first.state.point, first.steps
        working_set = WorkingSet(problem.curvature)
        if self.screening or self.working_set:
            lasso = penalty.tangent(point.x, problem.groups)
            working_set = WorkingSet.empty(problem._replace(penalty=lasso), cached=True)
        memory = _Memory(working_set, smoothing, norms_at_zero)
        error = tangent_residual(problem, point)
        tol = self._next_tol(problem, error, error, memory)
        state = Reweighted(point, point.value, point.x, tol, memory, Progress.at(error))
        return state._replace(spent=spent, done=(error <= problem.tol) & (smoothing == 0))

    def update(self, problem: Problem, state: Reweighted) -> Reweighted:
        return self._reweight(problem, state, self._minimise)

    def _tangent(self, problem: Problem, state: Reweighted) -> Any:
        penalty, groups = problem.penalty, problem.groups
        if penalty.convex:  # screening reads each group's slope from its weight
            return as_weighted_lasso(penalty, groups)
        return penalty._smoothed_tangent(state.anchor, groups, state.inner.smoothing)

    def _next_tol(self, problem: Problem, tol: Array, error: Array, inner: Any) -> Array:
        return jnp.maximum(jnp.minimum(ERROR_SHARE * error, tol), TOL_SHARE * problem.tol)

    def _minimise(self, convex: Problem, state: Reweighted) -> Minimum:
        working_set, smoothing, norms_at_zero, *_ = state.inner
        kept = convex.live & ~self._screen(convex, norms_at_zero)
        first = _Pass(convex.start, working_set, kept, NONE + FIRST_WORKING_SET, NONE, NO)
        end, _ = iterate(partial(self._solve_and_check, convex), first, convex.max_steps)
        counts = (mask.sum(dtype=jnp.int32) for mask in (convex.live & ~kept, end.kept & ~kept))
        memory = _Memory(end.working_set, self.decay * smoothing, norms_at_zero, *counts)
        return Minimum(end.point, memory, end.steps)

    def _screen(self, lasso: Problem, norms_at_zero: Array) -> Array:
        """The groups to leave out. Each test is false for NaN, so a NaN never discards a group."""
        sizes, lams, p = lasso.groups.sizes, lasso.penalty.weights, lasso.penalty.p
        if self.screening == "weak":
            return (lams >= norms_at_zero) & (lams > 0)
        if self.screening == "strong":  # eq. (2.7)
            return norms_at_zero < lams * (2 - divide(norms_at_zero, lams).max())
        if self.screening == "gap_safe":
            gap, shrink, _ = absolute_gap(lasso, lasso.start)
            spread = sizes ** (max(0.5, 1 / dual_exponent(p)) + 0.5 * (p > 2))
            reach = (spread * jnp.sqrt(2 * gap * lasso.metric)).astype(gap.dtype)
            return shrink * _dual_norms(lasso, lasso.start) + reach < lams
        return jnp.zeros_like(lasso.live)

    def _solve_and_check(self, lasso: Problem, last: _Pass) -> _Pass:
        """Solve on the kept groups. Those of the others that fail the KKT check will join them."""
        groups, lams, chosen = lasso.groups, lasso.penalty.weights, last.kept
        if self.working_set:
            room = (lams - _dual_norms(lasso, last.point)) / jnp.sqrt(lasso.metric)
            closeness = 1 / (1 + (room - room.min()) / lasso.gradient_scale)
            chosen &= groups.support(last.point.x) | top(closeness * chosen, last.size)
        part = lasso._replace(start=last.point, max_steps=lasso.max_steps - last.steps)
        engine = partial(descend, certificate=prox_residual)
        end, working_set = last.working_set.solve(part, chosen, engine)
        missing = ~chosen & (_dual_norms(lasso, end.point) > lams)  # eq. (2.10)
        size = jnp.minimum(2 * last.size, groups.count)
        steps = last.steps + jnp.maximum(end.steps, 1)
        done = ~missing.any() | (steps >= lasso.max_steps)
        return _Pass(end.point, working_set, last.kept | missing, size, steps, done)

    def report(self, problem: Problem, state: Reweighted) -> dict[str, Array]:
        return {
            "optimality": state.progress.error,
            "screened": state.inner.screened,
            "wrongly_screened": state.inner.wrongly_screened,
            "inactive": (problem.live & ~problem.groups.support(state.point.x)).sum(),
        }


def _first_lasso(problem: Problem, smoothing: Array) -> Run:
    """The paper's start, a group lasso stopped early. A nonzero x0 stands instead.

    Its slope is the penalty's at 0, or that of a chord where the tangent at 0 is vertical.
    """
    groups, penalty, size = problem.groups, problem.penalty, problem.typical_norm
    chord = chord_lasso(penalty, size, groups)
    lasso = select(smoothing > 0, chord, penalty.tangent(0 * problem.start.x, groups))
    ratio = problem.relative(jnp.where(problem.live & (lasso.weights < jnp.inf), lasso.weights, 0))
    tol = jnp.maximum(FIRST_GAP * jnp.minimum(ratio, 1), problem.tol)
    steps = problem.max_steps * (problem.start.x == 0).all()
    rough = problem.inner(problem.start, tol, penalty=lasso, max_steps=steps)
    return finish(Continuation(), rough, start(Continuation(), rough))


def _dual_norms(problem: Problem, point: Point) -> Array:
    """Of each group of the gradient. A zero group stays zero if the penalty's slope is larger."""
    groups, penalty = problem.groups, problem.penalty
    return groups.norms(penalty.admit(-point.gradient, groups), dual_exponent(penalty._p))
