"""Approximate message passing."""

import abc
import typing
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gsopt._tree import select, static
from gsopt.groups import Groups
from gsopt.inputs._checks import check_flag, check_range
from gsopt.linalg._loops import NO, NONE
from gsopt.linalg._numerics import divide, dot, eps
from gsopt.linalg._ranking import top
from gsopt.losses import LeastSquares, Logistic
from gsopt.losses._base import DataTerm, Loss
from gsopt.losses._residual import ResidualLoss
from gsopt.solvers.core._problem import Candidate, Problem
from gsopt.solvers.subset._base import SubsetSolver
from gsopt.solvers.subset._channels import Gaussian, Probit, Robust, energy_of
from gsopt.solvers.subset._prior import Posterior, Prior, denoise
from gsopt.solvers.subset._slabs import SHRINKAGE, Correlated, Mixture

FEW = 16  # message passing needs more rows and groups than this
CLEAR_DOUBT = 0.02  # the variance of the count of active groups, when each is clearly in or out
LEVEL = 0.8  # the effective noise variance is level if it keeps this share in a step
FALLEN = 0.98  # it has fallen if it is below this share of its least
NEAR = 1.5  # it is still near its least within this factor
DIVERGED = 30  # and has diverged beyond this one
HEADWAY = 0.2  # the share of its first value below which the estimate is of some use
EXACT_ULPS = 10
#: Labels leave doubt. They single out a support if that is at most this share of s, and the
#: effective noise variance has come to change by less than this share.
LABEL_DOUBT, STEADY = 0.5, 0.03
CYCLE = 100  # steps between resets of the tilt, when shaking
#: A tilt keeps this share of itself, and adds these multiples of the belief and of uniform noise.
MEMORY, DRIFT, KICK = 0.9, 0.05, 0.87
SUREST = 8  # the log-odds beyond which a belief pulls no harder
COOLING = 0.9  # on the noise variance, when shaking
SHAKEN_PROOF = 10  # clear steps in a row that then settle the support
WIDEST = 64  # the most numbers in a group whose covariance is learned
HASH = np.array([0x9E3779B9, 0x7FEB352D, 0x846CA68B], np.uint32)


class Estimate(NamedTuple):
    x: Array
    evidence: Array
    variance: Array  # the least effective noise variance so far


class State(NamedTuple):
    messages: Any
    prior: Prior
    unit: Array  # of x; in it, an active entry has variance about 1
    best: Estimate
    objective: Array  # the latest effective noise variance
    idle: Any = NONE
    streak: Any = NONE  # steps in a row with every group clearly in or out
    decided: Any = NO
    done: Any = NO


