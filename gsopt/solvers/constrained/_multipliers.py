"""The default for `constrained`: the method of multipliers on a working set."""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from gsopt._tree import unchecked
from gsopt.linalg._loops import NO, NONE, batch_max, cond
from gsopt.linalg._numerics import divide, eps
from gsopt.losses import LeastSquares
from gsopt.losses._base import Point
from gsopt.losses._budgets import Ball, Overshoot
from gsopt.solvers.constrained._budget import ball_residual, cannot_meet, prune, scales_of
from gsopt.solvers.core._anderson import accelerate
from gsopt.solvers.core._certificates import prox_residual
from gsopt.solvers.core._descent import Descended, largest_lam
from gsopt.solvers.core._engine import SLACK_ULPS
from gsopt.solvers.core._problem import Problem
from gsopt.solvers.core._rounds import InRounds, Progress
from gsopt.solvers.core._subproblem import MIN_ENTRIES
from gsopt.solvers.core._working_set import WorkingSet

DECAY = 0.4  # on lam
SLOW, WAITING = 0.2, 0.5  # a round's gap, over the last one's
LARGE_SHIFT = 1 / 3  # of the radius; a smaller shift settles quickly anyway
STEEP, SLOPE_ULPS = 1e-2, 3000  # relative slopes at which a lower lam is free, and is still safe
EASY = 15  # steps; after an inner solve this short, a harder one is worth it
GAP_SHARE, SLOPE_SHARE = 0.1, 0.03  # the tolerance of a round
LEAST_SHARE = 0.01  # of the pushed residual that must stick out, for its gradient to be reused
GRADUATION = 30  # rounds for which a robust loss is widened to what the residual can meet
SETTLED = 1e-3  # the relative change in a robust loss's weights, when they have settled
PATIENCE = 100


class _Dual(NamedTuple):
    shift: Array  # the dual vector as a residual
    gradient: Array  # A^T of it
    lam: Array
    gap: Array  # how far the last round moved the shift, over ||b||


class _Round(NamedTuple):
    point: Point  # its gradient is that of the next subproblem
    objective: Array
    ball: Ball  # without A
    dual: _Dual
    scales: dict[str, Array]
    working_set: WorkingSet
    progress: Progress
    infeasible: Any = NO
    rounds: Any = NONE
    spent: Any = NONE
    done: Any = NO


class Multipliers(InRounds):
    """Each round takes GIR's two tangents, then one step of the method of multipliers.

    That step minimises lam * tangent(x) + dist(A x - b + shift, ball)^2 / 2 on a working set and
    sets the shift to what sticks out of the ball. lam falls while the shift is slow to settle.
    """

    def init(self, problem: Problem) -> _Round:
        x, u = problem.start[:2]
        ball = Ball.inside(problem.loss, u, problem.budget, pull_in=True)
        scales, point = scales_of(problem, ball), ball.squares.evaluate(x, u)
        problem = problem._replace(**scales)
        problem = problem._replace(penalty=_tangent(problem, point, ball))
        origin = ball.squares.evaluate(0 * x, 0 * u) if problem.warm else point
        lam = largest_lam(problem, origin, problem.curvature) / (2 * problem.penalty.lam)
        dual = _Dual(0 * u, 0 * x, jnp.where(lam > 0, lam, 1), jnp.ones_like(lam))
        working_set, progress = WorkingSet.empty(problem), Progress.unknown(lam)
        return _Round(point, 0 * lam, _with(ball, None), dual, scales, working_set, progress)

    def update(self, problem: Problem, state: _Round) -> _Round:
        problem, loss, rounds = problem._replace(**state.scales), problem.loss, state.rounds + 1
        ball, working_set = _with(state.ball, loss.A), state.working_set
        shifted = _shifted(problem, state.point, ball, state.dual)
        chosen = working_set.likely_groups(shifted)
        (point, steps, _), working_set = working_set.solve(shifted, chosen, partial(_engine, ball))
        fixed = isinstance(loss, LeastSquares)
        shift, fit = _shift_and_fit(shifted.loss, point, ball, state.dual, fixed)

        new_ball = Ball.inside(loss, fit.prediction, problem.budget, pull_in=rounds < GRADUATION)
        point = point._replace(prediction=fit.prediction)
        multiplier = 1 / state.dual.lam
        error = ball_residual(problem, point, ball.squares.weigh(shift), multiplier, new_ball)
        infeasible = cannot_meet(problem, fit, ball.radius**2 / 2)
        if not fixed:
            old, new = ball.squares.sample_weight, new_ball.squares.sample_weight
            infeasible &= (rounds > GRADUATION) & (jnp.abs(new - old).max() < SETTLED * old.max())
        # Near the least loss the error hardly moves, but a flattening fit is still progress.
        unmet = ball.resolved & (fit.value > ball.radius**2 / 2)
        slope = unmet * _slope(problem, fit)
        progress = state.progress.update(error, slope, waiting=rounds < GRADUATION)

        dual = _next_dual(problem, point, ball, state.dual, shift, steps)
        return _Round(
            point._replace(gradient=_next_gradient(problem, fit, ball, dual)),
            problem.penalty.total_cost(point.x, problem.groups),
            *(_with(new_ball, None), dual, state.scales, working_set, progress, infeasible, rounds),
            spent=jnp.maximum(steps, 1),
            done=progress.ended(problem.tol, PATIENCE) | infeasible,
        )

    def report(self, problem: Problem, state: _Round) -> dict[str, Array]:
        value = problem.loss.value_and_slope(state.point.prediction)[0]
        return {"optimality": state.progress.error, "loss": value, "lam": state.dual.lam}

    def _fitting(self, state: _Round) -> Any:
        return state.working_set.fits


