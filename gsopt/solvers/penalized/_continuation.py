"""The default for `penalized`: working sets under a continuation in lam."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from gsopt._tree import select
from gsopt.linalg._loops import NONE
from gsopt.losses._base import Point
from gsopt.solvers.core._anderson import accelerate
from gsopt.solvers.core._certificates import has_gap, optimality
from gsopt.solvers.core._descent import Descended, descend, largest_lam, step_metric
from gsopt.solvers.core._problem import Problem
from gsopt.solvers.core._rounds import InRounds, Progress
from gsopt.solvers.core._working_set import WorkingSet

CONVEX_DECAY, NONCONVEX_DECAY = 0.3, 0.5  # the factor on lam between rounds
LOWEST = 1e-12  # below this share of its first value, lam goes straight to its last
#: An early round only has to find its support, so its tolerance follows its lam's share of the
#: first: a factor and a power, for a duality gap and for a residual.
ROUGH_GAP, ROUGH_RESIDUAL = (0.02, 1), (0.03, 0.7)
MARGIN = 0.7  # of the tolerance, so that the check of all groups passes too
PATIENCE = 3


class Round(NamedTuple):
    point: Point
    objective: Array
    lam: Array  # of the last round; inf before the first, if the start is 0
    working_set: WorkingSet
    progress: Progress
    spent: Any
    done: Array


class Continuation(InRounds):
    """Each round solves on a working set, then checks every group with one full gradient.

    From a cold start lam comes down in stages, which keeps the working sets small and leads a
    nonconvex penalty to a better minimum.
    """

    def init(self, problem: Problem) -> Round:
        on_path = problem.guess is not None
        return self.resume(problem, WorkingSet.empty(problem, on_path and problem.penalty.convex))

    def resume(self, problem: Problem, working_set: WorkingSet) -> Round:
        groups, start, penalty = problem.groups, problem.start, problem.penalty
        if problem.guess is not None and penalty.convex:  # along a path, x moves with each lam
            objective, error = start.value, jnp.full_like(start.value, jnp.inf)
        else:
            error = optimality(problem, start, 1 / (problem.curvature * step_metric(problem)))
            objective = start.value + penalty.total_cost(start.x, groups)
        lam = jnp.where((start.x == 0).all() & (penalty.lam > 0), jnp.inf, penalty.lam)
        done = error <= problem.tol
        return Round(start, objective, lam, working_set, Progress.at(error), NONE, done)

    def update(self, problem: Problem, state: Round) -> Round:
        penalty, working_set = problem.penalty, state.working_set
        first = largest_lam(problem, problem.start, problem.curvature)
        lam = (CONVEX_DECAY if penalty.convex else NONCONVEX_DECAY) * jnp.minimum(state.lam, first)
        final = (lam <= penalty.lam) | (lam < LOWEST * first)
        factor, power = ROUGH_GAP if has_gap(problem) else ROUGH_RESIDUAL
        rough = jnp.maximum(factor * (lam / first) ** power, problem.tol)
        lam, tol = select(final, (penalty.lam, MARGIN * problem.tol), (lam, rough))

        inner = problem._replace(start=state.point, tol=tol, penalty=penalty._replace(lam=lam))
        chosen = working_set.likely_groups(inner)
        (point, steps, curvature), working_set = working_set.solve(inner, chosen, _engine)
        error = optimality(problem, point, 1 / (curvature * step_metric(problem)))
        objective = point.value + penalty.total_cost(point.x, problem.groups)
        progress = state.progress.update(error, objective, waiting=~final)
        done = progress.ended(problem.tol, PATIENCE) & (final | penalty.convex)
        return Round(point, objective, lam, working_set, progress, jnp.maximum(steps, 1), done)

    def report(self, problem: Problem, state: Round) -> dict[str, Array]:
        return {"optimality": state.progress.error, "lam": state.lam}

    def _fitting(self, state: Round) -> Any:
        return state.working_set.fits

    def _restart(self, problem: Problem, state: Round, guess: Point) -> Round:
        problem = problem._replace(start=state.point)
        if not problem.penalty.convex:
            return self.resume(problem, state.working_set._replace(curvature=problem.curvature))
        point = select(problem.max_steps > 0, guess, state.point)
        return self.resume(problem, state.working_set)._replace(point=point)


def _engine(problem: Problem, curvature: Array) -> Descended:
    return (accelerate if problem.penalty.convex else descend)(problem, curvature, optimality)
