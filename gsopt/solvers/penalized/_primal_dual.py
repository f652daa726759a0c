"""A smooth loss f(x) plus a penalty g(D x)."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gsopt._tree import select
from gsopt.linalg._linear import largest_eigenvalue
from gsopt.linalg._loops import NO, NONE, iterate
from gsopt.linalg._numerics import ROUNDING_ULPS, divide, dot, eps, norm
from gsopt.losses import LeastSquares
from gsopt.losses._base import Point
from gsopt.penalties import GroupLasso
from gsopt.penalties._norms import chord_lasso
from gsopt.solvers.core._problem import Image, Problem, Result
from gsopt.solvers.core._rounds import Progress
from gsopt.solvers.core._solver import Solver

HEADROOM = 1.1  # over an eigenvalue, which the power method finds from below
UNSTABLE = 1.3  # under momentum, a curvature beyond this multiple of L makes steps grow
DECAY = 0.95  # of L, for a loss whose curvature may fall
#: A prox is solved until its gap is this share of L |step|^2 / 2.
INEXACT = 0.5
DUAL_STEPS = 1000
REWEIGHTING = 0.1  # a tangent is renewed once its error has fallen by this factor
PATIENCE = 300
FIRST_LAM_STEPS = 5000
FIRST_LAM_MARGIN = 1.01


class _Dual(NamedTuple):
    """A subgradient y of the penalty at z; and x = w - D'y / L, with its image D x."""

    y: Array
    z: Array
    x: Array
    image: Array


class _Ascent(NamedTuple):
    now: _Dual
    ahead: Array  # y / sigma + D x, at the extrapolated y
    before: Array  # the same at the last y
    gap: Array
    run: Any = NONE
    done: Any = NO


class _State(NamedTuple):
    point: Point
    last: Point
    dual: Image
    convex: Any  # the penalty, or its latest tangent
    curvature: Array  # L
    spread: Array  # |D|^2
    objective: Array
    progress: Progress
    goal: Array  # the error at which the tangent is renewed; NaN if it just was
    run: Any = NONE  # the steps since momentum was restarted
    spent: Any = NONE
    done: Any = NO


class PrimalDual(Solver):
    """FISTA on x, whose prox is solved by FISTA on the dual (Beck and Teboulle, 2009).

    The dual goes on from step to step, and is solved only as finely as the step is long. Both
    restart their momentum when it points uphill. A concave penalty is replaced by its tangents.

    The certificate is the residual of the KKT conditions. With y a subgradient of g at z, it is
    the larger of the gradient f'(x) + D'y and of the gap g(D x) - g(z) - y'(D x - z).
    """

    _step_cost: ClassVar[int] = 4

    def init(self, problem: Problem) -> _State:
        start, D = problem.start, problem.penalty.D
        steepest = largest_eigenvalue(problem.loss.hessian(start.prediction), start.x)
        image = D.apply(start.x)
        state = _State(
            point=start,
            last=start,
            dual=Image(image, 0 * image),
            convex=None,
            curvature=jnp.where(steepest > 0, HEADROOM * steepest, problem.curvature),
            spread=jnp.where((spread := HEADROOM * D.squared_norm(start.x)) > 0, spread, 1),
            objective=start.value,
            progress=Progress.unknown(start.value),
            goal=start.value,
        )
        return self._restart(problem, state, start)

    def _restart(self, problem: Problem, state: _State, guess: Point) -> _State:
        return state._replace(
            last=state.point,
            convex=_first_tangent(problem, state.dual.z),
            objective=state.point.value + problem.penalty.total_cost(state.point.x, problem.groups),
            progress=Progress.unknown(state.objective),
            goal=jnp.full_like(state.objective, jnp.nan),
            run=NONE,
            spent=NONE,
            done=NO,
        )

    def update(self, problem: Problem, state: _State) -> _State:
        old, L, squares = state.point, state.curvature, isinstance(problem.loss, LeastSquares)
        momentum = (state.run / (state.run + 3)).astype(L.dtype)
        ahead = jax.tree.map(lambda new, last: new + momentum * (new - last), old, state.last)
        ahead = ahead if squares else problem.loss.evaluate(ahead.x, ahead.prediction)
        found, gap, steps = _prox(problem, state, ahead)
        new = problem.loss.evaluate(found.x)

        move = new.x - ahead.x
        change = new.gradient - ahead.gradient
        length = dot(move, move)
        resolved = length > (100 * eps(move)) ** 2 * dot(new.x, new.x)
        bend = jnp.where(resolved, divide(dot(move, change), length), 0)
        stable = (bend <= UNSTABLE * L) & jnp.isfinite(new.value + gap + bend)
        eased = L if squares else jnp.maximum(DECAY * L, bend)
        uphill = dot(move, new.x - old.x) < 0

        # D'y = L (ahead - x) - f'(ahead), so the gradient of the Lagrangian needs no product.
        error = jnp.maximum(
            problem.relative(problem.groups.norms(change - L * move)),
            divide(gap, problem.loss_scale),
        )
        objective = new.value + problem.penalty.on_image.total_cost(
            found.image, problem.penalty.rows
        )
        taken = state._replace(
            point=new,
            last=old,
            dual=Image(found.z, found.y),
            curvature=eased,
            objective=objective,
            progress=state.progress.update(error, objective),
            run=jnp.where(uphill, 0, state.run + 1),
        )
        dropped = state._replace(curvature=2 * L, run=NONE)
        state = select(stable, _reweighted(problem, taken), dropped)
        return state._replace(spent=jnp.maximum(steps, 1))

    def report(self, problem: Problem, state: _State) -> dict[str, Array]:
        return {"optimality": state.progress.error}

    def first_lam(self, problem: Problem) -> Array:
        """A lam at which D x is 0: that of the dual of least norm. In one dimension it is least."""
        penalty = problem.penalty
        weights = penalty.inner.weights
        held = jnp.where(jnp.ones(penalty.rows.count) if weights is None else weights, jnp.inf, 0)
        flat = GroupLasso()._replace(lam=penalty.lam, weights=held.astype(penalty.lam.dtype))
        inner = problem._replace(penalty=penalty._replace(inner=flat, lam=1 + 0 * penalty.lam))
        end = iterate(lambda state: self.update(inner, state), self.init(inner), FIRST_LAM_STEPS)[0]
        step = 1 / end.curvature
        lams = penalty.on_image.entry_lams(step * end.dual.y, penalty.rows, step)
        return FIRST_LAM_MARGIN * jnp.where(jnp.isinf(lams), 0, lams).max()

    def _result(self, problem: Problem, state: _State) -> Result:
        return Result(state.point, state.progress.error, image=state.dual)


