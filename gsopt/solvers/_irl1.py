"""Iteratively reweighted l_1 with screening."""

from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from gsopt._checks import check_choice, check_flag, check_range
from gsopt._numerics import divide
from gsopt._ranking import top
from gsopt._tree import select, static
from gsopt.groups import Groups
from gsopt.losses._base import Loss, Point
from gsopt.penalties._base import ConcavePenalty
from gsopt.penalties._lp import dual_exponent
from gsopt.solvers._base import Problem, Result, Solver
from gsopt.solvers._certificates import absolute_gap, prox_residual, tangent_residual
from gsopt.solvers._descent import descend
from gsopt.solvers._loop import Progress, iterate
from gsopt.solvers._recall import Recall
from gsopt.solvers._restricted import solve_restricted
from gsopt.solvers._rounds import solve_in_rounds
from gsopt.solvers._working_set import WorkingSet

FIRST_WORKING_SET = 100
#: The first lasso only gives a start, so its gap may be this many times lam over lam_max.
FIRST_GAP = 0.3


class _Outer(NamedTuple):
    point: Point
    objective: Array
    lasso: Any
    smoothing: Array
    tol: Array
    curvature: Array
    working_set: WorkingSet | None
    progress: Progress
    screened: Array
    wrongly_screened: Array
    steps: Array
    done: Array


class _Inner(NamedTuple):
    point: Point
    curvature: Array
    working_set: WorkingSet | None
    kept: Array  # the groups that screening kept, or that failed the KKT check
    size: Array  # of the working set
    steps: Array
    done: Array

    @property
    def objective(self) -> Array:
        return self.point.value


