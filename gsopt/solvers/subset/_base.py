"""What the methods for `best_subset` share. Each proposes a support, which is then refitted."""

from collections.abc import Iterator
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from gsopt._tree import Rule
from gsopt.groups import Groups
from gsopt.inputs._checks import as_parameter, enforce, is_traced
from gsopt.losses import LeastSquares
from gsopt.losses._base import DataTerm, Point
from gsopt.solvers.core._certificates import subset_residual
from gsopt.solvers.core._problem import Problem, Result
from gsopt.solvers.core._solver import Solver

#: A support stands apart if its weakest group explains this many times what any other could.
APART = 10
FALSE_ALARM = 3


class SubsetSolver(Solver):
    solves: ClassVar[tuple[str, ...]] = ("best_subset",)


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
            yield (self.noise >= 0) & (self.noise < np.inf), "noise must be finite and not negative"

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


def chance_gains(problem: Problem, freedom: Array) -> Array:
    """A bound on chi-squares with these degrees of freedom (Laurent and Massart, 2000), which all
    the groups together keep, but for a chance of exp(-FALSE_ALARM)."""
    freedom = freedom.astype(problem.tol.dtype)
    surprise = jnp.log(problem.live_count) + FALSE_ALARM
    return freedom + 2 * jnp.sqrt(freedom * surprise) + 2 * surprise
