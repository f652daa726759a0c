"""The default for `penalized`: working sets under a continuation in lam."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from gsopt._tree import select
from gsopt.losses._base import Point
from gsopt.penalties._base import Penalty
from gsopt.solvers._anderson import accelerate
from gsopt.solvers._base import Problem, Result
from gsopt.solvers._certificates import has_gap, optimality
from gsopt.solvers._descent import descend, step_metric
from gsopt.solvers._loop import Progress, iterate
from gsopt.solvers._restricted import likely_groups, solve_restricted
from gsopt.solvers._working_set import WorkingSet


class _Round(NamedTuple):
    point: Point
    objective: Array
    lam: Array
    curvature: Array
    working_set: WorkingSet | None
    progress: Progress
    steps: Array
    done: Array


def largest_lam(problem: Problem, point: Point, penalty: Penalty, curvature: Array) -> Array:
    """The least lam at which no penalised group that is zero at `point` would enter."""
    groups, steps = problem.groups, 1 / (curvature * step_metric(problem, penalty))
    entry = penalty._entry_lams(-groups.expand(steps) * point.gradient, groups, steps)
    return jnp.where(jnp.isinf(entry) | groups.support(point.x), 0, entry).max()


def solve_in_rounds(problem: Problem, penalty: Penalty) -> Result:
    """Each round solves on a working set, then checks every group with one full gradient.

    From a cold start lam comes down in stages, which keeps the working sets small and leads a
    nonconvex penalty to a better minimum.
    """
    groups, metric = problem.groups, step_metric(problem, penalty)
    engine = accelerate if penalty._convex else descend
    decay = 0.3 if penalty._convex else 0.5
    top = largest_lam(problem, problem.start, penalty, problem.curvature)

    def step(state: _Round) -> _Round:
        lam = decay * state.lam
        final = (lam <= penalty.lam) | (lam < 1e-12 * top)
        staged = penalty._replace(lam=jnp.where(final, penalty.lam, lam))
        # An early stage only has to find its support, so its tolerance follows its lam.
        rough = 0.02 * lam / top if has_gap(problem, penalty) else 0.03 * (lam / top) ** 0.7
        tol = jnp.where(final, 0.7 * problem.tol, jnp.maximum(rough, problem.tol))
        inner = problem.restarted(state.point, tol, state.steps, working_set=state.working_set)
        solve = partial(engine, curvature=state.curvature, certificate=optimality)
        result = solve_restricted(
            inner, staged, likely_groups(inner, staged, state.curvature), solve
        )

        point, curvature = result.point, result.curvature
        error = optimality(problem, point, penalty, 1 / (curvature * metric))
        objective = point.value + penalty._value(point.x, groups)
        progress = state.progress.update(error, objective, waiting=~final)
        done = ((error <= problem.tol) & (final | penalty._convex)) | progress.stalled(3)
        steps = state.steps + jnp.maximum(result.steps, 1)
        return _Round(
            point, objective, staged.lam, curvature, result.working_set, progress, steps, done
        )

    start, cold = problem.start, ~groups.support(problem.start.x).any() & (penalty.lam > 0)
    error = optimality(problem, start, penalty, 1 / (problem.curvature * metric))
    objective = start.value + penalty._value(start.x, groups)
    done = error <= problem.tol
    if problem.guess is not None:
        start = select(done | (problem.max_steps == 0), start, problem.guess)
    lam = jnp.where(cold, top, penalty.lam)
    curvature = problem.curvature
    if problem.last_curvature is not None and penalty._convex:
        curvature = problem.last_curvature
    working_set = problem.working_set or (WorkingSet.empty(problem) if penalty._separable else None)
    first = _Round(
        start, objective, lam, curvature, working_set, Progress.at(error), jnp.int32(0), done
    )
    end, steps, history = iterate(
        step,
        first,
        problem.max_steps,
        problem.history,
        lambda state: {"optimality": state.progress.error, "lam": state.lam},
        spent=lambda state: state.steps,
    )
    return Result(
        end.point,
        end.progress.error,
        steps,
        end.done,
        history,
        None,
        end.curvature,
        end.working_set,
    )
