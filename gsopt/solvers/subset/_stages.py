"""Running the default for `best_subset`: cheap methods first, stronger ones while in doubt."""

from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gsopt._tree import select
from gsopt.inputs._checks import is_traced
from gsopt.linalg._loops import NONE, cond, switch
from gsopt.linalg._numerics import eps
from gsopt.losses import Logistic
from gsopt.losses._base import Point
from gsopt.losses._residual import ResidualLoss
from gsopt.runtime._programs import compiled
from gsopt.solvers.core._certificates import subset_residual
from gsopt.solvers.core._driver import Run, Task, solve
from gsopt.solvers.core._problem import Candidate, Problem, Result
from gsopt.solvers.core._solver import Solver
from gsopt.solvers.subset._base import SubsetSolver
from gsopt.solvers.subset._elimination import Elimination
from gsopt.solvers.subset._local import CLEAR, LocalSearch
from gsopt.solvers.subset._restrictions import admitted, settled

EXACT_ULPS = 30  # a relative residual within this is rounding


class Stage(NamedTuple):
    solver: Solver
    #: A `Partial` of the problem that says whether the stage can help; None if it always may.
    wanted: Any = None


class _State(NamedTuple):
    point: Point  # the best so far
    objective: Array
    stage: Any
    spent: Any
    done: Any


class _Finding(NamedTuple):
    candidate: Candidate
    steps: Array
    finished: Array


class Stages(SubsetSolver):
    """A step runs one stage and refits its support. The best fit stands, until beyond doubt."""

    stages: tuple[Stage, ...]

    _steered: ClassVar[bool] = True
    _staged: ClassVar[bool] = True

    def init(self, problem: Problem) -> _State:
        origin = problem.origin()
        never = jnp.full_like(origin.value, jnp.finfo(origin.x.dtype).max)
        return _State(origin, never, NONE, NONE, problem.trivial)

    def update(self, problem: Problem, state: _State) -> _State:
        def run(stage: Stage) -> _Finding:
            def attempt() -> _Finding:
                polishes = isinstance(stage.solver, LocalSearch)
                start = state.point if polishes else problem.start
                return solve(stage.solver, problem._replace(start=start, history=0), _finding)

            if stage.wanted is None:
                return attempt()
            wanted, nothing = stage.wanted(problem), partial(_standing, problem, state.point)
            branches: list[Any] = [nothing, attempt]
            found: _Finding = switch(wanted, branches)
            return select(wanted, found, nothing()) if is_traced(wanted) else found

        found = run_stage(problem, state.stage, [partial(run, stage) for stage in self.stages])
        return self._judge(problem, state, found)

    @compiled
    def _judge(self, problem: Problem, state: _State, found: _Finding) -> _State:
        candidate = admitted(problem, found.candidate)
        point = self._refitted(problem, candidate)
        better = (point.value < state.objective) | candidate.likelier
        sure = better & _beyond_doubt(problem, point, candidate) | candidate.final
        last = state.stage + 1 == len(self.stages)
        done = sure | last & (found.finished | (found.steps < problem.max_steps))
        best = select(better, (point, point.value), (state.point, state.objective))
        return _State(*best, state.stage + 1, found.steps, done)

    def _refitted(self, problem: Problem, candidate: Candidate) -> Point:
        if not any(isinstance(stage.solver, Elimination) for stage in self.stages):
            return settled(problem, candidate)
        point = problem.loss.evaluate(candidate.x)
        exact = candidate.final & (subset_residual(problem, point, problem.s) <= problem.tol)
        return cond(~exact, lambda: settled(problem, candidate), lambda: point)

    def _result(self, problem: Problem, state: _State) -> Result:
        return Result(state.point, subset_residual(problem, state.point, problem.s))


def run_stage(problem: Problem, place: Any, stages: list[Any]) -> Any:
    if is_traced(place) and len(stages) > 1:
        # The first stage has run. In a batch, a problem that has ended has no say in the next.
        place, stages = (place - 1) * (problem.max_steps > 0), stages[1:]
    return switch(place, stages)


@compiled
def _finding(task: Task, run: Run) -> _Finding:
    candidate = jax.tree.map(jnp.asarray, task.solver._propose(task.problem, run.state))
    return _Finding(candidate, run.steps, jnp.asarray(run.state.done))


@compiled
def _standing(problem: Problem, point: Point) -> _Finding:
    """What a stage that is skipped finds."""
    candidate = jax.tree.map(jnp.asarray, Candidate(point.x, problem.groups.support(point.x)))
    return _Finding(candidate, jnp.int32(0), jnp.asarray(True))


def _beyond_doubt(problem: Problem, point: Point, candidate: Candidate) -> Array:
    """Whether the data single out this support.

    They do if it leaves no loss, or if its method says so and its weakest group explains far more
    than any other group could. That second test assumes columns as unalike as such methods need.
    """
    groups, loss, support = problem.groups, problem.loss, candidate.support
    whole, chosen = (support | ~problem.live).all(), support
    if problem.always is not None:
        whole, chosen = whole | (problem.s == problem.forced), support & ~problem.always
    if isinstance(loss, Logistic) and problem.ridge is None:
        return whole | _past_ranking(problem, point, candidate)
    if not isinstance(loss, ResidualLoss):
        return whole
    spare = 1 - groups.width(support) / loss._rows()
    weakest = jnp.where(chosen, groups.norms(point.x), jnp.inf).min() ** 2 * spare
    rival = jnp.where(support, 0, groups.norms(point.gradient)).max() ** 2 / spare
    exact = jnp.abs(point.value) <= (EXACT_ULPS * eps(point.x)) ** 2 * problem.loss_scale
    return whole | exact | (candidate.decided & (spare > 0) & (weakest > CLEAR * rival))


def _past_ranking(problem: Problem, point: Point, candidate: Candidate) -> Array:
    """Whether a lower loss would say nothing, as the labels are separable or nearly so.

    Among so many supports, some explain that much of any labels by chance. A support that the
    posterior singles out is then likelier to be right than the one of least loss.
    """
    loss: Any = problem.loss
    count, s = problem.live_count, jnp.clip(problem.s, 1, problem.live_count)
    chance = s * (1 + jnp.log(count / s)) + problem.groups.width(candidate.support) / 2
    nats = point.value * loss._rows() / loss._observations()
    return (nats < np.log(2)) | candidate.decided & (nats < chance)
