"""Approximate message passing."""

import abc
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gsopt._checks import check_flag, check_range
from gsopt._numerics import divide, dot, eps, inner
from gsopt._ranking import top
from gsopt._tree import select, static
from gsopt.losses import LeastSquares
from gsopt.losses._base import Loss
from gsopt.solvers._base import Problem
from gsopt.solvers._loop import iterate
from gsopt.solvers._prior import Posterior, Prior, denoise
from gsopt.solvers._subset import Candidate, SubsetSolver

CYCLE = 100  # steps between resets of the tilt, when shaking


class State(NamedTuple):
    """The best estimate so far, and what tells success, stagnation and divergence apart."""

    x: Array
    evidence: Array
    least: Array  # the effective noise variance of that estimate
    objective: Array  # the latest one
    idle: Array
    streak: Array  # steps in a row with every group clearly in or out
    decided: Array
    done: Array
    prior: Prior
    messages: Any

    def update(
        self, posterior: Posterior, variance: Array, s: Array, patience: int, proof: int
    ) -> "State":
        active = posterior.active
        doubt, count = dot(jnp.stack([active * (1 - active), active]), jnp.ones_like(active))
        level = (variance > 0.8 * self.objective) | (count > s - 0.5)
        clear = (doubt < 0.02) & (count < s + 0.5) & level & (variance <= 1.5 * self.least)
        streak = jnp.where(clear, self.streak + 1, 0)
        decided = (streak >= proof) | (variance < (10 * eps(variance)) ** 2)
        idle = jnp.where(variance < 0.98 * self.least, 0, self.idle + 1)
        diverged = ~(variance < 30 * self.least)
        best = select(
            (variance < self.least) | clear, (posterior.mean, posterior.evidence), self[:2]
        )
        done = decided | diverged | (idle > patience)
        least = jnp.fmin(variance, self.least)
        return State(
            *best, least, variance, idle, streak, decided, done, posterior.prior, self.messages
        )


class MessagePassing(SubsetSolver):
    """What AMP and VAMP share. They work in units in which an active entry has variance about 1."""

    components: int = static(default=3)
    damping: float = static(default=0.8)
    patience: int = static(default=50)

    _max_steps: ClassVar[int] = 10_000

    def __post_init__(self) -> None:
        check_range(self.components, "components", "[1, 16]", whole=True)
        check_range(self.damping, "damping", "(0, 1]")
        check_range(self.patience, "patience", "[1, inf)", whole=True)

    @classmethod
    def _objection(cls, kind: str, loss: Loss, penalty: Any) -> str | None:
        return None if isinstance(loss, LeastSquares) else "it needs the LeastSquares loss"

    def _damp(self, new: Any, old: Any) -> Any:
        return jax.tree.map(lambda a, b: b + self.damping * (a - b), new, old)

    @abc.abstractmethod
    def _pass(self, problem: Problem, s: Array, prior: Prior, start: State) -> Any:
        """The run of the iteration."""

    def _propose(self, problem: Problem, s: Array) -> Candidate:
        loss: Any = problem.loss
        groups, zero = problem.groups, 0 * problem.start.x
        fraction = jnp.clip(s / groups.count, 0.5 / groups.count, 0.99).astype(zero.dtype)
        unit = jnp.sqrt(2 * problem.loss_scale / (fraction * groups.n))
        scaled = problem._replace(loss=loss._replace(b=divide(loss.b, unit)))
        never, no = jnp.full_like(unit, jnp.finfo(unit.dtype).max / 100), jnp.array(False)
        prior, none = Prior.initial(fraction, self.components), jnp.int32(0)
        trivial, evidence = (s == 0) | (unit == 0), jnp.zeros(groups.count, zero.dtype)
        start = State(zero, evidence, never, never, none, none, no, trivial, prior, None)
        end, steps, history = self._pass(scaled, s, prior, start)
        # Any rising positive function of the evidence will do.
        scores = jnp.where(end.evidence > 0, 1 + end.evidence, 1 / (1 - end.evidence))
        support = top(scores, s, end.evidence > -jnp.log(fraction))
        return Candidate(unit * end.x, support, steps, end.done, history, end.decided)


class AMP(MessagePassing):
    """Approximate message passing with a learned prior, for `best_subset` with least squares.

    Each step denoises x + A^T z under a group spike-and-slab prior, where z is the residual with
    Onsager's correction and its size gives the noise level. EM learns the active fraction and the
    slab. The s likeliest groups are then refitted. It needs a matrix like an independent Gaussian
    one; on others it diverges, notices, and returns a poor fit.

    Args:
        components: The pairs of Gaussians in the slab. 1 gives a plain Gaussian.
        damping: The share of each update that is taken.
        patience: The steps without progress after which it gives up.
        shake: Whether to keep tilting the groups' prior odds, at random and towards the current
            belief. Given some hundreds of steps of patience, that escapes many stalls.
    """

    shake: bool = static(default=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_flag(self.shake, "shake")

    def _pass(self, problem: Problem, s: Array, prior: Prior, start: State) -> Any:
        loss: Any = problem.loss
        groups, operator, rows = problem.groups, loss._operator, loss._rows()
        cooling = 0.9 if self.shake else 1

        def step(state: State) -> State:
            x, memory, tilt, clock = state.messages
            z = loss.b - operator.apply(x) + memory
            variance = jnp.maximum(cooling * inner(loss._weigh(z), z) / rows, eps(rows) ** 2)
            r = x + operator.adjoint(loss._weigh(z))
            posterior = denoise(state.prior, r, variance, groups, prior.fraction, tilt)
            slope = dot(posterior.variance, jnp.ones_like(r)) / (rows * variance)
            # Onsager's term is damped like x, so that it still cancels all of x's past.
            x, memory = self._damp((posterior.mean, slope * z), (x, memory))
            if self.shake:
                tilt = _shaken(tilt, posterior.evidence + jnp.log(prior.fraction), clock)
            state = state.update(
                posterior, variance, s, self.patience, proof=10 if self.shake else 1
            )
            return state._replace(messages=(x, memory, tilt, clock + 1))

        messages = (start.x, 0 * loss.b, start.evidence if self.shake else 0.0, start.idle)
        return iterate(step, start._replace(messages=messages), problem.max_steps, problem.history)


def _shaken(tilt: Array, log_odds: Array, clock: Array) -> Array:
    """A random walk that drifts ever more towards the belief, until the cycle starts anew."""
    phase = clock % CYCLE
    # A multiplicative hash: no key to carry, and the same on every device.
    bits = jnp.arange(tilt.size, dtype=jnp.uint32) + clock.astype(jnp.uint32) * np.uint32(
        0x9E3779B9
    )
    for factor in (0x7FEB352D, 0x846CA68B):
        bits = (bits ^ bits >> 16) * np.uint32(factor)
    kick = (bits >> 8).astype(tilt.dtype) / 2**23 - 1
    drift = phase.astype(tilt.dtype) / CYCLE * jnp.clip(log_odds + tilt, -8, 8)
    return (0.9 * tilt + 0.05 * drift + 0.87 * kick) * (phase < CYCLE - 1)
