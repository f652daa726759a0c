"""The default method for each kind of problem."""

from typing import Any, ClassVar

from gsopt._tree import static
from gsopt.defaults._penalized import row_for
from gsopt.defaults._subset import SubsetRounds
from gsopt.inputs._checks import check_range
from gsopt.losses._base import DataTerm
from gsopt.losses._residual import SquaredLoss
from gsopt.solvers.core._problem import Problem
from gsopt.solvers.core._solver import Solver


class Auto(Solver):
    """gsopt's own choice of method for each problem, and what `method=None` uses where it can.

    Args:
        effort: For `best_subset`, a factor on the restarts and swaps that run when the data leave
            doubt. `gsopt.plan` shows what it buys. At 0 only the first answer is left, which `jit`
            compiles sooner.
    """

    effort: float = static(default=1.0)

    solves: ClassVar[tuple[str, ...]] = ("best_subset", "penalized", "constrained")
    step_limit: ClassVar[int] = 100_000
    obeys_restrictions: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_range(self.effort, "effort", "[0, 1000]")

    @classmethod
    def objection(cls, kind: str, loss: DataTerm, penalty: Any) -> str | None:
        reweights = kind == "constrained" and isinstance(loss, SquaredLoss)
        if penalty is not None and not (reweights or penalty.has_prox):
            return "it needs a prox"
        return super().objection(kind, loss, penalty)

    def _plan(self, problem: Problem) -> Solver:
        if problem.s is not None:
            return SubsetRounds(effort=self.effort)
        return row_for(problem).solver(problem)

    def init(self, problem: Problem) -> Any:
        return self._plan(problem).init(problem)

    def update(self, problem: Problem, state: Any) -> Any:
        return self._plan(problem).update(problem, state)
