"""The method of `recover`: a few Bayesian models, of which the likeliest stands."""

from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from gsopt._tree import select, static
from gsopt.linalg._loops import NO, NONE
from gsopt.linalg._numerics import ROUNDING_ULPS, divide, eps, inner
from gsopt.losses._base import DataTerm
from gsopt.runtime._programs import compiled, fetch
from gsopt.runtime._shapes import rounded
from gsopt.solvers.core._driver import Run, Task, solve
from gsopt.solvers.core._problem import Belief, Problem, Result
from gsopt.solvers.subset._amp import AMP, FEW, State, has_covariance
from gsopt.solvers.subset._base import NoiseAware
from gsopt.solvers.subset._bayes import SBL
from gsopt.solvers.subset._local import CLEAR
from gsopt.solvers.subset._prior import Posterior, Prior
from gsopt.solvers.subset._stages import run_stage

#: SBL writes A out, so it is left out beyond so many entries, or so many rows and columns.
MOST_ENTRIES, LONGEST_SIDE = 2**27, 8192
MARGIN = 4  # message passing stops so far within tol, as its next step may be longer
STEP_ULPS = 300  # a standard deviation counts as at least this, so that rounding can settle
PRICE = 3.0  # of a group, in the model that expects few
FIRST_SHARE = 0.7  # message passing first takes the active entries for this share of the rows


class _Model(NamedTuple):
    belief: Belief
    cost: Array  # minus the log-likelihood of b, with a charge for what was fitted
    change: Array
    finished: Array
    sure: Array


class _State(NamedTuple):
    best: _Model
    stage: Any = NONE
    spent: Any = NONE
    done: Any = NO

    @property
    def objective(self) -> float:
        return 0.0  # a model that fails does not end the search


class _Blind(AMP):
    """AMP that learns how many groups are active, and runs until its mean settles."""

    def _first_prior(self, problem: Problem) -> Prior:
        rows = problem.loss._rows()  # type: ignore[attr-defined]
        most = problem.live_count * jnp.minimum(rows / problem.live_width, 1)
        prior = super()._first_prior(problem._replace(s=most))
        return prior._replace(fraction=FIRST_SHARE * prior.fraction, floor=0.5 / prior.groups)

    def update(self, problem: Problem, state: State) -> State:
        found, variance, new = self._pass(problem, state)
        after = self._judge(state, found, variance, 0, proof=1)
        settled = _change(state, found) <= problem.tol / MARGIN
        return after._replace(messages=self._damped(new, state), done=after.done | settled)

    def model(self, problem: Problem, state: State) -> _Model:
        loss: Any = problem.loss
        (found, variance, new), groups = self._pass(problem, state), problem.groups
        fraction, rows, unit = state.prior.fraction, new.rows, state.unit
        support = problem.live & (found.evidence > jnp.log((1 - fraction) / fraction))
        left = found.variance.sum() / (rows * variance)
        noise = unit**2 * variance * jnp.maximum(1 - left, 0)
        belief = Belief(unit * found.mean, unit**2 * found.variance, support, noise)

        # The Bethe free energy (Krzakala et al., 2014), with what rounding may hide of it.
        fit = inner(2 * found.r - found.mean, found.mean) / (2 * variance)
        odds = problem.live * jnp.logaddexp(
            jnp.log1p(-fraction), jnp.log(fraction) + found.evidence
        )
        cost = rows * (jnp.log(unit**2 * variance) + 1 - 2 * left) / 2 + fit - odds.sum()
        cost += ROUNDING_ULPS * eps(fit) * fit + self.covariance * groups._largest**2 / 2

        weakest = jnp.where(support, groups.norms(found.mean), jnp.inf).min()
        rival = jnp.where(support, 0, groups.norms(found.r)).max()
        apart = support.any() & (groups.width(support) < loss._rows()) & (rival > 0)
        sure = apart & (weakest**2 > CLEAR * rival**2)
        return _Model(belief, cost, _change(state, found), state.done, sure)


