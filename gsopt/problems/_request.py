"""Checking the arguments that all problems share, and picking a method."""

import functools
from collections.abc import Iterator
from typing import Any, ClassVar

import numpy as np

from gsopt import losses, penalties, solvers
from gsopt._tree import Pytree, Rule, acts_as, static
from gsopt.defaults._recovery import Recovery
from gsopt.groups import Groups
from gsopt.groups._layouts import capacity_for, narrowed, size_profile
from gsopt.groups._partition import widened
from gsopt.groups._projection import count_rule
from gsopt.inputs._checks import (
    as_count,
    as_parameter,
    cast,
    check_flag,
    is_traced,
)
from gsopt.losses._base import DataTerm
from gsopt.operators._views import Layout
from gsopt.penalties._base import NOT_RADIAL, Penalty
from gsopt.problems._model import read_model
from gsopt.problems._restrictions import UNRESTRICTED, Restrictions
from gsopt.problems._unknowns import Unknowns
from gsopt.solvers import Solver
from gsopt.solvers.core._problem import Outlook

MAX_HISTORY = 10_000_000
ONE_PROGRAM = 128  # columns

METHODS = {
    name: kind for name in solvers.__all__ if getattr(kind := getattr(solvers, name), "solves", ())
}
#: The classes whose code is gsopt's own. `Robust` is not among them, as it calls a user's phi.
BUILT_IN = (
    *(getattr(losses, name) for name in losses.__all__ if name not in ("Loss", "Robust")),
    *(getattr(penalties, name) for name in penalties.__all__ if name != "Penalty"),
    *METHODS.values(),
    Recovery,
)
#: For each kind of problem, the methods to try when the user names none.
DEFAULTS: dict[str, tuple[type[Solver], ...]] = {
    "best_subset": (solvers.Auto,),
    "penalized": (solvers.Auto, solvers.IRL1, solvers.InISSAPL),
    "constrained": (solvers.Auto,),
}


class Request(Pytree):
    """Checked arguments, in the one form that the compiled solve is cached on."""

    loss: DataTerm
    groups: Groups
    penalty: Any
    method: Any
    x0: Any
    tol: Any
    max_steps: Any
    layout: Layout
    shape: tuple[int, ...] = static()
    dtype: np.dtype = static()
    history: int = static()
    s: Any = None
    budget: Any = None
    always: Any = None
    ridge: Any = None
    nonnegative: bool = static(default=False)
    #: From the host: that all rules hold, and `Problem.fits`.
    valid: bool = static(default=False)
    fits: bool = static(default=False)
    #: Whether some groups may be free of the penalty or the count.
    frees: bool = static(default=False)
    outlook: Outlook = static(default=Outlook())
    #: Whether to solve on the triangular factor of a tall A.
    compress: bool = static(default=False)

    #: For a plain function, how to give x the form of x0. It stays on the host.
    unknowns: ClassVar[Unknowns | None] = None
    #: The same request, checked and prepared, if an earlier call has shown how.
    work: ClassVar["Request | None"] = None

    @property
    def runs_users_code(self) -> bool:
        chosen = self.chosen
        for part in (self.loss, chosen, self.penalty):
            if not (part is None or type(part) in BUILT_IN or acts_as(part, *BUILT_IN)):
                return True
        return not chosen._self_contained()

    def _rules(self) -> Iterator[Rule]:
        for part in filter(None, (self.loss, self.method, self.penalty)):
            yield from part._rules()
        if self.penalty is not None:
            yield from self.penalty._group_rules(self.groups)
        yield self.tol >= 0, "tol must not be negative or NaN"
        yield self.max_steps >= 0, "max_steps must not be negative"
        if self.s is not None:
            yield count_rule(self.s, self.groups)
        if self.ridge is not None:
            yield (self.ridge >= 0) & (self.ridge < np.inf), "ridge must be finite and not negative"
        if self.budget is not None:
            yield self.budget > -np.inf, "budget must not be NaN or -inf"
            yield self.penalty.lam > 0, "lam must be positive in constrained, or every x is as good"

    @property
    def chosen(self) -> Any:
        """The user's method, also when it runs inside a series of solves."""
        return getattr(self.method, "method", self.method)

    def with_outlook(self) -> "Request":
        """With what the host knows for the search for a support, if there is one."""
        if self.penalty is not None and not acts_as(self.penalty, penalties.GroupL0):
            return self
        width = 1 if self.layout.copies is not None else self.layout.width
        profile = size_profile(narrowed(self.groups, width))
        # For a named method, a new s compiles nothing unless room for all columns would be slow.
        roomy = isinstance(self.chosen, solvers.LocalSearch) and self.loss.A.shape[1] > ONE_PROGRAM
        sized = roomy or isinstance(self.chosen, solvers.Auto)
        if self.s is None or not sized or is_traced(self.s) or is_traced(self.always):
            return self._replace(outlook=Outlook(profile))
        forced = 0 if self.always is None else int(self.always.sum())
        capacity = capacity_for(profile, int(self.s.max() if self.s.ndim else self.s) + forced)
        return self._replace(outlook=Outlook(profile, capacity))

    def in_series(self, kind: Any, **options: Any) -> "Request":
        """For many solves, of which each keeps the history."""
        series = kind(method=self.method, history=self.history, **options)
        return self._replace(method=series, history=0)


