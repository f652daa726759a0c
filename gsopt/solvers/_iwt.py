"""IWT-GSC: the proximal-gradient engine on the trimmed penalty."""

from typing import Any

from jax import Array

from gsopt._tree import static
from gsopt.losses._base import Loss
from gsopt.penalties import GroupTrimmed
from gsopt.solvers._base import Problem, Result, Solver
from gsopt.solvers._descent import descend
from gsopt.solvers._selection import Selection, check_selection, threshold


class IWT(Solver):
    """Iterative weighted thresholding, for `penalized` with `GroupTrimmed` (Jiang et al., Alg. 1).

    Each step selects groups of z = x - gradient / L, keeps them, and soft-thresholds the others.
    It stops on the fixed-point residual of that step, not on the relative change of x.

    Args:
        select: "best", "top", "hybrid", or a function (z, groups, s) -> one bool per group.
    """

    select: Selection = static(default="best")

    def __post_init__(self) -> None:
        check_selection(self.select)

    @classmethod
    def _objection(cls, kind: str, loss: Loss, penalty: Any) -> str | None:
        if not isinstance(penalty, GroupTrimmed):
            return "it needs the GroupTrimmed penalty"
        return super()._objection(kind, loss, penalty)

    def _penalized(self, problem: Problem, penalty: GroupTrimmed) -> Result:
        return descend(problem, Selecting(**vars(penalty), select=self.select))


class Selecting(GroupTrimmed):
    """The trimmed penalty with its prox replaced by thresholding under a selection rule."""

    select: Selection = static(default="best")

    def _prox(self, z: Array, groups: Any, steps: Any) -> Array:
        return self._prox_and_value(z, groups, steps)[0]

    def _prox_and_value(self, z: Array, groups: Any, steps: Any) -> tuple[Array, Array]:
        x, value, _ = threshold(self.select, self, z, groups, steps, None)
        return x, value
