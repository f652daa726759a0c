"""The default for `recover`: a few Bayesian models, of which the likeliest stands."""

import typing
from collections.abc import Iterator
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from gsopt._tree import Rule, select, static
from gsopt.defaults._rounds import Round, Rounds, Stage, State, factorisation_cost, of_round
from gsopt.defaults._subset_rounds import passes_messages
from gsopt.groups import Groups
from gsopt.inputs._checks import as_parameter, enforce
from gsopt.linalg._loops import NO
from gsopt.losses._base import DataTerm, Loss
from gsopt.operators._columns import shared_map
from gsopt.runtime._attempts import Attempt
from gsopt.runtime._shapes import rounded
from gsopt.solvers.core._driver import finish, start
from gsopt.solvers.core._problem import Belief, Problem, Result
from gsopt.solvers.subset._amp import FEW, has_covariance
from gsopt.solvers.subset._base import noise_rule
from gsopt.solvers.subset._marginal import RANK, Marginal
from gsopt.solvers.subset._posterior import Known, Model, by_messages
from gsopt.solvers.subset._slabs import Correlated, Either, Mixture
from gsopt.solvers.subset._sparse_bayes import SBL
from gsopt.solvers.subset._stepwise import Tested, stepwise
from gsopt.solvers.subset._table import Table

#: SBL writes A out, so it is left out beyond so many entries, or so many rows and columns.
MOST_ENTRIES = 2**27
LONGEST_SIDE = 8192
MARGINAL_SIDE = 1024
COMPONENTS = 3  # of the mixture that message passing learns
#: Up to this size of group it learns a covariance instead. Larger ones would need too many groups.
COVARIED = 16
PRICE = 3.0  # of a group, in the model that expects few
#: From this `Tested.strength` on, the tested support and its noise are the ones to report.
DISTINCT = 0.5
#: Unless a posterior has found the variance of the noise to be so many times lower.
QUIETER = 1.5
#: From this one on, the data single out that support.
SURE = 1
#: From this one on, the signal is taken to be exactly sparse. Signals that fade stay below it.
CERTAIN = 5

#: The variants of message passing.
PLAIN = 0
WITH_COVARIANCE = 1
SHAKEN = 2
#: The variants of sparse Bayesian learning.
ON_THE_TESTED = 0
FREE = 1
PRICED = 2


class Best(NamedTuple):
    model: Model
    tested: Tested
    repeated_rows: Array  # as the tests have counted them
    final: Any = NO

    @property
    def objective(self) -> float:
        return 0.0  # a model that fails does not end the search


class Recovery(Rounds):
    noise: Any = None
    rate: Any = None
    centred: bool = static(default=False)

    solves: ClassVar[tuple[str, ...]] = ("recover",)

    def __post_init__(self) -> None:
        for name in ("noise", "rate"):
            if (value := getattr(self, name)) is not None:
                vars(self)[name] = as_parameter(value, name) * 1.0
        enforce(self._rules())

    def _rules(self) -> Iterator[Rule]:
        if self.noise is not None:
            yield noise_rule(self.noise)
        if self.rate is not None:
            yield (self.rate > 0) & (self.rate < 1), "rate must lie strictly between 0 and 1"

    @classmethod
    def default_tol(cls, loss: DataTerm, dtype: Any) -> float:
        return 1e-3

    def all_rounds(self, problem: Problem) -> list[Round]:
        A, width = shared_map(problem.loss.A)
        groups = problem.groups
        side = rounded(min(A.shape))
        writes_out = A.shape[0] * A.shape[1] <= MOST_ENTRIES and side <= LONGEST_SIDE
        rounds = []
        if passes_messages(problem.loss, groups) or not writes_out:
            variants = [PLAIN, WITH_COVARIANCE, SHAKEN] if _covaries(groups) else [PLAIN, SHAKEN]
            rounds += [Round(MESSAGES, variant=variant) for variant in variants]
        if not writes_out:
            return rounds
        if Table.applies(problem):
            unequal = groups.smallest_size < groups.largest_size
            small = side <= MARGINAL_SIDE and side * groups.count * RANK <= MOST_ENTRIES // 4
            if unequal and small and width == 1:
                rounds.append(Round(MARGINAL))
            rounds.append(Round(STEPWISE))
            rounds.append(Round(SPARSE_BAYES, variant=ON_THE_TESTED, wanted=_is_certain))
        rounds.append(Round(SPARSE_BAYES, variant=FREE))
        if groups.count > FEW:
            rounds.append(Round(SPARSE_BAYES, variant=PRICED))
        return rounds

    def nothing(self, problem: Problem) -> Best:
        loss = typing.cast(Loss, problem.loss)
        zero = jnp.zeros_like(problem.start.x)
        noise = 2 * problem.loss_scale / loss.equation_count()
        belief = Belief(zero, zero, jnp.zeros_like(problem.metric), noise)
        silent = ~(problem.gradient_scale > 0)
        never = jnp.full_like(noise, np.inf)
        model = Model(belief, never, jnp.where(silent, 0, never), silent, silent)
        return Best(model, Tested.nothing(problem), jnp.zeros_like(noise), silent)

    def first_view(self, problem: Problem) -> Known:
        return Known(self.noise, self.rate, np.array(self.centred, problem.tol.dtype))

    def judged(self, problem: Problem, state: State, answer: Best) -> tuple[Best, Any]:
        """A model that has settled beats one that has not, and otherwise the likelier stands."""
        old = state.best.model
        new = answer.model
        settled = new.change <= problem.tol
        final = settled & new.final
        better = jnp.where(settled == (old.change <= problem.tol), new.cost < old.cost, settled)
        ran = state.attempts > 0
        better = ran & (better | final) & (new.cost < np.inf)
        testing = of_round(state, [each.stage is STEPWISE for each in self.rounds(problem)]) > 0
        best = select(ran & testing, answer, state.best)
        final = jnp.where(ran, final, state.best.final)
        return best._replace(model=select(better, new, old), final=final), better

    def concluded(self, problem: Problem, state: State) -> Result:
        model, tested, *_ = state.best
        # Tests stop short where many faint groups pass for noise, which messages still see. The
        # other models may have a lower noise only because they overfit.
        stages = self.stages(problem)
        passed = MESSAGES in stages and state.found == stages.index(MESSAGES)
        settled = model.change <= problem.tol
        stops_short = (tested.noise > QUIETER * model.belief.noise) & settled & passed
        distinct = (tested.strength > DISTINCT) & ~stops_short
        belief = model.belief._replace(probability=tested.probability, noise=tested.noise)
        belief = select(distinct, belief, model.belief)
        sure = jnp.where(distinct, tested.strength > SURE, model.sure & settled)
        record = self.record(problem, state, True, sure)
        return Result(
            problem.loss.evaluate(belief.mean), model.change, belief=belief, record=record
        )


