"""A default as one loop of rounds.

A round runs one stage, and the better answer stands. A stage that several rounds use is compiled
once, as they differ only in their data. The problems of a batch go through the rounds together, and
each pays only for those that it needs.
"""

import abc
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gsopt.inputs._checks import is_traced
from gsopt.linalg._loops import NO, NONE, batch_max, cond, switch
from gsopt.linalg._numerics import least_of
from gsopt.linalg._packed import Packed
from gsopt.losses._function import Function
from gsopt.operators._columns import shared_map
from gsopt.runtime._attempts import Attempt, best_of, few_at_a_time
from gsopt.solution import MAX_STAGES, Record
from gsopt.solvers.core._problem import Problem, Result
from gsopt.solvers.core._solver import Solver

UNLIMITED = 2**30
AT_ONCE = 20  # attempts; a round with more is taken in parts, between which Ctrl-C ends it


class Stage(NamedTuple):
    name: str
    reason: str
    #: From the problem, the state, the round's variant and the attempt's number.
    attempt: Callable[[Problem, "State", Array, Array], Attempt]
    #: Whether each problem needs a factorisation of its own.
    factorises: bool = False
    #: About the multiplications in one of its steps.
    cost: Callable[[Problem], Any] = lambda problem: 2 * product_cost(problem)


class Round(NamedTuple):
    stage: Stage
    #: How often to attempt it; 0 leaves it out. These are functions, so that nothing is traced for
    #: a round that is only named.
    attempts: Callable[[], Any] = lambda: 1
    #: The most steps of an attempt.
    steps: Callable[[], Any] = lambda: UNLIMITED
    #: What tells it from the other rounds of its stage.
    variant: int = 0
    #: Whether the best answer so far calls for it.
    wanted: Callable[[Any], Any] = lambda best: True


class State(NamedTuple):
    best: Any
    #: What the stages share beside the answer, such as a whitened A.
    view: Any
    steps: Array  # of each stage
    found: Any = np.int32(-1)  # the stage whose answer stands
    number: Any = NONE  # of the next round, which is the same throughout a batch
    tried: Any = NONE  # its attempts in earlier parts
    attempts: Any = NONE  # in this part
    spent: Any = NONE  # steps, in the last round
    done: Any = NO

    @property
    def objective(self) -> Any:
        return self.best.objective


