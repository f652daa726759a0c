"""Implicit derivatives: the optimality conditions, differentiated on the active set only."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from gsopt._numerics import divide, dot, eps, inner, norm
from gsopt.losses._residual import SquaredLoss
from gsopt.penalties import SparseGroupLasso
from gsopt.problems._frame import Frame, Outcome
from gsopt.problems._request import Request
from gsopt.solvers._base import Problem
from gsopt.solvers._linear import conjugate_gradients
from gsopt.solvers._loop import iterate
from gsopt.solvers._working_set import Subproblem, capacities, solve_on

Pair = tuple[Array, Any]  # the coefficients, and the multipliers of a budget or None


class Conditions(NamedTuple):
    """The equations that hold on the active coefficients, and go on holding nearby."""

    problem: Problem
    penalty: Any
    budget: Any
    energies: Any = None

    def objective(self, z: Array) -> Array:
        loss = self.problem.loss
        cost: Any = 0 if self.penalty is None else self.penalty._value(z, self.problem.groups)
        return cost if self.budget is not None else cost + loss._fit(loss._operator.apply(z))[0]

    def constraints(self, z: Array) -> Array:
        """0 on the budget. At a budget of 0 the loss has no slope, so the residuals stand in."""
        loss: Any = self.problem.loss
        u = loss._operator.apply(z)
        binding = (loss._fit(u)[0] - self.budget)[None]
        if not isinstance(loss, SquaredLoss):
            return binding
        residual = loss._residual(u) * (loss._weigh(jnp.ones_like(u.real)) > 0)
        residual = jnp.concatenate(
            [residual.real, residual.imag][: 1 + jnp.iscomplexobj(u)]
        ).ravel()
        return jnp.concatenate([binding * (self.budget > 0), residual * (self.budget <= 0)])

    def residual(self, z: Array, y: Any) -> Pair:
        if self.budget is None:
            loss, groups = self.problem.loss, self.problem.groups
            pull = 0 if self.penalty is None else jax.grad(self.penalty._value)(z, groups)
            return loss._at(z).gradient + pull, None
        misfit, pull_back = jax.vjp(self.constraints, z)
        return jax.grad(self.objective)(z) + pull_back(y)[0], misfit


def differentiable(solve: Callable[..., Outcome], kind: str) -> Callable[..., Outcome]:
    """Give `solve(request, setting)` its derivative. The setting is s, a budget or lams."""

    def conditions(request: Request, setting: Any) -> Conditions:
        penalty = request.penalty._replace(lam=setting) if kind == "lams" else request.penalty
        frame = Frame(request, [])
        return Conditions(
            frame.problem, penalty, setting if kind == "budget" else None, frame.energies
        )

    @jax.custom_jvp
    def solved(request: Request, setting: Any) -> tuple[Outcome, Any]:
        outcome = solve(request, setting)
        if kind != "budget":
            return outcome, None
        return outcome, _multipliers(conditions(request, setting), outcome.z)

    @partial(solved.defjvp, symbolic_zeros=True)
    def solved_jvp(primals: Any, tangents: Any) -> Any:
        _check_differentiable(primals[0])
        outcome, y = solved(*primals)
        leaves, structure = jax.tree.flatten(primals)
        changes = jax.tree.leaves(tangents)
        moving = [k for k, change in enumerate(changes) if not isinstance(change, SymbolicZero)]

        def at_point(z: Array, place: Any) -> tuple[Any, ...]:
            def given(values: list[Any]) -> Conditions:
                merged = dict(enumerate(leaves)) | dict(zip(moving, values, strict=True))
                request, setting = jax.tree.unflatten(structure, merged.values())
                return conditions(request, setting if place is None else setting[place])

            def summary(values: list[Any], z: Array) -> tuple[Array, Any]:
                here = given(values)
                return here.objective(z), None if here.penalty is None else here.penalty.lam

            values, moves = [leaves[k] for k in moving], [changes[k] for k in moving]
            push = jax.jvp(lambda values: given(values).residual(z, y), (values,), (moves,))[1]
            dz, dy = _respond(given(values), z, y, push)
            return dz, dy, *jax.jvp(summary, (values, z), (moves, dz))[1]

        if outcome.z.ndim == 1:
            dz, dy, rise, lam = at_point(outcome.z, None)
        else:
            dz, dy, rise, lam = lax.map(
                lambda p: at_point(*p), (outcome.z, jnp.arange(len(outcome.z)))
            )
        still = jax.tree.map(_no_change, outcome)
        return (outcome, y), (still._replace(z=dz, objective=rise, lam=lam), dy)

    return lambda request, setting: solved(request, setting)[0]


def _no_change(value: Array) -> Any:
    inexact = jnp.issubdtype(value.dtype, jnp.inexact)
    return jnp.zeros_like(value) if inexact else np.zeros(value.shape, jax.dtypes.float0)


def _check_differentiable(request: Request) -> None:
    if not request.loss._smooth:
        raise ValueError(
            "no derivative through a nonsmooth loss; use Huber, or LrNorm with 1 < r < inf"
        )
    if getattr(request.penalty, "p", 2) == np.inf:
        raise ValueError("no derivative through the max norm, whose entries tie; use a finite p")
    if getattr(request.method, "s", None) is not None:
        raise ValueError("no derivative through PGM(s=...); solve again with its Solution.lam")


def _active(conditions: Conditions, z: Array) -> Array:
    groups, penalty = conditions.problem.groups, conditions.penalty
    entrywise = getattr(penalty, "p", 2) < 2 or getattr(penalty, "nonnegative", False)
    if entrywise or isinstance(penalty, SparseGroupLasso):
        return jnp.abs(z) > eps(z) * groups.expand(groups.norms(z))
    return groups.expand(groups.support(z))


def _multipliers(conditions: Conditions, z: Array) -> Array:
    """The least y with gradient(penalty) + J^T y = 0 on the active coefficients."""
    active = _active(conditions, z)
    _, push = jax.linearize(conditions.constraints, z)
    pull = jax.linear_transpose(push, z)
    target = -jax.grad(conditions.objective)(z) * active
    tolerance = 10 * eps(z)
    right = push(target)
    return conjugate_gradients(lambda y: push(active * pull(y)[0]), right, tolerance * norm(right))


def _respond(conditions: Conditions, z: Array, y: Any, push: Pair) -> Pair:
    """The change in (z, y) that cancels a push on the conditions."""
    problem, active = conditions.problem, _active(conditions, z)
    energies = conditions.energies
    if conditions.penalty is None:
        active &= energies > 0
    else:
        # A faint column's own scale would blow up the penalty's curvature, and hide all other.
        energies = problem.groups.expand(problem.metric)
    scale = lax.stop_gradient(active / jnp.sqrt(jnp.where(active, energies, 1)))

    def linearised(here: Conditions, z: Array, scale: Array) -> Callable[[Pair], Pair]:
        curve = jax.linearize(here.residual, z, y)[1]

        def product(change: Pair) -> Pair:
            first, second = curve(scale * change[0], change[1])
            return scale * first, second

        return product

    def solve(_: Any, target: Pair) -> Pair:
        def solve_part(sub: Subproblem) -> Pair:
            penalty = conditions.penalty and sub.pack_penalty(conditions.penalty)
            part = Conditions(sub.problem, penalty, conditions.budget)
            product = linearised(part, sub.pack(z), sub.pack(scale))
            right, tolerance = sub.pack(target[0]), jnp.clip(problem.tol, 4 * eps(z), 1e-5)
            if y is None:
                return sub.unpack(
                    conjugate_gradients(
                        lambda v: product((v, y))[0], right, tolerance * norm(right)
                    )
                ), y
            dz, dy = _solve_saddle(
                product, (right, target[1]), sub.pack(divide(z, scale)), y, tolerance
            )
            return sub.unpack(dz), dy

        return solve_on(
            problem, problem.groups.support(z), solve_part, capacities(problem, 2, [1 / 4, 1])
        )

    target = jax.tree.map(jnp.negative, (scale * push[0], push[1]))
    dz, dy = lax.custom_linear_solve(
        linearised(conditions, z, scale), target, solve, symmetric=True
    )
    return scale * dz, dy


class _Refinement(NamedTuple):
    solution: Pair
    objective: Array
    done: Array


def _solve_saddle(
    product: Callable[[Pair], Pair], target: Pair, z: Array, y: Array, tolerance: Array
) -> Pair:
    """Solve [H J^T; J 0] v = target by the method of multipliers, with H + rho J^T J inside."""

    def bend(v: Array) -> Pair:
        return product((v, 0 * y))

    def pull(w: Array) -> Array:
        return product((0 * z, w))[0]

    normal = pull(y)
    stiffness = divide(norm(bend(normal)[0]), norm(normal)) + divide(norm(normal), norm(z), 1)
    along = jnp.where(norm(normal) > 0, normal, z)
    rho = 100 * stiffness * divide(dot(along, along), inner(bend(along)[1], bend(along)[1]), 1)

    def stiffened(v: Array) -> Array:
        first, second = bend(v)
        return first + rho * pull(second)

    def step(state: _Refinement) -> _Refinement:
        first, second = jax.tree.map(jnp.subtract, target, product(state.solution))
        right = first + rho * pull(second)
        dz = conjugate_gradients(stiffened, right, 1e-4 * norm(right))
        solution = jax.tree.map(jnp.add, state.solution, (dz, rho * (bend(dz)[1] - second)))
        left = norm(right)
        return _Refinement(
            solution, jnp.maximum(state.objective, left), left <= tolerance * state.objective / 100
        )

    start = _Refinement((0 * z, 0 * y), 0 * rho, jnp.array(False))
    return iterate(step, start, 20).state.solution
