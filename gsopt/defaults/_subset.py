"""The default for `best_subset`: each round's support is refitted, and the least loss stands."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from gsopt._tree import select, static
from gsopt.defaults import _subset_stages as stages
from gsopt.defaults._rounds import Round, Rounds, State, of_round
from gsopt.defaults._subset_rounds import Schedule
from gsopt.linalg._loops import NO, cond
from gsopt.linalg._numerics import count_of
from gsopt.losses import Logistic
from gsopt.losses._base import Point
from gsopt.losses._function import Function
from gsopt.operators._columns import is_stored, shared_map
from gsopt.runtime._attempts import Attempt
from gsopt.solvers.core._certificates import subset_residual
from gsopt.solvers.core._problem import Candidate, Problem, Result
from gsopt.solvers.subset._base import is_exact_fit, stands_apart
from gsopt.solvers.subset._restrictions import admitted, settled, with_ridge
from gsopt.solvers.subset._whitening import whitened

FITTED_NOISE = 0.05  # a likelier support stands if its loss is higher by less than this share


class Best(NamedTuple):
    point: Point
    objective: Array  # the largest float, until a round has run
    support: Array
    bound: Array
    #: Whether the data single out the support, and whether no later round is worth its time.
    sure: Any
    final: Any
    searched: Any = NO  # whether swaps have tried to improve it
    by_likelihood: Any = NO


class SubsetRounds(Rounds):
    effort: float = static(default=1.0)

    solves: ClassVar[tuple[str, ...]] = ("best_subset",)

    def all_rounds(self, problem: Problem) -> list[Round]:
        return Schedule(problem, self.effort).rounds()

    def nothing(self, problem: Problem) -> Best:
        origin = problem.origin()
        return Best(
            point=origin,
            objective=jnp.full_like(origin.value, jnp.finfo(origin.x.dtype).max),
            support=jnp.zeros_like(problem.live),
            bound=jnp.full_like(origin.value, -np.inf),
            sure=problem.s == 0,
            final=problem.trivial,
        )

    def first_view(self, problem: Problem) -> stages.View:
        effort = np.array(self.effort, problem.tol.dtype)
        schedule = Schedule(problem, self.effort)
        replaceable = problem.outlook.opening or schedule.greedy_follows
        polished = problem.outlook.opening or schedule.swaps_follow
        by_likelihood = np.True_ if any(map(_is_likeliest, self.rounds(problem))) else None
        view = stages.View(effort, replaceable, polished, by_likelihood)
        if not any(map(_is_restart, self.rounds(problem))):
            return view
        if not is_stored(shared_map(problem.loss.A)[0]):
            return view._replace(whitened=NO)
        return view._replace(loss=problem.loss, units=jnp.ones_like(problem.start.x), whitened=NO)

    def update(self, problem: Problem, state: State) -> State:
        """The restarts see whitened rows, on which AMP copes with correlated columns."""
        view = state.view
        if view.loss is not None:
            due = of_round(state, list(map(_is_restart, self.rounds(problem)))) > view.whitened
            loss, units = cond(due, lambda: whitened(problem), lambda: (view.loss, view.units))
            view = view._replace(loss=loss, units=units, whitened=view.whitened | due)
        return super().update(problem, state._replace(view=view))

    def completed(self, problem: Problem, state: State, attempt: Attempt) -> Attempt:
        """The refit of its support, and what the data say of that."""
        found = admitted(problem, attempt.result)
        usable = (problem.max_steps > 0) & ~found.failed
        point = _refitted(problem, found, usable)
        past_ranking = _past_ranking(problem, point, found)
        sure = found.sure | found.decided & stands_apart(problem, point, found)
        sure |= count_of(problem.live & ~found.support) == 0
        final = sure | past_ranking | is_exact_fit(problem, point.value)
        answer = Best(
            point=point,
            objective=jnp.where(usable & (point.value < np.inf), point.value, np.inf),
            support=found.support,
            bound=found.bound,
            sure=sure,
            final=final,
            by_likelihood=past_ranking,
        )
        cost = jnp.where(usable & final, -np.inf, answer.objective)
        return Attempt((answer, found.final), attempt.steps, cost)

    def judged(self, problem: Problem, state: State, answer: Any) -> tuple[Best, Any]:
        """A support that comes again brings its new tests, and its new fit if that is closer."""
        old = state.best
        new, exhaustive = answer
        usable = (state.attempts > 0) & (new.objective < np.inf)
        better = usable & (new.objective < old.objective)
        same = usable & (count_of(new.support != old.support) == 0)
        if state.view.by_likelihood is not None:
            likelier = of_round(state, list(map(_is_likeliest, self.rounds(problem)))) > 0
            likelier &= usable & ~same & (new.objective < (1 + FITTED_NOISE) * old.objective)
            new = new._replace(by_likelihood=likelier)
            better |= likelier
        thorough = of_round(state, list(map(_is_thorough, self.rounds(problem)))) > 0
        best = select(better | same & thorough, new, old)
        best = best._replace(
            bound=jnp.where(usable, jnp.maximum(old.bound, new.bound), old.bound),
            sure=best.sure | same & new.sure,
            final=best.final | same & new.final | usable & exhaustive,
            searched=jnp.where(better | same, thorough | same & old.searched, old.searched),
            by_likelihood=best.by_likelihood | same & new.by_likelihood,
        )
        return best, better & ~same

    def concluded(self, problem: Problem, state: State) -> Result:
        best = state.best
        optimality = subset_residual(problem, best.point, problem.s)
        record = self.record(problem, state, best.by_likelihood, best.sure)
        return Result(best.point, optimality, record=record, bound=best.bound)


def _is_restart(each: Round) -> bool:
    return each.stage is stages.MESSAGES and each.variant != stages.FIRST_PASS


def _is_thorough(each: Round) -> bool:
    return each.stage is stages.SEARCH and each.variant != stages.DOWNHILL


def _is_likeliest(each: Round) -> bool:
    return each.stage is stages.SEARCH and each.variant == stages.LIKELIEST


def _refitted(problem: Problem, found: Candidate, wanted: Array) -> Point:
    if isinstance(problem.loss, Function) and not problem.nonnegative:  # its stages end on a refit
        return with_ridge(problem.loss.evaluate(found.x), problem.ridge)
    steps = jnp.minimum(found.refit_steps, problem.refit_steps) * wanted
    limited = problem._replace(refit_steps=steps)
    return cond(wanted, lambda: settled(limited, found), lambda: problem.start)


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
