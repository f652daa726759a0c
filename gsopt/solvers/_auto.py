"""The default method for each kind of problem."""

from typing import Any, ClassVar

from jax import Array

from gsopt._checks import check_range
from gsopt._tree import static
from gsopt.losses._base import Loss
from gsopt.losses._residual import SquaredLoss
from gsopt.penalties._base import Penalty
from gsopt.solvers._base import Problem, Result, Solver
from gsopt.solvers._cascade import solve_by_cascade
from gsopt.solvers._multipliers import solve_by_multipliers
from gsopt.solvers._rounds import solve_in_rounds
from gsopt.solvers._spa import SPA


class Auto(Solver):
    """gsopt's own choice of method for each problem, and what `method=None` uses where it can.

    Args:
        effort: For `best_subset`, a factor on how long to search when the data leave doubt. 0
            skips the searches that factorise.
    """

    effort: float = static(default=1.0)

    _max_steps: ClassVar[int] = 100_000

    def __post_init__(self) -> None:
        check_range(self.effort, "effort", "[0, 1000]")

    @classmethod
    def _objection(cls, kind: str, loss: Loss, penalty: Any) -> str | None:
        reweights = kind == "constrained" and isinstance(loss, SquaredLoss)
        if penalty is not None and not (reweights or penalty._has_prox):
            return "it needs a prox"
        return super()._objection(kind, loss, penalty)

    def _best_subset(self, problem: Problem, s: Array) -> Result:
        return solve_by_cascade(problem, s, self.effort)

    def _penalized(self, problem: Problem, penalty: Penalty) -> Result:
        return solve_in_rounds(problem, penalty)

    def _constrained(self, problem: Problem, penalty: Penalty, budget: Array) -> Result:
        if isinstance(problem.loss, SquaredLoss):
            return solve_by_multipliers(problem, penalty, budget)
        return SPA(multipliers=True)._constrained(problem, penalty, budget)
