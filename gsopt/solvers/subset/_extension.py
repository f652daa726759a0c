"""A known point as a support."""

import jax.numpy as jnp

from gsopt.linalg._ranking import top
from gsopt.solvers.core._problem import Candidate, Problem
from gsopt.solvers.core._solver import State
from gsopt.solvers.subset._base import SubsetSolver


class Extension(SubsetSolver):
    """x0, or the last solution of a path, cut down or filled up to s groups."""

    def init(self, problem: Problem) -> State:
        return State(problem.guess or problem.start, done=True)

    def update(self, problem: Problem, state: State) -> State:
        return state

    def _propose(self, problem: Problem, state: State) -> Candidate:
        point = state.point
        support = top(problem.groups.norms(point.x), problem.s)
        pulls = jnp.where(support, 0, problem.groups.norms(point.gradient))
        return Candidate(point.x, support | top(pulls, problem.s - support.sum()))
