"""A plan as a user reads it."""

from typing import NamedTuple

import numpy as np

from gsopt.defaults import _recovery, _subset
from gsopt.defaults._auto import Auto
from gsopt.defaults._budget import setting_of
from gsopt.defaults._cascade import UNLIMITED
from gsopt.defaults._penalized import CONSTRAINED, PENALIZED, row_for
from gsopt.defaults._table import Row, Setting, whole
from gsopt.defaults._traits import Traits
from gsopt.solvers.core._problem import Problem
from gsopt.solvers.core._solver import Solver

TABLES = {
    "best_subset": _subset.STAGES,
    "recover": _recovery.STAGES,
    "penalized": PENALIZED,
    "constrained": CONSTRAINED,
}
CONDITIONS = {
    None: "",
    True: "only if most columns have a near copy",
    False: "unless most columns have a near copy",
}


class PlannedStage(NamedTuple):
    name: str
    reason: str
    #: About the multiplications in one of its steps.
    cost: float
    #: The most steps that it gets: None for no limit, and 0 if it is left out.
    steps: int | None
    #: What else decides whether it runs, if anything.
    condition: str = ""


class Plan(NamedTuple):
    """The stages in their order. Later ones run only while the answer is in doubt."""

    problem: str
    stages: tuple[PlannedStage, ...]

    def __str__(self) -> str:
        lines = [self.problem]
        running = [stage for stage in self.stages if stage.steps != 0]
        for number, stage in enumerate(running, 1):
            limit = "" if stage.steps is None else f"at most {stage.steps:,} steps"
            cost = f"about {stage.cost:.0e} multiplications a step"
            details = ", ".join(filter(None, [cost, limit, stage.condition]))
            lines += [f"{number}. {stage.name}: {details}", f"   {stage.reason}"]
        if len(running) > 1:
            lines.append("Each stage runs only if those before it leave doubt.")
        if left_out := [stage.name for stage in self.stages if stage.steps == 0]:
            lines.append(f"Left out at this s and effort: {', '.join(left_out)}.")
        return "\n".join(lines)

    def __repr__(self) -> str:
        return str(self)


def stages_of(method: Solver, problem: Problem, traits: Traits) -> tuple[PlannedStage, ...]:
    if isinstance(method, _recovery.Recovery):
        return _listed(_recovery.STAGES, method.setting(problem))
    if not isinstance(method, Auto):
        reason = "It was asked for, or is the first method that takes this loss and penalty."
        return (PlannedStage(type(method).__name__, reason, traits.gradient, None),)
    if problem.s is not None:
        return _listed(_subset.STAGES, setting_of(problem, method.effort))
    setting = Setting(problem, traits, method.effort)
    return _listed([row_for(setting)], setting)


def _listed(table: list[Row], setting: Setting) -> tuple[PlannedStage, ...]:
    def planned(row: Row) -> PlannedStage:
        steps = int(whole(row.steps(setting)))
        cost = float(np.asarray(row.step_cost(setting)))
        condition = CONDITIONS[row.coherent(setting)]
        return PlannedStage(
            row.name, row.reason, cost, None if steps == UNLIMITED else steps, condition
        )

    return tuple(planned(row) for row in table if row.applies(setting))


def as_markdown(kind: str) -> str:
    """The manual's table of the stages of a problem."""
    lines = ["| Stage | Runs when | Why |", "|---|---|---|"]
    lines += [f"| {row.name} | {row.when} | {row.reason} |" for row in TABLES[kind]]
    return "\n".join(lines)
