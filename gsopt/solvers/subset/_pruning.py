"""Gradual pruning with restarts: a search for any smooth loss that needs only gradients."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from gsopt._tree import select
from gsopt.linalg._loops import NO, NONE
from gsopt.linalg._numerics import divide, dot, hashed
from gsopt.linalg._ranking import top
from gsopt.solvers.core._problem import Candidate, Problem
from gsopt.solvers.subset._base import SubsetSolver
from gsopt.solvers.subset._restrictions import restricted_refit

#: The share of the surplus groups that outlasts a step, on the way down from all, and afterwards.
FIRST_KEPT = 0.75
KEPT = 0.3
TRIES = 2  # exchanges in a row that find no better support, each of a quarter as many groups
#: The quasi-Newton steps of a refit, in attempts without a ridge and with one.
PLAIN_STEPS = 6
RIDGED_STEPS = 16
RIDGE = 0.1  # times the fall of the loss, over |x|^2


class _Fit(NamedTuple):
    x: Array
    support: Array
    value: Array


class _State(NamedTuple):
    now: _Fit
    gradient: Array
    best: _Fit
    least: Array  # the loss of this attempt's best support
    last: Array  # that support
    rival: Array  # the best support of the attempts before it
    attempt: Any = NONE
    tries: Any = NONE
    fresh: Any = NO  # whether the next step begins an attempt
    polishing: Any = NO  # whether the next step is the last, and refits the best support in full
    done: Any = NO

    @property
    def objective(self) -> Array:
        return self.best.value


class GradualPruning(SubsetSolver):
    """An attempt fits all groups roughly, and drops the smallest few between rough refits. With s
    left, it adds as many of largest gradient and prunes again, while that finds a better support.

    A ridge takes away what a random start has left in idle groups, but can hold x near a saddle at
    0. So attempts take turns with one and without. Later ones start from x0 with random signs. It
    stops once two have ended at the best support.
    """

    attempts: Any = 12

    _step_cost: ClassVar[int] = RIDGED_STEPS

    def init(self, problem: Problem) -> _State:
        start = problem.guess or problem.start
        support = problem.groups.support(start.x)
        never = jnp.full_like(start.value, jnp.finfo(start.x.dtype).max)
        nobody = jnp.zeros_like(support)
        now = _Fit(start.x, support, start.value)
        best = _Fit(start.x, nobody, never)
        return _State(
            now,
            start.gradient,
            best,
            never,
            nobody,
            nobody,
            fresh=jnp.asarray(True),
            done=problem.trivial,
        )

    def update(self, problem: Problem, state: _State) -> _State:
        x, support = select(state.fresh, _begun(problem, state), _moved(problem, state))
        x, support = select(state.polishing, state.best[:2], (x, support))
        within = support.sum() <= problem.s
        now, gradient = _refitted(problem, state, x, support, ~within)

        progress = within & (now.value < state.least) & (support != state.last).any()
        least, last = select(progress, (now.value, support), (state.least, state.last))
        best = select(within & (now.value <= state.best.value), now, state.best)
        tries = jnp.where(progress, 0, state.tries + within)
        ended = tries >= TRIES
        confirmed = (last == state.rival).all() & (last == best.support).all()
        # From a start of 0 every attempt is the same, but for the one that a guess began.
        attempts = jnp.where(problem.start.x.any(), self.attempts, 1 + (problem.guess is not None))
        return _State(
            now=now,
            gradient=gradient,
            best=best,
            least=jnp.where(ended, jnp.finfo(least.dtype).max, least),
            last=last & ~ended,
            rival=jnp.where(ended, best.support, state.rival),
            attempt=state.attempt + ended,
            tries=tries * ~ended,
            fresh=ended,
            polishing=ended & (confirmed | (state.attempt + 2 > attempts)),
            done=state.polishing,
        )

    def _propose(self, problem: Problem, state: _State) -> Candidate:
        return Candidate(state.best.x, state.best.support)


def _begun(problem: Problem, state: _State) -> tuple[Array, Array]:
    """The start of an attempt. The first keeps to the support of a sparse one."""
    first = state.attempt == 0
    flipped = (hashed(state.now.x, state.attempt) < 0) & (state.attempt >= 2)
    signs = jnp.where(flipped & (not problem.nonnegative), -1, 1)
    support = jnp.where(first & state.now.support.any(), state.now.support, problem.live)
    return jnp.where(first, state.now.x, signs * problem.start.x), problem.with_always(support)


def _moved(problem: Problem, state: _State) -> tuple[Array, Array]:
    """With fewer groups if there are over s, and otherwise with more."""
    groups = problem.groups
    x, support, _ = state.now
    surplus = support.sum(dtype=jnp.int32) - problem.s
    sizes = jnp.maximum(groups.norms(x), jnp.finfo(x.dtype).tiny) * support
    sizes = sizes if problem.always is None else jnp.where(problem.always, jnp.inf, sizes)
    pulls = jnp.where(support, 0, groups.norms(state.gradient))
    # From a start of 0 no group is large by chance, so there is no need to be slow.
    share = jnp.where(state.last.any() | ~problem.start.x.any(), KEPT, FIRST_KEPT)
    kept = problem.s + (share * surplus).astype(jnp.int32)
    added = jnp.maximum((problem.s - problem.forced) >> 2 * state.tries, 1)
    pruning = surplus > 0
    ranked = top(jnp.where(pruning, sizes, pulls), jnp.where(pruning, kept, added))
    support = ranked | support & ~pruning
    return groups.keep(x, support), support


def _refitted(
    problem: Problem, state: _State, x: Array, support: Array, surplus: Array
) -> tuple[_Fit, Array]:
    ridged = (state.attempt % 2 == 0) & problem.start.x.any()
    fall = jnp.maximum(problem.start.value - state.now.value, 0)
    ridge = jnp.where(ridged & surplus & ~state.fresh, RIDGE * divide(fall, dot(x, x)), 0)
    ridge = jnp.full_like(x, ridge) + (0 if problem.ridge is None else problem.ridge)
    steps = jnp.where(ridged | ~surplus, RIDGED_STEPS, PLAIN_STEPS)
    steps = jnp.where(state.polishing, problem.refit_steps, steps)
    point = restricted_refit(problem._replace(ridge=ridge, refit_steps=steps), x, support)
    # A start outside the loss's domain only wastes its attempt.
    x, gradient = jnp.nan_to_num(jnp.stack([point.x, problem.feasible(point)]))
    return _Fit(x, support, jnp.nan_to_num(point.value, nan=jnp.inf)), gradient