def _change(state: State, found: Posterior) -> Array:
    """The squared step of the mean, over its variance."""
    moved = found.mean - state.messages.x
    blur = (STEP_ULPS * eps(moved)) ** 2 * inner(found.mean, found.mean)
    return divide(inner(moved, moved), found.variance.sum() + blur)


class _Learned(SBL):
    def model(self, problem: Problem, state: Any) -> _Model:
        found = self.belief(problem, state), self.cost(state)
        return _Model(*found, state.change, state.done, NO)


class Recovery(NoiseAware):
    """A step fits one model. Message passing suits signals that are exactly sparse, and sparse
    Bayesian learning those that fade, and any matrix."""

    centred: bool = static(default=False)

    solves: ClassVar[tuple[str, ...]] = ("recover",)
    _steered: ClassVar[bool] = True
    _staged: ClassVar[bool] = True

    @classmethod
    def _default_tol(cls, loss: DataTerm, dtype: Any) -> float:
        return 1e-3

    def _passing(self, problem: Problem) -> list[_Blind]:
        groups = problem.groups
        if min(rounded(problem.loss.A.shape[0]), rounded(groups.count)) <= FEW and _fits(problem):
            return []
        return [_Blind(), _Blind(covariance=True)][: 1 + has_covariance(groups)]

    def _prices(self, problem: Problem) -> list[float]:
        """Among few groups, idle ones cannot take the place of much noise."""
        return [0.0, PRICE][: (1 + (rounded(problem.groups.count) > FEW)) * _fits(problem)]

    def init(self, problem: Problem) -> _State:
        zero, idle = jnp.zeros_like(problem.start.x), ~(problem.gradient_scale > 0)
        noise = 2 * problem.loss_scale / problem.loss._rows()  # type: ignore[attr-defined]
        never = jnp.full_like(noise, jnp.inf)
        belief = Belief(zero, zero, jnp.zeros_like(problem.live), noise)
        return _State(_Model(belief, never, jnp.where(idle, 0, never), idle, idle), done=idle)

    def update(self, problem: Problem, state: _State) -> _State:
        passing, prices = self._passing(problem), self._prices(problem)
        price = (fetch(state.stage) > len(passing)) * np.array(PRICE, problem.tol.dtype)
        options = {"noise": self.noise, "settled": problem.tol, "price": price}
        learning = [_Learned(centred=self.centred)._replace(**options)] * bool(prices)
        fits = [partial(solve, method, problem, _fitted) for method in (*passing, *learning)]
        place = fetch(state.stage).clip(max=len(fits) - 1)
        return self._judge(problem, state, *run_stage(problem, place, fits))

    @compiled
    def _judge(self, problem: Problem, state: _State, new: _Model, steps: Array) -> _State:
        settled, was_settled = (model.change <= problem.tol for model in (new, state.best))
        better = jnp.where(settled == was_settled, new.cost < state.best.cost, settled)
        best = select((better | settled & new.sure) & ~jnp.isnan(new.cost), new, state.best)
        last = state.stage + 1 == len(self._passing(problem)) + len(self._prices(problem))
        return _State(best, state.stage + 1, steps, settled & new.sure | last & new.finished)

    def _result(self, problem: Problem, state: _State) -> Result:
        belief = state.best.belief
        return Result(problem.loss.evaluate(belief.mean), state.best.change, belief=belief)


def _fits(problem: Problem) -> bool:
    rows, columns = problem.loss.A._shared()[0].shape
    return rows * columns <= MOST_ENTRIES and min(rows, columns) <= LONGEST_SIDE


@compiled
def _fitted(task: Task, run: Run) -> tuple[_Model, Array]:
    model = task.solver.model(task.problem, run.state)  # type: ignore[attr-defined]
    return model._replace(
        finished=jnp.asarray(model.finished), sure=jnp.asarray(model.sure)
    ), run.steps
