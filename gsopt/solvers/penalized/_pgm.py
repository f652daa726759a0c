"""Proximal gradient with the exact prox."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from gsopt.groups import Groups
from gsopt.groups._projection import count_rule
from gsopt.inputs._checks import as_count, enforce, is_traced
from gsopt.linalg._linear import largest_eigenvalue
from gsopt.linalg._loops import NONE
from gsopt.linalg._numerics import eps
from gsopt.linalg._ranking import top
from gsopt.losses._base import DataTerm, Point
from gsopt.solvers.core._certificates import prox_residual
from gsopt.solvers.core._descent import Descent
from gsopt.solvers.core._engine import PATIENCE, Search, count_idle, forward, try_step
from gsopt.solvers.core._problem import Problem, Result
from gsopt.solvers.core._solver import Solver

HEADROOM = 1.02  # the power method comes from below
LAM_ULPS = 64  # lam lies this far above the best loser's, so that rounding cannot keep it


class PGM(Descent):
    """Proximal gradient with the penalty's exact prox, for `penalized`: PGM-GSO of Hu et al.

    Args:
        s: If given, each step sets lam so that this many groups survive, and `Solution.lam` is
            the last one. That lam depends on the step length, so the length is then the constant
            1 / L of the published method. Without `s` it is the Barzilai-Borwein length.
    """

    s: Any = None

    def __post_init__(self) -> None:
        if self.s is not None:
            s = as_count(self.s, "s")
            vars(self)["s"] = s if is_traced(s) else int(s)

    @classmethod
    def objection(cls, kind: str, loss: DataTerm, penalty: Any) -> str | None:
        return super().objection(kind, loss, penalty) if penalty.has_prox else "it needs a prox"

    def check_options(self, loss: DataTerm, groups: Groups, penalty: Any) -> None:
        if self.s is not None:
            enforce([count_rule(self.s, groups)])
            if not penalty.is_separable:
                raise ValueError("GroupTrimmed has its own s; leave s out of PGM")

    def _plan(self, problem: Problem) -> Solver:
        return self if self.s is None else _KeepingCount(s=self.s)


class _State(NamedTuple):
    point: Point
    objective: Array
    curvature: Array
    lam: Array
    kept: Array
    optimality: Array
    idle: Any
    done: Array


class _KeepingCount(Descent):
    s: Any

    def init(self, problem: Problem) -> _State:
        start, nobody = problem.start, jnp.zeros(problem.groups.count, bool)
        found = HEADROOM * largest_eigenvalue(problem.loss.hessian(start.prediction), start.x)
        curvature = jnp.where(found > 0, found, problem.curvature * problem.metric.max())
        return self._retuned(problem, Search.at(start, 0 * found, curvature), nobody, NONE)

    def update(self, problem: Problem, state: _State) -> _State:
        groups, point, curvature = problem.groups, state.point, state.curvature
        penalty = problem.penalty._replace(lam=state.lam)
        x, cost = penalty.proximal_step_and_cost(forward(point, curvature), groups, 1 / curvature)
        search = Search.at(point, penalty.total_cost(point.x, groups), curvature)
        search = try_step(problem.loss, search, x, cost)
        search = search._replace(curvature=jnp.where(search.accepted, curvature, 2 * curvature))
        idle = count_idle(state.idle, search.change, search.accepted)
        return self._retuned(problem, search, state.kept, idle)

    def _retuned(self, problem: Problem, search: Search, kept: Array, idle: Any) -> _State:
        penalty, point, curvature = problem.penalty, search.point, search.curvature
        entry = penalty.entry_lams(forward(point, curvature), problem.groups, 1 / curvature)
        kept = top(entry, self.s, kept)
        lam = jnp.where(kept | jnp.isinf(entry), 0, entry).max() * (1 + LAM_ULPS * eps(entry))
        tuned = problem._replace(penalty=penalty._replace(lam=lam))
        error = prox_residual(tuned, point, 1 / curvature)
        done = (error <= problem.tol) | (idle > PATIENCE)
        return _State(point, search.objective, curvature, lam, kept, error, idle, done)

    def report(self, problem: Problem, state: _State) -> dict[str, Array]:
        return {"optimality": state.optimality, "lam": state.lam}

    def _result(self, problem: Problem, state: _State) -> Result:
        return Result(state.point, state.optimality, state.lam)
