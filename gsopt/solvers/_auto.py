"""The default method for each kind of problem."""

from typing import Any, ClassVar

from gsopt._tree import static
from gsopt.inputs._checks import check_range
from gsopt.losses._base import DataTerm
from gsopt.losses._residual import SquaredLoss
from gsopt.solvers.constrained._multipliers import Multipliers
from gsopt.solvers.constrained._spa import SPA
from gsopt.solvers.core._problem import Problem
from gsopt.solvers.core._solver import Solver
from gsopt.solvers.penalized._continuation import Continuation
from gsopt.solvers.penalized._newton import Newton
from gsopt.solvers.subset._plan import stages_for


class Auto(Solver):
    """gsopt's own choice of method for each problem, and what `method=None` uses where it can.

    Args:
        effort: For `best_subset`, a factor on how long to search when the data leave doubt. 0
            skips the searches that factorise.
    """

    effort: float = static(default=1.0)

    solves: ClassVar[tuple[str, ...]] = ("best_subset", "penalized", "constrained")
    _max_steps: ClassVar[int] = 100_000
    _restricts: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_range(self.effort, "effort", "[0, 1000]")

    @classmethod
    def objection(cls, kind: str, loss: DataTerm, penalty: Any) -> str | None:
        reweights = kind == "constrained" and isinstance(loss, SquaredLoss)
        if penalty is not None and not (reweights or penalty._has_prox):
            return "it needs a prox"
        return super().objection(kind, loss, penalty)

    def _plan(self, problem: Problem) -> Solver:
        if problem.s is not None:
            return stages_for(problem, self.effort)
        if problem.budget is None:
            return Newton() if Newton.pays(problem) else Continuation()
        return Multipliers() if isinstance(problem.loss, SquaredLoss) else SPA(multipliers=True)

    def init(self, problem: Problem) -> Any:
        return self._plan(problem).init(problem)

    def update(self, problem: Problem, state: Any) -> Any:
        return self._plan(problem).update(problem, state)
