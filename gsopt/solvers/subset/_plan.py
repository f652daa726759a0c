"""Which stages the default for `best_subset` has, and when each is worth its time.

It goes by rounded sizes, so that a padded problem gets the same list.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from gsopt._tree import static
from gsopt.inputs._checks import is_traced
from gsopt.linalg._ranking import top
from gsopt.losses import LeastSquares, Logistic, Quadratic
from gsopt.operators._matrices import Dense
from gsopt.runtime._programs import compiled, fetch
from gsopt.runtime._shapes import rounded
from gsopt.solvers.core._problem import Candidate, Problem
from gsopt.solvers.core._solver import State
from gsopt.solvers.subset._amp import AMP, FEW, has_covariance
from gsopt.solvers.subset._base import SubsetSolver
from gsopt.solvers.subset._bayes import SBL
from gsopt.solvers.subset._elimination import Elimination
from gsopt.solvers.subset._hiwt import HIWT
from gsopt.solvers.subset._local import LocalSearch
from gsopt.solvers.subset._stages import Stage, Stages
from gsopt.solvers.subset._swaps import Scales, is_plain, shared_columns
from gsopt.solvers.subset._vamp import VAMP

MANY = 32  # up to so many groups, the local search leaves little for dearer stages to find
#: At an effort of 1: the patience of AMP, of AMP on labels, of AMP with shaking, and of VAMP.
PLAIN, LABELS, SHAKEN, SEPARATE = 50, 15, 800, 15
#: The multiplications that a step may take: of VAMP, of a search over all groups, and of SBL.
FACTORISING, SWAPPING, LEARNING = 1e9, 2e9, 1e10
#: The side of the matrix that the local search may factorise, and that for a small s.
PLACES, SNUG = 512, 24
FEW_PLACES, LONG_SEARCH, SHORT_SEARCH = 160, 40, 10  # a search in so few places has more patience
CRAWLING = 1000  # steps of HIWT, after which such a search is the quicker way on
#: For elimination: the most columns, the least share to keep, and what counts as few sides.
INVERTED, KEPT_SHARE, FEW_SIDES = 16384, 1 / 8, 8
ROUNDS = 100  # of SBL
LARGEST_GROUP, LARGEST_MAP = 64, 1e6  # for the search; the second is for A without stored columns
#: A is coherent if most of this many columns correlate so well with one of another group.
PROBES, COHERENT = 9, 0.9


def stages_for(problem: Problem, effort: float) -> Stages:
    loss, (A, groups) = problem.loss, shared_columns(problem)
    rows, columns, count = rounded(A.shape[0]), rounded(groups.n), rounded(groups.count)
    squares, factorising = isinstance(loss, LeastSquares), min(rows, columns) * rows * columns
    search = _search(problem, effort)
    learns = squares and A._is_matrix and count > MANY and factorising <= LEARNING * effort
    coherent: Any = Partial(_coherent)
    incoherent = Partial(_incoherent) if learns else None

    stages = [Stage(_Extension())] if problem.warm or problem.guess is not None else []
    if squares and min(rows, count) > FEW:
        stages.append(Stage(AMP(patience=1 + int(PLAIN * effort))))
        stages += [Stage(amp, incoherent) for amp in _shaken(problem, effort)]
        if factorising <= FACTORISING * effort and loss.A._is_matrix and rows <= columns:
            stages.append(Stage(VAMP(variances="separate", patience=1 + int(SEPARATE * effort))))
        elif factorising <= FACTORISING * effort and rows <= columns:
            coherent = None  # many right-hand sides, for which SBL takes VAMP's place
    elif isinstance(loss, Logistic) and loss.offset is None and min(rows, count) > MANY:
        stages.append(Stage(AMP(patience=1 + int(LABELS * effort))))
    if _eliminates(problem, effort):
        # Message passing ends an easy problem sooner, unless each of its steps costs as much.
        waits = problem.groups.n <= FEW_SIDES * groups.n and not isinstance(loss, Quadratic)
        first = int(problem.warm or problem.guess is not None) + waits
        stages.insert(first, Stage(Elimination(), Partial(_keeps_many)))
    # A tall table has no phase transition to cross, so HIWT's stages can be rougher.
    rough: dict[str, Any] = {"tol_decay": 0.5} if rows > 2 * columns else {}
    brief = search and _few_places(problem)
    hiwt = _Brief(steps=1 + int(CRAWLING * effort), **rough) if brief else HIWT(**rough)
    replaceable = learns and search and stages
    stages.append(Stage(hiwt, Partial(_thresholding_helps, search) if replaceable else None))
    if learns:
        stages.append(Stage(_Learning(steps=1 + int(ROUNDS * effort)), coherent))
    if search and learns and groups.n < problem.groups.n:
        stages.append(Stage(search, Partial(_loss_ranks, search)))
        stages.append(Stage(_Likeliest(**vars(search)), Partial(_evidence_ranks, search)))
    elif search:
        stages.append(Stage(search, Partial(_holds, search)))
    return Stages(stages=tuple(stages))


def _eliminates(problem: Problem, effort: float) -> bool:
    A, groups = shared_columns(problem)
    rows, columns = rounded(A.shape[0]), rounded(groups.n)
    plain = isinstance(problem.loss, LeastSquares) and problem.loss._plain and is_plain(problem)
    dense = isinstance(getattr(A, "inner", None), Dense) and A._is_matrix
    many = columns > FEW_PLACES and columns * (problem.groups.n // groups.n) > PLACES
    return plain and dense and many and columns <= min(rows, INVERTED * effort ** (1 / 3))


def _keeps_many(problem: Problem) -> Any:
    """More coefficients than the local search has places, and a fair share of the columns."""
    least = max(PLACES, rounded(shared_columns(problem)[1].n) * KEPT_SHARE)
    return fetch(problem.s) > least // problem.groups._largest


def _shaken(problem: Problem, effort: float) -> list[AMP]:
    """With a mixture, which learns amplitudes that keep away from 0; and with a Gaussian."""
    options: dict[str, Any] = {"shake": True, "patience": 1 + int(SHAKEN * effort)}
    gaussian = AMP(components=1, covariance=has_covariance(problem.groups), **options)
    mixture = [AMP(**options)] * (rounded(problem.groups.count) > MANY)
    return [*mixture, gaussian] * (effort > 0)


def _few_places(problem: Problem) -> bool:
    A, groups = shared_columns(problem)
    slots = min(rounded(groups.count), rounded(A.shape[0]) / groups._smallest)
    return slots * groups._largest <= FEW_PLACES


def _search(problem: Problem, effort: float) -> "_Polish | None":
    A, groups = shared_columns(problem)
    rows, columns = rounded(A.shape[0]), rounded(groups.n)
    cheap = A._gathers or rows * columns <= LARGEST_MAP
    if not (effort > 0 and cheap and groups._largest <= LARGEST_GROUP):
        return None
    places = int(PLACES * max(effort, 1) ** 0.5)
    swapping = min(rows, places) * columns * (rows + groups._largest**2)
    rivals: dict[str, Any] = (
        {"rivals": None} if A._gathers and swapping <= SWAPPING * effort else {}
    )
    patience = int((LONG_SEARCH if _few_places(problem) else SHORT_SEARCH) * effort)
    return _Polish(patience=patience, places=places, **rivals)


@compiled
def _coherent(problem: Problem) -> Array:
    """Whether most columns have a near copy, on which message passing and thresholding fail."""
    loss: Any = problem.loss
    A, groups = shared_columns(problem)
    owners, live = groups.expand(jnp.arange(groups.count)), groups.expand(problem.live)
    ranks = jnp.cumsum(live)

    def has_copy(share: Array) -> Array:
        column = jnp.argmax(ranks > share * ranks[-1])
        image = A.apply(jax.nn.one_hot(column, groups.n, dtype=problem.metric.dtype))
        alike = jnp.abs(A.adjoint(loss.weigh(image))) > COHERENT
        return (alike & (owners != owners[column])).any()

    shares = jnp.arange(0.5, PROBES, dtype=problem.metric.dtype) / PROBES
    return 2 * jax.vmap(has_copy)(shares).sum() > PROBES


def _incoherent(problem: Problem) -> Any:
    return ~fetch(_coherent(problem))


def _holds(search: "_Polish", problem: Problem) -> Any:
    return fetch(problem.s) <= search._slots(problem)


def _evidence_ranks(search: "_Polish", problem: Problem) -> Any:
    return fetch(_coherent(problem)) & _holds(search, problem)


def _loss_ranks(search: "_Polish", problem: Problem) -> Any:
    return _incoherent(problem) & _holds(search, problem)


def _thresholding_helps(search: "_Polish", problem: Problem) -> Any:
    return ~_evidence_ranks(search, problem)


class _Extension(SubsetSolver):
    """A known point, cut down or filled up to s groups."""

    def init(self, problem: Problem) -> State:
        return State(problem.guess or problem.start, done=True)

    def update(self, problem: Problem, state: State) -> State:
        return state

    def _propose(self, problem: Problem, state: State) -> Candidate:
        groups, point, s = problem.groups, state.point, problem.s
        support = top(groups.norms(point.x), s)
        support |= top(jnp.where(support, 0, groups.norms(point.gradient)), s - support.sum())
        return Candidate(point.x, support)


class _Limited(SubsetSolver):
    steps: int = static(default=0)

    def _limit(self, problem: Problem) -> Any:
        return fetch(problem.max_steps).clip(max=self.steps)


class _Brief(_Limited, HIWT):
    pass


class _Learning(_Limited, SBL):
    pass


class _Polish(LocalSearch):
    """A local search from the best point so far, for an s that fits in its places."""

    places: int = static(default=PLACES)

    def _slots(self, problem: Problem, places: int = 0) -> int:
        return super()._slots(problem, self.places)

    def _plan(self, problem: Problem) -> "_Polish":
        """Empty places change no answer, but cost time against so many rivals."""
        snug = self._replace(places=SNUG)
        wide = self.rivals is None and problem.groups.count > MANY and not is_traced(problem.s)
        return snug if wide and _holds(snug, problem) else self


class _Likeliest(_Polish):
    """That search, for the support under which b is likeliest. With many right-hand sides, a
    group's neighbour often has the lower loss only because its columns fit more noise."""

    def _scales(self, problem: Problem) -> Scales:
        start, rows = problem.start, problem.loss._rows()  # type: ignore[attr-defined]
        used = jnp.maximum(problem.groups.width(problem.groups.support(start.x)), 1)
        noise = 2 * start.value / jnp.maximum(rows - used, 1).astype(rows.dtype)
        return Scales(
            noise,
            jnp.maximum(2 * problem.loss_scale - rows * noise, noise) / used.astype(rows.dtype),
        )

    def _propose(self, problem: Problem, state: Any) -> Candidate:
        return super()._propose(problem, state)._replace(likelier=state.best.support.any())
