"""What the methods for `best_subset` share: each proposes a support, which is then refitted."""

import abc
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from gsopt._checks import as_parameter, enforce, is_traced
from gsopt._tree import Rule
from gsopt.groups import Groups
from gsopt.losses import LeastSquares
from gsopt.losses._base import Loss, Point
from gsopt.solvers._base import History, Problem, Result, Solver
from gsopt.solvers._certificates import subset_residual
from gsopt.solvers._refit import refit


class Candidate(NamedTuple):
    x: Array  # where the refit starts
    support: Array
    steps: Array
    finished: Array
    history: History = None
    #: Whether the method's own statistics single out this support.
    decided: Any = False


class SubsetSolver(Solver, abc.ABC):
    @abc.abstractmethod
    def _propose(self, problem: Problem, s: Array) -> Candidate: ...

    def _finish(self, problem: Problem, candidate: Candidate) -> Point:
        return refit(problem, candidate.x, candidate.support)

    def _fits_noise(self, loss: Any, value: Array) -> Array:
        return jnp.array(False)

    def _best_subset(self, problem: Problem, s: Array) -> Result:
        candidate = self._propose(problem, s)
        point = self._finish(problem, candidate)
        # At the noise level, unused groups have nothing left to explain.
        needed = jnp.where(self._fits_noise(problem.loss, point.value), 0, s)
        error = subset_residual(problem, point, needed)
        return Result(point, error, candidate.steps, candidate.finished, candidate.history)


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

    def _check(self, loss: Loss, groups: Groups, penalty: Any) -> None:
        if self.noise is not None and not isinstance(loss, LeastSquares):
            raise ValueError("noise applies to LeastSquares only; leave it out for other losses")

    def _fits_noise(self, loss: Any, value: Array) -> Array:
        """Whether the mean squared residual is within the noise's variance."""
        if self.noise is None:
            return jnp.array(False)
        return value <= loss._weigh(jnp.ones_like(loss.b.real)).sum() * self.noise**2 / 2
