"""Douglas-Rachford splitting on a working set, for several lams at once. A step is then one product
of matrices. Arrays have a column for each lam.

With x = prox(v), a step is v+ = v - a inv(s H + s rho I) (gradient(x) + s rho (v - x)). The last
bracket is a subgradient of the objective at x. Within a stride of steps the gradient is that of a
quadratic model with the Hessian s H, and between strides it is the loss's own. Each lam has its own
stiffness s, which follows the curvature of its last stride.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gsopt._tree import select
from gsopt.linalg._loops import NONE, fori_loop, while_loop
from gsopt.linalg._numerics import divide, eps, totals
from gsopt.losses import LeastSquares
from gsopt.penalties._columns import prox_of_columns
from gsopt.solvers.core._problem import Problem
from gsopt.solvers.penalized._hessian import SINGLE, Factors, Hessian

#: The least and the most steps of a stride.
STRIDE_RANGE = 6, 30
#: In products with an entry of C: what a row's loss costs, and what launching a step does.
ROW_COST = 100
LAUNCH_COST = 20_000
#: A stride's steps may cost this share of evaluating the loss after them.
STEPS_SHARE = 0.1
#: The factor a. A stride ends with a plain step, which stills what this makes swing.
RELAXATION = 1.8
ROUNDING_ULPS = 4
#: A stride is undone if the loss curves this many times more than its model.
OVERSHOOT = 2.5
#: The most by which one stride changes the stiffness.
LEAP = 8
#: A move's squared image must be this share of the whole one, or it is lost in rounding.
RESOLVED = 1e-9


class Starts(NamedTuple):
    """An evaluated point for each lam, from which all changes are measured, and a guess."""

    lams: Array
    x: Array
    prediction: Array
    gradient: Array
    guess: Array
    strides: Array  # the most that each may take
    tols: Array


class _Centre(NamedTuple):
    """Of a stride's model."""

    x: Array
    gradient: Array
    #: For a loss other than least squares: the change in the intercept, the slope in that, and
    #: the change in the prediction, weighed as the rows of C are.
    shift: Any = None
    drift: Any = None
    image: Any = None


class _State(NamedTuple):
    centre: _Centre
    v: Array
    stiffness: Array
    solved: Array
    count: Any = NONE


