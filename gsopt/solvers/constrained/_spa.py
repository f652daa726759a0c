"""The smoothing penalty method."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from gsopt._tree import static
from gsopt.inputs._checks import check_flag, check_range
from gsopt.linalg._loops import NO, NONE
from gsopt.linalg._numerics import divide, eps
from gsopt.losses._base import DataTerm, Point
from gsopt.losses._budgets import DEEPEST, Softened
from gsopt.solvers.constrained._budget import cannot_meet
from gsopt.solvers.core._certificates import balancing_multiplier, budget_residual, prox_residual
from gsopt.solvers.core._descent import descend, largest_lam
from gsopt.solvers.core._engine import SLACK_ULPS
from gsopt.solvers.core._problem import Problem
from gsopt.solvers.core._rounds import InRounds, Progress

INNER_STEPS = 2000
FIRST_TOL = 0.05  # of a round, relative to the loss's gradient
BUDGET_ULPS = 16  # it aims at least this far inside
#: Rounding spoils the ramp's own multiplier, so the balancing one is tested if it is this near.
NEAR = 0.1
MOVING = 0.2  # a multiplier that changes by this share has not settled
PATIENCE = 10


class _Round(NamedTuple):
    point: Point
    objective: Array
    weight: Array
    width: Array
    multiplier: Array
    progress: Progress
    infeasible: Any = NO
    rounds: Any = NONE
    spent: Any = NONE
    done: Any = NO


class SPA(InRounds):
    """The smoothing penalty method of Pan and Chen, for `constrained` with any smooth loss.

    Each round runs proximal gradient on penalty(x) + weight * h(loss(x) - budget), where h is the
    ramp smoothed over a width. Then the weight grows, and the width and the tolerance shrink. It
    departs from the published method in these ways:

    - It starts at 0, with a weight and a width that come from the data.
    - It aims just inside the budget and stops stiffening there, so that a converged x is feasible.
    - A round starts from the last, never from a known feasible point. It uses the line search of
      `IWT`, and takes at most 2,000 steps.
    - A round's tolerance is relative to the gradient, and shrinks by the root of `growth`.
    - It stops on a KKT residual, not on the excess over the budget.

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

    solves: ClassVar[tuple[str, ...]] = ("constrained",)
    step_limit: ClassVar[int] = 50_000

    def __post_init__(self) -> None:
        check_range(1 if self.weight is None else self.weight, "weight", "(0, inf)")
        check_range(1 if self.width is None else self.width, "width", "(0, inf)")
        check_range(self.growth, "growth", "(1, inf)")
        check_flag(self.multipliers, "multipliers")

    @classmethod
    def default_tol(cls, loss: DataTerm, dtype: Any) -> float:
        return 1e-3  # each further digit makes the subproblem ten times stiffer

    @classmethod
    def objection(cls, kind: str, loss: DataTerm, penalty: Any) -> str | None:
        return super().objection(kind, loss, penalty) if penalty.has_prox else "it needs a prox"

    def init(self, problem: Problem) -> _Round:
        origin, penalty = problem.origin(), problem.penalty
        entry = largest_lam(problem, origin, problem.curvature)
        weight = jnp.full_like(entry, self.weight or divide(2 * penalty.lam, entry, 1))
        width = jnp.full_like(entry, self.width or jnp.abs(origin.value - problem.budget))
        objective = penalty.total_cost(problem.start.x, problem.groups)
        return _Round(problem.start, objective, weight, width, weight, Progress.unknown(entry))

    def update(self, problem: Problem, state: _Round) -> _Round:
        budget, last, smoothed = problem.budget, state.multiplier, self._smoothed(problem, state)
        end = descend(smoothed, problem.curvature, prox_residual)
        point = problem.loss.evaluate(end.point.x, end.point.prediction)
        multiplier = last * smoothed.loss.multiplier(point.value)  # type: ignore[attr-defined]
        multiplier = jnp.where(multiplier > 0, multiplier, last / 2)
        balancing = balancing_multiplier(problem, point)
        near = jnp.abs(balancing - multiplier) < NEAR * multiplier
        error = budget_residual(problem, point, jnp.where(near, balancing, multiplier))
        progress = state.progress.update(error, point.value * (point.value > budget))
        infeasible = cannot_meet(problem, point, budget)
        # Once x is feasible, or its multiplier has settled, a stiffer penalty only slows it.
        moving = jnp.abs(multiplier - last) > MOVING * last
        stiffen = moving if self.multipliers else moving | (point.value > budget)
        growth = jnp.where(stiffen, self.growth, 1).astype(last.dtype)
        return _Round(
            point,
            problem.penalty.total_cost(point.x, problem.groups),
            state.weight * growth,
            state.width / growth,
            multiplier,
            progress,
            infeasible,
            rounds=state.rounds + 1,
            spent=jnp.maximum(end.steps, 1),
            done=progress.ended(problem.tol, PATIENCE) | infeasible,
        )

    def _smoothed(self, problem: Problem, state: _Round) -> Problem:
        """A round's problem, divided by the multiplier so that it keeps the scale of the loss."""
        loss, point = problem.loss, state.point
        unit, size = state.multiplier, jnp.abs(problem.budget)
        margin = jnp.minimum(problem.tol * state.objective / (2 * unit), size / DEEPEST)
        level = problem.budget - jnp.maximum(margin, BUDGET_ULPS * eps(size) * size)
        if self.multipliers:
            level -= (state.rounds > 0) * state.width * unit / state.weight
        softened = Softened(loss.A, loss, level, state.width, state.weight / unit)
        share = FIRST_TOL * self.growth ** -(state.rounds.astype(size.dtype) / 2)
        slope = problem.relative(problem.groups.norms(point.gradient))
        tol = slope * jnp.maximum(share, problem.tol / 4) + SLACK_ULPS * eps(slope)
        penalty = problem.penalty._replace(lam=problem.penalty.lam / unit)
        start = softened.evaluate(point.x, point.prediction)
        return problem.inner(start, tol, loss=softened, penalty=penalty).at_most(INNER_STEPS)

    def report(self, problem: Problem, state: _Round) -> dict[str, Array]:
        return {"optimality": state.progress.error, "loss": state.point.value}