class Rounds(Solver):
    """A step is a round. The best answer is a record with an `objective`, and ends the search once
    it is `final`."""

    _in_rounds: ClassVar[bool] = True

    @abc.abstractmethod
    def all_rounds(self, problem: Problem) -> list[Round]:
        """Those that the problem's type and shape can use."""

    @abc.abstractmethod
    def nothing(self, problem: Problem) -> Any:
        """The best answer before any round."""

    @abc.abstractmethod
    def judged(self, problem: Problem, state: State, answer: Any) -> tuple[Any, Any]:
        """The best answer after a round, and whether it is that round's."""

    @abc.abstractmethod
    def first_view(self, problem: Problem) -> Any: ...

    @abc.abstractmethod
    def concluded(self, problem: Problem, state: State) -> Result: ...

    def completed(self, problem: Problem, state: State, attempt: Attempt) -> Attempt:
        """What follows each attempt, whatever its stage."""
        return attempt

    def rounds(self, problem: Problem) -> list[Round]:
        """An opening program holds only the first, and so is quick to compile."""
        return self.all_rounds(problem)[: 1 if problem.outlook.opening else None]

    def stages(self, problem: Problem) -> list[Stage]:
        return _stages_of(self.rounds(problem))

    def init(self, problem: Problem) -> State:
        best = self.nothing(problem)
        return State(
            best=best,
            view=self.first_view(problem),
            steps=jnp.zeros(MAX_STAGES, jnp.int32),
            attempts=jnp.int32(self.rounds(problem)[0].attempts() * ~best.final),
            done=best.final,
        )

    def update(self, problem: Problem, state: State) -> State:
        rounds = self.rounds(problem)
        stages = self.stages(problem)
        place = of_round(state, [stages.index(each.stage) for each in rounds])
        variant = of_round(state, [each.variant for each in rounds])
        limit = of_round(state, [each.steps() for each in rounds])
        # No attempt begins once the steps that are left may have been spent.
        attempts = jnp.minimum(state.attempts, -(-problem.max_steps // jnp.maximum(limit, 1)))
        state = state._replace(attempts=attempts)

        def attempt(number: Array) -> Attempt:
            steps = jnp.minimum(limit, problem.max_steps - number * limit)
            limited = problem._replace(max_steps=jnp.where(number < 0, 0, steps))

            def packed(stage: Stage) -> Packed:
                return Packed.of(stage.attempt(limited, state, variant, state.tried + number))

            def by(stage: Stage) -> Packed:
                work = partial(packed, stage)
                return few_at_a_time(work, number) if stage.factorises else work()

            found = switch(place, [partial(by, stage) for stage in stages]).unpacked()
            found = self.completed(limited, state, found)
            return found._replace(result=Packed.of(found.result))

        if problem.outlook.opening:  # at most one attempt, and no batch
            answer, spent, _ = attempt(attempts - 1)
        else:
            answer, spent = best_of(attempt, attempts)
        best, replaced = self.judged(problem, state, answer.unpacked())
        after = state._replace(
            best=best,
            steps=state.steps + spent * (jnp.arange(MAX_STAGES) == place),
            found=jnp.where(replaced, place, state.found),
            tried=state.tried + AT_ONCE,
            spent=spent,
        )
        after = self._scheduled(problem, after, spent < problem.max_steps)
        finished = best.final | after.done & (spent < problem.max_steps)
        return after._replace(done=jnp.where(problem.max_steps > 0, finished, state.done))

    def _scheduled(self, problem: Problem, state: State, going: Array) -> State:
        """With the next round that some problem of the batch needs."""
        rounds = self.rounds(problem)
        if len(rounds) == 1:
            return state._replace(done=np.True_)

        def due() -> Array:
            counts = [each.attempts() * each.wanted(state.best) for each in rounds]
            return jnp.stack(list(map(jnp.int32, counts)))

        # Telling whether a round is wanted may take a pass over A.
        counts = cond(~state.best.final, due, lambda: jnp.zeros(len(rounds), jnp.int32))
        numbers = np.arange(len(rounds), dtype=np.int32)
        counts -= state.tried * (numbers == state.number)
        counts = jnp.where((numbers >= state.number) & ~state.best.final, counts, 0)
        (first,) = least_of(jnp.where(counts > 0, numbers, np.inf))
        done = first.value == np.inf
        rounds_left = batch_max(jnp.where(going & ~done, len(rounds) - first.place, 1))
        number = len(rounds) - rounds_left
        return state._replace(
            number=number,
            tried=state.tried * (number == state.number),
            attempts=jnp.clip(counts[number], 0, AT_ONCE),
            done=done,
        )

    def record(self, problem: Problem, state: State, by_likelihood: Any, sure: Any) -> Record:
        names = [stage.name for stage in _stages_of(self.all_rounds(problem))]
        return Record.of(names, state.steps, state.found, by_likelihood, sure)

    def _result(self, problem: Problem, state: State) -> Result:
        """An opening's answer counts only if the whole search would have ended there."""
        result = self.concluded(problem, state)
        if not problem.outlook.opening:
            return result
        return result._replace(optimality=jnp.where(state.best.final, result.optimality, np.inf))


def _stages_of(rounds: list[Round]) -> list[Stage]:
    return list(dict.fromkeys(each.stage for each in rounds))


def product_cost(problem: Problem) -> int:
    """The multiplications in A x, or in the value of a plain function."""
    loss = problem.loss
    return loss.function.cost if isinstance(loss, Function) else loss.A.product_cost


def factorisation_cost(problem: Problem) -> int:
    """Those of factorising a matrix of the shorter side of A, and multiplying A by it."""
    A = shared_map(problem.loss.A)[0]
    return 3 * min(A.shape) * A.shape[0] * A.shape[1]


def of_round(state: State, values: list[Any]) -> Any:
    """Of a whole number for each round, that of the next."""
    if len(values) == 1:
        return jnp.asarray(values[0], jnp.int32)
    traced = is_traced(values)
    table = jnp.stack(list(map(jnp.int32, values))) if traced else np.array(values, np.int32)
    return lax.dynamic_index_in_dim(
        table, state.number, keepdims=False, allow_negative_indices=False
    )
