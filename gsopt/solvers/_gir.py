"""GIR: double reweighting, with a retraction that keeps every iterate feasible."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from gsopt._checks import check_range
from gsopt._numerics import divide, dot, eps, inner, norm, power
from gsopt._tree import static
from gsopt.losses._base import Loss, Point
from gsopt.losses._residual import SquaredLoss
from gsopt.operators._views import Scaled
from gsopt.penalties._base import ConcavePenalty, Penalty
from gsopt.solvers._base import Problem, Result, Solver
from gsopt.solvers._budget import Ball, as_squares, kkt_residual, prune
from gsopt.solvers._linear import largest_eigenvalue
from gsopt.solvers._loop import Progress, iterate
from gsopt.solvers._refit import newton

SWEEP = 10  # ADMM steps between tests
INNER_STEPS = 1000
DUAL_STEP = 0.99 * (1 + 5**0.5) / 2


class _Iterate(NamedTuple):
    x: Array
    prediction: Array


class _Admm(NamedTuple):
    sparse: _Iterate
    slack: Array  # the paper's u, as a residual
    dual: Array  # the paper's -z, as a residual
    normal: Array  # the normal to the ball at the slack: the dual vector of the tests
    gradient: Array
    feasible: _Iterate  # the retraction of `sparse`
    objective: Array
    steps: Array
    done: Array


class _Outer(NamedTuple):
    admm: _Admm
    objective: Array
    progress: Progress
    rounds: Array
    done: Array


class GIR(Solver):
    """The doubly iteratively reweighted method, for `constrained` (Nie et al., Algorithms 1, 2).

    From the pseudo-inverse point, each step takes the tangents of the penalty and of a loss that is
    concave in the squared residual. Proximal ADMM solves the convex problem until tests (13) to
    (15) pass, and a retraction makes the result feasible. It departs from the paper in these ways:
    the tolerances and beta are relative to the data; ADMM aims just inside the budget, and the
    answer is its exactly sparse iterate once that is feasible; and the retraction also works when
    A has no full row rank. The history holds the retracted iterates' `loss`.

    Args:
        bregman: A convex function f of a vector. Test (13) uses its Bregman distance from 0; left
            out, the squared norm.
        beta: A factor on ADMM's penalty parameter.
    """

    bregman: Callable[[Array], Array] | None = static(default=None)
    beta: float = static(default=1.0)

    _max_steps: ClassVar[int] = 50_000

    def __post_init__(self) -> None:
        if not (self.bregman is None or callable(self.bregman)):
            raise TypeError(f"bregman must be a function of a vector, not {self.bregman!r}")
        check_range(self.beta, "beta", "(0, inf)")

    @classmethod
    def _objection(cls, kind: str, loss: Loss, penalty: Any) -> str | None:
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

    def _constrained(self, problem: Problem, penalty: Penalty, budget: Array) -> Result:
        loss: Any = problem.loss
        groups, operator = problem.groups, loss._operator
        problem = as_squares(problem, Ball.inside(loss, problem.start.prediction, budget, True))
        anchor = _feasible_point(problem, penalty, budget)
        anchor_ball = Ball.inside(loss, anchor.prediction, budget)
        beyond = (
            anchor_ball.norm(anchor_ball.squares._residual(anchor.prediction)) - anchor_ball.radius
        )
        infeasible = beyond > jnp.maximum(problem.tol, 100 * eps(beyond)) * anchor_ball.scale
        infeasible &= problem.max_steps > 0
        metric = groups.expand(problem.metric)

        def gram(v: Array) -> Array:
            return operator.adjoint(loss._weigh(operator.apply(v / metric**0.5))) / metric**0.5

        lipschitz = 1.05 * largest_eigenvalue(gram, anchor.x)

        def step(state: _Outer) -> _Outer:
            current = state.admm.feasible
            ball = Ball.inside(loss, current.prediction, budget)
            tangent = penalty._tangent(current.x, groups)
            admm, beta = self._admm(problem, ball, tangent, lipschitz, anchor, state)
            x = prune(problem, admm.sparse.x, ball)
            point = Point(x, operator.apply(x), admm.objective, admm.gradient / beta)
            exact = penalty._tangent(x, groups)
            error = kkt_residual(
                problem,
                point,
                ball.squares._weigh(admm.normal),
                exact._replace(lam=exact.lam / beta),
                Ball.inside(loss, point.prediction, budget),
            )
            objective = penalty._value(admm.feasible.x, groups)
            progress = state.progress.update(error, objective)
            done = (error <= problem.tol) | progress.stalled(100)
            return _Outer(
                admm._replace(sparse=_Iterate(x, point.prediction)),
                objective,
                progress,
                state.rounds + 1,
                done,
            )

        zero, none, start = 0 * anchor.prediction, jnp.int32(0), anchor
        if problem.warm:
            start = _retract(anchor_ball, _Iterate(*problem.start[:2]), anchor, anchor, problem.tol)
        objective = penalty._value(start.x, groups)
        admm = _Admm(start, zero, zero, zero, 0 * start.x, start, objective, none, infeasible)
        end, steps, history = iterate(
            step,
            _Outer(admm, objective, Progress.at(jnp.inf + objective), none, infeasible),
            problem.max_steps,
            problem.history,
            lambda state: {
                "optimality": state.progress.error,
                "loss": loss._fit(state.admm.feasible.prediction)[0],
            },
            spent=lambda state: state.admm.steps,
        )
        point = loss._at(*end.admm.sparse)
        return Result(point, end.progress.error, steps, end.done, history, infeasible=infeasible)

    def _admm(
        self,
        problem: Problem,
        ball: Ball,
        tangent: Penalty,
        lipschitz: Array,
        anchor: _Iterate,
        outer: _Outer,
    ) -> tuple[_Admm, Array]:
        """Algorithm 2, with each row's residual left unscaled and its weight in the norm."""
        groups, squares, current = problem.groups, ball.squares, outer.admm.feasible
        operator, margin = squares._operator, ball.margin(problem.tol)
        cost = tangent._value(current.x, groups)
        # The dual is about cost / ||b||; beta sets it against a residual between the two scales.
        explained = jnp.sqrt(jnp.maximum(ball.scale**2 - ball.radius**2, 1e-4 * ball.scale**2))
        reach = explained * jnp.sqrt(jnp.clip(ball.radius, 1e-3 * explained, explained) * explained)
        cost_scale = jnp.maximum(cost, outer.objective * 1e-3)
        beta = jnp.where(cost_scale > 0, self.beta * cost_scale / reach, 1)
        steps = 1 / (lipschitz * problem.metric)
        tau = jnp.maximum(0.2 ** (outer.rounds + 1.0), problem.tol / 4).astype(cost.dtype)
        allowance = jnp.maximum(1.2 ** -(outer.rounds + 1.0), 1e-8).astype(cost.dtype) * 1e-2

        def advance(_: int, state: _Admm) -> _Admm:
            x, u = state.sparse
            pull = squares._weigh(squares._residual(u) - state.slack + state.dual / beta)
            x = tangent._prox(
                x - groups.expand(steps) * operator.adjoint(pull), groups, steps / beta
            )
            u = operator.apply(x)
            target = squares._residual(u) + state.dual / beta
            outside = ball.overshoot(target, margin)
            dual = state.dual + DUAL_STEP * (beta * outside - state.dual)
            return state._replace(
                sparse=_Iterate(x, u), slack=target - outside, dual=dual, normal=beta * outside
            )

        def sweep(state: _Admm) -> _Admm:
            state = lax.fori_loop(0, SWEEP, advance, state)
            x, u = state.sparse
            gradient = operator.adjoint(squares._weigh(state.normal))
            moved = x - tangent._prox(
                x - groups.expand(steps) * gradient / beta, groups, steps / beta
            )
            unbalanced = divide(beta * moved / groups.expand(steps), norm(gradient))
            apart = divide(ball.norm(squares._residual(u) - state.slack), ball.scale)
            feasible = _retract(ball, state.sparse, anchor, current, problem.tol)
            objective = tangent._value(feasible.x, groups)
            passed = (
                (self._distance(unbalanced) <= tau)  # (13)
                & (
                    apart <= jnp.minimum(tau, jnp.maximum(divide(ball.radius, ball.scale), 1e-3))
                )  # (14)
                & (objective <= cost + allowance * cost_scale)  # (15)
            )
            return state._replace(
                gradient=gradient,
                feasible=feasible,
                objective=objective,
                steps=state.steps + SWEEP,
                done=passed,
            )

        limit = jnp.minimum(problem.max_steps, outer.admm.steps + INNER_STEPS)
        first = outer.admm._replace(done=jnp.array(False))
        return iterate(sweep, first, limit, spent=lambda state: state.steps).state, beta


