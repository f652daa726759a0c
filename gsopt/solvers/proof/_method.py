"""The options of a proof, and the part of it that works under a trace."""

import math
from typing import Any, ClassVar

from gsopt._tree import acts_as, static
from gsopt.groups import Groups
from gsopt.inputs._checks import check_flag, check_range
from gsopt.losses import LeastSquares, Quadratic
from gsopt.losses._base import DataTerm
from gsopt.solvers.core._problem import Problem
from gsopt.solvers.subset._base import SubsetSolver
from gsopt.solvers.subset._enumeration import MOST_MEMBERS, Enumeration

#: It holds several copies of A in float64.
MOST_ENTRIES = 2**27
#: Under a trace: the most supports, columns of A, and columns in a support.
MOST_SUPPORTS = 10**7
MOST_COLUMNS = 2048
WIDEST_SUPPORT = 64


class BranchAndBound(SubsetSolver):
    """The best subset with a proof, for `LeastSquares` and `Quadratic` with one real b.

    It starts from the default's answer. `Solution.bound` is an objective that no s groups beat, and
    it is converged only if that closes the gap. At its time limit, or on Ctrl-C, it returns the
    best fit and the bound so far. `steps` counts its nodes. It works in float64 whatever the dtype.

    It scores every support if they are few, and otherwise bounds nodes by the perspective
    relaxation (Hazimeh, Mazumder and Radchenko, 2023). That needs a ridge, unless A is tall and of
    full rank. Under `jit` and `vmap` it can only score every support, in the problem's dtype.

    Args:
        gap: The most by which the objective may exceed the bound, as a share of the objective.
        seconds: The time limit of an eager call, which may be inf.
        progress: Whether an eager call shows its nodes and its gap.
    """

    gap: float = static(default=1e-4)
    seconds: float = static(default=60.0)
    progress: bool = static(default=False)

    step_limit: ClassVar[int] = 2**30
    obeys_restrictions: ClassVar[bool] = True

    def __post_init__(self) -> None:
        check_range(self.gap, "gap", "[0, 1)")
        check_range(self.seconds, "seconds", "[0, inf]")
        check_flag(self.progress, "progress")

    @classmethod
    def objection(cls, kind: str, loss: DataTerm, penalty: Any) -> str | None:
        b: Any = getattr(loss, "b", None)
        fits = acts_as(loss, LeastSquares, Quadratic) and b.ndim == 1 and b.dtype.kind == "f"
        return None if fits else "it needs LeastSquares or Quadratic, with one real b"

    def check_options(self, loss: DataTerm, groups: Groups, penalty: Any) -> None:
        if math.prod(loss.A.shape) > MOST_ENTRIES:
            raise ValueError(f"BranchAndBound takes an A of at most {MOST_ENTRIES:,} entries")

    def _under_a_trace(self, groups: Groups, s: int, forced: int) -> Enumeration:
        """For at most s free groups, beside so many that are always in."""
        s = min(s, groups.count - forced)
        supports = math.comb(groups.count - forced, min(s, (groups.count - forced) // 2))
        width = min((s + forced) * groups.largest_size, groups.n)
        small = s + forced <= MOST_MEMBERS and width <= WIDEST_SUPPORT and groups.n <= MOST_COLUMNS
        if not small or supports > MOST_SUPPORTS:
            raise ValueError(
                "under jit, vmap or grad, BranchAndBound can only score every support, and cannot "
                f"here: it takes up to {MOST_SUPPORTS:,} supports of {MOST_MEMBERS} groups and "
                f"{WIDEST_SUPPORT} columns. Pass s as a plain number, or call it eagerly"
            )
        return Enumeration(capacity=max(width, 1), gap=self.gap)

    def init(self, problem: Problem) -> Any:
        raise TypeError("BranchAndBound runs only as the method of best_subset or path")

    def update(self, problem: Problem, state: Any) -> Any:
        return self.init(problem)
