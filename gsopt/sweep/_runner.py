"""Sharing out a sweep's trials among cores and devices."""

import itertools
import math
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sized
from concurrent.futures import Future, ThreadPoolExecutor, wait
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from gsopt.runtime._batch import CPU_SLOTS, SLOTS, on_cpu
from gsopt.sweep._config import Config
from gsopt.sweep._draw import Shape, assign_shapes, matrix_identity, trial_keys
from gsopt.sweep._kernel import Kernel
from gsopt.sweep._machine import cores, memory
from gsopt.sweep._own import OwnMethod
from gsopt.sweep._records import NO_RECORDS
from gsopt.sweep.instances import TRANSFORMS

#: A trial that is solved alone holds A, gathered columns and factors: up to so many times A.
COPIES_OF_A = 6
#: In a batch it holds at least so many: A, and as much again to draw it. The compiler knows more.
LEAST_COPIES = 2
#: An accelerator's batch: more than the solvers' slots, which are refilled from it.
MAX_BATCH = 4096
#: A CPU batch only spreads the cost of a call, so it is small: at most these trials and entries.
CPU_BATCH, CPU_ENTRIES = 8, 1_500_000
#: From this many entries in all trials of a shape, sharing a stored A repays a longer compilation.
SHARED_ENTRIES = 2e8
AHEAD = 16  # tasks in flight for each worker
POLL_SECONDS = 0.1
GRACE_SECONDS = 3  # for which a trial with a user's solver may still run once the sweep has ended


class Task(NamedTuple):
    """Each field has an entry for each trial."""

    cells: np.ndarray
    trials: np.ndarray
    keys: np.ndarray
    missing: np.ndarray  # by trial and method


