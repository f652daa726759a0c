"""Proximal gradient with the exact prox."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from gsopt._checks import as_count, enforce, is_traced
from gsopt._numerics import eps
from gsopt._ranking import top
from gsopt.groups import Groups, count_rule
from gsopt.losses._base import Loss
from gsopt.penalties._base import Penalty
from gsopt.solvers import _engine
from gsopt.solvers._base import Problem, Result, Solver
from gsopt.solvers._certificates import prox_residual
from gsopt.solvers._descent import PATIENCE, descend
from gsopt.solvers._linear import hessian, largest_eigenvalue
from gsopt.solvers._loop import iterate


class _State(NamedTuple):
    search: _engine.Search
    lam: Array
    kept: Array
    optimality: Array
    idle: Array
    done: Array

    @property
    def objective(self) -> Array:
        return self.search.objective


class PGM(Solver):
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
    def _objection(cls, kind: str, loss: Loss, penalty: Any) -> str | None:
        return super()._objection(kind, loss, penalty) if penalty._has_prox else "it needs a prox"

    def _check(self, loss: Loss, groups: Groups, penalty: Any) -> None:
        if self.s is not None:
            enforce([count_rule(self.s, groups)])
            if not penalty._separable:
                raise ValueError("GroupTrimmed has its own s; leave s out of PGM")

    def _penalized(self, problem: Problem, penalty: Penalty) -> Result:
        return descend(problem, penalty) if self.s is None else self._keep_count(problem, penalty)

    def _keep_count(self, problem: Problem, penalty: Penalty) -> Result:
        loss, groups, start = problem.loss, problem.groups, problem.start

        def retune(search: _engine.Search, kept: Array) -> tuple[Array, Array, Array]:
            point, length = search.point, 1 / search.curvature
            entry = penalty._entry_lams(point.x - length * point.gradient, groups, length)
            kept = top(entry, self.s, kept)
            # Just above the best loser's lam, so that rounding cannot keep it.
            lam = jnp.where(kept | jnp.isinf(entry), 0, entry).max() * (1 + 64 * eps(entry))
            return lam, kept, prox_residual(problem, point, penalty._replace(lam=lam), length)

        def step(state: _State) -> _State:
            tuned, old = penalty._replace(lam=state.lam), state.search
            search = _engine.begin(old.point, tuned._value(old.point.x, groups), old.curvature)
            search = _engine.try_step(
                loss, search, lambda z, t: tuned._prox_and_value(z, groups, t)
            )
            search = search._replace(curvature=old.curvature * jnp.where(search.accepted, 1, 2))
            lam, kept, error = retune(search, state.kept)
            idle = jnp.where(search.change > eps(error) ** 2, 0, state.idle + 1)
            return _State(
                search, lam, kept, error, idle, (error <= problem.tol) | (idle > PATIENCE)
            )

        curvature = 1.02 * largest_eigenvalue(hessian(loss, start.prediction), start.x)
        curvature = jnp.where(curvature > 0, curvature, problem.curvature * problem.metric.max())
        search = _engine.begin(start, 0 * curvature, curvature)
        lam, kept, error = retune(search, jnp.zeros(groups.count, bool))
        end, steps, history = iterate(
            step,
            _State(search, lam, kept, error, jnp.int32(0), error <= problem.tol),
            problem.max_steps,
            problem.history,
            lambda state: {"optimality": state.optimality, "lam": state.lam},
        )
        tuned = penalty._replace(lam=end.lam)
        return Result(end.search.point, end.optimality, steps, end.done, history, tuned)
