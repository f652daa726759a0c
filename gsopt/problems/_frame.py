"""Before and after every solve: from a request to a problem, and from a result to a solution."""

import warnings
from collections.abc import Iterable
from itertools import chain
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gsopt._checks import all_hold, is_traced
from gsopt._numerics import divide
from gsopt._tree import Rule
from gsopt.operators._base import by_column
from gsopt.operators._views import LaidOut, Scaled
from gsopt.problems._request import Request
from gsopt.solution import ADVICE, ConvergenceWarning, Solution, Status
from gsopt.solvers._base import History, Problem, Result


class Outcome(NamedTuple):
    """A result in the solvers' flat real coefficients, with its status."""

    z: Array
    objective: Array
    lam: Any
    optimality: Array
    steps: Array
    status: Array
    history: History


class Frame:
    """A request as the solver sees it.

    With `standardise`, the solver works on columns of unit norm. That leaves a best-subset problem
    unchanged and makes its methods blind to the columns' scales.
    """

    def __init__(self, request: Request, rules: Iterable[Rule], standardise: bool = False) -> None:
        self.request, groups, penalty = request, request.groups, request.penalty
        parts = [request, request.loss, request.method] + ([penalty] if penalty else [])
        group_rules = penalty._group_rules(groups) if penalty else ()
        self.valid = all_hold(chain(rules, group_rules, *(part._rules() for part in parts)))

        loss = request.loss._centred()
        layout, prediction = request.layout, loss._zero_prediction(request.dtype)
        energies = loss._column_energies(request.dtype)
        rows = prediction.size * (1 + jnp.iscomplexobj(prediction))
        if layout.copies is not None or rows != loss._operator.shape[0]:
            loss = loss._replace(A=LaidOut(loss._operator, layout, rows))
            energies = energies if layout.copies is None else energies[layout.copies]
            energies = jnp.repeat(energies, layout.width)
        self.energies = energies
        metric = groups.max(energies)
        self.scale: Any = 1.0
        if standardise:
            self.scale, metric = divide(1, jnp.sqrt(energies)), jnp.ones_like(metric)
            loss = loss._replace(A=Scaled(loss._operator, self.scale))
        metric = jnp.where(metric == 0, divide(metric.max(), 1 * (metric.max() > 0), 1), metric)

        start = origin = loss._at(jnp.zeros(groups.n, request.dtype), prediction)
        if request.x0 is not None:
            x0 = jnp.where(energies > 0, divide(layout.share_out(request.x0), self.scale), 0)
            start = loss._at(penalty._admit(x0, groups) if penalty else x0)

        def scales(point: Any) -> Array:
            largest = jnp.max(groups.norms(point.gradient) / jnp.sqrt(metric))
            return jnp.stack([largest, loss._excess(point.prediction)])

        # A function may be flat or undefined at 0; then its start sets the scale.
        at_origin = scales(origin)
        usable = jnp.isfinite(at_origin) & (at_origin > 0)
        gradient_scale, loss_scale = jnp.where(usable, at_origin, scales(start))
        self.finite = jnp.isfinite(start.value + start.gradient.sum() + energies.sum())
        self.problem = Problem(
            loss=loss,
            groups=groups,
            start=start,
            tol=request.tol,
            max_steps=jnp.where(self.valid & self.finite, request.max_steps, 0),
            metric=metric,
            gradient_scale=gradient_scale,
            loss_scale=loss_scale,
            warm=request.x0 is not None,
            history=request.history,
        )

    def outcome(self, result: Result, objective: Array, unbounded: Any = False) -> Outcome:
        request, x = self.request, result.point.x * self.scale
        finite = self.finite & jnp.isfinite(objective + x.sum()) & ~jnp.isnan(result.optimality)
        endings = {
            Status.NONFINITE: ~self.finite,
            Status.INVALID: ~self.valid,
            Status.UNBOUNDED: unbounded,
            Status.INFEASIBLE: result.infeasible,
            Status.MAX_STEPS: finite & ~result.finished,
            Status.CONVERGED: finite & (result.optimality <= request.tol),
            Status.STALLED: finite,
        }
        status = jnp.int32(Status.NONFINITE)
        for ending, applies in reversed(endings.items()):
            status = jnp.where(applies, jnp.int32(ending), status)
        lam = (result.penalty or request.penalty).lam if request.penalty else None
        return Outcome(x, objective, lam, result.optimality, result.steps, status, result.history)


def as_solution(request: Request, outcome: Outcome) -> Solution:
    if outcome.z.ndim > 1:
        return jax.vmap(as_solution, (None, 0))(request, outcome)
    x, loss = request.layout.expand(outcome.z), request.loss
    return Solution(
        x=x.reshape(request.shape),
        intercept=loss._intercept_at(by_column(loss._operator.apply, x)),
        support=request.groups.support(outcome.z),
        **{name: value for name, value in outcome._asdict().items() if name != "z"},
    )


def announce(solution: Solution, kind: str) -> Solution:
    """Warn if an eager solve did not converge."""
    if is_traced(solution.status):
        return solution
    statuses = np.atleast_1d(solution.status)
    failed = np.flatnonzero(statuses)
    if failed.size:
        where = f" at {failed.size} of {statuses.size} points" if solution.status.ndim else ""
        reached = np.atleast_1d(solution.optimality)[failed[0]]
        advice = ADVICE[Status(statuses[failed[0]])]
        message = f"{kind} did not converge{where} (optimality {reached:.1e}): {advice}"
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    return solution
