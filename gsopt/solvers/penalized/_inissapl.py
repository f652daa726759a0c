"""InISSAPL-GSO: reweighting on a shrinking support, with ADMM inside."""

import typing
from functools import partial
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from gsopt._tree import static
from gsopt.groups import Groups
from gsopt.inputs._checks import check_choice, check_range
from gsopt.linalg._loops import NO, NONE, iterate
from gsopt.linalg._numerics import divide, dot, eps, inner
from gsopt.losses import LeastSquares, LrNorm
from gsopt.losses._base import DataTerm, Loss, Point
from gsopt.solvers.core._certificates import tangent_residual
from gsopt.solvers.core._driver import finish, starting_at
from gsopt.solvers.core._engine import SLACK_ULPS
from gsopt.solvers.core._problem import Problem
from gsopt.solvers.core._rounds import Progress
from gsopt.solvers.core._solver import Solver
from gsopt.solvers.core._subproblem import Subproblem, capacities, solve_on
from gsopt.solvers.core._working_set import WorkingSet
from gsopt.solvers.penalized._admm import Admm, Projection, graph_projection, solve_by_admm
from gsopt.solvers.penalized._continuation import Continuation
from gsopt.solvers.penalized._reweighting import Minimum, Reweighted, Reweighting

LARGE = 1e9  # multiplications in the first Gram matrix
START = 4  # the constant start, over the size of entry that would explain b
RHO, LEAST_RHO = 10, 1e-6  # over the penalty's curvature at that start, and over the loss's
CAPACITIES = 1 / 4, 1 / 2, 1  # columns that are gathered, over the rows
SHRUNK = 0.7  # with this share of the groups left, a new factorisation pays
#: A working-set solve goes to this share of the last tolerance, or of the last error.
TOL_SHARE, ERROR_SHARE = 0.25, 0.1


class InISSAPL(Reweighting):
    """Inexact iterative support shrinking with proximal linearisation (Xue et al.).

    For `penalized` with `LrNorm` or `LeastSquares`. Each step solves, by ADMM on the groups that
    are left, min loss(x) + tangent(x) + beta ||x - x_old||^2 / 2. It departs from the paper in
    these ways:

    - The constant start has the scale of the data, and beta is relative to the penalty there.
    - ADMM splits off copies of x and A x, is over-relaxed, and adapts rho, with rho_2 / rho_1 fixed
      so that the factorisation lasts. The iterate is its exactly sparse copy z.
    - An inner solve ends on ADMM's residuals, at a tolerance that halves, instead of on (3.12). A
      step counts only if it lowers the objective.
    - It stops on stationarity, not on the change of x.
    - It takes any concave penalty. If the slope at 0 is finite, a zero group may come back.
    - On large smooth problems, `inner="auto"` replaces ADMM and drops the proximal term.

    Args:
        beta: The proximal weight, relative to the penalty's slope over the size of x.
        inner_tol: The relative residual at which the first inner solve ends. Later ones go further.
        inner: "admm", or "working_set" for the convex solver of `Auto` without the proximal term.
            "auto" takes that for a smooth loss if ADMM's first factorisation would cost more.
    """

    beta: float = static(default=0.01)
    inner_tol: float = static(default=1e-2)
    inner: str = static(default="auto")

    step_limit: ClassVar[int] = 50_000

    def __post_init__(self) -> None:
        check_range(self.beta, "beta", "[0, inf)")
        check_range(self.inner_tol, "inner_tol", "(0, 1)")
        check_choice(self.inner, "inner", ("auto", "admm", "working_set"))

    @classmethod
    def default_tol(cls, loss: DataTerm, dtype: Any) -> float:
        # Without smoothness ADMM gains each further digit slowly.
        return super().default_tol(loss, dtype) if loss.smooth else 1e-4

    @classmethod
    def objection(cls, kind: str, loss: DataTerm, penalty: Any) -> str | None:
        if not isinstance(loss, LrNorm | LeastSquares):
            return "it needs the LrNorm or LeastSquares loss"
        return None

    def check_options(self, loss: DataTerm, groups: Groups, penalty: Any) -> None:
        if self.inner == "working_set" and not loss.smooth:
            raise ValueError('inner="working_set" needs a smooth loss; use "admm"')

    def _plan(self, problem: Problem) -> Solver:
        short, long = sorted(problem.loss.A.shape)
        large = self.inner == "auto" and problem.loss.smooth and short**2 * long > LARGE
        return _OnWorkingSets(**vars(self)) if large or self.inner == "working_set" else self

    def init(self, problem: Problem) -> Reweighted:
        loss = typing.cast(Loss, problem.loss)
        groups, start, b_square = problem.groups, problem.start, _square(loss, loss._ordinary_b)
        size = START * jnp.sqrt(b_square / (problem.mean_metric * problem.live_width))
        flat = problem.penalty.admit(groups.keep(size, problem.live), groups)
        cold = (start.x == 0).all()
        anchor = jnp.where(cold, flat, start.x)
        tol = jnp.full_like(size, self.inner_tol)
        settled = cold & ((b_square == 0) | loss.smooth & (problem.gradient_scale == 0))
        progress = Progress.at(jnp.where(settled, 0, tol + jnp.inf))
        memory = self._first_inner(problem, anchor, b_square)
        return Reweighted(start, start.value, anchor, tol, memory, progress, done=settled)

    def _first_inner(self, problem: Problem, anchor: Array, b_square: Array) -> Any:
        slope = divide(problem.penalty.total_cost(anchor, problem.groups), dot(anchor, anchor))
        stiffest = divide(problem.loss_scale, b_square, 1)
        rho = jnp.clip(RHO * slope / problem.mean_metric, LEAST_RHO * stiffest, stiffest)
        x, u = problem.start[:2]
        return Admm(x, 0 * x, u, 0 * u, rho, self.beta * slope, rho + jnp.inf)

    def update(self, problem: Problem, state: Reweighted) -> Reweighted:
        """Reweighting steps on the groups that are left, until a new factorisation would pay."""

        def on_support(sub: Subproblem) -> Reweighted:
            part, first = sub.problem, _moved(state, sub.pack)._replace(spent=NONE, done=NO)
            minimise = partial(_by_admm, graph_projection(part.loss, part.mean_metric))
            few = SHRUNK * _alive(part, first).sum()
            limit = jnp.minimum(part.max_steps, part.round_steps)

            def step(last: Reweighted) -> Reweighted:
                left = part._replace(max_steps=part.max_steps - last.spent)
                new = self._reweight(left, last, minimise)
                spent = last.spent + new.spent
                shrunk = _alive(part, new).sum() < few
                return new._replace(spent=spent, done=new.done | shrunk | (spent >= limit))

            end = iterate(step, first, 1 if problem.history else limit)[0]
            done = end.progress.ended(problem.tol, self._patience)
            return _moved(end, sub.unpack)._replace(done=done)

        sizes = capacities(problem.loss.A, problem.groups, problem.outlook, CAPACITIES)
        return solve_on(problem, _alive(problem, state), on_support, sizes)

    def report(self, problem: Problem, state: Reweighted) -> dict[str, Array]:
        return {
            "optimality": state.progress.error,
            "groups": problem.groups.support(state.point.x).sum(),
        }

    def _next_tol(self, problem: Problem, tol: Array, error: Array, inner: Admm) -> Array:
        return jnp.maximum(jnp.minimum(tol, inner.residual) / 2, 2 * eps(tol))

    def _stationarity(self, problem: Problem, point: Point, inner: Admm) -> Array:
        """A nonsmooth loss takes ADMM's subgradient, which is at s; so s must be close to A x."""
        loss = typing.cast(Loss, problem.loss)
        if loss.smooth:
            return tangent_residual(problem, point)
        gradient = loss.A.adjoint(loss.weigh(inner.rho * inner.s_dual))
        apart = point.prediction + loss._intercept_at(point.prediction) - inner.s
        apart = divide(_square(loss, apart), _square(loss, loss._ordinary_b))
        unbalanced = tangent_residual(problem, point._replace(gradient=gradient))
        return jnp.maximum(unbalanced, jnp.sqrt(apart))


