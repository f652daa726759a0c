"""Before and after every solve: from a request to a problem, and from a run to a solution."""

import typing
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gsopt.inputs._checks import all_hold
from gsopt.linalg._numerics import divide
from gsopt.losses import LeastSquares
from gsopt.losses._base import DataTerm
from gsopt.losses._function import Function
from gsopt.losses._quadratic import compressed
from gsopt.losses._residual import SquaredLoss
from gsopt.operators._views import LaidOut, Scaled
from gsopt.problems._outcome import Outcome, first_that_applies, outcome_of
from gsopt.problems._request import Request
from gsopt.problems._saddle import off_the_saddle
from gsopt.problems._series import Series
from gsopt.problems._window import widened
from gsopt.problems._yardsticks import with_yardsticks
from gsopt.runtime._programs import compiled
from gsopt.solution import Solution, Status
from gsopt.solvers.core._driver import Run, Task
from gsopt.solvers.core._problem import Problem
from gsopt.solvers.core._solver import Solver

AT_ONCE = 2**22  # predictions that a path may hold, however few columns A has


class Posed(NamedTuple):
    """A request as the solver sees it."""

    solver: Solver
    problem: Problem
    request: Request
    scale: Array | None  # from the solver's coefficients to the user's
    valid: Any
    finite: Array


@compiled
def pose(request: Request) -> Posed:
    """For `best_subset` the columns get unit norm, so that its methods are blind to scale."""
    groups, penalty, scale = request.groups, request.penalty, None
    loss, prediction, energies = _flattened(request)
    metric = groups.max(energies)
    live = metric > 0
    if penalty is None:
        scale = divide(1, jnp.sqrt(energies))
        metric = jnp.ones_like(metric)
        loss = loss._replace(A=Scaled(loss.A, scale))
    else:
        metric = jnp.where(live, metric, jnp.where(metric.max() > 0, metric.max(), 1))

    start = origin = loss.evaluate(jnp.zeros(groups.n, request.dtype), prediction)
    if request.x0 is not None:
        x0 = request.layout.share_out(request.x0)
        x0 = jnp.maximum(x0, 0) if request.nonnegative else x0
        x0 = jnp.where(energies > 0, divide(x0, scale) if penalty is None else x0, 0)
        start = loss.evaluate(penalty.admit(x0, groups) if penalty else x0)

    valid = request.valid or all_hold(request._rules())
    finite = jnp.isfinite(start.value + (start.gradient + energies).sum())
    budget, constant = request.budget, loss._constant()
    budget = budget if budget is None or constant is None else budget - constant
    unmet = True if budget is None else ~(origin.value <= budget)
    problem = Problem(
        *(loss, groups, start, request.s, penalty, budget, request.tol),
        max_steps=jnp.where(valid & finite & unmet, request.max_steps, 0),
        metric=metric,
        energies=energies,
        live=live,
        gradient_scale=origin.value,  # until `with_yardsticks` sets both
        loss_scale=origin.value,
        warm=request.x0 is not None,
        history=request.history,
        fits=request.fits,
        outlook=request.outlook,
    )
    if scale is not None:
        problem = _restricted(problem, request, scale)
    if isinstance(loss, Function):
        curvatures = energies if scale is None else jnp.ones_like(energies)
        problem = problem._replace(start=off_the_saddle(problem, curvatures))
    problem = with_yardsticks(problem, origin, request.frees)
    return Posed(widened(request.method._plan(problem)), problem, request, scale, valid, finite)


def _restricted(problem: Problem, request: Request, scale: Array) -> Problem:
    ridge = None if request.ridge is None else request.ridge * scale**2
    problem = problem._replace(ridge=ridge, nonnegative=request.nonnegative)
    if request.always is None:
        return problem
    problem = problem._replace(always=request.always & problem.live)
    if problem.s is None:  # a criterion sets it
        return problem
    return problem._replace(s=jnp.minimum(problem.s + problem.forced, problem.groups.count))


