"""The stages of the default for `best_subset`, from the cheapest to the dearest."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from gsopt.defaults._cascade import UNLIMITED
from gsopt.defaults._evidence import SubsetCascade
from gsopt.defaults._table import Row, Setting, drawn_up, larger, smaller, whole
from gsopt.defaults._traits import FEW, LARGEST_SEARCH, Family, Traits, greedy_limit
from gsopt.inputs._checks import is_traced
from gsopt.runtime._programs import compiled, fetch
from gsopt.solvers.core._problem import STEP_OVERHEAD, Problem
from gsopt.solvers.subset._amp import AMP, has_covariance
from gsopt.solvers.subset._bayes import SBL
from gsopt.solvers.subset._elimination import Elimination
from gsopt.solvers.subset._enumeration import (
    MOST_COLUMNS,
    MOST_MEMBERS,
    SUPPORTS,
    Enumeration,
    count_supports,
)
from gsopt.solvers.subset._extension import Extension
from gsopt.solvers.subset._hiwt import HIWT
from gsopt.solvers.subset._local import LikeliestSwaps, Swaps
from gsopt.solvers.subset._packing import capacity_for
from gsopt.solvers.subset._pruning import GradualPruning
from gsopt.solvers.subset._vamp import VAMP

#: The budget is this multiple of what greedy swaps cost, and at most that many multiplications.
DOUBT = 3
LARGEST_BUDGET = 1e11
#: Where s groups take up more than this share of the rows, greedy steps begin to fail, and the
#: budget grows with the square of that share.
CROWDED = 0.3
#: It also grows in proportion to s, beyond this.
MANY = 12
#: Swaps that cost no more than this run whatever the budget.
CHEAP_SEARCH = 5e9
#: A smaller budget is better spent within the first stage than on starting another.
WORTHWHILE = 1e8
#: The steps without progress after which a method gives up, at an effort of 1.
AMP_PATIENCE = 50
QUICK_PATIENCE = 10
LABELS_PATIENCE = 15
SHAKEN_PATIENCE = 800
VAMP_PATIENCE = 15
LONGEST_TABU = 40
QUICK_STEPS = 40
SBL_ROUNDS = 30
ATTEMPTS = 11  # of gradual pruning, after the first
CHEAP_HESSIAN = 1e8  # a function's swaps need a dearer one only if its columns are much alike
CRAWLING = 1000  # steps of HIWT, after which swaps are the quicker way on
#: The most columns that elimination takes: of least squares, and of a quadratic model.
WIDEST_GRAM = 16384
WIDEST_MODEL = 512
NARROW = 160  # the most columns for enumeration, and for swaps to cut HIWT short


def cascade_for(problem: Problem, effort: float) -> SubsetCascade:
    return SubsetCascade(**drawn_up(STAGES, setting_of(problem, effort)))


def setting_of(problem: Problem, effort: float) -> Setting:
    _, traits, capacity, few, _ = problem.outlook
    s = fetch(problem.s).astype(np.float32)
    if not is_traced(s):
        capacity = capacity or capacity_for(traits.profile, int(s))
        few = bool(s <= greedy_limit(traits))
    elif few is None:
        few = (s <= greedy_limit(traits)) if greedy_limit(traits) else False
    cheapest = traits.search(s)
    if _eliminates(problem, traits) and traits.columns > NARROW:
        cheapest = smaller(cheapest, traits.elimination)
    if traits.family is Family.FUNCTION:
        cheapest = smaller(cheapest, GradualPruning.GRADIENTS * traits.gradient / DOUBT)
    crowding = smaller(s * traits.mean_size / traits.rows, 1) * (traits.rows < traits.columns)
    multiple = DOUBT * larger(crowding / CROWDED, 1) ** 2 * larger(s / MANY, 1)
    budget = smaller(multiple * cheapest, LARGEST_BUDGET)
    return Setting(problem, traits, effort, s, few, effort * budget, capacity)


def _eliminates(problem: Problem, traits: Traits) -> bool:
    """Whether elimination can stand in for greedy swaps."""
    return Elimination.is_exact(problem) and traits.columns <= min(traits.rows, WIDEST_GRAM)


def _models(at: Setting) -> bool:
    """Whether elimination can work on a quadratic model."""
    return not at.traits.quadratic and at.traits.columns * at.traits.width <= min(
        at.traits.rows, WIDEST_MODEL
    )


def _elimination_steps(at: Setting) -> Any:
    traits = at.traits
    if _function(at):
        return UNLIMITED
    cheaper = _many(at) * (traits.elimination < traits.search(at.s))
    return larger(cheaper, at.afforded(1, traits.elimination, 1, 1)) * UNLIMITED


def _started(at: Setting) -> bool:
    return at.problem.warm or at.problem.guess is not None


def _function(at: Setting) -> bool:
    return at.traits.family is Family.FUNCTION


def _squares(at: Setting) -> bool:
    return at.traits.family is Family.SQUARES


def _searches(at: Setting) -> bool:
    return at.traits.searchable


def _may_be_few(at: Setting) -> bool:
    return at.few is not False


def _may_be_many(at: Setting) -> bool:
    return at.few is not True


def _many(at: Setting) -> Any:
    return 1 - at.few


def _swaps(
    at: Setting, share: float, kind: Any = Swaps, resumes: bool = False, most: int = LARGEST_SEARCH
) -> Swaps:
    traits = at.traits
    if _function(at):  # its swaps are cheap, or else its only way among near copies
        at = at._replace(budget=larger(at.budget, CHEAP_SEARCH * at.effort / share))
    patience = whole(at.afforded(share, traits.swap(at.s), 0, LONGEST_TABU * at.effort))
    capacity = min(at.capacity or most, most)
    return kind(rivals=traits.rivals, patience=patience, capacity=capacity, resumes=resumes)


def _first_swaps(at: Setting) -> Swaps:
    most = capacity_for(at.traits.profile, greedy_limit(at.traits))
    return _swaps(at, 0.5, most=min(most, LARGEST_SEARCH))


def _swap_steps(at: Setting, additions: Any, cost: Any) -> Any:
    """If the search is affordable: its additions, and as many swaps as there is time for."""
    allowed = larger(at.budget, CHEAP_SEARCH * at.effort)
    fits = at.s * at.traits.mean_size <= LARGEST_SEARCH
    return (additions + 2 + 2 * allowed / at.traits.swap(at.s)) * (fits & (cost <= 2 * allowed))


def _greedy_steps(at: Setting) -> Any:
    return _many(at) * _swap_steps(at, at.s, at.traits.search(at.s))


def _polish_steps(at: Setting) -> Any:
    eliminated = _eliminates(at.problem, at.traits) & (_elimination_steps(at) > 0)
    worthwhile = (at.budget > WORTHWHILE) | (_many(at) > 0) | _started(at) | eliminated
    return worthwhile * _swap_steps(at, 0, at.traits.swap(at.s))


def _if_hessian_is_dear(at: Setting) -> bool | None:
    dear = at.traits.columns * at.traits.gradient > CHEAP_HESSIAN * at.effort
    return True if _function(at) and dear else None


def _amp(at: Setting) -> AMP:
    patience = LABELS_PATIENCE if at.traits.family is Family.LABELS else AMP_PATIENCE
    return AMP(patience=1 + int(patience * at.effort))


def _shaken(at: Setting, **options: Any) -> AMP:
    return AMP(shake=True, patience=1 + int(SHAKEN_PATIENCE * at.effort), **options)


def _shaken_steps(at: Setting) -> Any:
    return at.afforded(0.6, at.traits.gradient, 600, UNLIMITED)


def _enumerated_columns(at: Setting) -> int:
    return min(MOST_COLUMNS, at.traits.columns, MOST_MEMBERS * at.traits.largest)


def _enumeration_step(at: Setting) -> float:
    columns = _enumerated_columns(at)
    scoring = columns**2 * (50 + 2 * (columns + at.traits.width)) * (1 + 3 * at.traits.complex)
    return SUPPORTS * (scoring + 2 * MOST_MEMBERS * at.traits.groups) + 2 * STEP_OVERHEAD


@compiled
def _batches(problem: Problem) -> Any:
    return jnp.ceil(count_supports(problem) / SUPPORTS)


def _enumeration_steps(at: Setting) -> Any:
    columns = _enumerated_columns(at)
    fits = (at.s <= MOST_MEMBERS) & (
        smaller(at.s * at.traits.largest, at.traits.columns) <= columns
    )
    needed = fetch(_batches(at.problem))
    return fits * at.afforded(1, _enumeration_step(at), needed, needed)


def _opens_by_thresholding(at: Setting) -> bool:
    return _may_be_many(at) and not (at.traits.passes_messages or _function(at))


def _crawling(at: Setting) -> Any:
    """The steps of HIWT, where it is the method to rely on."""
    polished = (_polish_steps(at) > 0) * (_searches(at) and at.traits.columns <= NARROW)
    return CRAWLING * max(at.effort, 1) + float(UNLIMITED) * (1 - polished)


def _thresholding_steps(at: Setting) -> Any:
    """A share of the budget, unless AMP has failed and greedy swaps were too dear."""
    spare = at.afforded(0.3, at.traits.gradient, 100, _crawling(at))
    if not at.traits.passes_messages:
        return spare * (at.few + _function(at))
    relied_on = _many(at) * (_greedy_steps(at) * _searches(at) == 0)
    return spare + relied_on * _crawling(at)


def _learning_steps(at: Setting) -> Any:
    """Its variances rest on all right-hand sides, so with many it deserves a larger share,
    except for a few groups, which swaps seldom miss."""
    share = smaller(at.s, 5) ** 3 / 12 if at.traits.width > FEW else 1
    return at.afforded(share, at.traits.factorisation, 12, SBL_ROUNDS * at.effort)


def _learns(at: Setting) -> bool:
    return at.traits.orthogonal and at.traits.stored and at.traits.groups > 2 * FEW


STAGES = [
    Row(
        "given start",
        "there is an x0, or an earlier point of a path",
        "A known support is often right, and a larger s must never fit worse.",
        applies=lambda at: _started(at) and not _function(at),
        solver=lambda at: Extension(),
        steps=lambda at: 1,
        opens=True,
    ),
    Row(
        "quick AMP",
        "s is small, the call is eager, and a sample of A's columns looks independent",
        "It compiles in half the time of greedy swaps. Its answer counts only if it is sure.",
        applies=lambda at: at.problem.outlook.independent and at.few is True,
        solver=lambda at: AMP(patience=QUICK_PATIENCE),
        steps=lambda at: QUICK_STEPS,
        opens=True,
        tentative=True,
    ),
    Row(
        "greedy swaps",
        "s is small enough for them to be the cheapest stage",
        "Exact greedy steps and swaps cope with any columns, and show how much a swap would lose.",
        applies=lambda at: _may_be_few(at),
        solver=_first_swaps,
        steps=lambda at: at.few * UNLIMITED,
        step_cost=lambda at: at.traits.swap(at.s),
        opens=True,
    ),
    Row(
        "AMP",
        "s is larger, and the loss is of the residual or of labels",
        "Message passing takes a few products, however many groups there are.",
        applies=lambda at: _may_be_many(at) and at.traits.passes_messages,
        solver=_amp,
        steps=lambda at: _many(at) * UNLIMITED,
        opens=True,
    ),
    Row(
        "gradual pruning",
        "the loss is a plain function",
        "It needs only gradients, and its restarts get out of local minima.",
        applies=_function,
        solver=lambda at: GradualPruning(attempts=1 + int(ATTEMPTS * at.effort)),
        step_cost=lambda at: 10 * at.traits.gradient,
        opens=True,
    ),
    Row(
        "first HIWT",
        "s is larger, and no other method opens",
        "Its homotopy needs only gradients, for any smooth loss.",
        applies=_opens_by_thresholding,
        solver=lambda at: HIWT(),
        steps=lambda at: _many(at) * _crawling(at),
        opens=True,
    ),
    Row(
        "elimination",
        "there are no more columns than rows, and it is cheaper than greedy swaps or within budget",
        "Dropping from a full fit finds groups that only help together, and keeps many cheaply.",
        applies=lambda at: _eliminates(at.problem, at.traits) or _models(at),
        resumes=True,
        coherent=_if_hessian_is_dear,
        solver=lambda at: Elimination(final=at.traits.search(at.s) > CHEAP_SEARCH * at.effort),
        steps=_elimination_steps,
        step_cost=lambda at: at.traits.elimination * 128 / at.traits.columns,
    ),
    Row(
        "enumeration",
        "least squares has so few supports that the budget covers them all",
        "Scoring every support ends all doubt.",
        applies=lambda at: at.traits.orthogonal and at.traits.columns <= NARROW,
        solver=lambda at: Enumeration(capacity=_enumerated_columns(at)),
        steps=_enumeration_steps,
        step_cost=_enumeration_step,
    ),
    Row(
        "shaken AMP",
        "least squares has over 32 groups, whose columns have no near copies",
        "Random tilts free message passing from stalls, near the limit of what can be recovered.",
        applies=lambda at: (
            _squares(at) and at.traits.passes_messages and at.traits.groups > 2 * FEW
        ),
        solver=_shaken,
        steps=_shaken_steps,
        coherent=lambda at: False,
    ),
    Row(
        "shaken Gaussian AMP",
        "least squares has over 16 groups, whose columns have no near copies",
        "It learns how the entries of a group vary together, and suits amplitudes near 0.",
        applies=lambda at: _squares(at) and at.traits.passes_messages,
        solver=lambda at: _shaken(at, components=1, covariance=has_covariance(at.problem.groups)),
        steps=_shaken_steps,
        coherent=lambda at: False,
    ),
    Row(
        "VAMP",
        "least squares is wide, dense and real, with one right-hand side",
        "It passes messages where columns are correlated or ill-conditioned.",
        applies=lambda at: (
            _squares(at)
            and at.traits.passes_messages
            and at.problem.loss.A.is_matrix
            and at.traits.rows <= at.traits.columns
        ),
        solver=lambda at: VAMP(variances="separate", patience=1 + int(VAMP_PATIENCE * at.effort)),
        steps=lambda at: at.afforded(0.5, at.traits.factorisation, 20, UNLIMITED),
        step_cost=lambda at: at.traits.factorisation,
    ),
    Row(
        "late greedy swaps",
        "they did not come first",
        "No other stage is as sure where one group is far louder, or columns are much alike.",
        applies=lambda at: _may_be_many(at) and _searches(at),
        solver=lambda at: _swaps(at, 0.05),
        steps=_greedy_steps,
        coherent=_if_hessian_is_dear,
        step_cost=lambda at: at.traits.swap(at.s),
    ),
    Row(
        "HIWT",
        "it did not come first, as far as the budget allows",
        "Its homotopy needs only gradients, and finds supports that greedy steps miss.",
        applies=lambda at: True,
        solver=lambda at: HIWT(),
        steps=_thresholding_steps,
        rescues=True,
    ),
    Row(
        "sparse Bayesian learning",
        "least squares has over 32 groups, and most columns have a near copy",
        "It weighs all columns together, and so tells near copies apart.",
        applies=_learns,
        solver=lambda at: SBL(),
        steps=_learning_steps,
        step_cost=lambda at: at.traits.factorisation,
        coherent=lambda at: True,
    ),
    Row(
        "swaps",
        "the answer is not that of greedy swaps, as far as the budget allows",
        "No single swap should improve the answer.",
        applies=_searches,
        solver=lambda at: _swaps(at, 0.25, resumes=True),
        steps=_polish_steps,
        step_cost=lambda at: at.traits.swap(at.s),
        resumes=True,
        coherent=_if_hessian_is_dear,
        repeats="greedy swaps",
    ),
    Row(
        "likeliest swaps",
        "there are several right-hand sides, and most columns have a near copy",
        "A neighbour often has the lower loss only because it fits more noise.",
        applies=lambda at: (
            _learns(at) and at.problem.ridge is None and at.traits.width > 1 + at.traits.complex
        ),
        solver=lambda at: _swaps(at, 0.25, LikeliestSwaps, resumes=True),
        steps=_polish_steps,
        step_cost=lambda at: at.traits.swap(at.s),
        resumes=True,
        coherent=lambda at: True,
    ),
]
