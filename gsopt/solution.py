"""What every solve returns."""

import enum
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from gsopt._tree import Pytree
from gsopt.inputs._checks import is_traced, namespace_of


class Status(enum.IntEnum):
    """How a solve ended. `Solution.status` holds these numbers.

    Attributes:
        CONVERGED: The method finished with `optimality <= tol`.
        MAX_STEPS: It ran out of steps.
        STALLED: It can get no closer. Raise `tol`, use float64, or give the columns of a group
            like scales.
        NONFINITE: There is NaN or inf in traced data, in the loss or in its gradient.
        INVALID: A traced argument is out of range.
        UNBOUNDED: Some columns separate the classes, or the zero counts, wholly or in part. No
            finite x is then best.
        INFEASIBLE: The loss does not come down to the budget, or to the noise level.
    """

    CONVERGED = 0
    MAX_STEPS = 1
    STALLED = 2
    NONFINITE = 3
    INVALID = 4
    UNBOUNDED = 5
    INFEASIBLE = 6


ADVICE = {
    Status.MAX_STEPS: "it ran out of steps; raise max_steps or tol",
    Status.STALLED: "it can get no closer; raise tol, use float64, or scale the columns alike",
    Status.NONFINITE: "the loss or its gradient is NaN or inf; check the data's scale and x0",
    Status.INVALID: "an argument is outside its range",
    Status.UNBOUNDED: "some rows are separable by class, or by a count of 0, so no finite x is "
    "best; add a convex penalty",
    Status.INFEASIBLE: "the loss does not come down to the budget; x is the closest fit found, so "
    "raise the budget above its loss",
}


MAX_STAGES = 10


class ConvergenceWarning(UserWarning):
    """An eager solve ended without converging."""


@jax.tree_util.register_static
class Names(tuple[str, ...]):
    """Of stages, by their place in a `Record`. All are equal, so that the solutions of different
    methods have one structure, and can be stacked or returned from two branches."""

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Names)

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __hash__(self) -> int:
        return 0


class Record(NamedTuple):
    """What the stages of a solve did, in one array, as each further result slows a small solve."""

    names: Names
    #: The steps of each stage, the place of the one that answered, `by_likelihood` and `sure`.
    entries: Any

    @classmethod
    def of(
        cls, names: Iterable[str], steps: Any, found: Any, by_likelihood: Any, sure: Any
    ) -> "Record":
        xp = namespace_of((steps, found, by_likelihood, sure))
        flags = [xp.asarray(flag, np.int32)[None] for flag in (found, by_likelihood, sure)]
        return cls(Names(names), xp.concatenate([steps, *flags]))

    @classmethod
    def of_one(cls, name: str, sure: Any = False) -> "Record":
        return cls.of([name], np.zeros(MAX_STAGES, np.int32), 0, False, sure)


class Solution(Pytree):
    """The result of a solve. Under `vmap` or from `path`, every field has a leading axis.

    Attributes:
        x: The coefficients, exactly 0 off the support, except from `recover`.
        intercept: The fitted intercept, or 0 if the loss has none.
        support: One bool per group; with a `transform`, of D x.
        objective: The value that the problem minimises, at `x`.
        optimality: The method's certificate, relative to the scale of the problem.
        steps: The steps that the method took.
        status: A `Status` number.
        lam: The penalty's lam, which `path` and `PGM(s=...)` choose; None without a penalty.
            With a lam per group, it is the factor on them: 1, unless one of those chose it.
        history: With `history=True`, a dict of per-step arrays, NaN after the last entry.
        std: From `recover`: the posterior standard deviation of each coefficient.
        noise: From `recover`: the standard deviation of the noise in an entry of b.
        probability: From `recover`: for each group, that it is active. `support` holds those
            over a half.
        bound: From `best_subset`: no s groups have a lower objective. It is -inf where nothing is
            proven, and None for the other problems.
    """

    x: Array
    intercept: Array
    support: Array
    objective: Array
    optimality: Array
    steps: Array
    status: Array
    lam: Array | None = None
    history: dict[str, Array] | None = None
    std: Array | None = None
    noise: Array | None = None
    _record: Record | None = None
    bound: Array | None = None
    #: Each group's norm, where x does not show it: with `Overlapping` groups or a transform.
    _norms: Array | None = None
    probability: Array | None = None

    @property
    def info(self) -> dict[str, Any]:
        """What ran, by the names that `gsopt.plan` gives. A named method is one stage.

        "steps" maps each stage to the steps that it ran, and "found" to whether the answer is its
        own. "by_likelihood" says whether supports were ranked by that, and not by the loss. "sure"
        says whether the data single out the support, for `best_subset` and `recover`; it is false
        where the search gave up. The values are arrays, with the leading axes of `steps`.
        """
        if self._record is None:
            return {}
        names, entries = self._record
        entries = entries if is_traced(entries) else np.asarray(entries)
        places = {name: place for place, name in enumerate(names)}
        return {
            "steps": {
                name: entries[..., place] if len(names) > 1 else self.steps
                for name, place in places.items()
            },
            "found": {name: entries[..., -3] == place for name, place in places.items()},
            "by_likelihood": entries[..., -2] > 0,
            "sure": entries[..., -1] > 0,
        }

    @property
    def converged(self) -> Array:
        """Whether the method finished with `optimality <= tol`."""
        if is_traced(self.status) or not isinstance(self.status, jax.Array):
            return self.status == int(Status.CONVERGED)
        return jax.device_put(np.asarray(self.status) == Status.CONVERGED)  # compiles nothing

    def __repr__(self) -> str:
        leaves = jax.tree.leaves(self)
        if not leaves or is_traced(leaves) or not all(hasattr(v, "__array__") for v in leaves):
            return f"Solution({', '.join(f'{name}={v!r}' for name, v in vars(self).items())})"
        status = np.asarray(self.status)
        support = np.asarray(self.support)
        if status.ndim:
            codes, counts = np.unique(status, return_counts=True)
            ends = [f"{k} {Status(c).name.lower()}" for c, k in zip(codes, counts, strict=True)]
            return f"Solution(batch of shape {status.shape}: {', '.join(ends)})"
        searched = self.bound is not None or self.probability is not None
        doubt = " in doubt" if searched and not self.info.get("sure", True) else ""
        return (
            f"Solution({Status(int(status)).name.lower()} after {self.steps} steps, "
            f"{support.sum()} of {support.size} groups{doubt}, objective={self.objective:.6g}, "
            f"optimality={self.optimality:.1e})"
        )


def norms_of_parts(solution: Solution) -> Any:
    """Each group's, if the groups overlap or are those of a transform."""
    return solution._norms