def _flattened(request: Request) -> tuple[DataTerm, Array, Array]:
    """The loss of the flat real vector, its prediction at 0, and its columns' squared norms."""
    layout = request.layout
    loss = (
        compressed(typing.cast(LeastSquares, request.loss))
        if request.compress
        else request.loss._centred()
    )
    if request.budget is None or not isinstance(loss, SquaredLoss):  # its ball needs the whole loss
        loss = loss._levelled()
    prediction = loss._zero_prediction(request.dtype)
    energies = loss._column_energies(request.dtype)
    rows = prediction.size * (1 + jnp.iscomplexobj(prediction))
    if layout.copies is None and rows == loss.A.shape[0]:
        return loss, prediction, energies
    energies = (energies if layout.copies is None else energies[layout.copies]).repeat(layout.width)
    return loss._replace(A=LaidOut(loss.A, layout, rows)), prediction, energies


def final_outcome(posed: Posed, run: Run) -> Outcome:
    if isinstance(posed.solver, Series):
        outcome = run.state.outcome
    else:
        outcome = outcome_of(Task(posed.solver, posed.problem), run)[1]
    endings: Any = {Status.NONFINITE: ~posed.finite, Status.INVALID: jnp.logical_not(posed.valid)}
    z = outcome.z if posed.scale is None else outcome.z * posed.scale
    outcome = outcome._replace(z=z, status=first_that_applies(endings, outcome.status))
    if (belief := outcome.belief) and posed.scale is not None:
        outcome = outcome._replace(
            belief=belief._replace(variance=belief.variance * posed.scale**2)
        )
    if (constant := posed.problem.loss._constant()) is None:
        return outcome
    added = {"loss": constant, "objective": constant if posed.problem.budget is None else 0}
    history = outcome.history and {k: v + added.get(k, 0) for k, v in outcome.history.items()}
    objective, bound = jax.tree.map(
        lambda v: v + added["objective"], (outcome.objective, outcome.bound)
    )
    return outcome._replace(objective=objective, history=history, bound=bound)


def as_solution(request: Request, outcome: Outcome) -> Solution:
    if outcome.z.ndim > 1:
        # An intercept takes several vectors of predictions, which for a long path would dwarf A.
        rows, columns = request.loss.A.shape
        batch = max(columns // 5, AT_ONCE // rows, 1)
        each = partial(as_solution, request)
        if batch < len(outcome.z):
            return jax.lax.map(each, outcome, batch_size=batch)
        return jax.vmap(each)(outcome)
    x = request.layout.expand(outcome.z)
    loss = request.loss
    groups, z = request.groups, outcome.z
    if outcome.image is not None:
        groups, z = request.penalty.rows, outcome.image.z
    # Copies, or the user would get a NumPy array where the host gave one.
    solution = Solution(
        x=x.reshape(request.shape),
        intercept=loss._intercept_of(x),
        support=groups.support(z),
        objective=outcome.objective,
        optimality=outcome.optimality,
        steps=jnp.copy(outcome.steps),
        status=outcome.status,
        lam=jax.tree.map(jnp.copy, outcome.lam),
        history=outcome.history,
        bound=jax.tree.map(jnp.copy, outcome.bound),
        _norms=groups.norms(z) if outcome.image or request.layout.copies is not None else None,
        _record=outcome.record._replace(entries=jnp.copy(outcome.record.entries)),
    )
    if (belief := outcome.belief) is None:
        return solution
    variance, noise = request.layout.expand(belief.variance), request.method.noise
    learned = jnp.sqrt(belief.noise * (1 + jnp.iscomplexobj(loss.b)))  # type: ignore[attr-defined]
    return solution._replace(
        support=belief.probability > 0.5,
        probability=belief.probability,
        std=jnp.sqrt(variance.real + variance.imag).reshape(request.shape),
        noise=learned if noise is None else jnp.copy(noise),
    )