class Runner:
    """A CPU runs a small batch on each core; an accelerator runs one large batch at a time."""

    def __init__(self, config: Config) -> None:
        self.config = config
        self.devices = jax.local_devices()
        self.room = memory(self.devices[0]) // 2 // (len(self.devices) if on_cpu() else 1)
        self.lanes = self.workers = max(1, cores() // len(self.devices)) if on_cpu() else 1
        batch = config.batch or (1 if on_cpu() else SLOTS)
        shapes = assign_shapes(config, batch * jax.device_count())
        #: For each cell: which of the kernels solves it, and which cells may share its batches.
        self.kernel_of = _numbered(shapes)
        matrices = [config.shared and matrix_identity(cell) for cell in config.grid.cells]
        self.pool_of = _numbered(list(zip(shapes, matrices, strict=True)))
        self.kernels = [
            self._kernel(shape, self.kernel_of == number)
            for number, shape in enumerate(dict.fromkeys(shapes))
        ]
        self._last: Kernel | None = None

    def _kernel(self, shape: Shape, cells: np.ndarray) -> Kernel:
        config = self.config
        cell = config.grid.cells[cells.argmax()]
        entries = cell._replace(m=shape.rows).entries * (1 + (cell.signal == "complex"))
        size = config.dtype.itemsize * entries
        if COPIES_OF_A * size > 2 * self.room:
            raise ValueError(
                f"a {shape.rows} x {cell.n} trial needs about {COPIES_OF_A * size / 1e9:.1f} GB, "
                f"but the process may use {2 * self.room / 1e9:.1f} GB"
            )
        pool = np.bincount(self.pool_of[cells]).max() * config.trials_at_once
        share = math.ceil(pool / jax.device_count())
        one_matrix = config.shared and cell.matrix not in TRANSFORMS
        repaid = one_matrix and cells.sum() * config.trials * entries >= SHARED_ENTRIES
        at_once = True
        if config.batch:
            batch = min(config.batch, share)
        elif not on_cpu():
            batch = _evened(MAX_BATCH, share)
        elif repaid and share >= CPU_SLOTS and not config.precision:
            batch = _evened(CPU_SLOTS, share)
        else:
            at_once = False
            most = 1 if config.precision else min(CPU_BATCH, CPU_ENTRIES // entries)
            batch = _evened(max(1, min(most, share // self.lanes)), share)
        if not (at_once and one_matrix):
            copies = LEAST_COPIES if at_once else COPIES_OF_A
            fits = max(1, self.room // (copies * size))
            batch = min(batch, fits)
            self.workers = min(self.workers, fits // batch)
        kernel = Kernel(config, shape, batch, at_once, self.devices)
        kernel.check(cell)
        return kernel

    def tasks(self, todo: np.ndarray) -> Iterator[Task]:
        """This process's part, by shape. A batch spans cells that are about equally hard."""
        grid = self.config.grid
        cells = np.flatnonzero(todo.any((1, 2))).tolist()
        cells.sort(key=lambda k: (self.kernel_of[k], self.pool_of[k], grid.cells[k].difficulty))
        for _, (first, *others) in itertools.groupby(cells, self.pool_of.__getitem__):
            kernel = self.kernels[self.kernel_of[first]]
            if kernel.at_once:
                kernel.fit_into(self.room // self.workers, grid.cells[first])
            # Adaptive sampling wants other trials of each method, which then fills its own batches.
            apart = self.config.precision and kernel.width > 1
            for methods in np.eye(todo.shape[2], dtype=bool) if apart else [True]:
                yield from self._batched(
                    todo & methods if apart else todo, [first, *others], kernel.width
                )

    def _batched(self, todo: np.ndarray, cells: list[int], width: int) -> Iterator[Task]:
        """The keys are made here, while earlier batches are being solved."""
        for places in _batches(todo, cells, width):
            numbers, trials = places.T
            chosen = [self.config.grid.cells[number] for number in numbers]
            keys = trial_keys(self.config, chosen, trials.tolist())
            yield Task(numbers, trials, keys, todo[numbers, trials])

    def run(self, todo: np.ndarray, stop: Sized = ()) -> Generator[np.ndarray, None, None]:
        """The records of finished trials, in order, or none after a short wait.

        Few tasks are in flight, so memory stays flat. Once `stop` has an entry, it gives what is
        finished and ends.
        """
        tasks = self.tasks(todo)
        pool = ThreadPoolExecutor(self.workers)
        pending: deque[tuple[Kernel, Future[np.ndarray]]] = deque()
        ended = threading.Event()
        own = any(isinstance(method, OwnMethod) for method in self.config.methods)
        work = partial(_abandonable, ended, self._records) if own else self._records
        try:
            while not stop:
                for task in itertools.islice(tasks, AHEAD * self.workers - len(pending)):
                    kernel = self.kernels[self.kernel_of[task.cells[0]]]
                    pending.append((kernel, pool.submit(work, kernel, task)))
                if not pending:
                    return
                if not wait([pending[0][1]], POLL_SECONDS).done:
                    yield NO_RECORDS
                    continue
                kernel, first = pending.popleft()
                if self._last not in (None, kernel):
                    self._last.release()
                self._last = kernel
                yield first.result()
            yield np.concatenate([NO_RECORDS, *(f.result() for _, f in pending if f.done())])
        finally:
            ended.set()
            pool.shutdown(wait=False, cancel_futures=True)

    def _records(self, kernel: Kernel, task: Task) -> np.ndarray:
        cells = [self.config.grid.cells[number] for number in task.cells]
        records = kernel.run(cells, task.keys, task.missing)[task.missing]
        places, records["method"] = np.nonzero(task.missing)
        records["cell"] = task.cells[places]
        records["trial"] = task.trials[places]
        bound = self.config.success
        exact = bound == "exact_support"
        records["success"] = records["exact_support"] if exact else records["rel_error"] < bound
        return records


def _numbered(items: list[Any]) -> np.ndarray:
    """Equal items get one number, in the order in which they first appear."""
    numbers = {item: number for number, item in enumerate(dict.fromkeys(items))}
    return np.array([numbers[item] for item in items])


def _evened(most: int, trials: int) -> int:
    """Equal batches leave the least padding."""
    return math.ceil(trials / math.ceil(trials / most))


def _batches(todo: np.ndarray, cells: list[int], width: int) -> Iterator[np.ndarray]:
    """Pairs of a cell and a trial for this process. Those of a batch lack the same methods."""
    count = jax.process_count()
    bits = 1 << np.arange(todo.shape[2])
    waiting: dict[int, np.ndarray] = {}
    for cell in cells:
        trials = np.flatnonzero(todo[cell].any(1))[(jax.process_index() + cell) % count :: count]
        lacks = todo[cell, trials] @ bits
        for methods in np.unique(lacks).tolist():
            alike = trials[lacks == methods]
            pairs = np.column_stack([np.full_like(alike, cell), alike])
            pairs = np.concatenate([waiting.get(methods, pairs[:0]), pairs])
            full = len(pairs) // width * width
            yield from pairs[:full].reshape(-1, width, 2)
            waiting[methods] = pairs[full:]
    yield from filter(len, waiting.values())


def _abandonable(ended: threading.Event, work: Callable[..., np.ndarray], *task: Any) -> np.ndarray:
    """Python waits for a pool's threads at its exit, so code that may hang gets its own."""
    result: Future[np.ndarray] = Future()

    def run() -> None:
        try:
            result.set_result(work(*task))
        except BaseException as error:
            result.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    while not (wait([result], POLL_SECONDS).done or ended.is_set()):
        pass
    return result.result(GRACE_SECONDS)
