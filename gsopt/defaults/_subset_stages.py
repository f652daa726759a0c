"""The stages of the default for `best_subset`. Each proposes a support."""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from gsopt.defaults._rounds import Stage, State, factorisation_cost
from gsopt.linalg._loops import iterate
from gsopt.linalg._ranking import top
from gsopt.losses import LeastSquares
from gsopt.operators._columns import can_gather
from gsopt.runtime._attempts import NARROW, Attempt
from gsopt.solvers.core._driver import finish, start
from gsopt.solvers.core._problem import Candidate, Problem
from gsopt.solvers.core._solver import Solver
from gsopt.solvers.subset._amp import AMP, Rule, first_messages, likeliest, pass_messages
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
THRIFT = 0.6  # nats off the prior odds, as a false group harms more than a late one
TABU_PATIENCE = 8
RIVALS = 32  # the groups that swaps consider, where each costs products with the Hessian
ALL_RIVALS = 256  # columns, up to which all are considered even so
PRUNING_ATTEMPTS = 11  # after the first

#: The variants of the exact search: from no group, the same without tabu steps, and from the best.
GREEDY = 0
DOWNHILL = 1
RESUMED = 2


class Effort(NamedTuple):
    """What the stages read of the state, beside the best answer."""

    factor: Any
    #: Whether greedy steps come next, so that an undecided first pass is not worth a refit.
    replaceable: Any
    #: The loss on which messages are passed, and the factor from its x to the problem's.
    loss: Any
    units: Any
    whitened: Any


def active_columns(problem: Problem) -> Array:
    """About how many columns of A the s groups have."""
    columns = problem.live_width * problem.outlook.profile[0][0] / problem.groups.largest_size
    return problem.s * columns / problem.live_count


def has_few_columns(problem: Problem) -> Array:
    return active_columns(problem) <= FEW_COLUMNS


def proposal(problem: Problem, found: Candidate, steps: Any, cost: Any = None) -> Attempt:
    """In the one form that all stages share."""
    x, support, *flags, bound = found
    flags = [jnp.asarray(flag, bool) for flag in flags]
    return Attempt(Candidate(x, support, *flags, jnp.asarray(bound, x.dtype)), steps, cost)  # type: ignore[call-arg]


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


def _passed(problem: Problem, view: Effort, slab: Any, rule: Rule) -> Attempt:
    """The cost of an attempt is the effective noise at which it ends."""
    seen = problem if view.loss is None else problem._replace(loss=view.loss)
    first = first_messages(seen, Prior.fixed(seen, slab, problem.s), rule)
    last, steps = iterate(
        partial(pass_messages, seen, rule._replace(thrift=THRIFT)), first, problem.max_steps
    )
    found = likeliest(seen, last)
    found = found._replace(x=found.x * view.units)
    cost = jnp.where(found.failed, np.inf, last.progress.variance)
    return proposal(problem, found, steps, jnp.where(found.decided, -np.inf, cost))


def _messages(problem: Problem, state: State, variant: Array, number: Array) -> Attempt:
    """The variant counts the attempts of earlier rounds. Attempt 0 is plain, and others shaken."""
    if not isinstance(problem.loss, LeastSquares):
        return by_solver(AMP(patience=CHANNEL_PATIENCE), problem)
    seed = variant + number
    dtype = problem.tol.dtype
    centre = jnp.asarray(CENTRES, dtype)[(seed - 1) % len(CENTRES)]
    # Greedy steps follow if the columns are few, so the first sign of trouble ends the pass.
    hasty = has_few_columns(problem) & (seed == 0)
    rule = Rule(
        damping=jnp.where(seed > 0, DAMPING, 1).astype(dtype),
        patience=jnp.where(seed > 0, problem.max_steps, jnp.where(hasty, 0, FIRST_PATIENCE)),
        seed=None if state.view.whitened is None else seed,
    )
    slab = Signs(jnp.where(seed > 0, centre, FIRST_CENTRE))
    attempt = _passed(problem, state.view, slab, rule)
    found = attempt.result
    discarded = (seed == 0) & state.view.replaceable & ~found.decided
    return attempt._replace(result=found._replace(failed=found.failed | discarded))


def _covariance(problem: Problem, state: State, variant: Array, number: Array) -> Attempt:
    slab = Correlated.initial(problem.groups.largest_size, problem.tol.dtype)
    return _passed(problem, state.view, slab, Rule(DAMPING, problem.max_steps, variant + number))


def rivals_of(problem: Problem) -> int | None:
    """All, if their columns are at hand."""
    at_hand = Table.applies(problem) or can_gather(problem.loss.A)
    return None if at_hand or problem.groups.n <= ALL_RIVALS else RIVALS


def _search(problem: Problem, state: State, variant: Array, number: Array) -> Attempt:
    x = jnp.where(variant == RESUMED, state.best.point.x, 0)
    first = first_walk(problem, x, capacity_of(problem), rivals_of(problem))
    # One member is beaten by a single swap or not at all, and a few leave tabu little to explore.
    patience = state.view.factor * jnp.minimum(2 * (problem.s - problem.forced - 1), TABU_PATIENCE)
    patience = jnp.where(variant == DOWNHILL, 0, patience)
    last, steps = iterate(partial(walk_on, problem, patience), first, problem.max_steps)
    return proposal(problem, last.candidate, steps)


def _elimination(problem: Problem, state: State, variant: Array, number: Array) -> Attempt:
    if not Elimination.is_exact(problem):
        problem = problem._replace(start=state.best.point)
    return by_solver(Elimination(), problem)


def _pruning(problem: Problem, state: State, variant: Array, number: Array) -> Attempt:
    return by_solver(GradualPruning(attempts=1 + PRUNING_ATTEMPTS * state.view.factor), problem)


GIVEN_START = Stage(
    "given start",
    "A known support is often right, and a larger s must never fit worse.",
    _given_start,
)
MESSAGES = Stage(
    "AMP",
    "Message passing takes a few products. Shaken restarts reach the limit of what can be recovered.",
    _messages,
)
COVARIANCE = Stage(
    "AMP with a covariance",
    "It learns how the entries of a group vary together.",
    _covariance,
)
SEARCH = Stage(
    "swaps",
    "Exact greedy steps and swaps cope with any columns, and show how much a swap would lose.",
    _search,
    NARROW,
)
ELIMINATION = Stage(
    "elimination",
    "Dropping from a full fit keeps many groups cheaply, and finds those that only help together.",
    _elimination,
    NARROW,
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
    NARROW,
    factorisation_cost,
)
ENUMERATION = Stage(
    "enumeration",
    "Scoring every support ends the search, and gives a bound.",
    lambda problem, *_: by_solver(Enumeration(capacity=problem.outlook.capacity), problem),
    NARROW,
)
