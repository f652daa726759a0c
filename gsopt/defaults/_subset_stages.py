"""The stages of the default for `best_subset`. Each proposes a support."""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gsopt.defaults._rounds import UNLIMITED, Stage, State, factorisation_cost
from gsopt.linalg._loops import iterate, switch
from gsopt.linalg._numerics import divide
from gsopt.linalg._ranking import top
from gsopt.losses import LeastSquares
from gsopt.operators._columns import can_gather
from gsopt.runtime._attempts import Attempt
from gsopt.solvers.core._driver import finish, start
from gsopt.solvers.core._problem import Candidate, Problem
from gsopt.solvers.core._solver import Solver
from gsopt.solvers.subset._amp import (
    AMP,
    Messages,
    Rule,
    first_messages,
    has_covariance,
    likeliest,
    pass_messages,
)
from gsopt.solvers.subset._coherence import variances_at
from gsopt.solvers.subset._elimination import Elimination
from gsopt.solvers.subset._enumeration import Enumeration
from gsopt.solvers.subset._hiwt import HIWT
from gsopt.solvers.subset._local_search import capacity_of, first_walk, walk_on
from gsopt.solvers.subset._prior import Prior
from gsopt.solvers.subset._pruning import GradualPruning
from gsopt.solvers.subset._slabs import Correlated, Signs
from gsopt.solvers.subset._sparse_bayes import SBL
from gsopt.solvers.subset._table import Table

#: Up to this many active columns, greedy steps cost little more than messages.
FEW_COLUMNS = 24
#: The steps without progress that end the first pass: of least squares, and of other losses.
FIRST_PATIENCE = 5
CHANNEL_PATIENCE = 15
#: The centre of the prior on an active entry in the first pass, and then in turn in the restarts.
FIRST_CENTRE = 0.7
CENTRES = 0.9, 0.4, 0.9, 0.9, 0.4, 0.98
DAMPING = 0.8  # of the restarts
ROUGH_STEPS = 20  # of a refit that only ranks a restart
#: The swaps without a new best that end a search: at most, and for each member past the first.
TABU_PATIENCE = 8
PATIENCE_PER_MEMBER = 4
RIVALS = 32  # the groups that swaps consider, where each costs products with the Hessian
ALL_RIVALS = 256  # columns, up to which all are considered even so
PRUNING_ATTEMPTS = 11  # after the first

#: The variants of message passing. From the third on, it learns a covariance within groups.
FIRST_PASS = 0
SHAKEN = 1
WITH_COVARIANCE = 2**13
#: The variants of the exact search: from no group, the same without tabu steps, from the best, and
#: from there by likelihood.
GREEDY = 0
DOWNHILL = 1
RESUMED = 2
LIKELIEST = 3


class View(NamedTuple):
    """What the stages read of the state, beside the best answer."""

    effort: Any
    #: Whether greedy steps come next, so that an undecided first pass is not worth a refit.
    replaceable: Any
    #: Whether swaps end the search, so that a rough refit will do for an undecided restart.
    polished: Any
    #: True if some round ranks supports by their likelihood, and else None.
    by_likelihood: Any
    #: The loss on which messages are passed, and the factor from its x to the problem's.
    loss: Any = None
    units: Any = 1
    #: Whether that loss has been whitened yet, or None if there are no restarts.
    whitened: Any = None


def active_columns(problem: Problem) -> Array:
    """About how many columns of A the s groups have."""
    columns = problem.live_width * problem.outlook.profile[0][0] / problem.groups.largest_size
    return problem.s * columns / problem.live_count


def has_few_columns(problem: Problem) -> Array:
    return active_columns(problem) <= FEW_COLUMNS


def proposal(problem: Problem, found: Candidate, steps: Any) -> Attempt:
    """In the one type that all stages share."""
    types = Candidate(found.x.dtype, bool, bool, bool, bool, bool, np.int32, found.x.dtype)  # type: ignore[arg-type]
    return Attempt(Candidate(*map(jnp.asarray, found, types)), steps)


def by_solver(solver: Solver, problem: Problem) -> Attempt:
    run = finish(solver, problem, start(solver, problem))
    return proposal(problem, solver._propose(problem, run.state), run.steps)


def _given_start(problem: Problem, state: State, variant: Array, number: Array) -> Attempt:
    """x0, or the last solution of a path, cut down or filled up to s groups."""
    point = problem.guess or problem.start
    support = top(problem.groups.norms(point.x), problem.s)
    pulls = jnp.where(support, 0, problem.groups.norms(point.gradient))
    support |= top(pulls, problem.s - support.sum())
    return proposal(problem, Candidate(point.x, support), np.int32(1))