def _is_certain(best: Best) -> Array:
    return best.tested.strength > CERTAIN


def _blank(best: Best) -> Best:
    return jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), best)


def _with_model(state: State, model: Model, steps: Array) -> Attempt:
    return Attempt(_blank(state.best)._replace(model=model), steps)


def _covaries(groups: Groups) -> bool:
    return has_covariance(groups) and groups.largest_size <= COVARIED


def _messages(problem: Problem, state: State, variant: Array, _: Array) -> Attempt:
    """False correlations can hold a wrong support, so only one round learns any."""
    seed = None if problem.outlook.opening else (variant == SHAKEN).astype(np.int32)
    slab: Any = Mixture.initial(COMPONENTS, problem.tol.dtype)
    if _covaries(problem.groups) and not problem.outlook.opening:
        correlated = Correlated.initial(problem.groups.largest_size, problem.tol.dtype)
        slab = Either(slab, correlated, variant == WITH_COVARIANCE)
    return _with_model(state, *by_messages(problem, state.view, slab, seed))


def _modelled(solver: Marginal | SBL, problem: Problem) -> tuple[Model, Array]:
    run = finish(solver, problem, start(solver, problem))
    return solver.model(problem, run.state), run.steps


def _marginal(problem: Problem, state: State, *_: Array) -> Attempt:
    return _with_model(state, *_modelled(Marginal(known=state.view), problem))


def _stepwise(problem: Problem, state: State, *_: Array) -> Attempt:
    repeated_rows = Table.of(problem).repeated_rows()
    tested, steps = stepwise(problem, state.view, repeated_rows)
    model = _blank(state.best).model._replace(cost=jnp.full_like(problem.tol, np.inf))
    return Attempt(Best(model, tested, repeated_rows), steps)


def _sparse_bayes(problem: Problem, state: State, variant: Array, _: Array) -> Attempt:
    on_tested = variant == ON_THE_TESTED
    counted = Table.applies(problem)
    solver = SBL(
        known=state.view,
        settled=problem.tol,
        price=jnp.where(variant == PRICED, PRICE, 0 * problem.tol),
        repeated_rows=state.best.repeated_rows if counted else Table.of(problem).repeated_rows(),
    )
    live = jnp.where(on_tested, state.best.tested.support, problem.live)
    model, steps = _modelled(solver, problem._replace(live=live))
    return _with_model(state, model._replace(final=on_tested), steps)


MESSAGES = Stage(
    "AMP", "Message passing is quick, and suits signals that are exactly sparse.", _messages
)
MARGINAL = Stage(
    "marginal likelihood",
    "A group pays for its rank, so that large ones do not win by fitting noise.",
    _marginal,
    factorises=True,
    cost=factorisation_cost,
)
STEPWISE = Stage(
    "stepwise tests",
    "Exact tests need no prior on amplitudes, so a loud group hides no other.",
    _stepwise,
    factorises=True,
)
SPARSE_BAYES = Stage(
    "sparse Bayesian learning",
    "It suits signals that fade, and any matrix.",
    _sparse_bayes,
    factorises=True,
    cost=factorisation_cost,
)
