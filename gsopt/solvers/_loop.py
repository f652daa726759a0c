"""The loop driver: it owns step limits, non-finite detection and history."""

from collections.abc import Callable
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from gsopt.solvers._base import History


class State(Protocol):
    @property
    def objective(self) -> Array:
        """The loop ends if this is not finite."""

    @property
    def done(self) -> Array: ...


S = TypeVar("S", bound=State)


class Run(NamedTuple, Generic[S]):
    state: S
    steps: Array
    history: History


def iterate(
    step: Callable[[S], S],
    state: S,
    max_steps: Any,
    history: int = 0,
    report: Callable[[S], dict[str, Array]] = lambda state: {},
    spent: Callable[[S], Array] | None = None,
) -> Run[S]:
    """Apply `step` until the state is done or not finite, or `max_steps` are spent.

    Each call counts as one step, unless it wraps an inner loop: then `spent` reads the total from
    the state. The history gets the objective and whatever `report` adds, once per call.
    """

    def entry(state: S) -> dict[str, Array]:
        return {"objective": state.objective, **report(state)}

    def count(run: Run[S]) -> Array:
        return run.steps if spent is None else spent(run.state)

    def going(run: Run[S]) -> Array:
        return ~run.state.done & jnp.isfinite(run.state.objective) & (count(run) < max_steps)

    def advance(run: Run[S]) -> Run[S]:
        state, log = step(run.state), run.history
        if log is not None:
            log = jax.tree.map(
                lambda a, v: a.at[run.steps].set(v.astype(a.dtype)), log, entry(state)
            )
        return Run(state, run.steps + 1, log)

    log = None
    if history:
        dtype = state.objective.dtype
        log = jax.tree.map(lambda v: jnp.full((history, *v.shape), jnp.nan, dtype), entry(state))
    run = lax.while_loop(going, advance, Run(state, jnp.int32(0), log))
    return run._replace(steps=count(run))
