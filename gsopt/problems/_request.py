"""Checking the arguments that all problems share, and picking a method."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from gsopt import solvers
from gsopt._checks import (
    as_array,
    as_count,
    as_finite,
    as_parameter,
    as_pytree,
    cast,
    check_flag,
    enforce,
    float_dtype,
    is_traced,
    like,
)
from gsopt._tree import Node, Rule, static
from gsopt.groups import Groups, Overlapping, over_entries
from gsopt.losses._base import Function, Loss, RowLoss
from gsopt.operators._matrices import Dense
from gsopt.operators._views import Identity, Layout
from gsopt.penalties._base import NOT_RADIAL, Penalty
from gsopt.solvers._base import Solver

MAX_HISTORY = 10_000_000

#: For each kind of problem, the methods to try when the user names none.
DEFAULTS: dict[str, tuple[type[Solver], ...]] = {
    "best_subset": (solvers.Auto,),
    "penalized": (solvers.Auto, solvers.IRL1, solvers.InISSAPL),
    "constrained": (solvers.Auto,),
}


class Request(Node):
    """Checked arguments, in the one form that the compiled solve is cached on."""

    loss: Loss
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

    def _rules(self) -> Iterator[Rule]:
        yield self.tol >= 0, "tol must not be negative or NaN"
        yield self.max_steps >= 0, "max_steps must not be negative"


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
) -> Request:
    x0 = None if x0 is None else as_array(x0, "x0", real=False)
    loss, layout, shape, dtype = _as_loss(loss, x0)
    if x0 is not None:
        if x0.shape != shape:
            raise ValueError(f"x0 must have shape {shape}, but has shape {x0.shape}")
        if x0.dtype.kind == "c" and not layout.complex:
            raise TypeError("x0 must be real, as x is for this loss")
        x0 = as_finite(x0.reshape(layout.shape), "x0", like(x0, dtype))
    if isinstance(groups, Overlapping):
        if groups.n != layout.shape[0]:
            raise ValueError(
                f"groups covers {groups.n} coefficients, but there are {layout.shape[0]}"
            )
        layout, groups = layout._replace(copies=groups._copies), groups._parts
    elif isinstance(loss, Function):
        groups = over_entries(groups, shape)
    else:
        groups = Groups(groups, layout.shape[0])
    # Labels only name the results; without them, renaming groups does not recompile.
    groups = groups._replace(_names=None)._widened(layout.width)
    if kind != "best_subset":
        if not isinstance(penalty, Penalty):
            raise TypeError(
                f"penalty must be like gsopt.penalties.GroupLasso(lam), not {penalty!r}"
            )
        penalty = penalty._for(groups, dtype)
    method = _pick_method(kind, method, loss, penalty)
    method._check(loss, groups, penalty)
    if layout.complex and not (
        getattr(method, "p", 2) == 2 and (penalty is None or penalty._radial)
    ):
        raise ValueError(NOT_RADIAL)
    tol = as_parameter(method._default_tol(loss, dtype) if tol is None else tol, "tol") * 1.0
    max_steps = as_count(method._max_steps if max_steps is None else max_steps, "max_steps")
    request = Request(
        loss,
        groups,
        penalty,
        cast(method, dtype),
        x0,
        cast(tol, dtype),
        max_steps,
        layout,
        shape,
        dtype,
        _history_length(history, max_steps),
    )
    enforce(request._rules())
    return request


def _as_loss(loss: Any, x0: Any) -> tuple[Loss, Layout, tuple[int, ...], np.dtype]:
    if isinstance(loss, RowLoss):
        if isinstance(loss.A, Dense) and loss.A.matrix.ndim != 2:
            raise ValueError("loss holds a batch of problems; solve it under jax.vmap")
        shape = (loss.A.shape[1], *loss.b.shape[1:])
        is_complex = loss.b.dtype.kind == "c" and not loss.A._real_input
        return loss, Layout(None, shape, is_complex), shape, float_dtype(loss.b)
    if not callable(loss) or isinstance(loss, type):
        raise TypeError(
            "loss must be like gsopt.losses.LeastSquares(A, b), or a function of x, not "
            f"{type(loss).__name__}"
        )
    if x0 is None or not x0.size:
        raise ValueError("x0 is needed when loss is a plain function, to give the shape of x")
    dtype = float_dtype(x0)
    function = as_pytree(loss, jax.ShapeDtypeStruct(x0.shape, dtype))
    return (
        Function(Identity(x0.size), function, x0.shape),
        Layout(None, (x0.size,), False),
        x0.shape,
        dtype,
    )


def _pick_method(kind: str, method: Any, loss: Loss, penalty: Any) -> Solver:
    def objection(solver: type[Solver]) -> str | None:
        if not hasattr(solver, f"_{kind}"):
            return f"it is not a method for {kind}"
        return solver._objection(kind, loss, penalty)

    if method is None:
        for solver in DEFAULTS[kind]:
            if objection(solver) is None:
                return solver()
        raise ValueError(f"no method solves this {kind} problem: {objection(DEFAULTS[kind][0])}")
    if not isinstance(method, Solver):
        raise TypeError(f"method must be a solver object like gsopt.solvers.HIWT(), not {method!r}")
    if reason := objection(type(method)):
        able = [name for name in solvers.__all__ if not objection(getattr(solvers, name))]
        raise ValueError(
            f"method {type(method).__name__} cannot solve this problem: {reason}. "
            + (f"These can: {', '.join(able)}" if able else "No other method can either")
        )
    return method


def _history_length(history: bool, max_steps: Any) -> int:
    check_flag(history, "history")
    if not history:
        return 0
    if is_traced(max_steps) or max_steps > MAX_HISTORY:
        raise ValueError(f"history=True needs a concrete max_steps of at most {MAX_HISTORY:,}")
    return max(int(max_steps), 1)
