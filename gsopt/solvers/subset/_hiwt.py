"""HIWT-GSC: a homotopy around the iterative weighted thresholding step."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from gsopt._tree import select, static
from gsopt.inputs._checks import check_choice, check_flag, check_range
from gsopt.linalg._loops import cond
from gsopt.linalg._numerics import ROUNDING_ULPS, eps
from gsopt.losses._base import Point
from gsopt.penalties._trimmed import Selecting, Selection, check_selection
from gsopt.solvers.core._certificates import subset_residual
from gsopt.solvers.core._engine import LineSearch, Search, forward, try_step
from gsopt.solvers.core._problem import Problem, Result
from gsopt.solvers.core._refit import refit
from gsopt.solvers.subset._base import NoiseAware

#: The plain search rejects a third of HIWT's steps. Half the measured curvature is the least L
#: that descends, so leaping there keeps the long steps that move groups in and out.
DAMPED = LineSearch(memory=0.95, damping=1.15, leap=0.5)
LAST_CHANGE = 0.1  # the squared change that ends the last stage, over that which ends the first


class _State(NamedTuple):
    search: Search
    spared: Array
    lam: Array
    s: Array
    stage_tol: Array
    done: Array

    @property
    def point(self) -> Point:
        return self.search.point

    @property
    def objective(self) -> Array:
        return self.search.objective


class HIWT(NoiseAware):
    """Homotopy iterative weighted thresholding, for `best_subset` (Jiang et al., Algorithm 2).

    Each stage runs IWT on loss + `GroupTrimmed(lam, s_k, p)` until x changes by less than the
    stage's tolerance; then lam and s_k grow and the tolerance shrinks. Besides the line search of
    `IWT`, it departs from the paper in these ways:

    - The columns are scaled to unit norm, and the first lam is relative to the gradient at 0.
    - L is 1.15 times the Barzilai-Borwein value, and skips doublings that would fail. The mean in
      (19) has gamma = 0.95 instead of 0.7.
    - A change is measured against the new x, and no tolerance falls below rounding.
    - lam stops growing once only s groups are left, and the homotopy ends when x then settles, as
      the refit does what later stages would. There is no limit on the stages.
    - The answer is cut to the s largest groups, so it is s-sparse even if the steps ran out.
    - From a given `x0`, s_k is s from the first stage on.

    Args:
        p: The group norm, 1 or 2.
        select: "best", "top", "hybrid", or a function (z, groups, s) -> one bool per group.
        lam_start: The first lam, over the largest group norm of the gradient at 0.
        lam_growth: The factor on lam between stages.
        tol_start: The first stage's tolerance on the relative change of x.
        tol_decay: The factor on that tolerance between stages.
        s_start: The first s_k, as a fraction of s.
        s_growth: "double" s_k between stages, or add the first s_k each time: "linear".
        debias: Whether to finish by minimising the loss on the support.
        noise: The noise's standard deviation. If given, stop at the first sparse iterate that
            fits to that level, which may have fewer than s groups. Least squares only.
    """

    p: int = static(default=2)
    select: Selection = static(default="best")
    lam_start: float = static(default=0.006)
    lam_growth: float = static(default=2.0)
    tol_start: float = static(default=1e-2)
    tol_decay: float = static(default=0.2)
    s_start: float = static(default=0.25)
    s_growth: str = static(default="double")
    debias: bool = static(default=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice(self.p, "p", (1, 2))
        check_selection(self.select)
        check_range(self.lam_start, "lam_start", "(0, inf)")
        check_range(self.lam_growth, "lam_growth", "(1, inf)")
        check_range(self.tol_start, "tol_start", "(0, 1)")
        check_range(self.tol_decay, "tol_decay", "(0, 1]")
        check_range(self.s_start, "s_start", "(0, 1]")
        check_choice(self.s_growth, "s_growth", ("double", "linear"))
        check_flag(self.debias, "debias")

    def _penalty(self, problem: Problem, lam: Array, s: Array) -> Selecting:
        penalty = Selecting(p=self.p, select=self.select, nonnegative=problem.nonnegative)
        return penalty._replace(lam=lam, s=s)

    def _first_count(self, problem: Problem) -> Array:
        return jnp.ceil(self.s_start * problem.s).astype(problem.s.dtype)

    def init(self, problem: Problem) -> _State:
        groups, start, lam = problem.groups, problem.start, self.lam_start * problem.gradient_scale
        # A given start keeps all of its s groups from the first stage on.
        s = problem.s if problem.warm else self._first_count(problem)
        cost = (
            self._penalty(problem, lam, s).total_cost(start.x, groups) if problem.warm else 0 * lam
        )
        search, spared = Search.at(start, cost, problem.curvature), jnp.zeros(groups.count, bool)
        return _State(search, spared, lam, s, jnp.full_like(lam, self.tol_start), problem.trivial)

    def update(self, problem: Problem, state: _State) -> _State:
        penalty, curvature = self._penalty(problem, state.lam, state.s), state.search.curvature
        z = forward(state.point, curvature)
        x, cost, spared = penalty.threshold(z, problem.groups, 1 / curvature, state.spared)
        search = try_step(problem.loss, state.search, x, cost, rule=DAMPED)
        sparse = search.accepted & (search.cost == 0)
        arrived = sparse & (state.s == problem.s)
        done = self._settled(problem, search, arrived)
        done |= sparse & ~self._above_noise(problem.loss, search.point.value)
        state = state._replace(search=search, spared=spared, done=done)
        stage_ends = (search.change <= state.stage_tol**2) & ~done
        return select(stage_ends, self._next_stage(problem, state, arrived), state)

    def _next_stage(self, problem: Problem, state: _State, arrived: Array) -> _State:
        growth = jnp.where(arrived, 1, self.lam_growth).astype(state.lam.dtype)
        added = state.s if self.s_growth == "double" else self._first_count(problem)
        return state._replace(
            search=Search.at(state.point, growth * state.search.cost, state.search.curvature),
            lam=growth * state.lam,
            s=jnp.minimum(state.s + added, problem.s),
            stage_tol=jnp.maximum(self.tol_decay * state.stage_tol, ROUNDING_ULPS * eps(growth)),
        )

    def _settled(self, problem: Problem, search: Search, arrived: Array) -> Array:
        settled = arrived & (search.change <= LAST_CHANGE * self.tol_start**2)
        if self.debias:  # the refit does the rest
            return settled
        reached = cond(
            settled,  # the certificate would slow every step
            lambda: subset_residual(problem, search.point, problem.s) <= problem.tol,
            lambda: jnp.asarray(False),
        )
        return settled & (reached | (search.change == 0))

    def report(self, problem: Problem, state: _State) -> dict[str, Array]:
        return {"loss": state.point.value, "lam": state.lam, "s": state.s}

    def _result(self, problem: Problem, state: _State) -> Result:
        x, support = self._propose(problem, state)[:2]
        point = refit(problem, x, support) if self.debias else problem.loss.evaluate(x)
        return self._certified(problem, point)