class MessagePassing(SubsetSolver):
    """What AMP and VAMP share: units, and the tests for success, stagnation and divergence."""

    components: int = static(default=3)
    damping: float = static(default=0.8)
    patience: int = static(default=50)

    def __post_init__(self) -> None:
        check_range(self.components, "components", "[1, 16]", whole=True)
        check_range(self.damping, "damping", "(0, 1]")
        check_range(self.patience, "patience", "[1, inf)", whole=True)

    @classmethod
    def objection(cls, kind: str, loss: DataTerm, penalty: Any) -> str | None:
        return None if isinstance(loss, LeastSquares) else "it needs the LeastSquares loss"

    @abc.abstractmethod
    def _first_messages(self, problem: Problem, b: Array, prior: Prior) -> Any: ...

    def _first_prior(self, problem: Problem) -> Prior:
        return Prior.initial(problem, Mixture.initial(self.components, problem.metric.dtype))

    def init(self, problem: Problem) -> State:
        loss = typing.cast(Loss, problem.loss)
        prior = self._first_prior(problem)
        unit = jnp.sqrt(energy_of(problem) / (prior.fraction * problem.live_width))
        never = jnp.full_like(unit, jnp.finfo(unit.dtype).max / (2 * DIVERGED))
        nothing = Estimate(jnp.zeros_like(problem.start.x), jnp.zeros_like(problem.metric), never)
        messages = self._first_messages(problem, divide(loss.b, unit), prior)
        return State(messages, prior, unit, nothing, never, done=problem.trivial)

    def _damp(self, new: Any, old: Any) -> Any:
        return jax.tree.map(lambda a, b: b + self.damping * (a - b), new, old)

    def _judge(self, state: State, found: Posterior, variance: Array, s: Any, proof: int) -> State:
        """Keep the best estimate, and decide after `proof` clear steps in a row."""
        least, prior = state.best.variance, found.prior
        level = (variance > LEVEL * state.objective) | (found.active > s - 0.5)
        clear = (found.doubt < CLEAR_DOUBT) & (found.active < s + 0.5)
        clear &= level & (variance <= NEAR * least)
        streak = jnp.where(clear, state.streak + 1, 0)
        decided = (streak >= proof) | (variance < (EXACT_ULPS * eps(variance)) ** 2)
        idle = jnp.where(variance < FALLEN * least, 0, state.idle + 1)
        kept = select((variance < least) | clear, (found.mean, found.evidence), state.best[:2])
        best = Estimate(*kept, jnp.fmin(variance, least))
        done = decided | ~(variance < DIVERGED * least) | (idle > self.patience)
        return State(state.messages, prior, state.unit, best, variance, idle, streak, decided, done)

    def _propose(self, problem: Problem, state: State) -> Candidate:
        x, evidence, least = state.best
        # Any rising positive function of the evidence will do.
        scores = problem.live * jnp.where(evidence > 0, 1 + evidence, 1 / (1 - evidence))
        loss = typing.cast(Loss, problem.loss)
        first = state.prior.ceiling * problem.live_width / loss.equation_count()
        failed = ~(state.objective < DIVERGED * least) & (least > HEADWAY * first)
        return Candidate(state.unit * x, top(scores, problem.s), state.decided, failed=failed)


class _Messages(NamedTuple):
    x: Array
    onsager: Array
    spread: Any  # the variance of each row's prediction; None if the channel has no use for it
    channel: Any
    rows: Array
    tilt: Any
    clock: Any


