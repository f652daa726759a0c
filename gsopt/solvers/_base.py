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
    #: Along a path, a guess at the solution. Its gradient is extrapolated, so it proves nothing.
    guess: Point | None = None
    #: What the last solve along a path left for this one.
    working_set: Any = None
    last_curvature: Any = None

    @property
    def curvature(self) -> Array:
        """A first guess at the loss's curvature, in the metric."""
        guess = divide(self.gradient_scale**2, self.loss_scale, 1)
        return jnp.where((guess > 0) & jnp.isfinite(guess), guess, 1)

    @property
    def typical_norm(self) -> Array:
        """About the norm of the solution's largest group."""
        return self.gradient_scale / (self.curvature * jnp.sqrt(self.metric.mean()))

    def restarted(self, start: Point, tol: Any, spent: Any = 0, **changes: Any) -> "Problem":
        """The problem of an inner solve, which gets the steps that are left."""
        return self._replace(
            start=start, tol=tol, max_steps=self.max_steps - spent, history=0, **changes
        )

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
    #: The curvature that the last step assumed, from proximal-gradient methods.
    curvature: Any = None
    working_set: Any = None
    #: From `constrained`: whether the budget cannot be met.
    infeasible: Any = False


class Solver(Node):
    """A method and its options.

    A solver defines `_best_subset(problem, s)`, `_penalized(problem, penalty)` or
    `_constrained(problem, penalty, budget)`, each returning a `Result`.
    """

    _dataclass_options: ClassVar[dict[str, bool]] = {"kw_only": True}

    #: The step limit when the user gives none.
    _max_steps: ClassVar[int] = 10_000
    #: Whether a path should start each solve from the last. Methods that only drop groups cannot.
    _warm_starts: ClassVar[bool] = True

    @classmethod
    def _default_tol(cls, loss: Loss, dtype: Any) -> float:
        return 1e-5 if dtype.itemsize == 4 else 1e-10

    @classmethod
    def _objection(cls, kind: str, loss: Loss, penalty: Any) -> str | None:
        """Why the method cannot take this loss and penalty, or None if it can."""
        return None if loss._smooth else "it needs a smooth loss"

    def _check(self, loss: Loss, groups: Groups, penalty: Any) -> None:
        """Raise if an option does not fit the problem."""
