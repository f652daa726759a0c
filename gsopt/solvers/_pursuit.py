"""The rivals of HIWT that alternate choosing groups with an exact refit."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from gsopt._checks import check_range
from gsopt._ranking import top
from gsopt._tree import static
from gsopt.losses._base import Point
from gsopt.solvers._base import Problem
from gsopt.solvers._linear import group_curvature
from gsopt.solvers._loop import iterate
from gsopt.solvers._refit import refit
from gsopt.solvers._subset import Candidate, NoiseAware


class _State(NamedTuple):
    point: Point
    support: Array
    memory: Any
    done: Array

    @property
    def objective(self) -> Array:
        return self.point.value


#: From a state: the next support, what to remember, and whether this is the last step.
Choose = Callable[[_State], tuple[Array, Any, Array]]


class Pursuit(NoiseAware):
    def _pursue(self, problem: Problem, s: Array, choose: Choose, memory: Any) -> Candidate:
        def step(state: _State) -> _State:
            support, memory, last = choose(state)
            point = refit(problem, state.point.x, support)
            return _State(
                point, support, memory, last | self._fits_noise(problem.loss, point.value)
            )

        support = top(problem.groups.norms(problem.start.x), s)
        start = problem.loss._at(problem.groups._keep(problem.start.x, support))
        first = _State(start, support, memory, (s == 0) | (problem.gradient_scale == 0))
        end, steps, history = iterate(step, first, problem.max_steps, problem.history)
        return Candidate(end.point.x, end.support, steps, end.done, history)

    def _finish(self, problem: Problem, candidate: Candidate) -> Point:
        return problem.loss._at(candidate.x)  # every step ends with a refit


class OMP(Pursuit):
    """Group orthogonal matching pursuit, for `best_subset`: add the group of largest gradient.

    Args:
        noise: As for `HIWT`.
    """

    def _propose(self, problem: Problem, s: Array) -> Candidate:
        def choose(state: _State) -> tuple[Array, Any, Array]:
            pull = jnp.where(state.support, 0, problem.groups.norms(state.point.gradient))
            joining = top(pull, state.support.sum() < s)
            return (
                state.support | joining,
                None,
                ((state.support | joining).sum() >= s) | ~joining.any(),
            )

        return self._pursue(problem, s, choose, None)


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

    def _propose(self, problem: Problem, s: Array) -> Candidate:
        def choose(state: _State) -> tuple[Array, Any, Array]:
            (step, before), point = state.memory, state.point
            step = jnp.where(point.value < before, step, step / 2)
            support = top(problem.groups.norms(point.x - step * point.gradient), s)
            return (
                support,
                (step, point.value),
                (support == state.support).all() | (step < 1e-6 * first),
            )

        first = self.step / group_curvature(problem, problem.start)
        return self._pursue(problem, s, choose, (first, jnp.inf + first))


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

    def _propose(self, problem: Problem, s: Array) -> Candidate:
        step = 1 / group_curvature(problem, problem.start)

        def choose(state: _State) -> tuple[Array, Any, Array]:
            level, count = state.memory
            norms = problem.groups.norms(state.point.x - step * state.point.gradient)
            support = top(jnp.where(norms > level, norms, 0), s)
            settled = (support == state.support).all() | (count + 1 >= self.inner_steps)
            last = settled & ((support.sum() >= s) | (level < problem.tol * highest / 10))
            memory = (
                jnp.where(settled, self.decay**0.5 * level, level),
                jnp.where(settled, 0, count + 1),
            )
            return support, memory, last

        highest = step * problem.gradient_scale
        return self._pursue(problem, s, choose, (self.decay**0.5 * highest, jnp.int32(0)))
