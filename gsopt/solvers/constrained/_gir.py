"""GIR: double reweighting, with a retraction that keeps every iterate feasible."""

import typing
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gsopt._tree import select, static
from gsopt.inputs._checks import check_range
from gsopt.linalg._linear import largest_eigenvalue
from gsopt.linalg._loops import NO, NONE, fori_loop, iterate
from gsopt.linalg._numerics import divide, dot, eps, inner, norm, power
from gsopt.losses._base import DataTerm, Loss, Point
from gsopt.losses._budgets import RESOLVED_ULPS, Ball
from gsopt.losses._residual import SquaredLoss
from gsopt.operators._views import Scaled
from gsopt.penalties._norms import ConcavePenalty
from gsopt.solvers.constrained._budget import ball_residual, prune, scales_of
from gsopt.solvers.core._problem import Problem, Result
from gsopt.solvers.core._refit import newton
from gsopt.solvers.core._rounds import Progress
from gsopt.solvers.core._solver import Solver

SWEEP, INNER_STEPS = 10, 1000  # ADMM steps between tests, and for one convex problem
DUAL_STEP = 0.99 * (1 + 5**0.5) / 2
HEADROOM = 1.05  # the power method comes from below
#: The paper's tau_k = 5^-k and mu_k = 1.2^-k, the latter from a first value down to a least one.
TAU_BASE, MU_BASE, FIRST_MU, LEAST_MU = 5.0, 1.2, 1e-2, 1e-10
FAINT = 1e-3  # no scale of the data is taken as less than this share of its natural one
FIT_STEPS, FIT_GAIN = 200, 1e-5  # the search for a feasible point ends after these, or at this gain
PATIENCE = 100


class _Iterate(NamedTuple):
    x: Array
    prediction: Array


class _Admm(NamedTuple):
    sparse: _Iterate
    slack: Array  # the paper's u, as a residual
    dual: Array  # the paper's -z, as a residual
    normal: Array  # the normal to the ball at the slack: the dual vector of the tests
    gradient: Array  # A^T of it
    feasible: _Iterate  # the retraction of `sparse`
    done: Any = NO


class _Setup(NamedTuple):
    anchor: _Iterate  # the feasible point that retractions start from
    lengths: Array  # of each group's step in ADMM
    scales: dict[str, Array]
    infeasible: Array


class _State(NamedTuple):
    admm: _Admm
    objective: Array
    setup: _Setup
    progress: Progress
    rounds: Any
    spent: Any
    done: Array


