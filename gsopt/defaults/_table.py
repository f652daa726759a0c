"""What a table of stages is made of, and how one budget is shared out among its rows."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gsopt.defaults._cascade import UNLIMITED, Stage
from gsopt.inputs._checks import namespace_of
from gsopt.solvers.core._problem import Problem
from gsopt.solvers.core._solver import Solver

LAUNCH = 5e6  # the cost of starting a stage, and of judging its answer


class Setting(NamedTuple):
    """What a row goes by. `s`, `few` and `budget` are traced if the user's s is."""

    problem: Problem
    traits: Any  # `Traits`, where supports are searched
    effort: float
    s: Any = 0
    #: Whether greedy swaps are the cheapest first stage.
    few: Any = False
    #: The multiplications that the later stages may take together.
    budget: Any = 0
    #: Columns that hold any s groups, if that is known.
    capacity: int | None = None
    #: With the options that the user gave.
    method: Any = None

    def afforded(self, share: Any, step_cost: Any, least: Any, most: Any) -> Any:
        """The steps that a share of the budget pays for: at most `most`, and none below `least`."""
        steps = smaller((share * self.budget - LAUNCH * (least > 0)) / step_cost, most)
        return steps * (steps >= least)


class Row(NamedTuple):
    name: str
    when: str  # `applies` and `steps`, in words
    reason: str
    #: Goes by shapes and types alone.
    applies: Callable[[Setting], Any]
    solver: Callable[[Setting], Solver]
    #: The most steps that it gets; 0 leaves it out.
    steps: Callable[[Setting], Any] = lambda _: UNLIMITED
    step_cost: Callable[[Setting], Any] = lambda setting: setting.traits.gradient
    #: Whether it runs before any evidence is in. The others are as for `Stage`.
    opens: bool = False
    resumes: bool = False
    coherent: Callable[[Setting], bool | None] = lambda _: None
    rescues: bool = False
    tentative: bool = False
    repeats: str | None = None


def drawn_up(table: list[Row], setting: Setting) -> dict[str, Any]:
    """The fields of a `Cascade`. A tentative stage makes one by itself."""
    wanted = [(place, row) for place, row in enumerate(table) if row.opens or setting.effort > 0]
    rows = {place: row for place, row in wanted if row.applies(setting)}
    names = tuple(row.name if place in rows else None for place, row in enumerate(table))
    rows = {place: row for place, row in rows.items() if row.tentative} or rows
    stages = [
        Stage(
            row.solver(setting),
            whole(row.steps(setting)),
            place,
            row.resumes,
            row.coherent(setting),
            row.rescues,
            row.tentative,
            names.index(row.repeats) if row.repeats and row.repeats in names else None,
        )
        for place, row in rows.items()
    ]
    opening = sum(row.opens for row in rows.values())
    return {"stages": tuple(stages), "opening": opening, "names": names}


def smaller(a: Any, b: Any) -> Any:
    return namespace_of((a, b)).minimum(a, b)


def larger(a: Any, b: Any) -> Any:
    return -smaller(-a, -b)


def whole(steps: Any) -> Any:
    return smaller(steps, np.float32(UNLIMITED)).astype(np.int32)