class _OnWorkingSets(InISSAPL):
    def update(self, problem: Problem, state: Reweighted) -> Reweighted:
        return self._reweight(problem, state, _by_working_sets)

    def _first_inner(self, problem: Problem, anchor: Array, b_square: Array) -> WorkingSet:
        tangent = problem.penalty.tangent(anchor, problem.groups)
        return WorkingSet.empty(problem._replace(penalty=tangent))

    def _next_tol(self, problem: Problem, tol: Array, error: Array, inner: Any) -> Array:
        least = eps(error) ** 2  # a gap is a square
        return jnp.maximum(jnp.minimum(TOL_SHARE * tol, ERROR_SHARE * error), least)


def _by_admm(project: Projection, convex: Problem, state: Reweighted) -> Minimum:
    level = state.point.value + convex.penalty.total_cost(state.anchor, convex.groups)
    ceiling = jnp.where(state.anchored, level + SLACK_ULPS * eps(level) * abs(level), jnp.inf)
    admm = solve_by_admm(convex, project, state.inner, state.anchor, state.anchored, ceiling)
    return Minimum(convex.loss.evaluate(admm.z), admm, admm.steps)


def _by_working_sets(convex: Problem, state: Reweighted) -> Minimum:
    solver = Continuation()
    part = convex.at_most(convex.round_steps)
    run = finish(solver, part, starting_at(solver, part, solver.resume(part, state.inner)))
    return Minimum(run.state.point, run.state.working_set, run.steps, run.state.done)


def _square(loss: Any, residual: Array) -> Array:
    return inner(loss.weigh(residual), residual)


def _alive(problem: Problem, state: Reweighted) -> Array:
    """The groups that can still be nonzero: a vertical tangent holds a zero group for good."""
    tangent = problem.penalty.tangent(state.anchor, problem.groups)
    return problem.live & tangent._weights(problem.groups)[1]


def _moved(state: Reweighted, move: Any) -> Reweighted:
    point = state.point._replace(x=move(state.point.x), gradient=move(state.point.gradient))
    admm = state.inner._replace(z=move(state.inner.z), z_dual=move(state.inner.z_dual))
    return state._replace(point=point, anchor=move(state.anchor), inner=admm)