class GIR(Solver):
    """The doubly iteratively reweighted method, for `constrained` (Nie et al., Algorithms 1, 2).

    From the pseudo-inverse point, each step takes the tangents of the penalty and of a loss that is
    concave in the squared residual. Proximal ADMM solves the convex problem until tests (13) to
    (15) pass, and a retraction makes the result feasible. It departs from the paper in these ways:

    - Tests (13) to (15), and beta, are relative to the data. mu_k starts at 0.01 of the cost.
    - ADMM scales each group's step by its columns, is tested every 10 steps, and takes at most
      1,000 for one problem.
    - It aims just inside the budget. The answer is its exactly sparse iterate once that is
      feasible, without groups of negligible size, and not the dense retracted point.
    - It stops on a KKT residual, not on the change of x.
    - The start is the least-norm point for scaled columns. If A has no full row rank, it is
      reweighted until it is feasible, and the retraction leads to that point.

    The history holds the retracted iterates' `loss`.

    Args:
        bregman: A convex function f of a vector. Test (13) uses its Bregman distance from 0; left
            out, the squared norm.
        beta: A factor on ADMM's penalty parameter.
    """

    bregman: Callable[[Array], Array] | None = static(default=None)
    beta: float = static(default=1.0)

    solves: ClassVar[tuple[str, ...]] = ("constrained",)
    step_limit: ClassVar[int] = 50_000

    def __post_init__(self) -> None:
        if not (self.bregman is None or callable(self.bregman)):
            raise TypeError(f"bregman must be a function of a vector, not {self.bregman!r}")
        check_range(self.beta, "beta", "(0, inf)")

    @classmethod
    def objection(cls, kind: str, loss: DataTerm, penalty: Any) -> str | None:
        if not isinstance(loss, SquaredLoss):
            return "it needs LeastSquares, Huber, Cauchy, Tukey or Robust as its loss"
        if not isinstance(penalty, ConcavePenalty) or penalty.nonnegative:
            return "it needs a concave function of the group norms, without nonnegative"
        return None

    def _distance(self, v: Array) -> Array:
        if self.bregman is None:
            return dot(v, v)
        at_zero, slope = jax.jvp(self.bregman, (0 * v,), (v,))
        return self.bregman(v) - at_zero - slope

    def init(self, problem: Problem) -> _State:
        loss = typing.cast(Loss, problem.loss)
        ball = Ball.inside(loss, problem.start.prediction, problem.budget, pull_in=True)
        scales = scales_of(problem, ball)
        start = anchor = _feasible_point(problem._replace(**scales))
        ball = Ball.inside(loss, anchor.prediction, problem.budget)
        beyond = ball.norm(ball.squares.residual_at(anchor.prediction)) - ball.radius
        allowed = jnp.maximum(problem.tol, RESOLVED_ULPS * eps(beyond)) * ball.scale
        infeasible = (beyond > allowed) & (problem.max_steps > 0)
        if problem.warm:
            start = _retract(ball, _Iterate(*problem.start[:2]), anchor, anchor, problem.tol)
        A = Scaled(loss.A, problem.groups.expand(problem.metric) ** -0.5)
        largest = largest_eigenvalue(lambda v: A.adjoint(loss.weigh(A.apply(v))), anchor.x)
        setup = _Setup(anchor, 1 / (HEADROOM * largest * problem.metric), scales, infeasible)
        zero = 0 * anchor.prediction
        objective = problem.penalty.total_cost(start.x, problem.groups)
        admm = _Admm(start, zero, zero, zero, 0 * start.x, start)
        return _State(admm, objective, setup, Progress.unknown(objective), NONE, NONE, infeasible)

    def update(self, problem: Problem, state: _State) -> _State:
        problem, current = problem._replace(**state.setup.scales), state.admm.feasible
        loss, groups, penalty = problem.loss, problem.groups, problem.penalty
        ball = Ball.inside(loss, current.prediction, problem.budget)
        convex = problem._replace(penalty=penalty.tangent(current.x, groups))
        admm, steps, beta = self._admm(convex, ball, state)
        x = prune(problem, admm.sparse.x, ball)
        point = Point(x, loss.A.apply(x), state.objective, admm.gradient / beta)
        slope = ball.squares.weigh(admm.normal)
        ball = Ball.inside(loss, point.prediction, problem.budget)
        objective = penalty.total_cost(admm.feasible.x, groups)
        error = ball_residual(problem, point, slope, beta, ball)
        progress = state.progress.update(error, objective)
        done = progress.ended(problem.tol, PATIENCE)
        admm = admm._replace(sparse=_Iterate(x, point.prediction))
        return _State(admm, objective, state.setup, progress, state.rounds + 1, steps, done)

    def _admm(self, convex: Problem, ball: Ball, state: _State) -> tuple[_Admm, Array, Array]:
        """Algorithm 2, with each row's residual left unscaled and its weight in the norm."""
        groups, tangent, squares = convex.groups, convex.penalty, ball.squares
        (anchor, lengths, *_), current = state.setup, state.admm.feasible
        cost = tangent.total_cost(current.x, groups)
        k = (state.rounds + 1).astype(lengths.dtype)
        cost_scale = jnp.maximum(cost, FAINT * state.objective)
        beta = jnp.where(cost_scale > 0, self.beta * cost_scale / _reach(ball), 1)
        tau = jnp.maximum(TAU_BASE**-k, convex.tol / 4)
        mu = jnp.maximum(FIRST_MU * MU_BASE**-k, LEAST_MU) * cost_scale

        def descended(x: Array, gradient: Array) -> Array:
            return tangent.proximal_step(
                x - groups.expand(lengths) * gradient, groups, lengths / beta
            )

        def step(_: int, admm: _Admm) -> _Admm:
            misfit = squares.residual_at(admm.sparse.prediction) - admm.slack + admm.dual / beta
            x = descended(admm.sparse.x, squares.A.adjoint(squares.weigh(misfit)))
            u = squares.A.apply(x)
            target = squares.residual_at(u) + admm.dual / beta
            outside = ball.overshoot(target, ball.margin(convex.tol))
            dual = admm.dual + DUAL_STEP * (beta * outside - admm.dual)
            return _Admm(_Iterate(x, u), target - outside, dual, beta * outside, *admm[4:])

        def sweep(admm: _Admm) -> _Admm:
            admm = fori_loop(0, SWEEP, step, admm)
            (x, u), gradient = admm.sparse, squares.A.adjoint(squares.weigh(admm.normal))
            unbalanced = beta * (x - descended(x, gradient / beta)) / groups.expand(lengths)
            apart = divide(ball.norm(squares.residual_at(u) - admm.slack), ball.scale)
            feasible = _retract(ball, admm.sparse, anchor, current, convex.tol)
            passed = self._distance(divide(unbalanced, norm(gradient))) <= tau  # (13)
            passed &= apart <= jnp.clip(divide(ball.radius, ball.scale), FAINT, tau)  # (14)
            passed &= tangent.total_cost(feasible.x, groups) <= cost + mu  # (15)
            return _Admm(*admm[:4], gradient, feasible, done=passed | jnp.isnan(apart))

        most = -(-jnp.minimum(convex.max_steps, INNER_STEPS) // SWEEP)
        admm, sweeps = iterate(sweep, state.admm._replace(done=NO), most)
        return admm, SWEEP * sweeps, beta

    def report(self, problem: Problem, state: _State) -> dict[str, Array]:
        value = problem.loss.value_and_slope(state.admm.feasible.prediction)[0]
        return {"optimality": state.progress.error, "loss": value}

    def _result(self, problem: Problem, state: _State) -> Result:
        point = problem.loss.evaluate(*state.admm.sparse)
        return Result(point, state.progress.error, infeasible=state.setup.infeasible)


def _reach(ball: Ball) -> Array:
    """The dual is about cost / ||b||. beta sets it against a residual from radius to ||b||."""
    explained = jnp.sqrt(jnp.maximum(ball.scale**2 - ball.radius**2, FAINT / 10 * ball.scale**2))
    return explained * jnp.sqrt(jnp.clip(ball.radius, FAINT * explained, explained) * explained)


def _retract(
    ball: Ball, point: _Iterate, anchor: _Iterate, current: _Iterate, tol: Array
) -> _Iterate:
    """The ball's last point on the way from the anchor, or from `current` if that is outside."""
    radius = jnp.maximum(ball.radius, tol * ball.scale * (ball.radius == 0))
    inside = ball.norm(ball.squares.residual_at(anchor.prediction)) <= radius
    base = select(inside, anchor, current)
    residual = ball.squares.residual_at(base.prediction)
    way = ball.squares.residual_at(point.prediction) - residual
    along, length = inner(ball.squares.weigh(way), residual), ball.norm(way) ** 2
    room = jnp.maximum(radius**2 - ball.norm(residual) ** 2, 0)
    share = jnp.minimum(divide(power(along**2 + length * room, 0.5) - along, length, 1), 1)
    return jax.tree.map(lambda b, p: jnp.where(share == 1, p, b + share * (p - b)), base, point)


class _Fit(NamedTuple):
    point: _Iterate
    value: Array
    done: Any


def _feasible_point(problem: Problem) -> _Iterate:
    """The pseudo-inverse point, reweighted for as long as that brings it closer to the budget."""
    loss = typing.cast(Loss, problem.loss)
    allowed = problem.penalty.admit(jnp.ones_like(problem.start.x), problem.groups)
    A = Scaled(loss.A, allowed / jnp.sqrt(problem.groups.expand(problem.metric)))

    def step(fit: _Fit) -> _Fit:
        touching = jnp.where(fit.value < jnp.inf, fit.point.prediction, loss.b)
        squares = Ball.inside(loss, touching, problem.budget).squares._replace(A=A)
        x = newton(problem._replace(loss=squares, metric=1 + 0 * problem.metric), fit.point.x)
        value = loss.value_and_slope(u := A.apply(x))[0]
        gaining = (value > problem.budget) & (value < (1 - FIT_GAIN) * fit.value)
        return _Fit(_Iterate(x, u), value, ~gaining)

    zero = _Iterate(0 * problem.start.x, 0 * problem.start.prediction)
    first = _Fit(zero, jnp.full_like(problem.tol, jnp.inf), NO)
    end = iterate(step, first, FIT_STEPS * (problem.max_steps > 0))[0].point
    return end._replace(x=A.scale * end.x)
