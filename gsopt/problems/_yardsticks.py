"""The sizes against which every certificate is measured.

They are those of the gradient and of the loss at a null model, which has explained all that needs
no selection. x = 0 is one, but under a log link, or beside a free column, it can be absurdly far
off, and would then let any answer pass.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from gsopt._tree import select
from gsopt.linalg._numerics import ROUNDING_ULPS, eps
from gsopt.losses._base import Point
from gsopt.solvers.core._problem import Problem
from gsopt.solvers.core._refit import refit

FINEST_ULPS = 80  # a tolerance below this is not helped to pass


class Yardsticks(NamedTuple):
    gradient: Array
    loss: Array

    @classmethod
    def at(cls, problem: Problem, point: Point) -> "Yardsticks":
        return cls(_steepest(problem, point.gradient), problem.loss._excess(point.prediction))

    def given_to(self, problem: Problem) -> Problem:
        return problem._replace(gradient_scale=self.gradient, loss_scale=self.loss)


def with_yardsticks(problem: Problem, origin: Point, frees: bool) -> Problem:
    """`frees` says whether some groups may be free, as a weight of 0 or `always` makes them."""
    loss = problem.loss
    found = Yardsticks.at(problem, origin)
    if problem.warm:  # a function may be flat or undefined at 0; then its start sets the scale
        found = Yardsticks(*map(_if_usable, found, Yardsticks.at(problem, problem.start)))
    if (level := loss._null_prediction()) is not None:
        found = _tightened(problem, found, loss.evaluate(origin.x, level))
    if not (frees and loss.smooth):
        return found.given_to(problem)
    null = _free_fit(found.given_to(problem))
    return _tightened(problem, found, null).given_to(problem)._replace(null=null)


def _steepest(problem: Problem, gradient: Array) -> Array:
    return jnp.max(problem.groups.norms(gradient) / jnp.sqrt(problem.metric))


def _if_usable(size: Array, otherwise: Array) -> Array:
    return jnp.where((size > 0) & (size < jnp.inf), size, otherwise)


def _tightened(problem: Problem, old: Yardsticks, null: Point) -> Yardsticks:
    """Those of the null model if they are smaller, but none that rounding alone would fail.

    Rounding the prediction u moves the gradient by about eps A'Hu, and the loss by eps u'|slope|.
    """
    loss, u = problem.loss, null.prediction
    share = ROUNDING_ULPS * eps(null.x) / jnp.maximum(problem.tol, FINEST_ULPS * eps(null.x))
    bend = loss.hessian_in_prediction(u)(u)
    slope = jnp.abs(loss.value_and_slope(u)[1]) + ROUNDING_ULPS * eps(null.x) * jnp.abs(bend)
    found = Yardsticks.at(problem, null)
    gradient = jnp.maximum(found.gradient, share * _steepest(problem, loss.A.adjoint(bend)))
    excess = jnp.maximum(found.loss, share * jnp.linalg.norm(u * slope))
    usable = (gradient > 0) & (excess > 0) & (gradient + excess < jnp.inf)
    new = Yardsticks(jnp.fmin(gradient, old.gradient), jnp.fmin(excess, old.loss))
    return select(usable, new, old)


def _free_fit(problem: Problem) -> Point:
    """The fit of the free groups alone. A function's may be flat at 0, so it begins at x0."""
    problem = lax.stop_gradient(problem)
    free = problem.always if problem.penalty is None else problem.penalty.weights == 0
    return refit(
        problem._replace(tol=FINEST_ULPS * eps(problem.tol) + 0 * problem.tol),
        problem.start.x,
        free,
    )
