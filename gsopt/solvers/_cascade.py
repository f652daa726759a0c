"""The default for `best_subset`: cheap methods first, stronger ones while doubt remains."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from gsopt._numerics import batch_max, eps
from gsopt._ranking import top
from gsopt._tree import select
from gsopt.losses import LeastSquares
from gsopt.losses._base import Point
from gsopt.losses._residual import ResidualLoss
from gsopt.solvers._amp import AMP
from gsopt.solvers._base import Problem, Result
from gsopt.solvers._certificates import subset_residual
from gsopt.solvers._hiwt import HIWT
from gsopt.solvers._local import LocalSearch, member_slots
from gsopt.solvers._loop import iterate
from gsopt.solvers._refit import refit
from gsopt.solvers._subset import Candidate
from gsopt.solvers._vamp import VAMP

#: How many times the best unused group's gain the weakest used one must be worth.
CLEAR = 10


class _State(NamedTuple):
    best: Point
    support: Array
    objective: Array
    stage: Array
    steps: Array
    finished: Array
    done: Array


Stage = Callable[[Problem, _State], Candidate]


def _stages(problem: Problem, s: Array, effort: float) -> tuple[list[Stage], Any]:
    """The methods that are worth their time, in the order to try them, and how many suit this s."""
    loss, groups = problem.loss, problem.groups
    rows, columns = loss._operator.shape
    stages: list[Stage] = []

    def propose(method: Any) -> Stage:
        return lambda problem, _: method._propose(problem, s)

    if problem.warm or problem.guess is not None:
        stages.append(lambda problem, _: _extend(problem, problem.guess or problem.start, s))
    # Message passing needs many groups, and is nowhere ahead on a tall table.
    if isinstance(loss, LeastSquares) and groups.count >= 30 and rows >= 30:
        stages.append(propose(AMP(patience=1 + int(50 * effort))))
        if effort > 0:
            stages.append(propose(AMP(components=1, shake=True, patience=1 + int(800 * effort))))
        if loss._operator._is_matrix and rows <= columns and rows**2 * columns <= 1e9 * effort:
            stages.append(propose(VAMP(variances="separate", patience=1 + int(15 * effort))))
    # A tall table has no phase transition to cross, so HIWT's stages can be rougher.
    stages.append(propose(HIWT(tol_decay=0.5) if rows > 2 * columns else HIWT()))

    slots = member_slots(loss, groups, int(512 * max(effort, 1) ** 0.5))
    cheap = loss._operator._gathers or rows * columns <= 1e6
    if effort > 0 and slots > 0 and cheap and groups._largest <= 64:
        small = slots * groups._largest <= 128
        search = LocalSearch(patience=int((40 if small else 10) * effort))
        stages.append(lambda problem, at: search._search(problem, s, at.best.x, at.support, slots))
        return stages, len(stages) - (s > slots)
    return stages, len(stages)


def _extend(problem: Problem, point: Point, s: Array) -> Candidate:
    """A known point, cut down or filled up to s groups."""
    groups = problem.groups
    support = top(groups.norms(point.x), s)
    support |= top(jnp.where(support, 0, groups.norms(point.gradient)), s - support.sum())
    return Candidate(point.x, support, jnp.int32(0), jnp.array(True))


def _beyond_doubt(problem: Problem, point: Point, support: Array, decided: Array) -> Array:
    """Whether the data single out this support.

    They do if it leaves no loss, or if its method says so and its weakest group explains far more
    than any other group could. That second test assumes columns as unalike as such methods need.
    """
    groups, rows = problem.groups, problem.loss._operator.shape[0]
    if not isinstance(problem.loss, ResidualLoss):
        return support.all()
    spare = 1 - groups._width(support) / rows
    weakest = jnp.where(support, groups.norms(point.x), jnp.inf).min() ** 2 * spare
    rival = jnp.where(support, 0, groups.norms(point.gradient)).max() ** 2 / spare
    exact = point.value <= (30 * eps(point.x)) ** 2 * problem.loss_scale
    return support.all() | exact | (decided & (spare > 0) & (weakest > CLEAR * rival))


def solve_by_cascade(problem: Problem, s: Array, effort: float) -> Result:
    """Refit each stage's support exactly, keep the lowest loss, and stop once beyond doubt."""
    stages, count = _stages(problem, s, effort)

    def step(state: _State) -> _State:
        # Under vmap, problems that are done take no steps.
        limit = jnp.where(state.done, 0, problem.max_steps - state.steps)
        limited = problem._replace(max_steps=limit, history=0)

        def branch(stage: Stage) -> Callable[[], Candidate]:
            return lambda: (found := stage(limited, state))._replace(
                decided=jnp.asarray(found.decided)
            )

        found = lax.switch(batch_max(state.stage), [branch(stage) for stage in stages])
        point = refit(problem, found.x, found.support)
        better = point.value < state.objective
        best, support = select(better, (point, found.support), (state.best, state.support))
        sure = better & _beyond_doubt(problem, point, found.support, found.decided)
        return _State(
            best,
            support,
            jnp.where(better, point.value, state.objective),
            state.stage + 1,
            state.steps + found.steps,
            sure | found.finished & (state.stage + 1 == count),
            sure | (state.stage + 1 == count),
        )

    zero, none = (
        problem.loss._at(0 * problem.start.x, 0 * problem.start.prediction)
        if problem.warm
        else problem.start,
        jnp.int32(0),
    )
    trivial = (s == 0) | (problem.gradient_scale == 0)
    never = jnp.full_like(zero.value, jnp.finfo(zero.x.dtype).max)
    first = _State(zero, jnp.zeros(problem.groups.count, bool), never, none, none, trivial, trivial)
    end, steps, history = iterate(
        step, first, problem.max_steps, problem.history, spent=lambda state: state.steps
    )
    return Result(end.best, subset_residual(problem, end.best, s), steps, end.finished, history)
