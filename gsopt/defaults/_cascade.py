"""Running a plan: its stages in order, until the evidence is clear.

An eager call steers the stages from the host, and compiles each when it first runs. Under a trace
they are branches of one loop.
"""

import abc
import functools
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from gsopt._tree import Pytree, select, static
from gsopt.defaults._coherence import is_coherent
from gsopt.inputs._checks import is_traced, namespace_of
from gsopt.linalg._loops import NO, NONE, cond, switch
from gsopt.runtime._programs import compiled, fetch
from gsopt.solution import MAX_STAGES, Names, Record
from gsopt.solvers.core._driver import Run, Task, solve
from gsopt.solvers.core._problem import Problem
from gsopt.solvers.core._solver import Solver

UNLIMITED = np.int32(2**30)


class Stage(Pytree):
    solver: Solver
    #: The most steps that it may take; 0 leaves it out.
    steps: Any
    #: Its row of the table.
    place: int = static()
    #: Whether it starts from the best answer so far.
    resumes: bool = static(default=False)
    #: Whether it runs only if most columns have a near copy, or only if they have none.
    coherent: bool | None = static(default=None)
    #: Whether it runs without a limit if no stage before it has given an answer.
    rescues: bool = static(default=False)
    #: Whether its answer counts only if it ends the search.
    tentative: bool = static(default=False)
    #: The row whose answer it could not improve, as it would only repeat that stage's last steps.
    repeats: int | None = static(default=None)


class Finding(NamedTuple):
    answer: Any
    steps: Any
    finished: Any


class Verdict(NamedTuple):
    best: Any
    replaced: Any  # whether the finding took the place of the last best
    sure: Any  # whether no later stage is worth its time
    sound: Any  # whether the best meets the tolerance
    by_likelihood: Any


class _State(NamedTuple):
    best: Any
    entries: Any  # of the `Record`
    sound: Any = NO
    stage: Any = NONE
    spent: Any = NONE
    done: Any = NO

    @property
    def objective(self) -> Any:
        return self.best.objective

    @property
    def point(self) -> Any:
        return self.best.point


