"""The smoothing penalty method."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gsopt._checks import check_flag, check_range
from gsopt._numerics import divide, dot, eps
from gsopt._tree import static
from gsopt.losses._base import Loss, Point
from gsopt.penalties._base import Penalty
from gsopt.solvers._base import Problem, Result, Solver
from gsopt.solvers._budget import cannot_meet, stationarity
from gsopt.solvers._certificates import prox_residual
from gsopt.solvers._descent import descend
from gsopt.solvers._loop import Progress, iterate
from gsopt.solvers._rounds import largest_lam

INNER_STEPS = 2000


class Softened(Loss):
    """weight * h(inner loss - level), for the ramp h smoothed over `width`."""

    inner: Loss
    level: Array
    width: Array
    weight: Array

    @property
    def _convex(self) -> bool:
        return self.inner._convex

    def multiplier(self, value: Array) -> Array:
        return self.weight * jnp.clip((value - self.level) / self.width, 0, 1)

    def _fit(self, u: Array) -> tuple[Array, Array]:
        value, slope = self.inner._fit(u)
        excess = jnp.maximum(value - self.level, 0)
        return self.multiplier(value) * (
            excess - jnp.minimum(excess, self.width) / 2
        ), self.multiplier(value) * slope


class _Round(NamedTuple):
    point: Point
    weight: Array
    width: Array
    multiplier: Array
    objective: Array
    progress: Progress
    infeasible: Array
    rounds: Array
    steps: Array
    done: Array


class SPA(Solver):
    """The smoothing penalty method of Pan and Chen, for `constrained` with any smooth loss.

    Each round runs proximal gradient on penalty(x) + weight * h(loss(x) - budget), where h is the
    ramp smoothed over a width. Then the weight grows, and the width and the tolerance shrink. It
    aims just inside the budget and stops stiffening there, so that a converged x is feasible.

    Args:
        weight: The first weight. Left out, it just lets the strongest groups in.
        width: The first width. Left out, it is the loss's range at 0. So soft a first round
            forgets `x0`; to stay near it, give a width below the budget.
        growth: The factor by which the weight grows and the width shrinks.
        multipliers: Whether to shift the budget by the last multiplier. That is not the published
            method, but reaches the budget with a bounded weight, and so converges further.
    """

    weight: float | None = static(default=None)
    width: float | None = static(default=None)
    growth: float = static(default=3.0)
    multipliers: bool = static(default=False)

    _max_steps: ClassVar[int] = 50_000

    def __post_init__(self) -> None:
        check_range(1 if self.weight is None else self.weight, "weight", "(0, inf)")
        check_range(1 if self.width is None else self.width, "width", "(0, inf)")
        check_range(self.growth, "growth", "(1, inf)")
        check_flag(self.multipliers, "multipliers")

    @classmethod
    def _default_tol(cls, loss: Loss, dtype: Any) -> float:
        return 1e-3  # each further digit makes the subproblem ten times stiffer

    @classmethod
    def _objection(cls, kind: str, loss: Loss, penalty: Any) -> str | None:
        return super()._objection(kind, loss, penalty) if penalty._has_prox else "it needs a prox"

    def _constrained(self, problem: Problem, penalty: Penalty, budget: Array) -> Result:
        loss, groups, start = problem.loss, problem.groups, problem.start
        rounding = 16 * eps(budget) * jnp.abs(budget)

        def step(state: _Round) -> _Round:
            # Dividing by the multiplier keeps the subproblem at the scale of the loss.
            unit = state.multiplier
            margin = jnp.minimum(problem.tol * state.objective / (2 * unit), jnp.abs(budget) / 50)
            level = budget - jnp.maximum(margin, rounding)
            if self.multipliers:
                level -= (state.rounds > 0) * state.width * unit / state.weight
            softened = Softened(loss.A, loss, level, state.width, state.weight / unit)
            pull = problem.relative(groups.norms(state.point.gradient))
            tol = pull * jnp.maximum(
                0.05 * self.growth ** -(state.rounds / 2), problem.tol / 4
            ) + 4 * eps(pull)
            first = softened._at(state.point.x, state.point.prediction)
            inner = problem.restarted(first, tol.astype(pull.dtype), loss=softened)
            inner = inner._replace(
                max_steps=jnp.minimum(problem.max_steps - state.steps, INNER_STEPS)
            )
            result = descend(inner, penalty._replace(lam=penalty.lam / unit), None, prox_residual)

            point = loss._at(result.point.x, result.point.prediction)
            objective = penalty._value(point.x, groups)
            multiplier = unit * softened.multiplier(point.value)
            error, multiplier = _kkt_residual(
                problem, point, penalty, budget, jnp.where(multiplier > 0, multiplier, unit / 2)
            )
            progress = state.progress.update(error, point.value * (point.value > budget))
            infeasible = cannot_meet(problem, point, penalty, budget)
            # Once x is feasible, or its multiplier has settled, a stiffer penalty only slows it.
            moving = jnp.abs(multiplier - unit) > unit / 5
            stiffen = moving if self.multipliers else moving | (point.value > budget)
            grow = jnp.where(stiffen, self.growth, 1).astype(unit.dtype)
            steps = state.steps + jnp.maximum(result.steps, 1)
            done = (error <= problem.tol) | infeasible | progress.stalled(10)
            return _Round(
                point,
                state.weight * grow,
                state.width / grow,
                multiplier,
                objective,
                progress,
                infeasible,
                state.rounds + 1,
                steps,
                done,
            )

        origin = loss._at(0 * start.x) if problem.warm else start
        entry = largest_lam(problem, origin, penalty, problem.curvature)
        weight = (
            divide(2 * penalty.lam, entry, 1) if self.weight is None else self.weight + 0 * entry
        )
        width = jnp.abs(origin.value - budget) if self.width is None else self.width + 0 * entry
        no, none = jnp.array(False), jnp.int32(0)
        objective = penalty._value(start.x, groups)
        end, steps, history = iterate(
            step,
            _Round(
                start,
                weight,
                width,
                weight,
                objective,
                Progress.at(jnp.inf + entry),
                no,
                none,
                none,
                no,
            ),
            problem.max_steps,
            problem.history,
            lambda state: {"optimality": state.progress.error, "loss": state.point.value},
            spent=lambda state: state.steps,
        )
        return Result(
            end.point, end.progress.error, steps, end.done, history, infeasible=end.infeasible
        )


def _kkt_residual(
    problem: Problem, point: Point, penalty: Penalty, budget: Array, guess: Array
) -> tuple[Array, Array]:
    """Conditions (6) to (8) of Nie et al., and the multiplier that they were tested with."""
    groups = problem.groups
    tangent = penalty._tangent(point.x, groups)
    cost = tangent._value(point.x, groups)
    # The multiplier that balances the two slopes along x; rounding spoils the ramp's own.
    rise = jax.jvp(lambda x: tangent._value(x, groups), (point.x,), (point.x,))[1]
    balanced = divide(rise, -dot(point.x, point.gradient))
    multiplier = jnp.where(jnp.abs(balanced - guess) < guess / 10, balanced, guess)
    unbalanced = stationarity(problem, point, tangent._replace(lam=tangent.lam / multiplier))
    unused = jnp.maximum(jnp.abs(budget - point.value) - 64 * eps(budget) * jnp.abs(budget), 0)
    slack = divide(multiplier * unused, cost)
    error = jnp.where(cost == 0, 0, jnp.maximum(unbalanced, slack))
    feasible = (point.value <= budget) | (
        (budget == 0) & (point.value <= problem.tol**2 * problem.loss_scale)
    )
    return jnp.where(feasible, error, jnp.maximum(error, 2 * problem.tol)), guess
