"""Implicit derivatives: the optimality conditions, differentiated on the active set only."""

import typing
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from gsopt.inputs._closures import closing_over_varying
from gsopt.inputs._sharding import varying
from gsopt.linalg._linear import Pair, conjugate_gradients, solve_saddle
from gsopt.linalg._numerics import divide, dot, eps, norm
from gsopt.losses._base import Loss
from gsopt.losses._residual import SquaredLoss
from gsopt.penalties import SparseGroupLasso
from gsopt.problems._frame import pose
from gsopt.problems._outcome import Outcome
from gsopt.problems._request import Request
from gsopt.problems._series import LamPath
from gsopt.problems._transform import kkt_residual, response
from gsopt.solvers.core._problem import Problem
from gsopt.solvers.core._subproblem import Subproblem, capacities, solve_on

CAPACITIES = 1 / 2, 2  # columns that are gathered, over the rows
LINEAR_ULPS, LOOSEST = 4, 1e-5  # the range of the tolerance for the linear systems


class Conditions(NamedTuple):
    """The equations that hold on the active coefficients, and go on holding nearby.

    Their unknowns are a pair: the coefficients z, and the multipliers y of a budget, or None.
    """

    problem: Problem

    @classmethod
    def of(cls, request: Request, place: Any = None) -> "Conditions":
        """`place` picks a point of a path."""
        if isinstance(request.method, LamPath):
            penalty = request.penalty._replace(lam=request.method.lams[place])
            request = request._replace(penalty=penalty)
        posed = pose(request)
        problem = posed.problem
        if posed.scale is not None:  # z is in the user's units
            loss = problem.loss._replace(A=problem.loss.A.inner)
            problem = problem._replace(loss=loss, ridge=request.ridge)
        return cls(problem)

    def cost(self, z: Array) -> Any:
        """What is minimised besides the loss."""
        penalty, ridge = self.problem.penalty, self.problem.ridge
        if penalty is not None:
            return penalty.total_cost(z, self.problem.groups)
        return jnp.zeros((), z.dtype) if ridge is None else ridge * dot(z, z) / 2

    def objective(self, z: Array) -> Array:
        loss, cost = self.problem.loss, self.cost(z)
        if self.problem.budget is not None:
            return cost
        constant = loss._constant()
        return (
            cost + loss.value_and_slope(loss.A.apply(z))[0] + (0 if constant is None else constant)
        )

    def constraints(self, z: Array) -> Array:
        """0 on the budget. At a budget of 0 the loss has no slope, so the residuals stand in."""
        loss = typing.cast(Loss, self.problem.loss)
        u, budget = loss.A.apply(z), self.problem.budget
        binding = (loss.value_and_slope(u)[0] - budget)[None]
        if not isinstance(loss, SquaredLoss):
            return binding
        residual = loss.residual_at(u) * (loss.weigh(jnp.ones_like(u.real)) > 0)
        residual = jnp.stack([residual.real, residual.imag][: 1 + jnp.iscomplexobj(u)]).ravel()
        return jnp.concatenate([binding * (budget > 0), residual * (budget <= 0)])

    def residual(self, z: Array, y: Any) -> Pair:
        if self.problem.budget is None:
            return self.problem.loss.evaluate(z).gradient + jax.grad(self.cost)(z), None
        misfit, pull_back = jax.vjp(self.constraints, z)
        return jax.grad(self.objective)(z) + pull_back(y)[0], misfit


