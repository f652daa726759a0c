"""What the methods that work in rounds of inner solves share."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from gsopt.linalg._loops import NONE
from gsopt.linalg._numerics import ROUNDING_ULPS, eps
from gsopt.solvers.core._problem import Problem, Result
from gsopt.solvers.core._solver import Solver

GAIN = 0.95  # an error must fall to this share of its least, or it has not fallen


class Progress(NamedTuple):
    """The latest error of a method that works in rounds, and how long nothing has fallen."""

    error: Array
    least_error: Array
    least_objective: Array
    idle: Any

    @classmethod
    def at(cls, error: Array) -> "Progress":
        never = jnp.full_like(error, jnp.inf)
        return cls(error, never, never, NONE)

    @classmethod
    def unknown(cls, like: Array) -> "Progress":
        return cls.at(jnp.full_like(like, jnp.inf))

    def update(self, error: Array, objective: Array, waiting: Any = False) -> "Progress":
        """Record a round. While `waiting`, the rounds solve another problem and do not count."""
        lower = objective + ROUNDING_ULPS * eps(error) * jnp.abs(objective) < self.least_objective
        better = error < GAIN * self.least_error
        return Progress(
            error,
            jnp.where(waiting, jnp.inf, jnp.where(better, error, self.least_error)),
            jnp.where(waiting, jnp.inf, jnp.minimum(objective, self.least_objective)),
            jnp.where(lower | better | waiting, 0, self.idle + 1),
        )

    def ended(self, tol: Array, patience: int) -> Array:
        return (self.error <= tol) | (self.idle >= patience)


class InRounds(Solver):
    """Its state has a `progress`, and for `constrained` says whether it is `infeasible`."""

    def _result(self, problem: Problem, state: Any) -> Result:
        infeasible = problem.budget is not None and state.infeasible
        return Result(state.point, state.progress.error, infeasible=infeasible)
