"""What a solver is given, what it returns, and how it says which problems it takes."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from gsopt._numerics import divide
from gsopt._tree import Node, static
from gsopt.groups import Groups
from gsopt.losses._base import Loss, Point
from gsopt.penalties._base import Penalty

History = dict[str, Array] | None


class Problem(Node):
    """The parts that all kinds of problem share, and the scales that make methods unit-free."""

    loss: Loss
    groups: Groups
    start: Point
    tol: Array
    max_steps: Array
    #: Per group, the largest squared column norm. Steps are divided by it.
    metric: Array
    #: The largest group norm of the gradient at 0, in the metric.
    gradient_scale: Array
    #: How far the loss at 0 lies above its least value: ||b||^2 / 2 for least squares.
    loss_scale: Array
    #: Whether `start` was given, rather than being zero by default.
    warm: bool = static()
    #: The length of the history to record; 0 for none.
    history: int = static()

    @property
    def curvature(self) -> Array:
        """A first guess at the loss's curvature, in the metric."""
        guess = divide(self.gradient_scale**2, self.loss_scale, 1)
        return jnp.where((guess > 0) & jnp.isfinite(guess), guess, 1)

    def relative(self, gradient_norms: Array) -> Array:
        """The largest of some group norms of a gradient, over the scale of the problem."""
        largest = jnp.max(gradient_norms / jnp.sqrt(self.metric))
        return jnp.where(largest == 0, 0, largest / self.gradient_scale)


class Result(NamedTuple):
    point: Point
    optimality: Array
    steps: Array
    #: False if the step limit ended the method.
    finished: Array
    history: History = None
    #: The penalty at the end, from methods that tune it.
    penalty: Penalty | None = None


class Solver(Node):
    """A method and its options.

    A solver defines `_best_subset(problem, s)`, `_penalized(problem, penalty)` or
    `_constrained(problem, penalty, budget)`, each returning a `Result`.
    """

    _dataclass_options: ClassVar[dict[str, bool]] = {"kw_only": True}

    #: The step limit when the user gives none.
    _max_steps: ClassVar[int] = 10_000

    @classmethod
    def _objection(cls, loss: Loss, penalty: Any) -> str | None:
        """Why the method cannot take this loss and penalty, or None if it can."""
        return None if loss._smooth else "it needs a smooth loss"

    def _check(self, loss: Loss, groups: Groups, penalty: Any) -> None:
        """Raise if an option does not fit the problem."""
