"""The base of all methods."""

import abc
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from gsopt._tree import Pytree
from gsopt.groups import Groups
from gsopt.groups._projection import keep_largest
from gsopt.losses._base import DataTerm, Point
from gsopt.solvers.core import _certificates as certificates
from gsopt.solvers.core._problem import Candidate, Problem, Result
from gsopt.solvers.core._refit import refit


class State(NamedTuple):
    """What a simple solver carries from step to step.

    Attributes:
        point: The iterate, from `problem.loss.evaluate(x)`.
        done: Whether to stop.
        memory: Any pytree of further arrays.
    """

    point: Point
    done: Any = False
    memory: Any = None

    @property
    def objective(self) -> Array:
        return self.point.value


class Solver(Pytree, abc.ABC):
    """The base of all methods. Its dataclass fields are the method's options.

    A subclass names the problems that it `solves`, and defines `init` and `update`. gsopt runs the
    loop, and adds the step limit, history, certificate, status and derivatives. For `best_subset`
    it keeps the s largest groups of the last iterate, and refits them.
    """

    _dataclass_options: ClassVar[dict[str, bool]] = {"kw_only": True}

    #: Any of "best_subset", "penalized" and "constrained".
    solves: ClassVar[tuple[str, ...]] = ()

    @abc.abstractmethod
    def init(self, problem: Problem) -> Any:
        """The first `State`, or any pytree with its `point`, `objective` and `done`."""

    @abc.abstractmethod
    def update(self, problem: Problem, state: Any) -> Any:
        """The next state. The loop ends once that is `done`, or its objective is not finite."""

    def report(self, problem: Problem, state: Any) -> dict[str, Array]:
        """What `history=True` records after each step, besides the objective."""
        return {}

    @classmethod
    def objection(cls, kind: str, loss: DataTerm, penalty: Any) -> str | None:
        """Why the method cannot take this loss and penalty, or None if it can."""
        return None if loss.smooth else "it needs a smooth loss"

    #: The step limit when the user gives none.
    step_limit: ClassVar[int] = 10_000
    #: About how many gradient steps cost as much as one of its steps.
    _step_cost: ClassVar[int] = 1
    #: Whether a path should start each solve from the last. Methods that only drop groups cannot.
    _warm_starts: ClassVar[bool] = True
    #: Whether `update` only calls compiled pieces, so that an eager call runs it on the host.
    _steered: ClassVar[bool] = False
    #: Whether its steps are rounds, which batch their own work.
    _in_rounds: ClassVar[bool] = False
    #: Whether it obeys `always`, `ridge` and `nonnegative` in `best_subset`.
    obeys_restrictions: ClassVar[bool] = False

    @property
    def _title(self) -> str:
        """Its name in `Solution.info`."""
        return type(self).__name__

    @classmethod
    def default_tol(cls, loss: DataTerm, dtype: Any) -> float:
        return 1e-5 if dtype.itemsize == 4 else 1e-10

    def check_options(self, loss: DataTerm, groups: Groups, penalty: Any) -> None:
        """Raise if an option does not fit the problem."""

    def _self_contained(self) -> bool:
        """Whether it holds no function of the user's, which might close over unseen arrays."""
        values = vars(self).values()
        inner = (value._self_contained() for value in values if isinstance(value, Solver))
        return all(inner) and not any(map(callable, values))

    def _limit(self, problem: Problem) -> Any:
        """The steps that the driver allows it."""
        return problem.max_steps

    def _plan(self, problem: Problem) -> "Solver":
        """The solver that does the work, for a method that chooses by shapes and types."""
        return self

    def _fitting(self, state: Any) -> Any:
        """Whether the next step may go without a fallback (`Problem.fits`), if the state says."""
        return None

    def _announce(self, state: Any) -> None:
        """Called on the host between the pieces of an eager solve."""

    def _restart(self, problem: Problem, state: Any, guess: Point) -> Any:
        """The first state at the next lam of a path, from the last state at the one before."""
        warm = problem._replace(start=state.point, warm=True)
        return self.init(warm if self._warm_starts else problem)

    def _propose(self, problem: Problem, state: Any) -> Candidate:
        x = keep_largest(state.point.x, problem.groups, problem.s)
        return Candidate(x, problem.groups.support(x))

    def _result(self, problem: Problem, state: Any) -> Result:
        if problem.s is not None:
            point = refit(problem, *self._propose(problem, state)[:2])
            return Result(point, certificates.subset_residual(problem, point, problem.s))
        point = state.point
        if problem.budget is not None:
            multiplier = certificates.balancing_multiplier(problem, point)
            multiplier = jnp.where(multiplier > 0, multiplier, 1)
            return Result(point, certificates.budget_residual(problem, point, multiplier))
        step = 1 / (problem.curvature * jnp.max(problem.metric))
        return Result(point, certificates.optimality(problem, point, step))