def _retract(
    ball: Ball, point: _Iterate, anchor: _Iterate, current: _Iterate, tol: Array
) -> _Iterate:
    """The ball's last point on the way from the anchor, or from `current` if that is outside."""
    radius = jnp.maximum(ball.radius, tol * ball.scale * (ball.radius == 0))
    inside = ball.norm(ball.squares._residual(anchor.prediction)) <= radius
    base = jax.tree.map(lambda a, c: jnp.where(inside, a, c), anchor, current)
    residual = ball.squares._residual(base.prediction)
    way = ball.squares._residual(point.prediction) - residual
    along, length = inner(ball.squares._weigh(way), residual), ball.norm(way) ** 2
    room = jnp.maximum(radius**2 - ball.norm(residual) ** 2, 0)
    share = jnp.minimum(divide(power(along**2 + length * room, 0.5) - along, length, 1), 1)
    return jax.tree.map(lambda b, p: jnp.where(share == 1, p, b + share * (p - b)), base, point)


class _Fit(NamedTuple):
    point: _Iterate
    objective: Array
    done: Array


def _feasible_point(problem: Problem, penalty: Penalty, budget: Array) -> _Iterate:
    """The pseudo-inverse point, reweighted for as long as that brings it closer to the budget."""
    loss: Any = problem.loss
    allowed = penalty._admit(jnp.ones_like(problem.start.x), problem.groups)
    operator = Scaled(loss._operator, allowed / jnp.sqrt(problem.groups.expand(problem.metric)))

    def step(state: _Fit) -> _Fit:
        first = state.objective == jnp.finfo(budget.dtype).max
        squares = Ball.inside(
            loss, jnp.where(first, loss.b, state.point.prediction), budget
        ).squares
        scaled = problem._replace(
            loss=squares._replace(A=operator), metric=jnp.ones_like(problem.metric)
        )
        point = _Iterate(*newton(scaled, state.point.x))
        value = loss._fit(point.prediction)[0]
        return _Fit(point, value, (value <= budget) | (value >= (1 - 1e-5) * state.objective))

    zero = _Iterate(0 * problem.start.x, 0 * problem.start.prediction)
    start = _Fit(zero, jnp.full_like(budget, jnp.finfo(budget.dtype).max), jnp.array(False))
    end = iterate(step, start, jnp.where(problem.max_steps > 0, 200, 0)).state.point
    return end._replace(x=operator.scale * end.x)
