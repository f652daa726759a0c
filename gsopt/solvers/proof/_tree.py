"""The search for a proof. The host keeps the nodes, and compiled pieces bound them in batches."""

import heapq
import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from gsopt.groups import Groups
from gsopt.solvers.proof._leaves import Leaves
from gsopt.solvers.proof._relaxation import FREE, IN, OUT, Relaxation
from gsopt.solvers.proof._squares import EPS, Ridged, Squares

#: Nodes in a batch: the larger number, if those take at most so many entries of A together.
BATCH_ENTRIES = 2**24
NODES = 32, 128
#: Once the waiting nodes hold so many bytes, the search goes depth first, which adds few more.
MEMORY = 2**29
NODE_BYTES = 400  # besides its arrays
#: A node whose relaxation may yet prune it is relaxed again, up to so many times.
VISITS = 4
#: With one place left, so many groups that the bound spares are scored, and not branched on.
FEW = 8
#: Scoring every support is tried first if it takes at most so many multiplications. Without a
#: relaxation it is tried up to the second number.
QUICK_ENUMERATION = 5e8
LONGEST_ENUMERATION = 1e12
DATA_ULPS = 16  # beside |b| |residual|
EXACT_ULPS = 1e4  # an objective within this of 0, beside |b|^2, is rounding


class Node(NamedTuple):
    bound: float
    number: int  # which breaks ties
    marks: np.ndarray
    places: int
    v: np.ndarray
    theta: float
    visits: int = 0