def _with(ball: Ball, A: Any) -> Ball:
    return ball._replace(squares=ball.squares._replace(A=A))


def _slope(problem: Problem, point: Point) -> Array:
    return problem.relative(problem.groups.norms(point.gradient))


def _tangent(problem: Problem, point: Point, ball: Ball) -> Any:
    # Smoothing lets groups enter under a vertical tangent, and vanishes with the overshoot.
    overshoot = ball.norm(ball.overshoot(ball.squares.residual_at(point.prediction)))
    smoothing = problem.typical_norm * divide(overshoot, ball.scale)
    return problem.penalty._smoothed_tangent(point.x, problem.groups, smoothing)


def _shifted(problem: Problem, point: Point, ball: Ball, dual: _Dual) -> Problem:
    """A round's problem."""
    fields, aim = vars(ball.squares), ball.radius - ball.margin(problem.tol)
    loss = unchecked(Overshoot, **fields | {"b": ball.squares.b - dual.shift}, radius=aim)
    tangent, slope = _tangent(problem, point, ball), _slope(problem, point)
    enough = problem.tol * slope / 4 + SLACK_ULPS * eps(slope)
    tol = jnp.maximum(jnp.minimum(SLOPE_SHARE * slope, GAP_SHARE * dual.gap), enough)
    penalty = tangent._replace(lam=dual.lam * tangent.lam)
    return problem.inner(point, tol, loss=loss, penalty=penalty, fits=problem.fits)


def _engine(ball: Ball, problem: Problem, curvature: Array) -> Descended:
    end = accelerate(problem, curvature, prox_residual)
    return end._replace(point=end.point._replace(x=prune(problem, end.point.x, ball)))


def _shift_and_fit(
    shifted: Any, point: Point, ball: Ball, dual: _Dual, fixed: bool
) -> tuple[Array, Point]:
    """The new shift, and the point under the ball's least squares.

    The shift is a share of residual + old shift, so that gradient needs no product, as long as the
    weights are `fixed` and pruning did not move the prediction.
    """
    pushed = shifted.residual_at(point.prediction)
    shift = Ball(shifted, shifted.radius).overshoot(pushed)
    share = divide(ball.norm(shift), ball.norm(pushed))

    def reused() -> Point:
        value = ball.squares.value_and_slope(point.prediction)[0]
        return point._replace(value=value, gradient=point.gradient / share - dual.gradient)

    if not fixed or shifted.A.product_cost <= MIN_ENTRIES:
        return shift, ball.squares.evaluate(point.x)
    needed = batch_max(~(ball.resolved & (share > LEAST_SHARE)))
    return shift, cond(needed, lambda: ball.squares.evaluate(point.x), reused)


def _next_dual(
    problem: Problem, point: Point, ball: Ball, last: _Dual, shift: Array, steps: Array
) -> _Dual:
    """A lower lam speeds the rounds, but slows the solves within them and drowns in rounding."""
    gap, slope = divide(ball.norm(shift - last.shift), ball.scale), _slope(problem, point)
    slow = (gap > SLOW * last.gap) & (gap > problem.tol / 4)
    slow &= ball.norm(shift) > LARGE_SHIFT * ball.radius
    waiting = (gap > WAITING * last.gap) & (steps < EASY) & (slope > SLOPE_ULPS * eps(slope))
    factor = jnp.where(slow & ((slope > STEEP) | waiting), DECAY, 1).astype(gap.dtype)
    return _Dual(factor * shift, factor * point.gradient, factor * last.lam, gap)


def _next_gradient(problem: Problem, fit: Point, ball: Ball, dual: _Dual) -> Array:
    """That of the next round's problem, if x stayed."""
    pushed = ball.norm(ball.squares.residual_at(fit.prediction) + dual.shift)
    outside = 1 - divide(ball.radius - ball.margin(problem.tol), pushed, 1)
    return jnp.where(outside > 0, outside * (fit.gradient + dual.gradient), dual.gradient)
