"""InISSAPL-GSO: reweighting on a shrinking support, with ADMM inside."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from gsopt._checks import check_choice, check_range
from gsopt._numerics import divide, dot, eps, inner
from gsopt._tree import static
from gsopt.groups import Groups
from gsopt.losses import LeastSquares, LrNorm
from gsopt.losses._base import Loss, Point
from gsopt.penalties._base import Penalty
from gsopt.solvers._base import Problem, Result, Solver
from gsopt.solvers._certificates import tangent_residual
from gsopt.solvers._graph import graph_projection
from gsopt.solvers._loop import Progress, iterate
from gsopt.solvers._shrinking import shrink_support
from gsopt.solvers._working_set import Subproblem, capacities, solve_on

SWEEP = 5  # ADMM steps between checks
RELAXATION = 1.6
INNER_STEPS = 1000
LARGE = 1e9  # multiplications in the first Gram matrix
BALANCE = 10.0  # the dual residual may be this many times the primal one


class _Admm(NamedTuple):
    """The copies z of x and s of A x, with their scaled multipliers."""

    z: Array
    z_dual: Array
    s: Array
    s_dual: Array
    rho: Array
    steps: Array
    residual: Array
    objective: Array  # of the subproblem, at z
    done: Array


class _Outer(NamedTuple):
    x: Array
    admm: _Admm
    objective: Array
    progress: Progress
    inner_tol: Array
    reweightings: Array
    done: Array


class InISSAPL(Solver):
    """Inexact iterative support shrinking with proximal linearisation (Xue et al.).

    For `penalized` with `LrNorm` or `LeastSquares`. Each step solves, by ADMM on the groups that
    are left, min loss(x) + tangent(x) + beta ||x - x_old||^2 / 2. It departs from the paper in
    these ways: the iterate is ADMM's exactly sparse copy z; rho adapts, with rho_2 / rho_1 fixed so
    that the factorisation lasts; a step counts only if it lowers the subproblem's objective, so the
    objective never rises; and the constant start has the scale of the data.

    Args:
        beta: The proximal weight, relative to the penalty's slope over the size of x.
        inner_tol: The relative residual at which the first inner solve ends. Later ones go further.
        inner: "admm", or "working_set" for the convex solver of `Auto` without the proximal term.
            "auto" takes that for a smooth loss if ADMM's first factorisation would cost more.
    """

    beta: float = static(default=0.01)
    inner_tol: float = static(default=1e-2)
    inner: str = static(default="auto")

    _max_steps: ClassVar[int] = 50_000
    _warm_starts: ClassVar[bool] = False

    def __post_init__(self) -> None:
        check_range(self.beta, "beta", "[0, inf)")
        check_range(self.inner_tol, "inner_tol", "(0, 1)")
        check_choice(self.inner, "inner", ("auto", "admm", "working_set"))

    @classmethod
    def _default_tol(cls, loss: Loss, dtype: Any) -> float:
        # Without smoothness ADMM gains each further digit slowly.
        return super()._default_tol(loss, dtype) if loss._smooth else 1e-4

    @classmethod
    def _objection(cls, kind: str, loss: Loss, penalty: Any) -> str | None:
        if not isinstance(loss, LrNorm | LeastSquares):
            return "it needs the LrNorm or LeastSquares loss"
        return None

    def _check(self, loss: Loss, groups: Groups, penalty: Any) -> None:
        if self.inner == "working_set" and not loss._smooth:
            raise ValueError('inner="working_set" needs a smooth loss; use "admm"')

    def _penalized(self, problem: Problem, penalty: Any) -> Result:
        loss: Any = problem.loss
        groups, start = problem.groups, problem.start
        b_norm = jnp.sqrt(inner(loss._weigh(loss.b), loss.b))
        size = b_norm / jnp.sqrt(problem.metric.mean() * groups.n) * 4
        flat = penalty._admit(jnp.full_like(start.x, size), groups)
        x = jnp.where(groups.support(start.x).any(), start.x, flat)
        short, long = sorted(loss._operator.shape)
        large = loss._smooth and short**2 * long > LARGE
        if self.inner == "working_set" or (self.inner == "auto" and large):
            return shrink_support(problem, penalty, x, self.inner_tol)
        sizes = capacities(problem, 2, (1 / 8, 1 / 4, 1 / 2))
        slope = divide(penalty._value(x, groups), dot(x, x))
        stiffest = divide(problem.loss_scale, b_norm**2, 1)
        rho = jnp.clip(10 * slope / problem.metric.mean(), 1e-6 * stiffest, stiffest)

        def step(state: _Outer) -> _Outer:
            def solve(sub: Subproblem) -> _Outer:
                def moved(state: _Outer, move: Any) -> _Outer:
                    admm = state.admm._replace(z=move(state.admm.z), z_dual=move(state.admm.z_dual))
                    return state._replace(x=move(state.x), admm=admm)

                end = self._reweight(
                    sub.problem,
                    sub.pack_penalty(penalty),
                    moved(state, sub.pack),
                    self.beta * slope,
                )
                return moved(end, sub.unpack)

            return solve_on(problem, _alive(problem, penalty, state.x), solve, sizes)

        zero, never = 0 * start.x, jnp.inf + rho
        settled = (b_norm == 0) & ~groups.support(start.x).any()
        u, go, none = start.prediction, jnp.array(False), jnp.int32(0)
        admm = _Admm(start.x, zero, u, 0 * u, rho, none, never, 0 * rho, go)
        progress = Progress.at(jnp.where(settled, 0, never))
        first = _Outer(x, admm, start.value, progress, self.inner_tol + 0 * rho, none, settled)
        end, steps, history = iterate(
            step,
            first,
            problem.max_steps,
            problem.history,
            lambda state: {
                "optimality": state.progress.error,
                "groups": groups.support(state.x).sum(),
            },
            spent=lambda state: state.admm.steps,
        )
        x = jnp.where(end.reweightings > 0, end.x, start.x)
        return Result(loss._at(x), end.progress.error, steps, end.done, history)

    def _reweight(self, problem: Problem, penalty: Any, state: _Outer, beta: Array) -> _Outer:
        """Outer steps on one factorisation, until the support has shrunk enough for a new one."""
        groups = problem.groups
        ridge = problem.metric.mean()
        project = graph_projection(problem.loss, ridge)
        gathered = _alive(problem, penalty, state.x).sum()

        def step(state: _Outer) -> _Outer:
            later = state.reweightings > 0
            tangent = penalty._tangent(state.x, groups)
            ceiling = problem.loss._fit(problem.loss._operator.apply(state.x))[0] + tangent._value(
                state.x, groups
            )
            ceiling = jnp.where(later, ceiling * (1 + 4 * eps(beta)), jnp.inf)
            admm = _run_admm(problem, tangent, project, ridge, state, later * beta, ceiling)
            x = jnp.where(admm.objective <= ceiling, admm.z, state.x)
            value, error = _measure(problem, penalty, x, admm)
            objective = value + penalty._value(x, groups)
            progress = state.progress.update(error, objective)
            inner_tol = jnp.maximum(0.5 * jnp.minimum(state.inner_tol, admm.residual), 2 * eps(x))
            done = (error <= problem.tol) | progress.stalled(20)
            return _Outer(x, admm, objective, progress, inner_tol, state.reweightings + 1, done)

        def pausing(state: _Outer) -> _Outer:
            state = step(state._replace(done=jnp.array(False)))
            shrunk = _alive(problem, penalty, state.x).sum() < 0.7 * gathered
            return state._replace(done=state.done | shrunk)

        if problem.history:  # one entry per step
            return step(state)
        end = iterate(pausing, state, problem.max_steps, spent=lambda state: state.admm.steps).state
        return end._replace(done=(end.progress.error <= problem.tol) | end.progress.stalled(20))


def _alive(problem: Problem, penalty: Penalty, x: Array) -> Array:
    """The groups that can still be nonzero: a vertical tangent holds a zero group for good."""
    return penalty._tangent(x, problem.groups)._weights(problem.groups)[1]


def _run_admm(
    problem: Problem,
    tangent: Penalty,
    project: Any,
    ridge: Array,
    outer: _Outer,
    beta: Array,
    ceiling: Array,
) -> _Admm:
    loss: Any = problem.loss
    groups = problem.groups

    def length(x_part: Array, s_part: Array) -> Array:
        return jnp.sqrt(ridge * dot(x_part, x_part) + inner(loss._weigh(s_part), s_part))

    def advance(_: int, state: _Admm) -> tuple[_Admm, Array, Array]:
        target = state.s - state.s_dual
        x, u = project(state.z - state.z_dual, target)
        if loss.intercept:  # A is centred, so the constant part of the projection stands apart
            u = u + loss._mean(target - u)
        z_pulled = state.z_dual + RELAXATION * x + (1 - RELAXATION) * state.z
        s_pulled = state.s_dual + RELAXATION * u + (1 - RELAXATION) * state.s
        weight = state.rho * ridge + beta
        z = tangent._prox(z_pulled + beta / weight * (outer.x - z_pulled), groups, 1 / weight)
        s = loss.b + loss._shrink_residual(s_pulled - loss.b, 1 / state.rho)
        new = state._replace(z=z, z_dual=z_pulled - z, s=s, s_dual=s_pulled - s)
        return new, length(x - z, u - s), length(z - state.z, s - state.s)

    def sweep(state: _Admm) -> _Admm:
        first = (state, state.rho, state.rho)
        state, primal, dual = lax.fori_loop(0, SWEEP, lambda i, c: advance(i, c[0]), first)
        primal = divide(primal, length(state.z, loss.b))
        dual = divide(dual, length(state.z_dual, state.s_dual))
        # Balancing the two relative residuals, ever more gently so that ADMM still converges.
        steps = state.steps + SWEEP
        limit = 1 + 2 / (1 + (steps - outer.admm.steps) / 50) ** 2
        factor = jnp.clip(jnp.sqrt(divide(BALANCE * primal, dual, 1)), 1 / limit, limit).astype(
            dual.dtype
        )
        move = state.z - outer.x
        objective = (
            loss._fit(loss._operator.apply(state.z))[0]
            + tangent._value(state.z, groups)
            + beta * dot(move, move) / 2
        )
        residual = jnp.maximum(primal, dual / BALANCE)
        return state._replace(
            z_dual=state.z_dual / factor,
            s_dual=state.s_dual / factor,
            rho=state.rho * factor,
            steps=steps,
            residual=residual,
            objective=objective,
            done=(residual <= outer.inner_tol) & (objective <= ceiling),
        )

    limit = jnp.minimum(problem.max_steps, outer.admm.steps + INNER_STEPS)
    first = outer.admm._replace(done=jnp.array(False))
    return iterate(sweep, first, limit, spent=lambda state: state.steps).state


def _measure(problem: Problem, penalty: Penalty, x: Array, admm: _Admm) -> tuple[Array, Array]:
    """The loss at x and its stationarity. A nonsmooth loss takes ADMM's subgradient at s."""
    loss: Any = problem.loss
    point = loss._at(x)
    if loss._smooth:
        return point.value, tangent_residual(problem, point, penalty)
    slope = admm.rho * admm.s_dual
    gradient = loss._operator.adjoint(loss._weigh(slope))
    stationarity = tangent_residual(problem, Point(x, admm.s, point.value, gradient), penalty)
    apart = point.prediction + loss._intercept_at(point.prediction) - admm.s
    apart = divide(inner(loss._weigh(apart), apart), inner(loss._weigh(loss.b), loss.b))
    return point.value, jnp.maximum(stationarity, jnp.sqrt(apart))