def differentiable(solve: Callable[[Request], Outcome]) -> Callable[[Request], Outcome]:
    @jax.custom_jvp
    def solved(request: Request) -> tuple[Outcome, Any]:
        outcome = varying(solve(request))
        if request.budget is None:
            return outcome, None
        return outcome, varying(_multipliers(Conditions.of(request), outcome.z))

    @partial(solved.defjvp, symbolic_zeros=True)
    def solved_jvp(primals: Any, tangents: Any) -> Any:
        _check_differentiable(primals[0])
        outcome, y = solved(*primals)
        leaves, structure = jax.tree.flatten(primals[0])
        changes = jax.tree.leaves(tangents)
        moving = [k for k, change in enumerate(changes) if not isinstance(change, SymbolicZero)]

        def at_point(z: Array, image: Any, place: Any) -> tuple[Any, ...]:
            def given(values: list[Any]) -> Conditions:
                merged = dict(enumerate(leaves)) | dict(zip(moving, values, strict=True))
                return Conditions.of(jax.tree.unflatten(structure, merged.values()), place)

            def summary(values: list[Any], z: Array) -> tuple[Array, Any]:
                here = given(values)
                return here.objective(z), here.problem.penalty and here.problem.penalty.lam

            def residual(values: list[Any]) -> Pair:
                if image is None:
                    return given(values).residual(z, y)
                return kkt_residual(given(values).problem, image, z, image.y)

            values, moves = [leaves[k] for k in moving], [changes[k] for k in moving]
            push = jax.jvp(residual, (values,), (moves,))[1]
            if image is None:
                dz, dy = _respond(given(values), z, y, push)
            else:
                dz, dy = response(given(values).problem, image, z, push), None
            return dz, dy, *jax.jvp(summary, (values, z), (moves, dz))[1]

        if outcome.z.ndim == 1:
            dz, dy, rise, lam = at_point(outcome.z, outcome.image, None)
        else:
            points = outcome.z, outcome.image, jnp.arange(len(outcome.z))
            dz, dy, rise, lam = lax.map(lambda point: at_point(*point), points)
        dz, dy, rise, lam = varying((dz, dy, rise, lam))
        still = jax.tree.map(_no_change, outcome)
        return (outcome, y), (still._replace(z=dz, objective=rise, lam=lam), dy)

    return lambda request: solved(request)[0]


def _no_change(value: Array) -> Any:
    return SymbolicZero(jax.typeof(value).to_tangent_aval())


def _check_differentiable(request: Request) -> None:
    if not request.loss.smooth:
        raise ValueError(
            "no derivative through a nonsmooth loss; use Huber, or LrNorm with 1 < r < inf"
        )
    if getattr(getattr(request.penalty, "inner", request.penalty), "p", 2) == np.inf:
        raise ValueError("no derivative through the max norm, whose entries tie; use a finite p")
    if getattr(request.method, "relative", False):
        raise ValueError(
            "no derivative through path's own grid; pass lams, such as an earlier path's lam"
        )
    if getattr(request.chosen, "s", None) is not None:
        raise ValueError("no derivative through PGM(s=...); solve again with its Solution.lam")


def _active(conditions: Conditions, z: Array) -> Array:
    groups, penalty = conditions.problem.groups, conditions.problem.penalty
    entrywise = getattr(penalty, "p", 2) < 2 or getattr(penalty, "nonnegative", False)
    if entrywise or conditions.problem.nonnegative or isinstance(penalty, SparseGroupLasso):
        return jnp.abs(z) > eps(z) * groups.expand(groups.norms(z))
    return groups.expand(groups.support(z))


def _multipliers(conditions: Conditions, z: Array) -> Array:
    """The least y with gradient(penalty) + J^T y = 0 on the active coefficients."""
    active = _active(conditions, z)
    _, push = jax.linearize(conditions.constraints, z)
    transposed = jax.linear_transpose(push, z)
    right = push(-jax.grad(conditions.objective)(z) * active)
    tolerance = LINEAR_ULPS * eps(z) * norm(right)
    return conjugate_gradients(lambda y: push(active * transposed(y)[0]), right, tolerance)


def _respond(conditions: Conditions, z: Array, y: Any, push: Pair) -> Pair:
    """The change in (z, y) that cancels a push on the conditions."""
    problem, active = conditions.problem, _active(conditions, z)
    energies = problem.energies
    if problem.penalty is None:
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

    def solve(target: Pair) -> Pair:
        def solve_part(sub: Subproblem) -> Pair:
            product = linearised(Conditions(sub.problem), sub.pack(z), sub.pack(scale))
            right = sub.pack(target[0])
            if y is None:
                dz = conjugate_gradients(lambda v: product((v, y))[0], right, tol * norm(right))
                return sub.unpack(dz), y
            dz, dy = solve_saddle(product, (right, target[1]), sub.pack(divide(z, scale)), y, tol)
            return sub.unpack(dz), dy

        tol = jnp.clip(problem.tol, LINEAR_ULPS * eps(z), LOOSEST)
        sizes = capacities(problem.loss.A, problem.groups, problem.outlook, CAPACITIES)
        return solve_on(problem, problem.groups.support(z), solve_part, sizes)

    target = varying(jax.tree.map(jnp.negative, (scale * push[0], push[1])))
    product = closing_over_varying(linearised(conditions, z, scale), target)
    inverse = closing_over_varying(solve, target)
    dz, dy = lax.custom_linear_solve(product, target, lambda _, v: inverse(v), symmetric=True)
    return scale * dz, dy
