"""The working set that several lams share, and the solve on it."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gsopt.linalg._loops import NONE, switch
from gsopt.linalg._numerics import divide, dot
from gsopt.losses import LeastSquares
from gsopt.losses._base import Point
from gsopt.runtime._programs import compiled, fetch
from gsopt.solvers.core._descent import entry_lams
from gsopt.solvers.core._problem import Problem
from gsopt.solvers.penalized._hessian import Factors, Hessian, Room, rooms
from gsopt.solvers.penalized._splitting import Splitting, Starts

#: The most by which a round widens the supports.
GROWTH = 2
#: A Hessian that changes with x serves a round for each so many columns, which take about as long.
COLUMNS_PER_ROUND = 300
#: rho is this factor times this power of |gradient| / |x|, as fitted on random tables.
RHO_FACTOR = 0.9
RHO_POWER = 0.4
LARGEST_RHO = 1.5  # which serves while x is 0
#: A step shrinks the errors whose curvature is near rho. So while solves are slow, rho takes these
#: multiples in turn.
RHO_CYCLE = 1, 1, 1 / 6, 1 / 36, 1 / 6
#: The inverse is kept while the best rho lies within this factor of its own.
RHO_SLACK = 4
#: The prediction comes from the gathered columns if they are at most this share of all.
FEW_COLUMNS = 1 / 4


class Wishes(NamedTuple):
    """Each field has a row for each lam."""

    lams: Array
    points: Point  # their predictions include the intercept
    guesses: Point  # with no prediction or value
    strides: Array  # 0 for a lam that needs no solve
    tols: Array


class Choice(NamedTuple):
    """The next round's working set, and how its Hessian is made."""

    known: Array
    room: Array  # its number
    curvatures: Array
    rho: Array
    new_rho: Any
    age: Any = NONE  # the rounds that the Hessian has served
    setbacks: Any = NONE  # the rounds in a row in which a solve has run out of strides

    def after(self, trials: "Trials") -> "Choice":
        setbacks = jnp.where(trials.solved.all(), 0, self.setbacks + 1)
        return self._replace(age=self.age + 1, setbacks=setbacks)

    @classmethod
    def none(cls, problem: Problem) -> "Choice":
        curvatures = problem.loss.weights_by_row()  # type: ignore[attr-defined]
        return cls(problem.live & False, NONE, curvatures, problem.curvature, np.True_)


class Trials(NamedTuple):
    x: Array
    predictions: Array
    solved: Array


def blank_factors(problem: Problem) -> tuple[Factors, ...]:
    return tuple(room.blank(problem) for room in rooms(problem))


def chosen(problem: Problem, wishes: Wishes, last: Choice) -> Choice:
    """It keeps the last working set and Hessian while they serve."""
    loss: Any = problem.loss
    going = wishes.strides > 0
    exact = isinstance(loss, LeastSquares)
    fresh = exact | (last.age * COLUMNS_PER_ROUND < problem.groups.width(last.known))
    usable = (last.age > 0) & fresh
    known, room, kept = _working_set(problem, wishes, last, usable)
    curvatures = last.curvatures
    if not exact:
        lead = jnp.argmin(jnp.where(going, wishes.lams, jnp.inf))
        curvatures = jnp.where(kept, curvatures, loss.curvatures(wishes.points.prediction[lead]))
    rho = _best_rho(problem, wishes, known, curvatures.sum() / loss.weights_by_row().sum())
    rho *= jnp.array(RHO_CYCLE, rho.dtype)[last.setbacks % len(RHO_CYCLE)]
    new_rho = ~kept | (rho > RHO_SLACK * last.rho) | (last.rho > RHO_SLACK * rho)
    rho = jnp.where(new_rho, rho, last.rho)
    return Choice(known, room, curvatures, rho, new_rho, last.age * kept, last.setbacks)