def _messages(problem: Problem, state: State, variant: Array, number: Array) -> Attempt:
    """The variant is the first seed."""
    if not isinstance(problem.loss, LeastSquares):
        return by_solver(AMP(patience=CHANNEL_PATIENCE), problem)
    view = state.view
    seen = problem if view.loss is None else problem._replace(loss=view.loss)
    seed = variant + number
    plain = variant == FIRST_PASS
    dtype = problem.tol.dtype
    # Greedy steps follow if the columns are few, so the first sign of trouble ends the pass.
    patience = jnp.where(has_few_columns(problem), 0, FIRST_PATIENCE)
    rule = Rule(
        damping=jnp.where(plain, 1, DAMPING).astype(dtype),
        patience=jnp.where(plain, patience, UNLIMITED),
        seed=None if view.whitened is None else jnp.where(plain, 0, seed),
    )

    def passed(slab: Any) -> tuple[Messages, Array]:
        posterior = first.posterior._replace(prior=first.posterior.prior._replace(slab=slab))
        step = partial(pass_messages, seen, rule)
        last, steps = iterate(step, first._replace(posterior=posterior), problem.max_steps)
        return last._replace(posterior=last.posterior._replace(prior=first.posterior.prior)), steps

    first = first_messages(seen, Prior.fixed(seen, None, problem.s), rule)
    centre = jnp.asarray(CENTRES, dtype)[lax.rem(jnp.maximum(number, 0), np.int32(len(CENTRES)))]
    slabs: list[Any] = [Signs(jnp.where(plain, FIRST_CENTRE, centre))]
    if view.whitened is not None and has_covariance(problem.groups):
        slabs.append(Correlated.initial(problem.groups.largest_size, dtype))
    last, steps = switch(variant >= WITH_COVARIANCE, [partial(passed, slab) for slab in slabs])
    found = likeliest(seen, last)
    discarded = plain & view.replaceable & ~found.decided
    found = found._replace(x=found.x * view.units, failed=found.failed | discarded)
    rough = ~plain & view.polished & ~found.decided
    return proposal(
        problem, found._replace(refit_steps=jnp.where(rough, ROUGH_STEPS, UNLIMITED)), steps
    )


def rivals_of(problem: Problem) -> int | None:
    """All, if their columns are at hand."""
    at_hand = Table.applies(problem) or can_gather(problem.loss.A)
    return None if at_hand or problem.groups.n <= ALL_RIVALS else RIVALS


def _search(problem: Problem, state: State, variant: Array, number: Array) -> Attempt:
    x = jnp.where(variant >= RESUMED, state.best.point.x, 0)
    capacity = capacity_of(problem)
    noise = None
    if state.view.by_likelihood is not None:
        noise, signal = variances_at(problem, state.best.point)
        noise = jnp.where(variant == LIKELIEST, noise, 0)
        problem = problem._replace(ridge=jnp.full_like(x, divide(noise, signal)))
    first = first_walk(problem, x, capacity, rivals_of(problem), noise)
    # One member is beaten by a single swap or not at all, and a few leave tabu little to explore.
    patience = state.view.effort * jnp.minimum(
        PATIENCE_PER_MEMBER * (problem.s - problem.forced - 1), TABU_PATIENCE
    )
    patience = jnp.where(variant == DOWNHILL, 0, patience)
    last, steps = iterate(partial(walk_on, problem, patience), first, problem.max_steps)
    found = last.candidate
    if not (Table.applies(problem) or problem.nonnegative):  # a model is made at the refit
        found = found._replace(refit_steps=0)
    return proposal(problem, found, steps)


def _elimination(problem: Problem, state: State, variant: Array, number: Array) -> Attempt:
    if not Elimination.is_exact(problem):
        problem = problem._replace(start=state.best.point)
    return by_solver(Elimination(), problem)


def _pruning(problem: Problem, state: State, variant: Array, number: Array) -> Attempt:
    return by_solver(GradualPruning(attempts=1 + PRUNING_ATTEMPTS * state.view.effort), problem)


GIVEN_START = Stage(
    "given start",
    "A known support is often right, and a larger s must never fit worse.",
    _given_start,
)
MESSAGES = Stage(
    "AMP",
    "Message passing takes a few products. Shaken restarts reach the limit of recovery.",
    _messages,
)
SEARCH = Stage(
    "swaps",
    "Exact greedy steps and swaps cope with any columns, and show how much a swap would lose.",
    _search,
    factorises=True,
)
ELIMINATION = Stage(
    "elimination",
    "Dropping from a full fit keeps many groups cheaply, and finds those that only help together.",
    _elimination,
    factorises=True,
)
PRUNING = Stage(
    "gradual pruning",
    "It needs only gradients, and its restarts get out of local minima.",
    _pruning,
)
THRESHOLDING = Stage(
    "HIWT",
    "Its homotopy needs only gradients, for any smooth loss and any size.",
    lambda problem, *_: by_solver(HIWT(), problem),
)
SPARSE_BAYES = Stage(
    "sparse Bayesian learning",
    "It weighs all columns together, and so tells near copies apart.",
    lambda problem, *_: by_solver(SBL(), problem),
    factorises=True,
    cost=factorisation_cost,
)
ENUMERATION = Stage(
    "enumeration",
    "Scoring every support ends the search, and gives a bound.",
    lambda problem, *_: by_solver(Enumeration(capacity=problem.outlook.capacity), problem),
    factorises=True,
)
