"""The loop driver: it owns step limits, non-finite detection and history."""

from collections.abc import Callable
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from gsopt._numerics import eps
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


class Progress(NamedTuple):
    """Watches an outer loop, so that it ends once rounding stops all gains."""

    error: Array
    least_error: Array
    least_objective: Array
    idle: Array

    @classmethod
    def at(cls, error: Array) -> "Progress":
        never = jnp.full_like(error, jnp.inf)
        return cls(error, never, never, jnp.int32(0))

    def update(self, error: Array, objective: Array, waiting: Any = False) -> "Progress":
        """Record a round. While `waiting`, the rounds solve another problem and do not count."""
        lower = objective + 8 * eps(error) * jnp.abs(objective) < self.least_objective
        better = error < 0.95 * self.least_error
        return Progress(
            error,
            jnp.where(waiting, jnp.inf, jnp.where(better, error, self.least_error)),
            jnp.where(waiting, jnp.inf, jnp.minimum(objective, self.least_objective)),
            jnp.where(lower | better | waiting, 0, self.idle + 1),
        )

    def stalled(self, patience: int) -> Array:
        return self.idle >= patience
