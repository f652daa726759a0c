"""The default for `constrained`: the method of multipliers on a working set."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from gsopt._numerics import batch_max, divide, eps, inner
from gsopt.losses import LeastSquares
from gsopt.losses._base import Point
from gsopt.penalties._base import Penalty
from gsopt.solvers._anderson import accelerate
from gsopt.solvers._base import Problem, Result
from gsopt.solvers._budget import Ball, as_squares, cannot_meet, kkt_residual, prune
from gsopt.solvers._certificates import prox_residual
from gsopt.solvers._loop import Progress, iterate
from gsopt.solvers._restricted import likely_groups, solve_restricted
from gsopt.solvers._rounds import largest_lam
from gsopt.solvers._working_set import WorkingSet

DECAY = 0.4
EASY = 15  # steps; after an inner solve this short, a harder one is worth it
GRADUATION = 30  # rounds for which a robust loss is widened to what the residual can meet


class Overshoot(LeastSquares):
    """Half the squared distance from the residual to a ball."""

    radius: Any = 0.0

    def _fit(self, u: Array) -> tuple[Array, Array]:
        residual = Ball(self, self.radius).overshoot(self._residual(u))
        return inner(self._weigh(residual), residual) / 2, self._weigh(residual)


class _Round(NamedTuple):
    point: Point  # its gradient is that of the next subproblem
    ball: Ball
    shift: Array  # the dual vector as a residual
    shift_gradient: Array  # A^T of it
    lam: Array
    gap: Array  # how far the last round moved the shift, over ||b||
    curvature: Array
    working_set: WorkingSet | None
    objective: Array
    progress: Progress
    infeasible: Array
    rounds: Array
    steps: Array
    done: Array


def solve_by_multipliers(problem: Problem, penalty: Penalty, budget: Array) -> Result:
    """Each round takes GIR's two tangents, then one step of the method of multipliers.

    That step minimises lam * tangent(x) + dist(A x - b + shift, ball)^2 / 2 on a working set and
    sets the shift to what sticks out of the ball. lam falls while the shift is slow to settle.
    """
    loss: Any = problem.loss
    groups, start = problem.groups, problem.start
    first_ball = Ball.inside(loss, start.prediction, budget, pull_in=True)
    problem = as_squares(problem, first_ball)

    def stripped(ball: Ball) -> Ball:  # A stays out of the loop's state
        return ball._replace(squares=ball.squares._replace(A=None))

    def tangent_at(x: Array, ball: Ball, u: Array) -> Penalty:
        # Smoothing lets groups enter under a vertical tangent, and vanishes with the overshoot.
        overshoot = ball.norm(ball.overshoot(ball.squares._residual(u)))
        return penalty._tangent(x, groups, problem.typical_norm * divide(overshoot, ball.scale))

    def step(state: _Round) -> _Round:
        ball, point = state.ball, state.point
        squares = ball.squares._replace(A=loss.A)
        aim = ball.radius - ball.margin(problem.tol)
        shifted = Overshoot._unchecked(**vars(squares) | {"b": squares.b - state.shift}, radius=aim)
        tangent = tangent_at(point.x, ball, point.prediction)
        tangent = tangent._replace(lam=state.lam * tangent.lam)

        pull = problem.relative(groups.norms(point.gradient))
        enough = problem.tol * pull / 4 + 4 * eps(pull)
        tol = jnp.maximum(0.1 * jnp.minimum(0.3 * pull, state.gap), enough)
        inner_problem = problem.restarted(
            point, tol, state.steps, loss=shifted, working_set=state.working_set
        )

        def solve(part: Problem, part_penalty: Penalty) -> Result:
            result = accelerate(part, part_penalty, state.curvature, prox_residual)
            return result._replace(point=result.point._replace(x=prune(part, result.point.x, ball)))

        chosen = likely_groups(inner_problem, tangent, state.curvature)
        result = solve_restricted(inner_problem, tangent, chosen, solve)
        point = result.point
        pushed = shifted._residual(point.prediction)
        shift = Ball(shifted, aim).overshoot(pushed)
        gap = divide(ball.norm(shift - state.shift), ball.scale)

        # The shift is a share of residual + old shift, so the fit's gradient needs no product,
        # unless the weights changed or pruning moved the prediction.
        share = divide(ball.norm(shift), ball.norm(pushed))
        value, gradient = squares._fit(point.prediction)[0], divide(point.gradient, share)
        fit = lax.cond(
            batch_max(~(ball.resolved & (share > 0.01) & isinstance(loss, LeastSquares))),
            lambda: squares._at(point.x),
            lambda: point._replace(value=value, gradient=gradient - state.shift_gradient),
        )
        rounds = state.rounds + 1
        new_ball = Ball.inside(loss, fit.prediction, budget, pull_in=rounds < GRADUATION)
        exact = penalty._tangent(point.x, groups)
        point = point._replace(prediction=fit.prediction)
        error = kkt_residual(
            problem,
            point,
            squares._weigh(shift),
            exact._replace(lam=state.lam * exact.lam),
            new_ball,
        )
        infeasible = cannot_meet(problem, fit, penalty, ball.radius**2 / 2)
        if not isinstance(loss, LeastSquares):
            reweighted = jnp.abs(new_ball.squares.sample_weight - squares.sample_weight).max()
            infeasible &= (rounds > GRADUATION) & (reweighted < 1e-3 * squares.sample_weight.max())

        pull = problem.relative(groups.norms(point.gradient))
        slow = (
            (gap > state.gap / 5) & (ball.norm(shift) > ball.radius / 3) & (gap > problem.tol / 4)
        )
        # A lower lam speeds the rounds, but slows the solves within them and drowns in rounding.
        waiting = (gap > state.gap / 2) & (result.steps < EASY) & (pull > 3000 * eps(pull))
        lower = slow & ((pull > 1e-2) | waiting)
        factor = jnp.where(lower, DECAY, 1).astype(pull.dtype)
        objective = penalty._value(point.x, groups)
        # Near the least loss the error hardly moves, but a flattening fit is still progress.
        unmet = ball.resolved & (fit.value > ball.radius**2 / 2)
        slope = unmet * problem.relative(groups.norms(fit.gradient))
        progress = state.progress.update(jnp.maximum(error, 0), slope, waiting=rounds < GRADUATION)
        # The next gradient, if x stayed: the fit's part returns, and the dual's is scaled.
        outside = jnp.maximum(
            1 - divide(aim, ball.norm(squares._residual(fit.prediction) + factor * shift), 1), 0
        )
        shift_gradient = factor * point.gradient
        gradient = jnp.where(outside > 0, outside * (fit.gradient + shift_gradient), shift_gradient)
        return _Round(
            point._replace(gradient=gradient),
            stripped(new_ball),
            factor * shift,
            shift_gradient,
            factor * state.lam,
            gap,
            result.curvature,
            result.working_set,
            objective,
            progress,
            infeasible,
            rounds,
            state.steps + jnp.maximum(result.steps, 1),
            (error <= problem.tol) | infeasible | progress.stalled(100),
        )

    point = first_ball.squares._at(start.x, start.prediction)
    tangent = tangent_at(start.x, first_ball, start.prediction)
    origin = first_ball.squares._at(0 * start.x, 0 * start.prediction) if problem.warm else point
    lam = largest_lam(problem, origin, tangent, problem.curvature) / (2 * tangent.lam)
    no = jnp.array(False)
    first = _Round(
        point,
        stripped(first_ball),
        0 * start.prediction,
        0 * start.x,
        jnp.where(lam > 0, lam, 1),
        1 + 0 * lam,
        problem.curvature,
        WorkingSet.empty(problem),
        0 * lam,
        Progress.at(jnp.inf + lam),
        *(no, jnp.int32(0), jnp.int32(0), no),
    )
    end, steps, history = iterate(
        step,
        first,
        problem.max_steps,
        problem.history,
        lambda state: {
            "optimality": state.progress.error,
            "loss": loss._fit(state.point.prediction)[0],
            "lam": state.lam,
        },
        spent=lambda state: state.steps,
    )
    return Result(
        end.point, end.progress.error, steps, end.done, history, infeasible=end.infeasible
    )
