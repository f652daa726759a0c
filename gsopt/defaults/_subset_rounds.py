"""Which rounds the default for `best_subset` holds, and how many attempts and steps each gets.

The problem's type and shape say which rounds there are. Their attempts follow s, which is traced.
"""

import math
from functools import cached_property
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from gsopt.defaults import _subset_stages as stages
from gsopt.defaults._rounds import UNLIMITED, Round, product_cost
from gsopt.groups import Groups
from gsopt.groups._layouts import stacked
from gsopt.losses import LeastSquares, Logistic, Quadratic
from gsopt.losses._base import DataTerm
from gsopt.losses._function import Function
from gsopt.losses._residual import ResidualLoss
from gsopt.operators._columns import can_gather, shared_map
from gsopt.runtime._shapes import rounded
from gsopt.solvers.core._problem import Outlook, Problem
from gsopt.solvers.subset._amp import FEW, has_covariance
from gsopt.solvers.subset._coherence import has_a_loud_group, has_near_copies, is_elliptical
from gsopt.solvers.subset._elimination import Elimination
from gsopt.solvers.subset._enumeration import MOST_COLUMNS, MOST_MEMBERS, SUPPORTS, count_supports
from gsopt.solvers.subset._local_search import LARGEST_GROUP, MOST_HELD, capacity_of
from gsopt.solvers.subset._table import Table

#: At an effort of 1, no later stage takes more multiplications: a second or so on a CPU core.
MOST_WORK = 2e10
#: The most steps of message passing: in the first pass, and in a restart.
FIRST_STEPS = 100
RESTART_STEPS = 200
MOST_RESTARTS = 18
#: A support of so many groups earns one restart, if the rows barely determine it.
GROUPS_FOR_A_RESTART = 7
CRAWLING = 1000  # steps of HIWT, after which swaps are the quicker way on
#: Up to so many active columns, several right-hand sides begin with greedy steps.
SHARED_COLUMNS = 64
REFIT_PRODUCTS = 80  # about the products with A in a refit by Newton's method
#: Where fewer swaps by a quadratic model are affordable, each costs about a whole run of HIWT.
FEWEST_MODEL_SWAPS = 8
#: Sparse Bayesian learning: its steps, its multiplications at most, and the s up to which swaps
#: seldom miss without it.
SBL_STEPS = 30
SBL_WORK = 1e11
SBL_FROM = 4
#: The most columns of a plain function's support that get swaps. Each costs a Hessian product.
FUNCTION_COLUMNS = 256
CHEAP_HESSIAN = 3e7  # multiplications in one value of a plain function for each of its variables
#: Elimination beats greedy steps from so many columns in a support, and holds at most so many in
#: all: of least squares, and of another loss's quadratic model.
ELIMINATION_FROM = 256
WIDEST_GRAM = 16384
WIDEST_MODEL = 512
CHEAP_SWAP = 3e8  # multiplications, below which elimination is not worth compiling
#: For each unit of an effort over 1, enumeration takes so many groups, and a batch of supports.
ENUMERATED_GROUPS = 16


def passes_messages(loss: DataTerm, groups: Groups) -> bool:
    """The A of `Quadratic` is a square factor, whose entries are far from independent."""
    if not isinstance(loss, ResidualLoss | Logistic) or isinstance(loss, Quadratic):
        return False
    fewest = 2 * FEW if isinstance(loss, Logistic) else FEW
    return min(len(loss.b), groups.count) > fewest


def opens_with_messages(loss: DataTerm, groups: Groups, outlook: Outlook) -> bool:
    """Greedy steps on few columns are cheaper for several right-hand sides, which share a basis."""
    shared = isinstance(loss, LeastSquares) and loss.b.ndim > 1
    few = (outlook.capacity or UNLIMITED) <= SHARED_COLUMNS
    return passes_messages(loss, groups) and not (shared and few)


def opens_with_elimination(loss: DataTerm, outlook: Outlook) -> bool:
    """Where no messages come first, and the host can tell that it is the first round."""
    many = (outlook.capacity or 0) > ELIMINATION_FROM
    return isinstance(loss, Quadratic) and many and loss.A.shape[1] ** 3 > CHEAP_SWAP


