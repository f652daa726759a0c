"""What a solver is given, and what it finds."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from gsopt._tree import Pytree, static
from gsopt.groups import Groups
from gsopt.groups._layouts import Profile, size_profile
from gsopt.linalg._numerics import count_of, divide, dot
from gsopt.losses._base import DataTerm, Point
from gsopt.solution import Record

#: The products of one inner solve touch at most this many entries of A, which takes a second or
#: so, unless that is fewer than this many steps. Ctrl-C waits for an inner solve to end.
ROUND_WORK, MIN_ROUND = 4_000_000_000, 50
#: Besides its products, a step takes about as long as a product with this many entries.
STEP_OVERHEAD = 200_000


class Outlook(NamedTuple):
    """What the host knows of the groups and of s, and a compiled solve could not see.

    It is coarse, so that similar problems share their programs.
    """

    #: The `size_profile` of the groups of A's columns.
    profile: Profile = ()
    #: Columns that hold any s groups, unless s is traced.
    capacity: int | None = None
    #: Whether the default is to stop after its first round.
    opening: bool = False
    #: Whether to mask columns and not gather them, which in a batch makes a matrix per problem.
    masks: bool = False
    #: Whether it is one eager solve of a penalized problem, and so no part of a batch.
    alone: bool = False

    def profile_of(self, groups: Groups) -> Profile:
        """For the same groups, when each column takes several places."""
        if not self.profile:
            return size_profile(groups)
        width = groups.largest_size // self.profile[0][0]
        return tuple((size * width, count) for size, count in self.profile)


class Problem(Pytree):
    """One solve, over a flat real x.

    For `best_subset` the columns of A have unit norm. An intercept is minimised out in the loss.

    Attributes:
        loss: `loss.evaluate(x)` gives a point: its `x`, `prediction`, `value` and `gradient`.
        groups: A `Groups`.
        start: The point at x0, or at 0.
        s: As the user gave it, or None where it does not apply.
        penalty: Likewise.
        budget: Likewise.
        tol: The bound on the certificate.
        max_steps: The steps that are left.

    Its other attributes serve the built-in methods, and may change.
    """

    loss: DataTerm
    groups: Groups
    start: Point
    s: Any
    penalty: Any
    budget: Any
    tol: Array
    max_steps: Array
    #: Per group, the largest squared column norm. Steps are divided by it.
    metric: Array
    #: Each column's squared norm, in the user's units. A subproblem keeps those of the whole.
    energies: Array
    #: The groups with a nonzero column. The others, padding among them, count nowhere.
    live: Array
    #: The largest group norm of the gradient at the null model, in the metric.
    gradient_scale: Array
    #: How far the null model's loss lies above its least value: ||b||^2 / 2 for least squares.
    loss_scale: Array
    #: Whether `start` was given, rather than being zero by default.
    warm: bool = static()
    #: The length of the history to record; 0 for none.
    history: int = static()
    #: Whether the groups at hand are known to fit the gathered columns, which spares a fallback.
    fits: bool = static(default=False)
    #: Along a path, the last solution.
    guess: Point | None = None
    #: `best_subset`'s restrictions: a bool per group, which `s` here counts too; and the ridge of
    #: each coefficient.
    always: Any = None
    ridge: Any = None
    nonnegative: bool = static(default=False)
    outlook: Outlook = static(default=Outlook())
    #: The most quasi-Newton or conjugate-gradient steps of a refit.
    refit_steps: Any = 5000
    #: The fit of the free groups alone, if there may be any.
    null: Point | None = None
    #: Whether many lams are to be solved.
    on_path: bool = static(default=False)

    @property
    def forced(self) -> Any:
        """The number of groups that are always in."""
        return 0 if self.always is None else self.always.sum(dtype=jnp.int32)

    def with_always(self, chosen: Array) -> Array:
        return chosen if self.always is None else chosen | self.always

    def feasible(self, point: Point) -> Array:
        """Its gradient, less what only pushes zeros below 0 where that is not allowed."""
        if not self.nonnegative:
            return point.gradient
        return jnp.where(point.x > 0, point.gradient, jnp.minimum(point.gradient, 0))

    @property
    def curvature(self) -> Array:
        """A first guess at the loss's curvature, in the metric."""
        guess = divide(self.gradient_scale**2, self.loss_scale, 1)
        return jnp.where((guess > 0) & jnp.isfinite(guess), guess, 1)

    @property
    def live_count(self) -> Array:
        return jnp.maximum(count_of(self.live), 1).astype(self.metric.dtype)

    @property
    def live_width(self) -> Array:
        return jnp.maximum(self.groups.width(self.live), 1).astype(self.metric.dtype)

    @property
    def mean_metric(self) -> Array:
        return divide(dot(self.live, self.metric), self.live.sum(dtype=self.metric.dtype), 1)

    @property
    def typical_norm(self) -> Array:
        """About the norm of the solution's largest group."""
        return self.gradient_scale / (self.curvature * jnp.sqrt(self.mean_metric))

    @property
    def trivial(self) -> Array:
        """For `best_subset`: whether 0 is the answer."""
        return (self.s == 0) | (self.gradient_scale == 0)

    @property
    def round_steps(self) -> int:
        return max(MIN_ROUND, ROUND_WORK // (self.loss.A.product_cost + STEP_OVERHEAD))

    def origin(self) -> Point:
        start = self.start
        return self.loss.evaluate(0 * start.x, 0 * start.prediction) if self.warm else start

    def inner(self, start: Point, tol: Any, **changes: Any) -> "Problem":
        """The problem of an inner solve."""
        return self._replace(**{"start": start, "tol": tol, "history": 0, "fits": False} | changes)

    def at(self, lam: Array) -> "Problem":
        return self._replace(penalty=self.penalty._replace(lam=lam))

    def at_most(self, steps: int) -> "Problem":
        return self._replace(max_steps=jnp.minimum(self.max_steps, steps))

    def relative(self, gradient_norms: Array) -> Array:
        """The largest of some group norms of a gradient, over the scale of the problem."""
        largest = jnp.max(gradient_norms / jnp.sqrt(self.metric))
        return jnp.where(largest == 0, 0, largest / self.gradient_scale)


class Belief(NamedTuple):
    """A posterior over x, for `recover`."""

    mean: Array
    variance: Array
    probability: Array  # for each group, of being active
    noise: Array  # its variance, in each real number of b


class Image(NamedTuple):
    """For a penalty on D x: z, which is D x with exact zeros, and a subgradient y there."""

    z: Array
    y: Array


class Result(NamedTuple):
    point: Point
    optimality: Array
    #: The lam at the end, from methods that tune it.
    lam: Any = None
    #: From `constrained`: whether the budget cannot be met.
    infeasible: Any = False
    belief: Belief | None = None
    #: From a default: what each stage did.
    record: Record | None = None
    #: From `best_subset`: no s groups have a lower loss.
    bound: Any = None
    image: Image | None = None
    #: From a method that tests it: whether the data single out the support.
    sure: Any = False


class Candidate(NamedTuple):
    """A support for `best_subset`."""

    x: Array  # where the refit starts
    support: Array
    #: Whether the method's own statistics single out this support.
    decided: Any = False
    #: Whether every swap would lose much, by exact scores.
    sure: Any = False
    #: Whether no later stage could do better.
    final: Any = False
    #: Whether its method broke down, so that it is not worth a refit.
    failed: Any = False
    #: The most steps that are worth taking to refit it.
    refit_steps: Any = 2**30
    #: No support has a lower loss.
    bound: Any = -np.inf
