"""A plan as a user reads it."""

from typing import Any, NamedTuple

from gsopt.defaults._auto import Auto
from gsopt.defaults._penalized import row_for
from gsopt.defaults._rounds import UNLIMITED, Rounds, Stage, product_cost
from gsopt.runtime._programs import compiled
from gsopt.solvers.core._problem import Problem
from gsopt.solvers.core._solver import Solver


class PlannedStage(NamedTuple):
    name: str
    reason: str
    #: About the multiplications in one of its steps.
    cost: float
    #: The most steps that it gets: None for no limit, and 0 if it is left out.
    steps: int | None


class Plan(NamedTuple):
    """The stages in the order of their first rounds. Later ones run only while there is doubt."""

    problem: str
    stages: tuple[PlannedStage, ...]

    def __str__(self) -> str:
        lines = [self.problem]
        running = [stage for stage in self.stages if stage.steps != 0]
        for number, stage in enumerate(running, 1):
            limit = "" if stage.steps is None else f", at most {stage.steps:,} steps"
            cost = f"about {stage.cost:.0e} multiplications a step"
            lines += [f"{number}. {stage.name}: {cost}{limit}", f"   {stage.reason}"]
        if len(running) > 1:
            lines.append("Each stage runs only if those before it leave doubt.")
        if left_out := [stage.name for stage in self.stages if stage.steps == 0]:
            lines.append(f"Left out at this s and effort: {', '.join(left_out)}.")
        return "\n".join(lines)

    def __repr__(self) -> str:
        return str(self)


def stages_of(method: Solver, problem: Problem) -> tuple[PlannedStage, ...]:
    solver = method._plan(problem)
    if isinstance(solver, Rounds):
        return tuple(_planned(solver, problem, stage) for stage in solver.stages(problem))
    gradient = 2.0 * product_cost(problem)
    if isinstance(method, Auto):
        row = row_for(problem)
        return (PlannedStage(row.name, row.reason, gradient, None),)
    reason = "It was asked for, or is the first method that takes this loss and penalty."
    return (PlannedStage(type(method).__name__, reason, gradient, None),)


def _planned(solver: Rounds, problem: Problem, stage: Stage) -> PlannedStage:
    rounds = zip(solver.rounds(problem), _limits(solver, problem), strict=True)
    steps = sum(int(count) * int(most) for each, (count, most) in rounds if each.stage == stage)
    cost = float(stage.cost(problem))
    return PlannedStage(stage.name, stage.reason, cost, None if steps >= UNLIMITED else steps)


@compiled
def _limits(solver: Rounds, problem: Problem) -> list[tuple[Any, Any]]:
    return [(each.attempts(), each.steps()) for each in solver.rounds(problem)]
