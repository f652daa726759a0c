"""Approximate message passing."""

import typing
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gsopt._tree import static
from gsopt.groups import Groups
from gsopt.inputs._checks import check_flag, check_range
from gsopt.linalg._loops import NO, NONE
from gsopt.linalg._numerics import dot, eps, hashed
from gsopt.linalg._ranking import top
from gsopt.losses import Logistic
from gsopt.losses._base import DataTerm, Loss
from gsopt.losses._residual import ResidualLoss
from gsopt.solvers.core._certificates import subset_residual
from gsopt.solvers.core._problem import Candidate, Problem, Result
from gsopt.solvers.core._refit import refit
from gsopt.solvers.subset._base import SubsetSolver, stands_apart
from gsopt.solvers.subset._channels import Probit, channel_of, energy_of
from gsopt.solvers.subset._prior import Posterior, Prior, denoise
from gsopt.solvers.subset._slabs import Correlated, Mixture

FEW = 16  # message passing needs more rows and groups than this
WIDEST = 64  # the most numbers in a group whose covariance is learned
CLEAR_DOUBT = 0.15  # the variance of the count of active groups, when each is clearly in or out
FALLEN = 0.98  # the effective noise variance has fallen if it is below this share of its least
NEAR = 1.5  # it is still near its least within this factor
DIVERGED = 30  # and has diverged beyond this one
EXACT_ULPS = 10  # an effective noise below this is rounding
#: Labels leave doubt. They single out a support if that is at most this share of s, and the
#: effective noise variance has come to change by less than the second share.
LABEL_DOUBT = 0.5
STEADY = 0.03
#: Shaking. These gave the most exact supports for the steps, on amplitudes of several kinds.
CYCLE = 50  # the steps for which a tilt grows, before it starts anew
MEMORY = 0.8  # the share of its tilt that a group keeps in a step
DRIFT = 0.1  # the share of its log-odds that is added to that, by the end of a cycle
SUREST = 4  # the log-odds beyond which a belief pulls no harder
KICK = 0.7  # the largest random change in a tilt
FATIGUE = 1.0  # the nats by which a group that has long been in falls behind one that has not
THRIFT = 0.6  # nats off all odds, as a false group harms more than a late one
COOLING = 0.92  # on the effective noise variance
SHAKEN_PROOF = 10  # a drift feigns clarity for up to so many steps


class Progress(NamedTuple):
    """The tests for success, stagnation and divergence, which AMP and VAMP share."""

    variance: Array  # of the effective noise
    least: Array  # of those so far
    idle: Any = NONE  # steps since it fell
    streak: Any = NONE  # steps in a row with every group clearly in or out
    decided: Any = NO
    done: Any = NO

    @classmethod
    def before(cls, problem: Problem) -> "Progress":
        dtype = problem.tol.dtype
        never = np.array(jnp.finfo(dtype).max / (2 * DIVERGED), dtype)
        return cls(never, never, done=problem.trivial)  # type: ignore[arg-type]

    @property
    def diverged(self) -> Array:
        return ~(self.variance < DIVERGED * self.least)

    def after(self, variance: Array, clear: Any, proof: Any, patience: Any) -> "Progress":
        """It is decided after more than `proof` steps in a row that are `clear`."""
        streak = jnp.where(clear & (variance < NEAR * self.least), self.streak + 1, 0)
        idle = jnp.where(variance < FALLEN * self.least, 0, self.idle + 1)
        decided = (streak > proof) | (variance < (EXACT_ULPS * eps(variance)) ** 2)
        new = Progress(variance, jnp.fmin(variance, self.least), idle, streak, decided)
        return new._replace(done=decided | new.diverged | (idle > patience))


class Rule(NamedTuple):
    """How messages are passed. Its fields may be traced, so that one loop serves many rules."""

    damping: Any  # the share of each update that is taken
    patience: Any
    #: A positive seed shakes the messages.
    seed: Any = None
    least_variance: Any = 0.0


class Shaking(NamedTuple):
    """What frees the messages from a wrong support: for each group, a change in its prior odds."""

    #: A random walk that drifts ever more towards the belief, and starts anew with each cycle.
    walk: Array
    #: The mean of its chance of being active, over about the last cycle.
    tenure: Array

    @property
    def tilt(self) -> Array:
        return self.walk + FATIGUE * (0.5 - self.tenure) - THRIFT

    def after(self, posterior: Posterior, seed: Any, clock: Array) -> "Shaking":
        phase = lax.rem(clock, np.int32(CYCLE))
        belief = jnp.clip(posterior.log_odds, -SUREST, SUREST)
        drift = DRIFT / CYCLE * phase.astype(belief.dtype) * belief
        walk = MEMORY * self.walk + drift + KICK * hashed(belief, (seed << 16) + clock)
        return Shaking(
            walk=jnp.where(phase < CYCLE - 1, walk, 0),
            tenure=self.tenure + (posterior.active - self.tenure) / CYCLE,
        )


class Messages(NamedTuple):
    """x is in the `unit` in which an active entry has a variance of about 1."""

    x: Array
    onsager: Array
    spread: Any  # the variance of each row's prediction; None if the channel has no use for it
    channel: Any
    posterior: Posterior
    shaking: Shaking | None
    unit: Array
    progress: Progress
    clock: Any = NONE

    @property
    def objective(self) -> Array:
        return self.progress.variance

    @property
    def done(self) -> Array:
        return self.progress.done


