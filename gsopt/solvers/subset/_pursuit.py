"""The rivals of HIWT that alternate choosing groups with an exact refit."""

import abc
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from gsopt._tree import select, static
from gsopt.inputs._checks import check_range
from gsopt.linalg._loops import NONE
from gsopt.linalg._ranking import top
from gsopt.losses._base import Point
from gsopt.solvers.core._descent import group_curvature
from gsopt.solvers.core._problem import Problem, Result
from gsopt.solvers.core._refit import refit
from gsopt.solvers.core._solver import State
from gsopt.solvers.subset._base import NoiseAware

SHORTEST_STEP = 1e-6  # HTP's, over its first
LOWEST_LEVEL = 0.1  # GPDASC's threshold, over its first one times the tolerance

#: The next support, what to remember, and whether this is the last step.
Choice = tuple[Array, Any, Array]


class Pursuit(NoiseAware):
    _step_cost: ClassVar[int] = 100

    @abc.abstractmethod
    def _choose(self, problem: Problem, point: Point, support: Array, memory: Any) -> Choice: ...

    def _first_memory(self, problem: Problem) -> Any:
        return None

    def init(self, problem: Problem) -> State:
        support = top(problem.groups.norms(problem.start.x), problem.s)
        start = problem.loss.evaluate(problem.groups.keep(problem.start.x, support))
        return State(start, problem.trivial, (support, self._first_memory(problem)))

    def update(self, problem: Problem, state: State) -> State:
        support, memory, last = self._choose(problem, state.point, *state.memory)
        point = refit(problem, state.point.x, support)
        return State(point, last | ~self._above_noise(problem.loss, point.value), (support, memory))

    def _result(self, problem: Problem, state: State) -> Result:
        return self._certified(problem, state.point)


class OMP(Pursuit):
    """Group orthogonal matching pursuit, for `best_subset`: add the group of largest gradient.

    Args:
        noise: As for `HIWT`.
    """

    def _choose(self, problem: Problem, point: Point, support: Array, memory: None) -> Choice:
        gains = jnp.where(support, 0, problem.groups.norms(point.gradient))
        joining = top(gains, support.sum() < problem.s)
        return support | joining, None, ((support | joining).sum() >= problem.s) | ~joining.any()


class HTP(Pursuit):
    """Group hard thresholding pursuit, for `best_subset` (Foucart).

    It keeps the s largest groups after a gradient step and refits, until the support repeats. The
    step is halved whenever the loss rises, which rules out cycles.

    Args:
        step: The first step length, for columns of unit norm.
        noise: As for `HIWT`.
    """

    step: float = static(default=1.0)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_range(self.step, "step", "(0, inf)")

    def _first_memory(self, problem: Problem) -> Any:
        length = self.step / group_curvature(problem, problem.start)
        return length, SHORTEST_STEP * length, jnp.inf + length

    def _choose(self, problem: Problem, point: Point, support: Array, memory: Any) -> Choice:
        length, shortest, before = memory
        length = jnp.where(point.value < before, length, length / 2)
        new = top(problem.groups.norms(point.x - length * point.gradient), problem.s)
        return new, (length, shortest, point.value), (new == support).all() | (length < shortest)


class GPDASC(Pursuit):
    """Primal-dual active sets with continuation for the group l_0 penalty (Jiao, Jin and Lu).

    For `best_subset`. The active groups are those whose norm after a unit gradient step exceeds
    sqrt(2 lam), and lam falls until s are active. It departs from the paper in scaling columns to
    unit norm instead of whitening each group, and in capping the active set at s groups.

    Args:
        decay: The factor on lam between stages.
        inner_steps: The most active-set steps for each lam.
        noise: As for `HIWT`.
    """

    decay: float = static(default=0.7)
    inner_steps: int = static(default=5)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_range(self.decay, "decay", "(0, 1)")
        check_range(self.inner_steps, "inner_steps", "[1, inf)", whole=True)

    def _first_memory(self, problem: Problem) -> Any:
        length = 1 / group_curvature(problem, problem.start)
        return length, self.decay**0.5 * length * problem.gradient_scale, NONE

    def _choose(self, problem: Problem, point: Point, support: Array, memory: Any) -> Choice:
        length, level, count = memory
        norms = problem.groups.norms(point.x - length * point.gradient)
        new = top(jnp.where(norms > level, norms, 0), problem.s)
        settled = (new == support).all() | (count + 1 >= self.inner_steps)
        lowest = LOWEST_LEVEL * problem.tol * length * problem.gradient_scale
        last = settled & ((new.sum() >= problem.s) | (level < lowest))
        level, count = select(settled, (self.decay**0.5 * level, NONE), (level, count + 1))
        return new, (length, level, count), last
