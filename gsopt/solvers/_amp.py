"""Approximate message passing."""

import abc
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from gsopt._checks import check_range
from gsopt._numerics import divide, dot, eps, inner
from gsopt._ranking import top
from gsopt._tree import static
from gsopt.losses import LeastSquares
from gsopt.losses._base import Loss
from gsopt.solvers._base import Problem
from gsopt.solvers._loop import iterate
from gsopt.solvers._prior import Posterior, Prior, denoise
from gsopt.solvers._subset import Candidate, SubsetSolver


class Watch(NamedTuple):
    """Follows the effective noise variance, to tell success, stagnation and divergence."""

    variance: Array
    least: Array
    idle: Array
    streak: Array  # steps in a row with every group clearly in or out
    decided: Array
    done: Array

    def update(
        self, variance: Array, posterior: Posterior, s: Array, patience: int, proof: int = 1
    ) -> "Watch":
        active = posterior.active
        doubt, count = dot(jnp.stack([active * (1 - active), active]), jnp.ones_like(active))
        decided = (
            (doubt < 0.02)
            & (count < s + 0.5)
            & ((variance > 0.8 * self.variance) | (count > s - 0.5))
        )
        decided &= variance <= 1.5 * self.least
        streak = jnp.where(decided, self.streak + 1, 0)
        decided = streak >= proof
        decided |= variance < (10 * eps(variance)) ** 2
        better = variance < 0.98 * self.least
        idle = jnp.where(better, 0, self.idle + 1)
        diverged = ~(variance < 30 * self.least)
        least = jnp.where(better, variance, self.least)
        return Watch(variance, least, idle, streak, decided, decided | diverged | (idle > patience))


class MessagePassing(SubsetSolver):
    """What AMP and VAMP share. They work in units in which an active entry has variance about 1."""

    components: int = static(default=3)
    damping: float = static(default=0.8)
    patience: int = static(default=50)

    _max_steps: ClassVar[int] = 2000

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
    def _pass(self, problem: Problem, s: Array, prior: Prior, start: "State") -> Any:
        """The run of the iteration."""

    def _propose(self, problem: Problem, s: Array) -> Candidate:
        loss: Any = problem.loss
        groups, zero = problem.groups, 0 * problem.start.x
        fraction = jnp.clip(s / groups.count, 0.5 / groups.count, 0.99).astype(zero.dtype)
        unit = jnp.sqrt(2 * problem.loss_scale / (fraction * groups.n))
        scaled = problem._replace(loss=loss._replace(b=divide(loss.b, unit)))
        never, no = jnp.full_like(unit, jnp.finfo(unit.dtype).max / 100), jnp.array(False)
        watch = Watch(never, never, jnp.int32(0), jnp.int32(0), no, (s == 0) | (unit == 0))
        prior = Prior.initial(fraction, self.components)
        start = State(zero, jnp.zeros(groups.count, zero.dtype), prior, watch, None)
        end, steps, history = self._pass(scaled, s, prior, start)
        evidence = jnp.nan_to_num(end.evidence, nan=0)
        # Any rising positive function of the evidence will do.
        scores = jnp.where(evidence > 0, 1 + evidence, 1 / (1 - evidence))
        x = jnp.where(end.watch.variance < 30 * end.watch.least, unit * end.x, 0)
        support = top(scores, s, evidence > -jnp.log(fraction))
        return Candidate(jnp.nan_to_num(x), support, steps, end.done, history, end.watch.decided)


class State(NamedTuple):
    x: Array
    evidence: Array
    prior: Prior
    watch: Watch
    messages: Any

    @property
    def objective(self) -> Array:
        return self.watch.variance

    @property
    def done(self) -> Array:
        return self.watch.done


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
    """

    def _pass(self, problem: Problem, s: Array, prior: Prior, start: State) -> Any:
        loss: Any = problem.loss
        groups, operator, rows = problem.groups, loss._operator, loss._rows()

        def step(state: State) -> State:
            (memory,) = state.messages
            z = loss.b - operator.apply(state.x) + memory
            variance = jnp.maximum(inner(loss._weigh(z), z) / rows, eps(rows) ** 2)
            r = state.x + operator.adjoint(loss._weigh(z))
            posterior = denoise(state.prior, r, variance, groups, prior.fraction)
            slope = dot(posterior.variance, jnp.ones_like(r)) / (rows * variance)
            # Onsager's term is damped like x, so that it still cancels all of x's past.
            x, memory = self._damp((posterior.mean, slope * z), (state.x, memory))
            watch = state.watch.update(variance, posterior, s, self.patience)
            return State(x, posterior.evidence, posterior.prior, watch, (memory,))

        return iterate(
            step, start._replace(messages=(0 * loss.b,)), problem.max_steps, problem.history
        )
