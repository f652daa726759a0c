"""The cascade of `best_subset`: the least loss stands, until the data single out its support."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from gsopt._tree import select
from gsopt.defaults._cascade import Cascade, Verdict
from gsopt.linalg._loops import NO, switch
from gsopt.linalg._numerics import eps
from gsopt.losses import Logistic
from gsopt.losses._base import Point
from gsopt.losses._residual import ResidualLoss
from gsopt.solvers.core._certificates import subset_residual
from gsopt.solvers.core._driver import Run, Task
from gsopt.solvers.core._problem import Candidate, Problem, Result
from gsopt.solvers.subset._base import APART
from gsopt.solvers.subset._restrictions import admitted, settled, with_ridge

EXACT_ULPS = 30  # a relative residual within this is rounding
FITTED_NOISE = 0.05  # a likelier support stands if its loss is higher by less than this share


class Best(NamedTuple):
    point: Point
    objective: Array  # the largest float, until a stage has run
    support: Array
    bound: Array
    by_likelihood: Any = NO


class SubsetCascade(Cascade):
    solves: ClassVar[tuple[str, ...]] = ("best_subset",)

    def nothing(self, problem: Problem) -> tuple[Best, Any]:
        origin = problem.origin()
        never = jnp.full_like(origin.value, jnp.finfo(origin.x.dtype).max)
        return Best(origin, never, jnp.zeros_like(problem.live), never - jnp.inf), problem.trivial

    def resumed(self, problem: Problem, best: Best) -> Problem:
        return problem._replace(start=best.point)

    @staticmethod
    def answer_of(task: Task, run: Run) -> Candidate:
        found = task.solver._propose(task.problem, run.state)
        return found._replace(bound=jnp.asarray(found.bound, found.x.dtype))

    @staticmethod
    def judged(problem: Problem, best: Best, answer: Candidate) -> Verdict:
        candidate = admitted(
            problem, answer._replace(support=answer.support & (answer.failed ^ True))
        )
        ways = [
            lambda: with_ridge(problem.loss.evaluate(candidate.x), problem.ridge),
            lambda: settled(problem, candidate),
        ]
        point = switch(candidate.fitted ^ True, ways)
        same = (candidate.support == best.support).all()
        near = point.value < (1 + FITTED_NOISE) * jnp.abs(best.objective)
        better = (point.value < best.objective) | near & candidate.likelier
        past_ranking = _past_ranking(problem, point, candidate)
        clear = candidate.clear | past_ranking | _stands_apart(problem, point, candidate)
        by_likelihood = candidate.likelier | past_ranking
        found = Best(point, point.value, candidate.support, best.bound, by_likelihood)
        best = select(better, found, best)._replace(bound=jnp.maximum(best.bound, answer.bound))
        sure = (better | same) & clear | candidate.final
        full = best.support.sum() >= jnp.minimum(problem.s, problem.live.sum())
        sound = full | (subset_residual(problem, best.point, problem.s) <= problem.tol)
        return Verdict(best, better & ~same, sure, sound, best.by_likelihood)

    def _result(self, problem: Problem, state: Any) -> Result:
        optimality = subset_residual(problem, state.point, problem.s)
        if self.stages[0].tentative:
            optimality = jnp.where(state.sound, optimality, jnp.inf)
        return Result(state.point, optimality, record=self.record(state), bound=state.best.bound)


def _stands_apart(problem: Problem, point: Point, candidate: Candidate) -> Array:
    """Whether the data single out this support, by tests that cost nothing.

    They do if it has no rival or leaves no loss. They do too if its method says so, and its weakest
    group explains far more than any other could. That needs columns as unalike as such methods do.
    """
    groups = problem.groups
    loss = problem.loss
    support = chosen = candidate.support
    whole = (support | ~problem.live).all()
    if problem.always is not None:
        whole |= problem.s == problem.forced
        chosen = support & ~problem.always
    if not isinstance(loss, ResidualLoss):
        return whole
    spare = 1 - groups.width(support) / loss.equation_count()
    whole |= jnp.abs(point.value) <= (EXACT_ULPS * eps(point.x)) ** 2 * problem.loss_scale
    if candidate.decided is False:
        return whole
    weakest = jnp.where(chosen, groups.norms(point.x), jnp.inf).min() ** 2 * spare
    rival = jnp.where(support, 0, groups.norms(point.gradient)).max() ** 2 / spare
    return whole | candidate.decided & (spare > 0) & (weakest > APART * rival)


def _past_ranking(problem: Problem, point: Point, candidate: Candidate) -> Any:
    """Whether a lower loss would say nothing, as the labels are separable or nearly so.

    Among so many supports, some explain that much of any labels by chance. A support that the
    posterior singles out is then likelier to be right than the one of least loss.
    """
    loss = problem.loss
    if not isinstance(loss, Logistic) or problem.ridge is not None:
        return NO
    count = problem.live_count
    s = jnp.clip(problem.s, 1, count)
    chance = s * (1 + jnp.log(count / s)) + problem.groups.width(candidate.support) / 2
    nats = point.value * loss.equation_count() / loss.observation_count()
    return (nats < np.log(2)) | candidate.decided & (nats < chance)
