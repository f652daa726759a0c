"""IWT-GSC: the proximal-gradient engine on the trimmed penalty."""

from typing import Any

from gsopt._tree import static, unchecked
from gsopt.losses._base import DataTerm
from gsopt.penalties import GroupTrimmed
from gsopt.penalties._trimmed import Selecting, Selection, check_selection
from gsopt.solvers.core._descent import Descent
from gsopt.solvers.core._problem import Problem


class IWT(Descent):
    """Iterative weighted thresholding, for `penalized` with `GroupTrimmed` (Jiang et al., Alg. 1).

    Each step selects groups of z = x - gradient / L, keeps them, and soft-thresholds the others.
    It departs from the paper in these ways:

    - It stops on the fixed-point residual of that step, not on the relative change of x.
    - A rejected try counts as a step.
    - The first L comes from the gradient at 0. L has no fixed bounds, falls at most a millionfold
      in a step, and stays as it is where the measured curvature is not positive.
    - Test (20) asks for 1e-4 of the model's decrease instead of 1e-20, and allows for rounding. For
      a convex loss, a step with L at twice the measured curvature or more passes in any case.

    Args:
        select: "best", "top", "hybrid", or a function (z, groups, s) -> one bool per group.
    """

    select: Selection = static(default="best")

    def __post_init__(self) -> None:
        check_selection(self.select)

    @classmethod
    def objection(cls, kind: str, loss: DataTerm, penalty: Any) -> str | None:
        if not isinstance(penalty, GroupTrimmed):
            return "it needs the GroupTrimmed penalty"
        return super().objection(kind, loss, penalty)

    def _selecting(self, problem: Problem) -> Problem:
        penalty = unchecked(Selecting, **vars(problem.penalty), select=self.select)
        return problem._replace(penalty=penalty)

    def init(self, problem: Problem) -> Any:
        return super().init(self._selecting(problem))

    def update(self, problem: Problem, state: Any) -> Any:
        return super().update(self._selecting(problem), state)