class Splitting:
    def __init__(
        self, problem: Problem, hessian: Hessian, factors: Factors, starts: Starts
    ) -> None:
        self.problem = problem
        self.hessian = hessian
        self.factors = factors
        self.starts = starts
        self.exact = isinstance(hessian.loss, LeastSquares)
        self.roots = hessian.roots[:, None]
        self.unit = problem.gradient_scale / problem.curvature  # keeps float32 in range
        self.first_slopes = self._slopes(starts.prediction)

    def minimise(self) -> tuple[Array, Array]:
        """Each lam's x, and whether it is as good as was asked or as rounding allows."""
        starts = self.starts
        zero = jnp.zeros_like(starts.lams)
        centre = _Centre(starts.x, starts.gradient)
        if not self.exact:
            image = jnp.zeros(starts.prediction.shape, SINGLE)
            centre = centre._replace(shift=zero, drift=zero, image=image)

        def going(state: _State) -> Array:
            return (~state.solved & (state.count <= starts.strides)).any()

        first = _State(centre, starts.guess, zero + 1, starts.strides == 0)
        end = while_loop(going, self._stride, first)
        return end.centre.x, end.solved

    def _stride(self, state: _State) -> _State:
        """The first takes no steps, and so evaluates the guess."""
        begun = state.count > 0
        x, v = self._steps(state, self._stride_length() * begun)
        centre = self._evaluated(x, state)
        solved = begun & self._is_solved(centre, v, state.stiffness)
        stiffness = state.stiffness
        undone = state.solved
        if not self.exact:
            stiffness, overshot = self._stiffness(state, centre)
            solved &= ~overshot
            undone |= overshot
            v = x + (v - x) * (state.stiffness / stiffness)
        centre = select(undone, state.centre, centre)
        ideal = centre.x - centre.gradient / (self._curvature(stiffness) * self.hessian.rho)
        v = jnp.where(undone | ~begun, ideal, v)
        return _State(centre, v, stiffness, state.solved | solved, state.count + 1)

    def _stride_length(self) -> np.int32:
        """Where the rows make the loss dear, its model is worth solving well."""
        rows, columns = self.hessian.columns.shape
        evaluation = 0 if self.exact else rows * (columns + ROW_COST)
        step = columns**2 / 3 + LAUNCH_COST
        return np.int32(np.clip(STEPS_SHARE * evaluation / step, *STRIDE_RANGE))

    def _curvature(self, stiffness: Array) -> Array:
        return stiffness * self.hessian.level * self.roots**2

    def _single(self, move: Array) -> Array:
        return (move * (self.roots / self.unit)).astype(SINGLE)

    def _steps(self, state: _State, count: Array) -> tuple[Array, Array]:
        """x and v. Around the centre c, the model's step needs no product with H:

        v+ = v - a (x - c + inv(H + rho I) (gradient(c) / s + rho (v - 2 x + c))).
        """
        problem, hessian, centre = self.problem, self.hessian, state.centre
        steps = 1 / (hessian.level * hessian.rho * state.stiffness * problem.metric[:, None])
        pull = centre.gradient / self._curvature(state.stiffness) + hessian.rho * centre.x

        def step(number: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
            x, v = pair
            solved = hessian.solve(self.factors, self._single(pull + hessian.rho * (v - 2 * x)))
            move = x - centre.x + solved * (self.unit / self.roots)
            v -= jnp.where(number == count - 1, 1, RELAXATION).astype(v.dtype) * move
            return prox_of_columns(problem.penalty, self.starts.lams, v, problem.groups, steps), v

        x = prox_of_columns(problem.penalty, self.starts.lams, state.v, problem.groups, steps)
        return fori_loop(NONE, count, step, (jnp.where(count > 0, x, state.v), state.v))

    def _evaluated(self, x: Array, state: _State) -> _Centre:
        """With the loss's gradient at x, after a Newton step for the intercept."""
        hessian, starts, loss = self.hessian, self.starts, self.hessian.loss
        move = self._single(x - starts.x)
        if self.exact:
            bend = hessian.product(self.factors, move) * (hessian.level * self.unit * self.roots)
            return _Centre(x, starts.gradient + bend)
        row_roots = jnp.sqrt(hessian.shares)[:, None]
        shift = state.centre.shift
        if loss.intercept:
            shift -= state.centre.drift / (state.stiffness * hessian.level * hessian.shares.sum())
        image = hessian.image(move) + (row_roots * (shift / self.unit)).astype(SINGLE)
        prediction = starts.prediction + image * divide(self.unit, row_roots)
        change = self._slopes(prediction) - self.first_slopes
        gradient = starts.gradient + hessian.gradients(change, hessian.level * self.unit)
        drift = totals([change])[0] if loss.intercept else shift
        return _Centre(x, gradient, shift, drift, image)

    def _slopes(self, predictions: Array) -> Array:
        loss = self.hessian.loss._replace(intercept=False)
        return jax.vmap(lambda u: loss.value_and_slope(u)[1], 1, 1)(predictions)

    def _stiffness(self, state: _State, new: _Centre) -> tuple[Array, Array]:
        """The loss's curvature along the last stride over that of H, and whether it overshot."""
        old, stiffness = state.centre, state.stiffness
        (secant,) = totals([(new.x - old.x) * (new.gradient - old.gradient)])
        secant += (new.shift - old.shift) * (new.drift - old.drift)
        bend, whole = totals([(new.image - old.image) ** 2, new.image**2])
        resolved = bend > RESOLVED * whole
        measured = secant / self.unit / (self.hessian.level * self.unit * bend)
        ratio = jnp.where(resolved & (secant > 0), measured / stiffness, 1)
        overshot = (ratio > OVERSHOOT) | ~jnp.isfinite(secant + bend)
        raised = jnp.where(ratio > OVERSHOOT, jnp.minimum(ratio, LEAP), LEAP)
        return stiffness * jnp.where(overshot, raised, jnp.maximum(ratio, 1 / 2)), overshot

    def _is_solved(self, centre: _Centre, v: Array, stiffness: Array) -> Array:
        """For a subgradient r, the duality gap is about max |r| times sum |x|."""
        problem, hessian, roots = self.problem, self.hessian, self.roots
        residual = centre.gradient + hessian.rho * self._curvature(stiffness) * (v - centre.x)
        move = roots * (centre.x - self.starts.x) / self.unit
        size, distance, residual = totals(
            [jnp.abs(roots * centre.x), move * move], [jnp.abs(residual / roots)]
        )
        if not self.exact:
            residual += jnp.abs(centre.drift) / jnp.sqrt(hessian.shares.sum())
        reach = jnp.maximum(size / problem.loss_scale, 1 / problem.gradient_scale)
        rounding = eps(SINGLE(0)) * self.unit * jnp.sqrt(distance)
        rounding += eps(v) * hessian.rho * size / len(v)
        rounding *= ROUNDING_ULPS * hessian.level * stiffness
        return residual <= jnp.maximum(self.starts.tols / reach, rounding)
