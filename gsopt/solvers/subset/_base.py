"""What the methods for `best_subset` share. Each proposes a support, which is then refitted."""

from collections.abc import Iterator
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from gsopt._tree import Rule
from gsopt.groups import Groups
from gsopt.inputs._checks import as_parameter, enforce, is_traced
from gsopt.linalg._numerics import eps, totals
from gsopt.losses import LeastSquares
from gsopt.losses._base import DataTerm, Point
from gsopt.losses._residual import ResidualLoss
from gsopt.solvers.core._certificates import subset_residual
from gsopt.solvers.core._problem import Candidate, Problem, Result
from gsopt.solvers.core._solver import Solver

#: A support stands apart if its weakest group explains this many times what any other could.
APART = 10
#: The share of its norm by which the refit may move a member that the messages had right.
MOST_MOVED = 0.6
FALSE_ALARM = 3
#: The nats by which a support must beat its neighbours. A search visits dozens of supports, and
#: one in a hundred searches should at most end on one that does so by chance.
DECISIVE = 8
EXACT_ULPS = 30  # a relative residual within this is rounding


class SubsetSolver(Solver):
    solves: ClassVar[tuple[str, ...]] = ("best_subset",)


def noise_rule(noise: Any) -> Rule:
    return (noise >= 0) & (noise < np.inf), "noise must be finite and not negative"


class NoiseAware(SubsetSolver):
    """A method that can stop at a known noise level."""

    noise: Any = None

    def __post_init__(self) -> None:
        if self.noise is not None:
            noise = as_parameter(self.noise, "noise")
            vars(self)["noise"] = noise * 1.0 if is_traced(noise) else float(noise)
        enforce(self._rules())

    def _rules(self) -> Iterator[Rule]:
        if self.noise is not None:
            yield noise_rule(self.noise)

    def check_options(self, loss: DataTerm, groups: Groups, penalty: Any) -> None:
        if self.noise is not None and not isinstance(loss, LeastSquares):
            raise ValueError("noise applies to LeastSquares only; leave it out for other losses")

    def _above_noise(self, loss: Any, value: Array) -> Any:
        """Whether the mean squared residual exceeds the noise's variance."""
        if self.noise is None:
            return np.True_
        return value > loss.weights_by_row().sum() * loss.b[0].size * self.noise**2 / 2

    def _certified(self, problem: Problem, point: Point) -> Result:
        # At the noise level, unused groups have nothing left to explain.
        needed = problem.s * self._above_noise(problem.loss, point.value)
        return Result(point, subset_residual(problem, point, needed))


def chance_gains(problem: Problem, freedom: Array, rate: Any = None) -> Array:
    """A bound on chi-squares with these degrees of freedom (Laurent and Massart, 2000), which all
    the groups together keep, but for a chance of exp(-FALSE_ALARM).

    With a known `rate` of active groups, that is the chance for each active one.
    """
    freedom = freedom.astype(problem.tol.dtype)
    odds = problem.live_count if rate is None else jnp.maximum((1 - rate) / rate, 1)
    surprise = jnp.log(odds) + FALSE_ALARM
    return freedom + 2 * jnp.sqrt(freedom * surprise) + 2 * surprise


def rounding_loss(problem: Problem) -> Array:
    """The loss of a residual that is all rounding."""
    return (EXACT_ULPS * eps(problem.tol)) ** 2 * problem.loss_scale


def is_exact_fit(problem: Problem, value: Array) -> Any:
    """Whether no support could have a lower loss."""
    return isinstance(problem.loss, LeastSquares) and value <= rounding_loss(problem)


def beyond_chance(problem: Problem, margin: Array, value: Array, width: Array) -> Any:
    """Whether noise cannot explain why the next best support has `margin` more loss.

    With d equations left beside the `width` that the support uses up, the log-likelihood ratio of
    the two is d log(1 + margin / loss) / 2. Other losses have no known scale of noise.
    """
    if not isinstance(problem.loss, LeastSquares):
        return True
    spare = problem.loss.equation_count() - width.astype(value.dtype) - 1  # one for an intercept
    ratio = margin / jnp.maximum(value, rounding_loss(problem))
    return (spare * jnp.log1p(ratio) > 2 * DECISIVE) | (margin == np.inf)


def stands_apart(problem: Problem, point: Point, found: Candidate) -> Any:
    """Whether, at the refit of what messages found, the weakest member explains far more than any
    other group could.

    With `spare` the share of the equations that the support leaves, a member explains about
    spare |x_g|^2 / 2, and another group could explain |gradient_g|^2 / (2 spare). That needs
    columns as unalike as message passing does. On others the refit gives useless members large
    coefficients that cancel, so a member counts only if the refit has not moved it far.
    """
    loss = problem.loss
    if not isinstance(loss, ResidualLoss):
        return np.False_
    groups = problem.groups
    support = found.support
    energies = groups.sum(point.x**2)
    confirmed = groups.sum((point.x - found.x) ** 2) < MOST_MOVED**2 * energies
    chosen = support if problem.always is None else support & ~problem.always
    width, weakness, rival = totals(
        sums=[jnp.where(support, groups.sum(jnp.ones_like(point.x)), 0)],
        maxima=[
            jnp.where(chosen, -energies * confirmed, -np.inf),
            jnp.where(support, 0, groups.sum(point.gradient**2)),
        ],
    )
    spare = 1 - width / loss.equation_count()
    margin = -weakness * spare / 2
    apart = 2 * margin * spare > APART * rival
    return apart & (spare > 0) & beyond_chance(problem, margin, point.value, width)


def log_choices(problem: Problem, count: Array) -> Array:
    """The log of the number of supports of that size, by Stirling's series."""

    def log_factorial(n: Array) -> Array:
        return (
            (n + 0.5) * jnp.log(n + 1) - n - 1 + np.log(2 * np.pi).item() / 2 + 1 / (12 * (n + 1))
        )

    total = problem.live_count
    return log_factorial(total) - log_factorial(count) - log_factorial(total - count)