def _first_tangent(problem: Problem, z: Array) -> Any:
    """Where the slope at 0 is infinite, the chord to a typical norm lets a group enter."""
    penalty, rows = problem.penalty.on_image, problem.penalty.rows
    if penalty.convex:
        return penalty
    tangent = penalty.tangent(z, rows)
    if not penalty.is_separable:
        return tangent
    chord = chord_lasso(penalty, jnp.maximum(problem.typical_norm, eps(z)), rows)
    return tangent._replace(
        weights=jnp.where(tangent.weights < jnp.inf, tangent.weights, chord.weights)
    )


def _reweighted(problem: Problem, state: _State) -> _State:
    """A concave problem has ended only if a new tangent leaves the error within the tolerance."""
    progress, penalty = state.progress, problem.penalty.on_image
    if penalty.convex:
        return state._replace(done=progress.ended(problem.tol, PATIENCE))
    fresh = jnp.isnan(state.goal)
    goal = jnp.where(fresh, jnp.maximum(REWEIGHTING * progress.error, problem.tol), state.goal)
    due = progress.error <= goal
    tangent = penalty.tangent(state.dual.z, problem.penalty.rows)
    return state._replace(
        convex=select(due, tangent, state.convex),
        goal=jnp.where(due, jnp.nan, goal),
        done=fresh & (progress.error <= problem.tol) | (progress.idle >= PATIENCE),
    )


def _prox(problem: Problem, state: _State, ahead: Point) -> tuple[_Dual, Array, Array]:
    """About the x that minimises g(D x) + L |x - w|^2 / 2, for w = ahead - f'(ahead) / L; its gap;
    and the steps. With v = y / sigma + D x, a step is z = prox(v) and y = sigma (v - z)."""
    D, rows, penalty = problem.penalty.D, problem.penalty.rows, state.convex
    L = state.curvature
    sigma = L / state.spread
    w = ahead.x - ahead.gradient / L
    constrains = penalty.nonnegative or penalty.weights is not None

    def at(y: Array, z: Array) -> _Dual:
        x = w - D.adjoint(y) / L
        return _Dual(y, z, x, D.apply(x))

    def step(old: _Ascent) -> _Ascent:
        z = penalty.proximal_step(old.ahead, rows, 1 / sigma)
        now = at(sigma * (old.ahead - z), z)
        admitted = penalty.admit(now.image, rows)
        cost = penalty.total_cost(z, rows)
        gap = jnp.abs(penalty.total_cost(admitted, rows) - cost - dot(now.y, admitted - z))
        stray = norm(now.image - admitted) if constrains else 0
        rounding = ROUNDING_ULPS * eps(z) * (cost + eps(z) * problem.loss_scale)
        enough = jnp.maximum(INEXACT * L * dot(now.x - ahead.x, now.x - ahead.x) / 2, rounding)
        done = ~(gap + sigma * stray**2 > enough)
        # What is left of a difference that must be 0 is priced at its multiplier.
        gap += stray * norm(now.y) if constrains else 0
        v = now.y / sigma + now.image
        run = jnp.where(dot(now.image - z, now.y - old.now.y) < 0, 0, old.run + 1)
        momentum = (run / (run + 3)).astype(v.dtype)
        return _Ascent(now, v + momentum * (v - old.before), v, gap, run, done)

    first = at(state.dual.y, state.dual.z)
    v = first.y / sigma + first.image
    most = jnp.minimum(DUAL_STEPS, jnp.maximum(problem.max_steps, 1))
    end, steps = iterate(step, _Ascent(first, v, v, jnp.inf * L), most)
    return end.now, end.gap, steps