def _working_set(
    problem: Problem, wishes: Wishes, last: Choice, usable: Array
) -> tuple[Array, Any, Array]:
    """The supports, the groups that most want to enter, and the nearest others that fit. Also
    the number of their room, and whether they are the last set."""
    groups = problem.groups
    capacities = np.array([room.capacity for room in rooms(problem)], np.int32)
    if len(capacities) == 1:
        return jnp.ones_like(last.known), NONE, usable

    def urge(lam: Array, guess: Point) -> Array:
        return divide(entry_lams(problem, guess, problem.curvature), lam, jnp.inf)

    going = wishes.strides[:, None] > 0
    used = groups.support(((wishes.points.x != 0) | (wishes.guesses.x != 0)).any(0, where=going))
    urges = jnp.where(going, jax.vmap(urge)(wishes.lams, wishes.guesses), 0).max(0)
    urges = jnp.where(problem.live, jnp.minimum(urges, jnp.finfo(urges.dtype).max), 0)
    order = jnp.argsort(-jnp.where(used, jnp.inf, urges))
    ends = jnp.zeros_like(groups.sizes).at[order].set(groups.sizes[order].cumsum(dtype=jnp.int32))
    most = jnp.maximum(GROWTH * groups.width(used), capacities[0] - groups.largest_size)
    wanted = used | (urges > 1) & (ends - groups.sizes < most)
    kept = usable & ~(wanted & ~last.known).any()
    room = jnp.sum(groups.width(wanted) > capacities[:-1], dtype=jnp.int32)
    known = ends <= jnp.asarray(capacities)[room]
    return jnp.where(kept, last.known, known), jnp.where(kept, last.room, room), kept


def _best_rho(problem: Problem, wishes: Wishes, known: Array, level: Array) -> Array:
    """It balances the sizes of x and of its dual, the gradient."""
    metric = problem.groups.expand(problem.metric)
    scale = problem.groups.expand(known) / (level * problem.gradient_scale)
    duals = dot((scale * wishes.guesses.gradient) ** 2, 1 / metric)
    primals = dot((wishes.guesses.x / problem.gradient_scale) ** 2, metric)
    rhos = RHO_FACTOR * divide(duals, primals, jnp.inf) ** (RHO_POWER / 2)
    going = wishes.strides > 0
    logs = jnp.where(going, jnp.log(rhos.clip(jnp.finfo(rhos.dtype).eps, LARGEST_RHO)), 0)
    return jnp.exp(logs.sum() / jnp.maximum(going.sum(), 1))


def solved_in_room(
    problem: Problem, wishes: Wishes, choice: Choice, factors: tuple[Factors, ...]
) -> tuple[Trials, tuple[Factors, ...]]:
    """An eager call compiles only the rooms that it enters."""

    def solve(number: int, room: Room) -> tuple[Trials, tuple[Factors, ...]]:
        trials, own = _solved(room, problem, wishes, choice, factors[number])
        return trials, (*factors[:number], own, *factors[number + 1 :])

    ways = [partial(solve, number, room) for number, room in enumerate(rooms(problem))]
    return switch(fetch(choice.room), ways)


@compiled
def _solved(
    room: Room, problem: Problem, wishes: Wishes, choice: Choice, factors: Factors
) -> tuple[Trials, Factors]:
    sub = room.part(problem, choice.known)
    hessian = Hessian(sub, choice.curvatures, choice.rho)
    factors = hessian.factors(factors, choice.age == 0, choice.new_rho)
    pack = jax.vmap(sub.pack, 0, 1)
    points = wishes.points
    starts = Starts(
        lams=wishes.lams,
        x=pack(points.x),
        prediction=points.prediction.T,
        gradient=pack(points.gradient),
        guess=pack(wishes.guesses.x),
        strides=wishes.strides,
        tols=wishes.tols,
    )
    packed, solved = Splitting(sub.problem, hessian, factors, starts).minimise()
    packed = jnp.where(hessian.scale[:, None] != 0, packed, 0)
    x = jax.vmap(sub.unpack, 1, 1)(packed)
    if room.capacity <= FEW_COLUMNS * hessian.table.shape[1]:
        predictions = dot(jnp.take(hessian.table.matrix, hessian.places, 1, mode="clip"), packed)
    else:
        predictions = jax.vmap(problem.loss.A.apply, 1, 1)(x)
    return Trials(x.T, jax.lax.optimization_barrier(predictions).T, solved), factors
