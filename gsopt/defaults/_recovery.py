"""The default for `recover`: a few Bayesian models, of which the likeliest stands."""

import typing
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np

from gsopt._tree import select, static
from gsopt.defaults._cascade import Cascade, Verdict
from gsopt.defaults._table import Row, Setting, drawn_up
from gsopt.defaults._traits import FEW
from gsopt.linalg._loops import NO
from gsopt.losses._base import DataTerm, Loss
from gsopt.operators._columns import shared_map
from gsopt.runtime._programs import fetch
from gsopt.solvers.core._driver import Run, Task
from gsopt.solvers.core._problem import Belief, Problem, Result
from gsopt.solvers.subset._amp import has_covariance
from gsopt.solvers.subset._base import NoiseAware
from gsopt.solvers.subset._marginal import RANK, Marginal
from gsopt.solvers.subset._models import BlindAMP, LearnedPrior, Model
from gsopt.solvers.subset._packing import CAPACITIES
from gsopt.solvers.subset._stepwise import FULLEST, Selected, Stepwise

#: SBL writes A out, so it is left out beyond so many entries, or so many rows and columns.
MOST_ENTRIES = 2**27
LONGEST_SIDE = 8192
MARGINAL_SIDE = 1024
PRICE = 3.0  # of a group, in the model that expects few
STEPWISE_COLUMNS = 512
#: From this `Selected.strength` on, the tested support and its noise are the ones to report.
DISTINCT = 0.5
#: From this one on, the signal is taken to be exactly sparse. Signals that fade stay below it.
CERTAIN = 5


class Best(NamedTuple):
    model: Model
    tested: Selected
    pending: Any = NO  # whether the next model is the one on the tested support

    @property
    def objective(self) -> float:
        return 0.0  # a model that fails does not end the search


class RecoveryCascade(Cascade):
    def nothing(self, problem: Problem) -> tuple[Best, Any]:
        return _nothing(problem), ~(problem.gradient_scale > 0)

    def resumed(self, problem: Problem, best: Best) -> Problem:
        return problem._replace(live=best.tested.support)

    def resumable(self, best: Best) -> Any:
        return fetch(best.tested.strength) > CERTAIN

    @staticmethod
    def answer_of(task: Task, run: Run) -> Best:
        solver = typing.cast(BlindAMP | LearnedPrior | Marginal | Stepwise, task.solver)
        nothing = _nothing(task.problem)
        if not isinstance(solver, Stepwise):
            return nothing._replace(model=solver.model(task.problem, run.state))
        found = run.state.best
        return Best(nothing.model, found, found.strength > CERTAIN)

    @staticmethod
    def judged(problem: Problem, best: Best, answer: Best) -> Verdict:
        old = best.model
        new = answer.model
        settled = new.change <= problem.tol
        was_settled = old.change <= problem.tol
        sure = settled & (new.sure | best.pending)
        better = jnp.where(settled == was_settled, new.cost < old.cost, settled)
        better = (better | sure) & ~jnp.isnan(new.cost)
        model = select(better, new, old)
        tested = select(answer.tested.criterion < jnp.inf, answer.tested, best.tested)
        return Verdict(Best(model, tested, answer.pending), better, sure, np.True_, np.True_)

    def _result(self, problem: Problem, state: Any) -> Result:
        best = state.best
        belief = best.model.belief
        tested = belief._replace(support=best.tested.support, noise=best.tested.noise)
        belief = select(best.tested.strength > DISTINCT, tested, belief)
        point = problem.loss.evaluate(belief.mean)
        return Result(point, best.model.change, belief=belief, record=self.record(state))


def _nothing(problem: Problem) -> Best:
    loss = typing.cast(Loss, problem.loss)
    zero = jnp.zeros_like(problem.start.x)
    nobody = jnp.zeros_like(problem.live)
    noise = 2 * problem.loss_scale / loss.equation_count()
    never = jnp.full_like(noise, jnp.inf)
    change = jnp.where(problem.gradient_scale > 0, never, 0)
    model = Model(Belief(zero, zero, nobody, noise), never, change, NO)
    return Best(model, Selected(never, nobody, 0 * noise, noise))