class Schedule:
    def __init__(self, problem: Problem, effort: float) -> None:
        self.problem = problem
        self.effort = effort
        A, self.width = shared_map(problem.loss.A)
        # As padding rounds them, so that eager and traced calls get one plan.
        self.rows = rounded(A.shape[0])
        self.columns = rounded(A.shape[1])
        self.groups = rounded(problem.groups.count)
        self.largest = problem.groups.largest_size // self.width
        self.capacity = min(problem.outlook.capacity or self.columns, self.columns)
        self.is_function = isinstance(problem.loss, Function)
        self.is_table = Table.applies(problem)
        self.product = product_cost(problem)

    def rounds(self) -> list[Round]:
        rounds = self._first_answer()
        if not self.effort:
            return rounds
        if self.restarts:
            rounds += self._restarts()
        if self.restarts and self.searches:
            late = self._greedy(lambda: self._restart_count >= 1)
            rounds.append(late._replace(variant=stages.DOWNHILL))
        if self.learns:
            rounds.append(self._learning())
        if self.searches:
            rounds.append(self._swaps())
        if self.learns and self.searches and self.problem.ridge is None:
            likeliest = self._swaps()._replace(variant=stages.LIKELIEST, wanted=self._may_mislead)
            rounds.append(likeliest)
        if self.enumerates:
            rounds.append(Round(stages.ENUMERATION, self._enumerations))
        return rounds

    def _first_answer(self) -> list[Round]:
        """What runs at any effort."""
        problem = self.problem
        if self.is_function:
            rounds = [Round(stages.PRUNING)]
            return rounds + [self._greedy(lambda: True)] * (self.effort > 0 and self.searches)
        rounds = []
        if problem.warm or problem.guess is not None:
            rounds.append(Round(stages.GIVEN_START))
        if opens_with_messages(problem.loss, problem.groups, problem.outlook):
            rounds.append(self._first_pass())
            if self._only_messages:
                return rounds
        if self.eliminates:
            rounds.append(Round(stages.ELIMINATION, lambda: self._active > ELIMINATION_FROM))
        if self.thresholds:
            rounds.append(Round(stages.THRESHOLDING, self._thresholdings, self._thresholding_steps))
        if self.searches:
            rounds.append(self._greedy(lambda: self._restart_count < 1))
        return rounds

    # What the type and the shape allow.

    @cached_property
    def restarts(self) -> bool:
        """Whether some s earns any. Padding may have doubled the rows."""
        loss = self.problem.loss
        if not (isinstance(loss, LeastSquares) and passes_messages(loss, self.problem.groups)):
            return False
        s = np.arange(1, min(self.capacity * self.groups // self.columns + 2, self.groups))
        columns = s * self.columns / self.groups
        earned = _earned_restarts(np, s, columns, self.groups, self.rows / 2, self.width)
        return bool(self.rows <= self.columns and self.effort * earned.max() >= 1)

    @property
    def searches(self) -> bool:
        if self.is_function and self.capacity > FUNCTION_COLUMNS * max(self.effort, 1):
            return False
        return self.largest * (1 if self.is_table else self.width) <= LARGEST_GROUP

    @property
    def thresholds(self) -> bool:
        """HIWT stands in where greedy steps may be too dear, or score by a model."""
        if not self.searches:
            return True
        room = capacity_of(self.problem)
        if not self.is_table:
            return (
                self.capacity > 2 * stages.FEW_COLUMNS or self._swap_work(room) * room > MOST_WORK
            )
        cramped = room == MOST_HELD < min(self.capacity, self.rows // 2)
        return cramped or self._swap_work(room) > 2 * MOST_WORK

    @property
    def eliminates(self) -> bool:
        exact = Elimination.is_exact(self.problem)
        side = self.columns * (1 if exact else self.width)
        widest = WIDEST_GRAM if exact else WIDEST_MODEL
        dear = not exact or self._swap_work(self.capacity) > CHEAP_SWAP
        return self.capacity > ELIMINATION_FROM and side <= min(self.rows, widest) and dear

    @property
    def learns(self) -> bool:
        sides = math.prod(self.problem.start.prediction.shape[1:])
        return self.is_table and sides > 1 and self.groups > 2 * FEW and self.rows < self.columns

    @property
    def enumerates(self) -> bool:
        narrow = (self.problem.outlook.capacity or UNLIMITED) <= MOST_COLUMNS
        few = self.groups <= ENUMERATED_GROUPS * self.effort
        return self.is_table and narrow and few and self.effort > 1

    # What s earns.

    @cached_property
    def _active(self) -> Any:
        return stages.active_columns(self.problem)

    def _first_pass(self) -> Round:
        squares = isinstance(self.problem.loss, LeastSquares)
        return Round(stages.MESSAGES, steps=lambda: FIRST_STEPS if squares else UNLIMITED)

    @cached_property
    def _restart_count(self) -> Any:
        if not (self.effort and self.restarts):
            return 0
        problem = self.problem
        rows = problem.loss.equation_count() / self.width  # type: ignore[attr-defined]
        earned = _earned_restarts(
            jnp, problem.s, self._active, problem.live_count, rows, self.width
        )
        most = min(MOST_RESTARTS, MOST_WORK / (2 * RESTART_STEPS * self.product))
        wide = rows * self.width < problem.live_width
        return jnp.where(wide & (self._active < rows), self.effort * jnp.minimum(earned, most), 0)

    def _restarts(self) -> list[Round]:
        """Either round of plain messages may show that a covariance is called for."""
        plain = Round(
            stages.MESSAGES, lambda: self._restart_count, lambda: RESTART_STEPS, stages.SHAKEN
        )
        if not has_covariance(self.problem.groups):
            return [plain]
        early = plain._replace(
            variant=stages.WITH_COVARIANCE,
            attempts=lambda: jnp.int32(self._restart_count + 1) >> 1,
            wanted=self._vary_together,
        )
        return [early, plain, early._replace(variant=2 * stages.WITH_COVARIANCE)]

    def _vary_together(self, best: Any) -> Any:
        """Of the directions of the active groups, whatever their sizes."""
        entries = lax.optimization_barrier(stacked(self.problem.groups, best.point.x).T)
        directions = entries * lax.rsqrt((entries**2).sum(0) + jnp.finfo(entries.dtype).tiny)
        return is_elliptical(directions, self.problem.s)

    def _swap_work(self, active: Any) -> Any:
        """The multiplications of one swap, for so many columns in the support."""
        if self.is_table:
            return active * self.columns * (self.rows + active + self.largest * self.width)
        held = active * self.width
        if can_gather(self.problem.loss.A):
            return held * self.rows * (self.columns + held + REFIT_PRODUCTS)
        rivals = stages.rivals_of(self.problem) or self.groups
        listed = capacity_of(self.problem) + rivals * self.largest
        return (2 * min(listed, self.columns) * self.width + REFIT_PRODUCTS) * self.product

    @cached_property
    def _swap_count(self) -> Any:
        """A support that the search cannot hold gets none, unless it holds as much as the rank."""
        room = capacity_of(self.problem)
        held = (self._active <= room) | (2 * room >= self.rows)
        work = self._swap_work(jnp.clip(self._active, 1, room))
        return jnp.where(
            held, jnp.minimum(max(self.effort, 1) * 2 * MOST_WORK / work, UNLIMITED / 2), 0
        )

    @property
    def _greedy_fits(self) -> Any:
        """With one basis all additions cost as much as a swap. With a model, each does."""
        return self._swap_count >= (1 if self.is_table else self.problem.s + 2)

    @property
    def greedy_follows(self) -> Any:
        if not (self.searches and self.is_table) or self._only_messages:
            return False
        return self._greedy_fits & (self._restart_count < 1)

    @property
    def swaps_follow(self) -> Any:
        return self.is_table and self.searches and self.effort > 0 and self._swaps_fit

    @property
    def _swaps_fit(self) -> Any:
        return self._swap_count >= (2 if self.is_table else FEWEST_MODEL_SWAPS)

    @property
    def _only_messages(self) -> bool:
        return not self.effort and (self.problem.outlook.capacity or 0) > 2 * stages.FEW_COLUMNS

    def _greedy(self, when: Any) -> Round:
        return Round(
            stages.SEARCH,
            lambda: self._greedy_fits & when(),
            lambda: self._swap_count + self.problem.s * self.is_table,
            stages.GREEDY,
            self._is_worth_a_search,
        )

    def _swaps(self) -> Round:
        return Round(
            stages.SEARCH,
            lambda: self._swaps_fit,
            lambda: self._swap_count,
            stages.RESUMED,
            wanted=lambda best: ~best.searched & self._is_worth_a_search(best),
        )

    def _thresholdings(self) -> Any:
        second_opinion = not self.is_table and self._active > stages.FEW_COLUMNS
        return ~(self._greedy_fits & self.searches) | second_opinion

    def _thresholding_steps(self) -> Any:
        """Where greedy steps follow, they are the quicker way on from a crawl."""
        crawl = max(self.effort, 1) * CRAWLING
        return jnp.where(self._greedy_fits & self.searches, crawl, UNLIMITED)

    def _is_worth_a_search(self, best: Any) -> Any:
        """Among near copies, swaps are a plain function's only way on, whatever they cost."""
        if not self.is_function or self.columns * self.product <= CHEAP_HESSIAN * self.effort:
            return True
        return self._near_copies

    @cached_property
    def _near_copies(self) -> Any:
        return has_near_copies(self.problem)

    def _may_mislead(self, best: Any) -> Any:
        """A neighbour often has the lower loss only because its columns fit more noise."""
        return self._near_copies & ~has_a_loud_group(self.problem, best.point.x)

    def _learning(self) -> Round:
        affordable = SBL_STEPS * self.rows**2 * self.columns <= self.effort * SBL_WORK
        return Round(
            stages.SPARSE_BAYES,
            lambda: affordable,
            lambda: SBL_STEPS,
            wanted=self._may_have_missed,
        )

    def _may_have_missed(self, best: Any) -> Any:
        """A missed group leaves residuals that vary together across the right-hand sides."""
        residual = self.problem.loss.value_and_slope(best.point.prediction)[1]
        rows = self.problem.loss.equation_count() / self.width  # type: ignore[attr-defined]
        unexplained = is_elliptical(residual.T, rows - self._active)
        return self._near_copies & ((self.problem.s > SBL_FROM) | unexplained)

    def _enumerations(self) -> Any:
        covered = count_supports(self.problem) <= self.effort * SUPPORTS
        return covered & (self.problem.s <= MOST_MEMBERS)


def _earned_restarts(xp: Any, s: Any, columns: Any, groups: Any, rows: Any, width: int) -> Any:
    """Restarts pay where the rows barely cover the unknowns and the choice of the support."""
    choice = s * xp.log(groups / xp.maximum(s, 1)) / width
    crowding = xp.minimum((columns + choice) / rows, 1)
    return (s * crowding / GROUPS_FOR_A_RESTART) ** 2
