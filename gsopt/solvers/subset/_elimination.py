"""Backward elimination, then swaps: for least squares of full rank that keeps many groups."""

import typing
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from gsopt.groups import Groups
from gsopt.groups._layouts import index_table, narrowed
from gsopt.linalg._curvature import images_of_units
from gsopt.linalg._loops import NO, NONE, batch_max, cond, iterate
from gsopt.linalg._numerics import divide, dot, eps, norm
from gsopt.linalg._ranking import top
from gsopt.losses._base import Loss
from gsopt.operators._columns import is_stored, shared_map
from gsopt.operators._moments import moments
from gsopt.operators._views import Scaled
from gsopt.solvers.core._problem import Candidate, Problem
from gsopt.solvers.subset._base import SubsetSolver
from gsopt.solvers.subset._table import Table
from gsopt.solvers.subset._tableau import BLOCK, Tableau

FEWEST = 16  # candidates in a round, however large the groups
SWAP_ROUNDS, SWAP_GAIN = 4, 1e-4  # a swap must gain this share of what its drop would cost
#: The tableau is made anew once the inverse has shrunk so far that this share of it is rounding.
DRIFT = 1e-4
REFINEMENTS, REFINED = 30, 0.1  # at most; and the share of the tolerance at which they end
CAUTION = 10  # a factor on the forecast of the gradient that a refinement leaves
NULL_SHARE = 0.25  # of the columns may repeat others, and the rank still counts as full


class Search(NamedTuple):
    tableau: Tableau
    kept: Array
    largest: Array  # the inverse's trace when the tableau was made
    costs: Array  # at k, what it cost to go from k + 1 groups to k
    swap_rounds: Any = NONE
    done: Any = NO


class _Round(NamedTuple):
    """Of the candidates alone."""

    tableau: Tableau
    kept: Array
    costs: Array
    done: Any = NO