class AMP(MessagePassing):
    """Approximate message passing with a learned prior, for losses of the residual, or labels.

    Each step denoises x + A^T z under a group spike-and-slab prior, where z is the residual with
    Onsager's correction and its size gives the noise level. EM learns the active fraction and the
    slab. The s likeliest groups are then refitted. It needs a matrix like an independent Gaussian
    one; on others it diverges, notices, and returns a poor fit. Labels pass through a probit
    channel, whose noise is learned too.

    Args:
        components: The pairs of Gaussians in the slab. 1 gives a plain Gaussian.
        damping: The share of each update that is taken.
        patience: The steps without progress after which it gives up.
        shake: Whether to keep tilting the groups' prior odds, at random and towards the current
            belief. Given some hundreds of steps of patience, that escapes many stalls.
        covariance: Whether the slab is instead one Gaussian whose covariance within a group is
            learned. The groups must be of one size.
    """

    shake: bool = static(default=False)
    covariance: bool = static(default=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_flag(self.shake, "shake")
        check_flag(self.covariance, "covariance")

    @classmethod
    def objection(cls, kind: str, loss: DataTerm, penalty: Any) -> str | None:
        fits = isinstance(loss, ResidualLoss | Logistic) and loss.smooth
        return None if fits else "it needs a smooth loss of the residual, or the Logistic"

    def check_options(self, loss: DataTerm, groups: Groups, penalty: Any) -> None:
        if self.covariance and not has_covariance(groups):
            raise ValueError(f"covariance needs groups of one size, from 2 to {WIDEST} numbers")

    def _first_prior(self, problem: Problem) -> Prior:
        if not self.covariance:
            return super()._first_prior(problem)
        slab = Correlated.initial(problem.groups.largest_size, problem.metric.dtype)
        return Prior.initial(problem, slab)

    def _first_messages(self, problem: Problem, b: Array, prior: Prior) -> _Messages:
        loss = typing.cast(Loss, problem.loss)
        rows = loss.equation_count()
        zero = jnp.zeros_like(problem.start.x)
        shaking = (jnp.zeros_like(problem.metric), NONE) if self.shake else (None, None)
        if isinstance(loss, ResidualLoss):
            channel = (
                Gaussian(b, rows)
                if isinstance(loss, LeastSquares)
                else Robust.of(problem, prior.fraction)
            )
            return _Messages(zero, jnp.zeros_like(b), None, channel, rows, *shaking)
        rows = loss.observation_count()
        power = prior.fraction * problem.live_width / rows
        return _Messages(zero, 0 * b, power, Probit.initial(loss, power), rows, *shaking)

    def _least_variance(self, problem: Problem, state: State) -> Any:
        return eps(state.unit) ** 2

    def _pass(self, problem: Problem, state: State) -> tuple[Posterior, Array, _Messages]:
        """The posterior, the effective noise variance, and the next messages before damping."""
        loss = typing.cast(Loss, problem.loss)
        x, onsager, spread, channel, rows, tilt, clock = state.messages
        z, variance, channel = channel.read(loss, loss.A.apply(x) - onsager, spread)
        variance = jnp.maximum(
            (COOLING if self.shake else 1) * variance, self._least_variance(problem, state)
        )
        r = x + loss.A.adjoint(loss.weigh(z))
        found = denoise(problem, state.prior, r, variance, tilt if self.shake else 0.0)
        left = dot(found.variance, jnp.ones_like(r)) / rows
        if self.shake:
            log_odds = found.evidence + jnp.log(state.prior.ceiling)
            tilt, clock = _shaken(tilt, log_odds, clock), clock + 1
        kept = found.mean, left / variance * z, None if spread is None else left
        return found, variance, _Messages(*kept, channel, rows, tilt, clock)

    def _damped(self, new: _Messages, state: State) -> _Messages:
        """Onsager's term is damped like x, so that it still cancels all of x's past."""
        return _Messages._make(self._damp(new[:3], state.messages[:3]) + new[3:])

    def update(self, problem: Problem, state: State) -> State:
        found, variance, new = self._pass(problem, state)
        if self.shake and self.covariance:
            found = found._replace(prior=_by_turns(found.prior, new.clock))
        state = state._replace(messages=self._damped(new, state))
        judged = self._judge(state, found, variance, problem.s, SHAKEN_PROOF if self.shake else 1)
        if not isinstance(new.channel, Probit):
            return judged
        steady = jnp.abs(variance - state.objective) < STEADY * variance
        return judged._replace(decided=steady & (found.doubt < LABEL_DOUBT * problem.s))


def has_covariance(groups: Groups) -> bool:
    return 1 < groups.smallest_size == groups.largest_size <= WIDEST


def _by_turns(prior: Prior, clock: Array) -> Prior:
    """Every other cycle does without correlations, as false ones can hold a wrong support."""
    shrinkage = jnp.where(clock // CYCLE % 2, 1, SHRINKAGE).astype(prior.fraction.dtype)
    return prior._replace(slab=prior.slab._replace(shrinkage=shrinkage))


def _shaken(tilt: Array, log_odds: Array, clock: Array) -> Array:
    """A random walk that drifts ever more towards the belief, until the cycle starts anew."""
    phase = clock % CYCLE
    # A multiplicative hash: no key to carry, and the same on every device.
    bits = jnp.arange(tilt.size, dtype=jnp.uint32) + clock.astype(jnp.uint32) * HASH[0]
    for factor in HASH[1:]:
        bits = (bits ^ bits >> 16) * factor
    kick = (bits >> 8).astype(tilt.dtype) / 2**23 - 1
    drift = phase.astype(tilt.dtype) / CYCLE * jnp.clip(log_odds + tilt, -SUREST, SUREST)
    return (MEMORY * tilt + DRIFT * drift + KICK * kick) * (phase < CYCLE - 1)