class Search:
    """`bound` and `objective` hold at any moment, so it may be stopped at any."""

    def __init__(
        self, squares: Squares, always: np.ndarray, s: int, gap: float, constant: float, eps: float
    ) -> None:
        """The gap is relative to the objective plus that constant. The data had that `eps`."""
        self.squares = squares
        self.gap = gap
        self.constant = constant
        self.eps = eps
        starts = squares.sizes.cumsum() - squares.sizes
        live = np.add.reduceat(squares.A.any(0), starts) > 0
        self.marks = np.select([always, live], [IN, FREE], OUT).astype(np.int8)
        self.s = min(s, int(np.sum(self.marks == FREE)))
        self.objective, self.x = squares.fit(np.flatnonzero(always))
        self._lengths = np.linalg.norm(squares.A, axis=0)
        self.bound = 0.0
        self.nodes = 0
        #: Whether there was no way to bound it.
        self.hopeless = False
        self._closed = np.inf  # the least bound of a node that was pruned

    @property
    def rounding(self) -> float:
        """How far rounding the data, or the answer, may move the optimum."""
        reach = np.sqrt(2 * self.objective * (self.squares.b @ self.squares.b)) - self.constant
        # On nearly repeated columns x is huge, and its terms cancel in the residual.
        cancelled = np.sqrt(2 * self.objective) * (self._lengths @ np.abs(self.x))
        return float(DATA_ULPS * (self.eps * reach + EPS * cancelled))

    @property
    def cut(self) -> float:
        """No node whose bound reaches this matters."""
        allowed = self.gap * abs(self.objective + self.constant)
        exact = EXACT_ULPS * EPS * (self.squares.b @ self.squares.b)
        return float(self.objective - max(allowed - 1.1 * self.rounding, allowed / 2, exact))

    def offer(self, members: np.ndarray) -> None:
        objective, x = self.squares.fit(members)
        if objective < self.objective:
            self.objective, self.x = objective, x

    def run(self) -> Iterator[None]:
        """It yields after each batch."""
        if self.cut <= 0 or not self.s:
            self.bound = 0.0 if self.s else self.objective
            return
        self.leaves = Leaves(self.squares, self.s + int(np.sum(self.marks == IN)))
        supports = math.comb(int(np.sum(self.marks == FREE)), self.s)
        work = supports * (self.leaves.width**3 + 1000)
        form = None if work <= QUICK_ENUMERATION else Ridged.of(self.squares)
        if form is not None:
            yield from self._branch(form)
        elif work <= LONGEST_ENUMERATION:
            yield from self._enumerate()
        else:
            self.hopeless = True

    def _enumerate(self) -> Iterator[None]:
        forced = tuple(np.flatnonzero(self.marks == IN))
        choices = itertools.combinations(np.flatnonzero(self.marks == FREE).tolist(), self.s)
        while some := [forced + each for each in itertools.islice(choices, 8 * self.leaves.batch)]:
            self._score(np.array(some))
            self.nodes += len(some)
            yield
        self.bound = min(self._closed, self.objective)

    def _score(self, supports: np.ndarray) -> None:
        bounds = self.leaves.lower_bounds(supports)
        for place in np.argsort(bounds).tolist():
            if bounds[place] >= self.cut:
                self._closed = min(self._closed, bounds[place])
                return
            self.offer(supports[place])

    def _branch(self, form: Ridged) -> Iterator[None]:
        """The nodes of least bound go first."""
        sizes = self.squares.sizes
        groups = Groups(np.arange(len(sizes)).repeat(sizes))
        relaxation = jax.device_put(Relaxation.of(form, groups, self.s))
        self._numbers = itertools.count()
        zero = np.zeros(groups.n, np.float32)
        heap = [Node(0.0, next(self._numbers), self.marks, self.s, zero, 1.0, -VISITS)]
        stack: list[Node] = []
        room = MEMORY // (zero.nbytes + len(sizes) + NODE_BYTES)
        self.width = NODES[NODES[1] * form.A.size <= BATCH_ENTRIES]
        while heap or stack:
            count = min(self.width, len(stack) or len(heap))
            batch = [stack.pop() if stack else heapq.heappop(heap) for _ in range(count)]
            children = self._expanded(batch, relaxation, form)
            if len(heap) < room:
                for child in children:
                    heapq.heappush(heap, child)
            else:
                stack += sorted(children, key=lambda child: -child.places)
            waiting = [node.bound for node in heap[:1] + stack]
            self.bound = min(self._closed, self.objective, *waiting)
            self.nodes += len(batch)
            yield

    def _expanded(self, batch: list[Node], relaxation: Relaxation, form: Ridged) -> list[Node]:
        full = batch + batch[:1] * (self.width - len(batch))
        _, _, marks, places, v, theta, _ = zip(*full, strict=True)
        given = np.array(v), np.float32(theta), np.array(marks), np.int32(places)
        found = jax.tree.map(np.asarray, relaxation.improved(*given))
        scale = form.b @ form.b
        bounds = (scale * found.bound + form.constant).tolist()
        values = (scale * found.value.astype(float) + form.constant).tolist()
        cut = self.cut
        children, leaves = [], []
        for k, old in enumerate(batch):
            bound = max(old.bound, bounds[k])
            if bound >= cut:
                self._closed = min(self._closed, bound)
                continue
            node = old._replace(bound=bound, v=found.v[k].copy(), theta=found.theta[k])
            free = np.flatnonzero(node.marks == FREE)
            if len(free) == node.places:
                leaves.append(np.flatnonzero(node.marks != OUT))
            elif node.visits < 0 or (values[k] > cut and node.visits < VISITS):
                children.append(node._replace(visits=node.visits + 1))
            elif node.places > 1:
                children += [self._child(node, found.branch[k], mark) for mark in (OUT, IN)]
            else:
                each = scale * found.reach[k] / (found.rest[k] + found.shares[k, free])
                children += self._last_place(node, free, each + form.constant, leaves)
        if leaves:
            self._score(np.array(leaves))
        return children

    def _child(self, node: Node, group: np.ndarray, mark: int) -> Node:
        marks = node.marks.copy()
        marks[group] = mark
        places = node.places - (mark == IN)
        return node._replace(number=next(self._numbers), marks=marks, places=places, visits=0)

    def _last_place(
        self, node: Node, free: np.ndarray, bounds: np.ndarray, leaves: list[np.ndarray]
    ) -> list[Node]:
        """Each free group has a bound of its own. The few lowest become leaves."""
        pruned = bounds >= self.cut
        self._closed = min(self._closed, bounds[pruned].min(initial=np.inf))
        left = free[~pruned][np.argsort(bounds[~pruned])]
        members = np.flatnonzero(node.marks == IN)
        leaves += [np.append(members, group) for group in left[:FEW]]
        return [self._child(node, np.setdiff1d(free, left[FEW:]), OUT)] if len(left) > FEW else []