class Layer(NamedTuple):
    """The least x'Hx/2 - c'x on s groups, for an H with a unit diagonal and a matrix c.

    A round picks the groups that are cheapest to move. It moves one at a time among these, by exact
    costs, and then brings all other columns up to date with one product.
    """

    H: Array
    c: Array
    groups: Groups
    s: Array
    always: Any = False

    def start(self, best: Array | None = None) -> tuple[Search, Array]:
        """With all groups in, whose `best` x may be known; and the ridge that it took."""
        kept, c = jnp.ones(self.groups.count, bool), self.c if best is None else self.c[:, :0]
        tableau, ridge = Tableau.of(self.H, c, self.groups.expand(kept))
        tableau = tableau if best is None else tableau._replace(sides=best)
        largest = -jnp.trace(tableau.matrix)
        search = Search(tableau, kept, largest, jnp.zeros(len(kept), largest.dtype))
        return search._replace(done=self.s >= len(kept)), ridge

    def advance(self, search: Search) -> Search:
        dropping = batch_max(search.kept.sum() > jnp.maximum(self.s, 0))
        ways = [partial(self._round, swapping=swapping) for swapping in (False, True)]
        after = cond(dropping, *ways, search)
        swap_rounds = search.swap_rounds + ~dropping
        idle = (after.kept == search.kept).all() & ~dropping
        after = after._replace(swap_rounds=swap_rounds, done=idle | (swap_rounds >= SWAP_ROUNDS))
        size = -dot(self.groups.expand(after.kept), jnp.diag(after.tableau.matrix))
        worn = ~(eps(size) * after.largest <= DRIFT * size) & after.kept.any()
        return cond(worn, self._renewed, lambda search: search, after)

    def _renewed(self, search: Search) -> Search:
        columns = self.groups.expand(search.kept)
        tableau = Tableau.of(self.H, self.c, columns)[0]
        return search._replace(tableau=tableau, largest=-dot(columns, jnp.diag(tableau.matrix)))

    def _round(self, search: Search, swapping: bool) -> Search:
        table, kept, count = index_table(self.groups), search.kept, self.groups.count
        slots = min(count, max(FEWEST, BLOCK // self.groups.largest_size))
        # Unless all groups are candidates, the moves must have enough to choose from.
        each, room = (slots // 2, slots // 8) if swapping else (slots, slots // 2)
        each, room = (count, count) if slots == count else (each, room)
        changes = jnp.nan_to_num(search.tableau.changes(table[:-1]))

        def cheapest(among: Array) -> Array:
            order = jnp.argsort(jnp.where(among, changes, jnp.inf))[:each]
            return jnp.where(among[order], order, count)

        chosen = cheapest(kept & ~jnp.asarray(self.always))
        chosen = jnp.append(chosen, cheapest(~kept)) if swapping else chosen
        columns, before = table[chosen].ravel(), jnp.take(kept, chosen, fill_value=False)
        places = jnp.arange(len(columns))
        places = jnp.where(columns < self.groups.n, places, len(places)).reshape(len(chosen), -1)
        first = _Round(search.tableau.part(columns), before, search.costs)
        if swapping:
            end = iterate(partial(self._swap, places), first, room)[0]
        else:
            drop = partial(self._drop, places, kept.sum() - before.sum())
            end = iterate(drop, first, jnp.minimum(kept.sum() - self.s, room))[0]

        def columns_of(moved: Array) -> Array:
            order = jnp.flatnonzero(moved, size=room, fill_value=len(chosen))
            return table[jnp.append(chosen, count)[order]].ravel()

        tableau = search.tableau.swept(columns_of(before & ~end.kept), -1)
        tableau = tableau.swept(columns_of(end.kept & ~before), 1) if swapping else tableau
        kept = kept.at[chosen].set(end.kept, mode="drop")
        return search._replace(tableau=tableau, kept=kept, costs=end.costs)

    def _drop(self, places: Array, others: Array, state: _Round) -> _Round:
        costs = jnp.where(state.kept, jnp.nan_to_num(state.tableau.changes(places)), jnp.inf)
        weakest = costs.argmin()
        kept = state.kept.at[weakest].set(False)
        costs = state.costs.at[others + kept.sum()].set(costs[weakest])
        return _Round(state.tableau.swept(places[weakest], -1), kept, costs)

    def _swap(self, places: Array, state: _Round) -> _Round:
        half, present = len(places) // 2, places[:, 0] < places.size
        members, rivals = (
            jnp.flatnonzero(side & present, size=half, fill_value=len(places))
            for side in (state.kept, ~state.kept)
        )
        leaving, entering = (
            jnp.take(places, side, axis=0, fill_value=places.size) for side in (members, rivals)
        )
        changes = state.tableau.joint_changes(leaving, entering)
        pays = changes < -SWAP_GAIN * jnp.abs(state.tableau.changes(leaving))[:, None]
        pays &= (members < len(places))[:, None] & (rivals < len(places))
        i, j = jnp.divmod(jnp.where(pays, changes, 0).argmin(), half)
        tableau = state.tableau.swept(leaving[i], -1).swept(entering[j], 1)
        kept = state.kept.at[members[i]].set(False).at[rivals[j]].set(True)
        return _Round(tableau, jnp.where(pays.any(), kept, state.kept), state.costs, ~pays.any())

    def fit(self, search: Search, gradient: Callable[[Array], Array], tolerance: Array) -> Array:
        """The best x on the kept groups. Exact gradients refine what the tableau has rounded."""
        columns = self.groups.expand(search.kept)[:, None]

        def refine(state: _Refining) -> _Refining:
            slope = columns * gradient(state.x)
            move = columns * dot(search.tableau.matrix, slope)
            # A step leaves about that share of the gradient by which it moves x.
            left = self.groups.norms(slope).max() * jnp.minimum(CAUTION * norm(move) / norm(x), 1)
            worse = ~(norm(slope) < state.slope)
            new = jnp.where(worse, state.before, state.x + move)
            return _Refining(new, state.x, norm(slope), worse | ~(left > tolerance))

        x = jnp.where(columns, search.tableau.sides, 0)
        first = _Refining(x, x, jnp.full_like(tolerance, jnp.inf), NO)
        return iterate(refine, first, REFINEMENTS)[0].x


class _Refining(NamedTuple):
    x: Array
    before: Array
    slope: Array  # the gradient's norm before
    done: Any


class _State(NamedTuple):
    layer: Layer
    search: Search
    full_rank: Array
    units: Array  # of the layer's x, in the problem's

    @property
    def objective(self) -> float:
        return 0.0

    @property
    def done(self) -> Array:
        return self.search.done


class Elimination(SubsetSolver):
    """A step is a round of `Layer`, on least squares or on a quadratic model at the start."""

    _step_cost: ClassVar[int] = 64

    @staticmethod
    def is_exact(problem: Problem) -> bool:
        """Whether the loss is its own model, on a stored real matrix."""
        A = shared_map(problem.loss.A)[0]
        return (
            Table.applies(problem) and problem.ridge is None and is_stored(A) and not A.is_complex
        )

    def init(self, problem: Problem) -> _State:
        exact = self.is_exact(problem)
        H, c, units = (_normal_equations if exact else _quadratic_model)(problem)
        groups = narrowed(problem.groups, shared_map(problem.loss.A)[1] if exact else 1)
        always = False if problem.always is None else problem.always
        layer = Layer(jnp.fill_diagonal(H, 1, inplace=False), c, groups, problem.s, always)
        search, ridge = layer.start()
        null = ridge * search.largest  # about the dimension of the null space
        return _State(layer, search, null < NULL_SHARE * groups.width(problem.live), units)

    def update(self, problem: Problem, state: _State) -> _State:
        return state._replace(search=state.layer.advance(state.search))

    def _propose(self, problem: Problem, state: _State) -> Candidate:
        def gradient(x: Array) -> Array:
            return problem.loss.evaluate(x.ravel()).gradient.reshape(x.shape)

        search = state.search
        exact = self.is_exact(problem)
        tolerance = REFINED * problem.tol * problem.gradient_scale
        x = state.layer.fit(search, gradient, tolerance) if exact else search.tableau.sides
        x = state.units * x.ravel()
        # With too few steps, too many groups are left.
        support = jnp.where(state.done, search.kept, top(problem.groups.norms(x), problem.s))
        x = problem.groups.keep(x, support)
        return Candidate(x, support, final=exact & state.done & state.full_rank)


def _normal_equations(problem: Problem) -> tuple[Array, Array, Array]:
    loss = typing.cast(Loss, problem.loss)
    A = typing.cast(Scaled, shared_map(loss.A)[0])
    H = moments(A.inner, loss.weights_by_row(), False, scale=A.scale)[0]
    origin = loss.evaluate(0 * problem.start.x, 0 * problem.start.prediction)
    return H, -origin.gradient.reshape(len(H), -1), jnp.ones((), H.dtype)


def _quadratic_model(problem: Problem) -> tuple[Array, Array, Array]:
    """H and c = H x - gradient, in the units that give H a unit diagonal; and those units."""
    start = problem.start
    H = images_of_units(problem.loss.hessian(start.prediction), start.x.size, start.x.dtype)
    H += 0 if problem.ridge is None else jnp.diag(problem.ridge)
    units = divide(1, jnp.sqrt(jnp.abs(jnp.diag(H))))
    c = units * (dot(H, start.x) - start.gradient)
    return H * units * units[:, None], c[:, None], units