class Cascade(Solver):
    """The first step runs the opening stages, and each later step one more."""

    stages: tuple[Stage, ...]
    opening: int = static()
    names: tuple[str | None, ...] = static()

    _steered: ClassVar[bool] = True
    _staged: ClassVar[bool] = True

    @abc.abstractmethod
    def nothing(self, problem: Problem) -> tuple[Any, Any]:
        """The best answer before any stage, and whether that is the end."""

    @abc.abstractmethod
    def resumed(self, problem: Problem, best: Any) -> Problem:
        """The problem of a stage that starts from the best answer."""

    def resumable(self, best: Any) -> Any:
        """Whether such a stage is worth running."""
        return True

    @staticmethod
    @abc.abstractmethod
    def answer_of(task: Task, run: Run) -> Any: ...

    @staticmethod
    @abc.abstractmethod
    def judged(problem: Problem, best: Any, answer: Any) -> Verdict: ...

    def init(self, problem: Problem) -> _State:
        best, trivial = self.nothing(problem)
        return _State(best, np.array([0] * MAX_STAGES + [-1, 0], np.int32), done=trivial)

    def update(self, problem: Problem, state: _State) -> _State:
        problem = problem._replace(history=0)
        state = state._replace(spent=NONE)
        if is_traced(state.stage):
            return self._any_later_stage(problem, state)
        first = int(state.stage)
        for number in range(first, max(first + 1, self.opening)):
            state = self._known_stage(problem, state, number)
        return state

    def _known_stage(self, problem: Problem, state: _State, number: int) -> _State:
        stage = self.stages[number]
        steps = self._steps_of(stage, problem, state)
        if stage.coherent is not None and (is_traced(steps) or steps):
            steps = steps * (fetch(is_coherent(problem)) == stage.coherent)
        later = sum(fetch(other.steps).clip(max=1) for other in self.stages[number + 1 :])
        rescued = any(other.rescues for other in self.stages[number + 1 :])
        ahead = _Ahead(later > NONE, np.bool_(rescued))  # NumPy's bools, as ~False is -1
        state = state._replace(stage=np.int32(number + 1))

        def run() -> _State:
            start = self.resumed(problem, state.best) if stage.resumes else problem
            finding = self._run(stage.solver, start, steps)
            judge = Partial(self.judged)
            judge = Partial(_sound_if_sure, judge) if stage.tentative else judge
            return _after(judge, problem, state, finding, np.int32(stage.place), ahead)

        skipped = state._replace(done=fetch(state.done) | ahead.empty(fetch(state.sound)))
        if not is_traced(steps):
            return run() if steps else skipped
        if number == 0 and self.opening == 1:  # it always runs
            return run()
        arrays = partial(jax.tree.map, jnp.asarray)
        found = cond(steps > 0, lambda: arrays(run()), lambda: arrays(skipped))
        return select(steps > 0, found, skipped)

    def _any_later_stage(self, problem: Problem, state: _State) -> _State:
        """Stages whose solvers differ only in their traced options share one branch."""
        stages = self.stages[self.opening :]
        if not stages:
            return state._replace(done=state.done | True)
        # In a batch, a problem that has ended has no say in the next stage.
        number = jnp.clip(state.stage - self.opening, 0, len(stages) - 1) * (problem.max_steps > 0)
        ahead = jnp.arange(len(stages)) > number

        def listed(name: str) -> Array:
            return jnp.array([getattr(stage, name) for stage in stages])

        steps = jnp.array([self._steps_of(stage, problem, state) for stage in stages])[number]
        if any(stage.coherent is not None for stage in stages):
            barred_if = jnp.array(
                [{True: 0, False: 1, None: 2}[stage.coherent] for stage in stages]
            )
            asked = (steps > 0) & (barred_if[number] < 2)
            coherent = cond(asked, lambda: is_coherent(problem), lambda: jnp.asarray(False))
            steps *= barred_if[number] != coherent
        start = select(listed("resumes")[number], self.resumed(problem, state.best), problem)
        forms = [jax.tree.structure(stage.solver) for stage in stages]
        distinct = list(dict.fromkeys(forms))

        def run(form: Any) -> Finding:
            alike = [stage.solver for stage in stages if jax.tree.structure(stage.solver) == form]
            rank = jnp.sum(jnp.array([other == form for other in forms]) & ~ahead) - 1
            solver = jax.tree.map(lambda *options: jnp.array(options)[rank], *alike)
            return jax.tree.map(jnp.asarray, self._run(solver, start, steps))

        def judged() -> _State:
            # Each problem of a batch is at the same stage, or has no steps.
            branch = jnp.array([distinct.index(form) for form in forms])[number] * (steps > 0)
            finding = switch(branch, [partial(run, form) for form in distinct])
            return _after(
                Partial(self.judged), problem, state, finding, listed("place")[number], rest
            )

        rest = _Ahead((ahead & (listed("steps") > 0)).any(), (ahead & listed("rescues")).any())
        state = state._replace(stage=state.stage + 1, spent=jnp.int32(0))
        skipped = state._replace(done=state.done | rest.empty(state.sound))
        return select(steps > 0, cond(steps > 0, judged, lambda: skipped), skipped)

    def _steps_of(self, stage: Stage, problem: Problem, state: _State) -> Any:
        steps = fetch(stage.steps)
        if not (is_traced(steps) or stage.rescues or steps):
            return NONE
        if stage.rescues:
            steps = steps + UNLIMITED * (~fetch(state.sound) & (steps < UNLIMITED))
        if stage.resumes:
            steps = steps * self.resumable(state.best)
        if stage.repeats is not None:
            steps = steps * (fetch(state.entries)[MAX_STAGES] != stage.repeats)
        left = fetch(problem.max_steps) - fetch(state.spent)
        xp = namespace_of((steps, left, state.done))
        return xp.minimum(steps, left) * ~fetch(state.done)

    def _run(self, solver: Solver, problem: Problem, steps: Any) -> Finding:
        return solve(solver, problem._replace(max_steps=steps), _finder(self.answer_of))

    def record(self, state: _State) -> Record:
        return Record(Names(self.names), state.entries)


class _Ahead(NamedTuple):
    """Whether a later stage has steps, and whether one would come to the rescue."""

    planned: Any
    rescues: Any

    def empty(self, sound: Any) -> Any:
        return ~self.planned & (sound | ~self.rescues)


def _sound_if_sure(judged: Any, problem: Problem, best: Any, answer: Any) -> Verdict:
    verdict: Verdict = judged(problem, best, answer)
    return verdict._replace(sound=verdict.sure)


@functools.cache
def _finder(answer_of: Any) -> Any:
    @compiled
    def finding(task: Task, run: Run) -> Finding:
        return Finding(answer_of(task, run), run.steps, run.state.done)

    return finding


@compiled
def _after(
    judged: Any, problem: Problem, state: _State, finding: Finding, place: Any, ahead: _Ahead
) -> _State:
    verdict: Verdict = judged(problem, state.best, finding.answer)
    spent = state.spent + finding.steps
    cut_short = jnp.logical_not(finding.finished) & (spent >= problem.max_steps)
    places = jnp.arange(MAX_STAGES + 2)
    entries = jnp.where(places == place, finding.steps, state.entries)
    entries = jnp.where(verdict.replaced & (places == MAX_STAGES), place, entries)
    entries = jnp.where(places > MAX_STAGES, verdict.by_likelihood, entries)
    done = verdict.sure | ahead.empty(verdict.sound) & ~cut_short
    entries = entries.astype(state.entries.dtype)
    return _State(verdict.best, entries, verdict.sound, state.stage, spent, done)