def unit_of(problem: Problem, prior: Prior) -> Array:
    return jnp.sqrt(energy_of(problem) / (prior.fraction * problem.live_width))


def first_messages(problem: Problem, prior: Prior, rule: Rule) -> Messages:
    unit = unit_of(problem, prior)
    channel = channel_of(problem, prior.fraction, unit)
    level = jnp.zeros_like(problem.metric)
    return Messages(
        x=jnp.zeros_like(problem.start.x),
        onsager=jnp.zeros_like(problem.start.prediction),
        spread=channel.power if isinstance(channel, Probit) else None,
        channel=channel,
        posterior=Posterior.before(problem, prior),
        shaking=None if rule.seed is None else Shaking(level, level + 0.5),
        unit=unit,
        progress=Progress.before(problem),
    )


def pass_messages(problem: Problem, rule: Rule, old: Messages) -> Messages:
    """One step: z = b - A x + onsager, r = x + A'z, and x = E[x | r] at the noise level mean(z^2).

    Onsager's term, z sum(var[x | r]) / |z|^2, takes the past of x out of the next residual. It is
    damped like x, so that it still does.
    """
    loss = typing.cast(Loss, problem.loss)
    z, variance, channel = old.channel.read(loss, loss.A.apply(old.x) - old.onsager, old.spread)
    shaken = rule.seed is not None and rule.seed > 0
    variance = jnp.where(shaken, COOLING * variance, variance)
    variance = jnp.maximum(variance, rule.least_variance + eps(variance) ** 2)
    pseudo_data = old.x + loss.A.adjoint(loss.weigh(z))
    tilt = 0.0 if old.shaking is None else shaken * old.shaking.tilt
    posterior = denoise(problem, old.posterior.prior, pseudo_data, variance, tilt)
    spread = dot(posterior.variance, jnp.ones_like(pseudo_data)) / channel.rows

    def damped(new: Array, last: Array) -> Array:
        return last + rule.damping * (new - last)

    clear = is_clear(problem, posterior)
    progress = old.progress.after(variance, clear, SHAKEN_PROOF * shaken, rule.patience)
    if isinstance(channel, Probit):
        steady = jnp.abs(variance - old.progress.variance) < STEADY * variance
        progress = progress._replace(decided=steady & (posterior.doubt < LABEL_DOUBT * problem.s))
    return Messages(
        x=damped(posterior.mean, old.x),
        onsager=damped(spread / variance * z, old.onsager),
        spread=None if old.spread is None else damped(spread, old.spread),
        channel=channel,
        posterior=posterior,
        shaking=old.shaking and old.shaking.after(posterior, rule.seed, old.clock),
        unit=old.unit,
        progress=progress,
        clock=old.clock + 1,
    )


def is_clear(problem: Problem, posterior: Posterior) -> Any:
    """Whether s groups are clearly in, and the others clearly out."""
    if problem.s is None:
        return NO
    return (posterior.doubt < CLEAR_DOUBT) & (jnp.abs(posterior.expected - problem.s) < 0.5)


def likeliest(problem: Problem, state: Any) -> Candidate:
    """The s groups with the most evidence, from the state of AMP or VAMP."""
    evidence = state.posterior.evidence
    positive = jnp.where(evidence > 0, 1 + evidence, 1 / (1 - evidence))  # in the same order
    diverged = state.progress.diverged
    return Candidate(
        x=jnp.where(diverged, 0, state.unit * state.posterior.mean),
        support=top(problem.live * positive, problem.s),
        decided=state.progress.decided,
        failed=diverged,
    )


def has_covariance(groups: Groups) -> bool:
    return 1 < groups.smallest_size == groups.largest_size <= WIDEST


class MessagePassing(SubsetSolver):
    """The options that AMP and VAMP share, and their refit."""

    components: int = static(default=3)
    damping: float = static(default=0.8)
    patience: int = static(default=50)

    def __post_init__(self) -> None:
        check_range(self.components, "components", "[1, 16]", whole=True)
        check_range(self.damping, "damping", "(0, 1]")
        check_range(self.patience, "patience", "[1, inf)", whole=True)

    def _propose(self, problem: Problem, state: Any) -> Candidate:
        return likeliest(problem, state)

    def _result(self, problem: Problem, state: Any) -> Result:
        found = likeliest(problem, state)
        point = refit(problem, found.x, found.support)
        sure = found.decided & stands_apart(problem, point, found)
        return Result(point, subset_residual(problem, point, problem.s), sure=sure)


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

    def init(self, problem: Problem) -> Messages:
        dtype = problem.tol.dtype
        if self.covariance:
            slab: Any = Correlated.initial(problem.groups.largest_size, dtype)
        else:
            slab = Mixture.initial(self.components, dtype)
        return first_messages(problem, Prior.learned(problem, slab, problem.s), self._rule)

    def update(self, problem: Problem, state: Messages) -> Messages:
        return pass_messages(problem, self._rule, state)

    @property
    def _rule(self) -> Rule:
        return Rule(self.damping, self.patience, seed=1 if self.shake else None)