class IRL1(Solver):
    """Iteratively reweighted l_1, for `penalized` (Li, Yang and Wang, Algorithms 1 to 4).

    Each step replaces a concave penalty by its tangent at ||x_g|| + eps, screens out groups that
    look inactive, and solves that group lasso on the others' columns. It departs from the paper in
    two ways: groups that fail the KKT check join the others instead of forcing a solve on all, and
    it stops on stationarity instead of the change in x. The history has one entry per step, with
    the counts `screened`, `wrongly_screened` and `inactive`.

    Args:
        screening: "weak" (the paper's rule), "strong", "gap_safe" or None.
        working_set: Whether to solve on a set of 100 groups that doubles until none is missing.
        decay: The factor on eps between steps. eps is 0 if the penalty's slope at 0 is finite.
    """

    screening: str | None = static(default="weak")
    working_set: bool = static(default=False)
    decay: float = static(default=0.9)

    _max_steps: ClassVar[int] = 100_000
    _warm_starts: ClassVar[bool] = False

    def __post_init__(self) -> None:
        if self.screening in ("none", False):  # TOML has no None
            vars(self)["screening"] = None
        check_choice(self.screening, "screening", ("weak", "strong", "gap_safe", None))
        check_flag(self.working_set, "working_set")
        check_range(self.decay, "decay", "(0, 1)")

    @classmethod
    def _objection(cls, kind: str, loss: Loss, penalty: Any) -> str | None:
        if not isinstance(penalty, ConcavePenalty):
            return "it needs a concave function of the group norms as its penalty"
        return super()._objection(kind, loss, penalty)

    def _check(self, loss: Loss, groups: Groups, penalty: Any) -> None:
        if self.screening == "gap_safe" and not loss._has_dual:
            raise ValueError('screening="gap_safe" needs a convex loss from gsopt.losses')

    def _penalized(self, problem: Problem, penalty: ConcavePenalty) -> Result:
        groups, start = problem.groups, problem.start
        origin = problem.loss._at(0 * start.x) if problem.warm else start
        pull_at_zero = _pull(origin, penalty, groups)

        def step(state: _Outer) -> _Outer:
            inner = problem.restarted(
                state.point, state.tol, state.steps, working_set=state.working_set
            )
            kept = ~self._screen(inner, state.lasso, pull_at_zero)
            end = self._solve(inner, state.lasso, kept, state.curvature)
            point = end.point
            error = tangent_residual(problem, point, penalty)
            objective = point.value + penalty._value(point.x, groups)
            progress = state.progress.update(error, objective)
            return _Outer(
                point,
                objective,
                reweight(point.x, state.smoothing),
                self.decay * state.smoothing,
                jnp.maximum(jnp.minimum(0.1 * error, state.tol), 0.3 * problem.tol),
                end.curvature,
                end.working_set,
                progress,
                screened=(~kept).sum(),
                wrongly_screened=(end.kept & ~kept).sum(),
                steps=state.steps + jnp.maximum(end.steps, 1),
                done=(error <= problem.tol) | progress.stalled(30),
            )

        def reweight(x: Array, smoothing: Array) -> Any:
            if penalty._convex:
                return penalty._lasso(penalty._slope(pull_at_zero), groups)
            return penalty._tangent(x, groups, smoothing)

        smoothing = penalty._smoothing_for(pull_at_zero.max() / 2)
        spent = jnp.int32(0)
        if not penalty._convex:
            start, spent = _first_lasso(problem, penalty, smoothing)[:3:2]
        error = tangent_residual(problem, start, penalty)
        none = jnp.zeros(groups.count, bool).sum()
        gathers = self.screening or self.working_set
        first = _Outer(
            start,
            start.value,
            reweight(start.x, smoothing),
            self.decay * smoothing,
            jnp.maximum(0.1 * error, 0.3 * problem.tol),
            problem.curvature,
            WorkingSet.empty(problem, Recall.empty(problem, penalty)) if gathers else None,
            Progress.at(error),
            none,
            none,
            spent,
            (error <= problem.tol) & (smoothing == 0),
        )

        def report(state: _Outer) -> dict[str, Array]:
            return {
                "optimality": state.progress.error,
                "screened": state.screened,
                "wrongly_screened": state.wrongly_screened,
                "inactive": (~groups.support(state.point.x)).sum(),
            }

        end, steps, history = iterate(
            step, first, problem.max_steps, problem.history, report, lambda state: state.steps
        )
        return Result(end.point, end.progress.error, steps, end.done, history)

    def _screen(self, problem: Problem, lasso: Any, pull_at_zero: Array) -> Array:
        """The groups to leave out. Each test is false for NaN, so a NaN never discards a group."""
        groups, lams = problem.groups, lasso.weights
        if self.screening == "weak":
            return (lams >= pull_at_zero) & (lams > 0)
        if self.screening == "strong":  # eq. (2.7)
            return pull_at_zero < lams * (2 - divide(pull_at_zero, lams).max())
        if self.screening == "gap_safe":
            gap, shrink = absolute_gap(problem, problem.start, lasso)
            spread = groups.sizes ** max(0.5, 1 / dual_exponent(lasso.p)) * groups.sizes ** (
                0.5 * (lasso.p > 2)
            )
            reach = (spread * jnp.sqrt(2 * gap * problem.metric)).astype(gap.dtype)
            return shrink * _pull(problem.start, lasso, groups) + reach < lams
        return jnp.zeros(groups.count, bool)

    def _solve(self, problem: Problem, lasso: Any, kept: Array, curvature: Array) -> _Inner:
        """The group lasso on the kept groups, repeated until the others pass the KKT check."""
        groups = problem.groups

        def step(state: _Inner) -> _Inner:
            chosen = state.kept
            if self.working_set:
                room = (lasso.weights - _pull(state.point, lasso, groups)) / jnp.sqrt(
                    problem.metric
                )
                closeness = 1 / (1 + (room - room.min()) / problem.gradient_scale)
                chosen &= groups.support(state.point.x) | top(closeness * chosen, state.size)
            inner = problem.restarted(
                state.point, problem.tol, state.steps, working_set=state.working_set
            )
            solve = partial(descend, curvature=state.curvature, certificate=prox_residual)
            result = solve_restricted(inner, lasso, chosen, solve)
            missing = ~chosen & (_pull(result.point, lasso, groups) > lasso.weights)  # eq. (2.10)
            size = jnp.minimum(2 * state.size, groups.count)
            steps = state.steps + jnp.maximum(result.steps, 1)
            return _Inner(
                result.point,
                result.curvature,
                result.working_set,
                state.kept | missing,
                size,
                steps,
                ~missing.any(),
            )

        size = jnp.int32(FIRST_WORKING_SET)
        first = _Inner(
            problem.start,
            curvature,
            problem.working_set,
            kept,
            size,
            jnp.int32(0),
            jnp.array(False),
        )
        return iterate(step, first, problem.max_steps, spent=lambda state: state.steps).state


def _first_lasso(problem: Problem, penalty: ConcavePenalty, smoothing: Array) -> Result:
    """The paper's start, a group lasso stopped early. A nonzero x0 stands instead.

    Its slope is the penalty's at 0, or that of a chord where the tangent at 0 is vertical.
    """
    groups, size = problem.groups, problem.typical_norm
    chord = penalty._lasso(jnp.full(groups.count, penalty._profile(size) / size), groups)
    lasso = select(smoothing > 0, chord, penalty._tangent(0 * problem.start.x, groups))
    ratio = problem.relative(jnp.where(lasso.weights < jnp.inf, lasso.weights, 0))
    tol = jnp.maximum(FIRST_GAP * jnp.minimum(ratio, 1), problem.tol)
    rough = problem.restarted(problem.start, tol)
    given = groups.support(problem.start.x).any()
    return solve_in_rounds(rough._replace(max_steps=jnp.where(given, 0, rough.max_steps)), lasso)


def _pull(point: Point, penalty: ConcavePenalty, groups: Groups) -> Array:
    """Each group's dual norm of the gradient: a zero group stays zero if its slope exceeds it."""
    return groups.norms(penalty._admit(-point.gradient, groups), dual_exponent(penalty._p))