def make_request(
    kind: str,
    loss: Any,
    groups: Any,
    penalty: Any,
    method: Any,
    x0: Any,
    tol: Any,
    max_steps: Any,
    history: bool,
    restrictions: Restrictions = UNRESTRICTED,
) -> Request:
    if kind in ("penalized", "constrained") and not isinstance(penalty, Penalty):
        raise TypeError(f"penalty must be like gsopt.penalties.GroupLasso(lam), not {penalty!r}")
    given = read_model(loss, groups, x0)
    loss, groups, layout, dtype = given.loss, given.groups, given.layout, given.dtype
    penalty = penalty and given.penalty_for(penalty)
    limits = restrictions.checked(given)
    if limits and penalty is not None:
        raise ValueError(
            f"{next(iter(limits))} is for a path over s; give the penalty weights of 0, "
            "nonnegative=True, or use GroupElasticNet"
        )
    if penalty is None and given.unknowns and given.free.any():
        limits["always"] = given.free | given.extended(limits.get("always", False), False)
    # Without the labels, renaming groups does not recompile.
    groups = widened(groups._replace(_names=None), layout.width)
    method = _pick_method(kind, method, loss, penalty)
    method.check_options(loss, groups, penalty)
    if limits and not method.obeys_restrictions:
        able = [name for name, solver in METHODS.items() if solver.obeys_restrictions]
        refused = "free leaves" if given.free.any() else next(iter(limits))
        raise ValueError(
            f"method {type(method).__name__} cannot solve this problem: it does not take "
            f"{refused}. These can: {', '.join(able)}"
        )
    radial = getattr(method, "p", 2) == 2 and (penalty is None or penalty.is_radial)
    if given.complex and not radial:
        raise ValueError(NOT_RADIAL)
    if tol is None:
        tol = np.asarray(method.default_tol(loss, dtype), dtype)
    else:
        tol = cast(as_parameter(tol, "tol") * 1.0, dtype)
    max_steps = as_count(method.step_limit if max_steps is None else max_steps, "max_steps")
    method = method if isinstance(method, solvers.Auto) else cast(method, dtype)
    length = _history_length(history, max_steps)
    settings = method, given.x0, tol, max_steps
    request = Request(
        loss, groups, penalty, *settings, layout, given.shape, dtype, length, **limits
    )
    return request._replace(unknowns=given.unknowns, frees=_frees(request))


def _frees(request: Request) -> bool:
    weights = getattr(request.penalty, "weights", None)
    if weights is None:
        return request.always is not None
    return is_traced(weights) or not weights.all()


def _pick_method(kind: str, method: Any, loss: DataTerm, penalty: Any) -> Solver:
    def objection(solver: type[Solver]) -> str | None:
        if kind not in solver.solves:
            return f"it is not a method for {kind}"
        return solver.objection(kind, loss, penalty)

    if method is None:
        for solver in DEFAULTS[kind]:
            if objection(solver) is None:
                return _with_defaults(solver)
        raise ValueError(f"no method solves this {kind} problem: {objection(DEFAULTS[kind][0])}")
    if not isinstance(method, Solver):
        raise TypeError(f"method must be a solver object like gsopt.solvers.HIWT(), not {method!r}")
    if reason := objection(type(method)):
        able = [name for name, solver in METHODS.items() if not objection(solver)]
        raise ValueError(
            f"method {type(method).__name__} cannot solve this problem: {reason}. "
            + (f"These can: {', '.join(able)}" if able else "No other method can either")
        )
    return method


@functools.cache
def _with_defaults(solver: type[Solver]) -> Solver:
    return solver()


def _history_length(history: bool, max_steps: Any) -> int:
    check_flag(history, "history")
    if not history:
        return 0
    if is_traced(max_steps) or max_steps > MAX_HISTORY:
        raise ValueError(f"history=True needs a concrete max_steps of at most {MAX_HISTORY:,}")
    return max(int(max_steps), 1)