class Recovery(NoiseAware):
    """What `recover` asks for. Its plan does the work."""

    centred: bool = static(default=False)

    solves: ClassVar[tuple[str, ...]] = ("recover",)
    _steered: ClassVar[bool] = True

    @classmethod
    def default_tol(cls, loss: DataTerm, dtype: Any) -> float:
        return 1e-3

    def setting(self, problem: Problem) -> Setting:
        return Setting(problem, problem.outlook.traits, 1, method=self)

    def _plan(self, problem: Problem) -> RecoveryCascade:
        fields = drawn_up(STAGES, self.setting(problem))
        return RecoveryCascade(**fields)._replace(opening=1)

    def init(self, problem: Problem) -> Any:
        return self._plan(problem).init(problem)

    def update(self, problem: Problem, state: Any) -> Any:
        return self._plan(problem).update(problem, state)


def _writes_out(at: Setting) -> bool:
    rows, columns = shared_map(at.problem.loss.A)[0].shape
    return rows * columns <= MOST_ENTRIES and min(rows, columns) <= LONGEST_SIDE


def _passes(at: Setting) -> bool:
    return at.traits.passes_messages or not _writes_out(at)


def _tests(at: Setting) -> bool:
    return at.traits.orthogonal and _writes_out(at)


def _weighs_sizes(at: Setting) -> bool:
    traits = at.traits
    side = min(traits.rows, traits.columns)
    small = side <= MARGINAL_SIDE and side * traits.groups * RANK <= MOST_ENTRIES // 4
    return _tests(at) and small and traits.width == 1 and not traits.equal


def _stepwise(at: Setting) -> Stepwise:
    needed = min(FULLEST * at.traits.rows + at.traits.largest, STEPWISE_COLUMNS)
    capacity = next(capacity for capacity in CAPACITIES if capacity >= needed)
    return Stepwise(capacity=capacity, centred=at.method.centred)._replace(noise=at.method.noise)


def _learned(at: Setting, price: float = 0) -> LearnedPrior:
    tol = at.problem.tol
    options = {"noise": at.method.noise, "settled": tol, "price": np.array(price, tol.dtype)}
    return LearnedPrior(centred=at.method.centred)._replace(**options)


STAGES = [
    Row(
        "AMP",
        "there are over 16 rows and groups",
        "Message passing is quick, and suits signals that are exactly sparse.",
        applies=_passes,
        solver=lambda at: BlindAMP()._replace(noise=at.method.noise),
    ),
    Row(
        "AMP with a covariance",
        "the groups are also of one size",
        "It learns how the entries of a group vary together.",
        applies=lambda at: _passes(at) and has_covariance(at.problem.groups),
        solver=lambda at: BlindAMP(covariance=True)._replace(noise=at.method.noise),
    ),
    Row(
        "marginal likelihood",
        "the groups differ in size, there is one real b, and a side of A is at most 1,024",
        "A group pays for its rank, so that large ones do not win by fitting noise.",
        applies=_weighs_sizes,
        solver=lambda at: Marginal(centred=at.method.centred)._replace(noise=at.method.noise),
        step_cost=lambda at: at.traits.factorisation,
    ),
    Row(
        "stepwise tests",
        "A is dense, or small",
        "Exact tests need no prior on amplitudes, so a loud group hides no other.",
        applies=_tests,
        solver=_stepwise,
        step_cost=lambda at: at.traits.swap(min(at.traits.groups, FEW)),
    ),
    Row(
        "learning on the tested support",
        "those tests leave no doubt",
        "It gives that support a posterior.",
        applies=_tests,
        solver=_learned,
        step_cost=lambda at: at.traits.factorisation,
        resumes=True,
    ),
    Row(
        "sparse Bayesian learning",
        "A has at most 2^27 entries, and a side of at most 8,192",
        "It suits signals that fade, and any matrix.",
        applies=_writes_out,
        solver=_learned,
        step_cost=lambda at: at.traits.factorisation,
    ),
    Row(
        "learning with a price",
        "there are also over 16 groups",
        "Without a price, idle groups can take the place of the noise.",
        applies=lambda at: _writes_out(at) and at.traits.groups > FEW,
        solver=lambda at: _learned(at, PRICE),
        step_cost=lambda at: at.traits.factorisation,
    ),
]
