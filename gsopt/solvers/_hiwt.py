"""HIWT-GSC: a homotopy around the iterative weighted thresholding step."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from gsopt._checks import check_choice, check_flag, check_range
from gsopt._numerics import batch_max, eps
from gsopt._tree import select, static
from gsopt.groups import keep_largest
from gsopt.losses._base import Point
from gsopt.penalties import GroupTrimmed
from gsopt.solvers import _engine
from gsopt.solvers._base import Problem
from gsopt.solvers._certificates import subset_residual
from gsopt.solvers._loop import iterate
from gsopt.solvers._selection import Selection, check_selection, threshold
from gsopt.solvers._subset import Candidate, NoiseAware

#: The plain search rejects a third of HIWT's steps. Half the measured curvature is the least L
#: that descends, so leaping there keeps the long steps that move groups in and out.
PACE = _engine.Pace(memory=0.95, damping=1.15, leap=0.5)


class _State(NamedTuple):
    search: _engine.Search
    spared: Array
    lam: Array
    s: Array
    stage_tol: Array
    done: Array

    @property
    def objective(self) -> Array:
        return self.search.objective


class HIWT(NoiseAware):
    """Homotopy iterative weighted thresholding, for `best_subset` (Jiang et al., Algorithm 2).

    Each stage runs IWT on loss + `GroupTrimmed(lam, s_k, p)` until x changes by less than the
    stage's tolerance; then lam and s_k grow and the tolerance shrinks. It departs from the paper
    in three ways: the first lam is relative to the gradient at 0; the search damps its steps and
    skips doublings that would fail; and the homotopy ends with the first stage that leaves only s
    groups, as the refit does what later stages would.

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

    def _propose(self, problem: Problem, s: Array) -> Candidate:
        loss, groups, start = problem.loss, problem.groups, problem.start
        s_first = jnp.ceil(self.s_start * s).astype(s.dtype)
        trimmed = GroupTrimmed(p=self.p)

        def step(state: _State) -> _State:
            spared = state.spared

            def shrink(z: Array, length: Array) -> tuple[Array, Array]:
                nonlocal spared
                penalty = trimmed._replace(lam=state.lam, s=state.s)
                x, value, spared = threshold(self.select, penalty, z, groups, length, spared)
                return x, value

            search = _engine.try_step(loss, state.search, shrink, pace=PACE)
            sparse = search.accepted & (search.penalty == 0)
            settled = search.change <= state.stage_tol**2
            # Once only s groups are left, the refit does the rest.
            done = (search.change <= self.tol_start**2 / 10) & sparse & (state.s == s)
            if not self.debias:
                reached = lax.cond(
                    batch_max(done),  # the certificate would slow every step
                    lambda: subset_residual(problem, search.point, s) <= problem.tol,
                    lambda: False,
                )
                done &= reached | (search.change == 0)
            done |= sparse & self._fits_noise(loss, search.point.value)

            growth = jnp.where(sparse & (state.s == s), 1, self.lam_growth).astype(state.lam.dtype)
            next_stage = _State(
                _engine.begin(search.point, growth * search.penalty, search.curvature),
                spared,
                lam=growth * state.lam,
                s=jnp.minimum(state.s + (state.s if self.s_growth == "double" else s_first), s),
                stage_tol=jnp.maximum(self.tol_decay * state.stage_tol, 8 * eps(start.x)),
                done=done,
            )
            same_stage = state._replace(search=search, spared=spared, done=done)
            return select(settled & ~done, next_stage, same_stage)

        lam = self.lam_start * problem.gradient_scale
        # A given start keeps all of its s groups from the first stage on.
        s_begin = s if problem.warm else s_first
        penalty: Any = trimmed._replace(lam=lam, s=s_begin)
        first = _State(
            _engine.begin(
                start,
                penalty._value(start.x, groups) if problem.warm else 0 * lam,
                problem.curvature,
            ),
            spared=jnp.zeros(groups.count, bool),
            lam=lam,
            s=s_begin,
            stage_tol=jnp.full_like(lam, self.tol_start),
            done=(s == 0) | (problem.gradient_scale == 0),
        )
        end, steps, history = iterate(
            step,
            first,
            problem.max_steps,
            problem.history,
            lambda state: {"loss": state.search.point.value, "lam": state.lam, "s": state.s},
        )
        x = keep_largest(end.search.point.x, groups, s)
        return Candidate(x, groups.support(x), steps, end.done, history)

    def _finish(self, problem: Problem, candidate: Candidate) -> Point:
        return super()._finish(problem, candidate) if self.debias else problem.loss._at(candidate.x)
