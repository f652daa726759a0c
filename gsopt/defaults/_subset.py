"""The stages of the default for `best_subset`, from the cheapest to the dearest."""

from gsopt.defaults._budget import (
    ATTEMPTS,
    CHEAP_SEARCH,
    NARROW,
    QUICK_PATIENCE,
    QUICK_STEPS,
    VAMP_PATIENCE,
    crawling,
    eliminates,
    elimination_steps,
    enumerated_columns,
    enumeration_step,
    enumeration_steps,
    first_amp,
    first_swaps,
    fits_a_model,
    greedy_steps,
    if_hessian_is_dear,
    is_function,
    is_many,
    is_squares,
    is_started,
    learning_steps,
    learns,
    may_be_few,
    may_be_many,
    opens_by_thresholding,
    polish_steps,
    searches,
    setting_of,
    shaken_amp,
    shaken_steps,
    swaps_within,
    thresholding_steps,
)
from gsopt.defaults._cascade import UNLIMITED
from gsopt.defaults._evidence import SubsetCascade
from gsopt.defaults._table import Row, drawn_up
from gsopt.defaults._traits import FEW
from gsopt.solvers.core._problem import Problem
from gsopt.solvers.subset._amp import AMP, has_covariance
from gsopt.solvers.subset._bayes import SBL
from gsopt.solvers.subset._elimination import Elimination
from gsopt.solvers.subset._enumeration import (
    Enumeration,
)
from gsopt.solvers.subset._extension import Extension
from gsopt.solvers.subset._hiwt import HIWT
from gsopt.solvers.subset._local import LikeliestSwaps
from gsopt.solvers.subset._pruning import GradualPruning
from gsopt.solvers.subset._vamp import VAMP


def cascade_for(problem: Problem, effort: float) -> SubsetCascade:
    return SubsetCascade(**drawn_up(STAGES, setting_of(problem, effort)))


STAGES = [
    Row(
        "given start",
        "there is an x0, or an earlier point of a path",
        "A known support is often right, and a larger s must never fit worse.",
        applies=lambda at: is_started(at) and not is_function(at),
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
        applies=lambda at: may_be_few(at),
        solver=first_swaps,
        steps=lambda at: at.few * UNLIMITED,
        step_cost=lambda at: at.traits.swap(at.s),
        opens=True,
    ),
    Row(
        "AMP",
        "s is larger, and the loss is of the residual or of labels",
        "Message passing takes a few products, however many groups there are.",
        applies=lambda at: may_be_many(at) and at.traits.passes_messages,
        solver=first_amp,
        steps=lambda at: is_many(at) * UNLIMITED,
        opens=True,
    ),
    Row(
        "gradual pruning",
        "the loss is a plain function",
        "It needs only gradients, and its restarts get out of local minima.",
        applies=is_function,
        solver=lambda at: GradualPruning(attempts=1 + int(ATTEMPTS * at.effort)),
        step_cost=lambda at: 10 * at.traits.gradient,
        opens=True,
    ),
    Row(
        "first HIWT",
        "s is larger, and no other method opens",
        "Its homotopy needs only gradients, for any smooth loss.",
        applies=opens_by_thresholding,
        solver=lambda at: HIWT(),
        steps=lambda at: is_many(at) * crawling(at),
        opens=True,
    ),
    Row(
        "elimination",
        "there are no more columns than rows, and it is cheaper than greedy swaps or within budget",
        "Dropping from a full fit finds groups that only help together, and keeps many cheaply.",
        applies=lambda at: eliminates(at.problem, at.traits) or fits_a_model(at),
        resumes=True,
        coherent=if_hessian_is_dear,
        solver=lambda at: Elimination(final=at.traits.search(at.s) > CHEAP_SEARCH * at.effort),
        steps=elimination_steps,
        step_cost=lambda at: at.traits.elimination * 128 / at.traits.columns,
    ),
    Row(
        "enumeration",
        "least squares has so few supports that the budget covers them all",
        "Scoring every support ends all doubt.",
        applies=lambda at: at.traits.orthogonal and at.traits.columns <= NARROW,
        solver=lambda at: Enumeration(capacity=enumerated_columns(at)),
        steps=enumeration_steps,
        step_cost=enumeration_step,
    ),
    Row(
        "shaken AMP",
        "least squares has over 32 groups, whose columns have no near copies",
        "Random tilts free message passing from stalls, near the limit of what can be recovered.",
        applies=lambda at: (
            is_squares(at) and at.traits.passes_messages and at.traits.groups > 2 * FEW
        ),
        solver=shaken_amp,
        steps=shaken_steps,
        coherent=lambda at: False,
    ),
    Row(
        "shaken Gaussian AMP",
        "least squares has over 16 groups, whose columns have no near copies",
        "It learns how the entries of a group vary together, and suits amplitudes near 0.",
        applies=lambda at: is_squares(at) and at.traits.passes_messages,
        solver=lambda at: shaken_amp(
            at, components=1, covariance=has_covariance(at.problem.groups)
        ),
        steps=shaken_steps,
        coherent=lambda at: False,
    ),
    Row(
        "VAMP",
        "least squares is wide, dense and real, with one right-hand side",
        "It passes messages where columns are correlated or ill-conditioned.",
        applies=lambda at: (
            is_squares(at)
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
        applies=lambda at: may_be_many(at) and searches(at),
        solver=lambda at: swaps_within(at, 0.05),
        steps=greedy_steps,
        coherent=if_hessian_is_dear,
        step_cost=lambda at: at.traits.swap(at.s),
    ),
    Row(
        "HIWT",
        "it did not come first, as far as the budget allows",
        "Its homotopy needs only gradients, and finds supports that greedy steps miss.",
        applies=lambda at: True,
        solver=lambda at: HIWT(),
        steps=thresholding_steps,
        rescues=True,
    ),
    Row(
        "sparse Bayesian learning",
        "least squares has over 32 groups, and most columns have a near copy",
        "It weighs all columns together, and so tells near copies apart.",
        applies=learns,
        solver=lambda at: SBL(),
        steps=learning_steps,
        step_cost=lambda at: at.traits.factorisation,
        coherent=lambda at: True,
    ),
    Row(
        "swaps",
        "the answer is not that of greedy swaps, as far as the budget allows",
        "No single swap should improve the answer.",
        applies=searches,
        solver=lambda at: swaps_within(at, 0.25, resumes=True),
        steps=polish_steps,
        step_cost=lambda at: at.traits.swap(at.s),
        resumes=True,
        coherent=if_hessian_is_dear,
        repeats="greedy swaps",
    ),
    Row(
        "likeliest swaps",
        "there are several right-hand sides, and most columns have a near copy",
        "A neighbour often has the lower loss only because it fits more noise.",
        applies=lambda at: (
            learns(at) and at.problem.ridge is None and at.traits.width > 1 + at.traits.complex
        ),
        solver=lambda at: swaps_within(at, 0.25, LikeliestSwaps, resumes=True),
        steps=polish_steps,
        step_cost=lambda at: at.traits.swap(at.s),
        resumes=True,
        coherent=lambda at: True,
    ),
]
