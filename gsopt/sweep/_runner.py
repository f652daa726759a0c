"""Sharing out a sweep's trials among cores and devices."""

import itertools
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sized
from concurrent.futures import Future, ThreadPoolExecutor, wait
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from gsopt.runtime._batch import CPU_SLOTS, on_cpu
from gsopt.sweep._config import Config
from gsopt.sweep._draw import Shape, assign_shapes
from gsopt.sweep._kernel import Kernel
from gsopt.sweep._machine import cores, memory
from gsopt.sweep._own import OwnMethod
from gsopt.sweep._records import NO_RECORDS
from gsopt.sweep.instances import TRANSFORMS

#: A solve holds A, gathered columns and factors: at most about this many times the size of A.
COPIES_OF_A = 6
#: An accelerator's batch: more than the solvers' slots, which are refilled from it. Adaptive
#: sampling asks for few trials of a cell at a time.
MAX_BATCH, ADAPTIVE_BATCH = 4096, 16
#: A CPU batch only spreads the cost of a call, so it is small: at most these trials and entries.
CPU_BATCH, CPU_ENTRIES = 8, 1_500_000
#: From this many entries in all trials of a shape, sharing a stored A repays a longer compilation.
SHARED_ENTRIES = 2e8
AHEAD = 16  # tasks in flight for each worker
POLL_SECONDS = 0.1
GRACE_SECONDS = 3  # for which a trial with a user's solver may still run once the sweep has ended


class Task(NamedTuple):
    cell: int
    trials: np.ndarray
    missing: np.ndarray  # by trial and method


class Runner:
    """A CPU runs a small batch on each core; an accelerator runs one large batch at a time."""

    def __init__(self, config: Config) -> None:
        self.config, self.devices = config, jax.local_devices()
        self.room = memory(self.devices[0]) // 2 // (len(self.devices) if on_cpu() else 1)
        self.lanes = self.workers = max(1, cores() // len(self.devices)) if on_cpu() else 1
        shapes = assign_shapes(config)
        numbers = {shape: number for number, shape in enumerate(dict.fromkeys(shapes))}
        #: For each cell, which of the kernels solves it.
        self.kernel_of = np.array([numbers[shape] for shape in shapes])
        self.kernels = [self._kernel(shape, self.kernel_of == numbers[shape]) for shape in numbers]
        self._last: Kernel | None = None

    def _kernel(self, shape: Shape, cells: np.ndarray) -> Kernel:
        config, cell = self.config, self.config.grid.cells[cells.argmax()]
        entries = cell._replace(m=shape.rows).entries * (1 + (cell.signal == "complex"))
        need = COPIES_OF_A * config.dtype.itemsize * entries
        if need > 2 * self.room:
            raise ValueError(
                f"a {shape.rows} x {cell.n} trial needs about {need / 1e9:.1f} GB, but the "
                f"process may use {2 * self.room / 1e9:.1f} GB"
            )
        share, fits = -(-config.trials // jax.device_count()), max(1, self.room // need)
        one_matrix = config.shared and cell.matrix not in TRANSFORMS
        if config.batch or not on_cpu():
            at_once, batch = (
                True,
                config.batch or (ADAPTIVE_BATCH if config.precision else MAX_BATCH),
            )
        elif config.precision:
            at_once, batch = False, 1
        elif one_matrix and share >= CPU_SLOTS and cells.sum() * share * entries >= SHARED_ENTRIES:
            at_once, batch = True, CPU_SLOTS
        else:
            at_once, batch = (
                False,
                max(1, min(CPU_BATCH, CPU_ENTRIES // entries, share // self.lanes)),
            )
        batch = min(batch, fits, share)
        batch = -(-share // -(-share // batch))  # equal batches leave the least padding
        self.workers = min(self.workers, fits // batch)
        kernel = Kernel(config, shape, batch, at_once, self.devices)
        kernel.check(cell)
        return kernel

    def tasks(self, todo: np.ndarray) -> Iterator[Task]:
        """This process's part, by shape. A batch stays within a cell."""
        count, rank = jax.process_count(), jax.process_index()
        cells = np.flatnonzero(todo.any((1, 2)))
        for cell in cells[np.argsort(self.kernel_of[cells], kind="stable")].tolist():
            mine = np.flatnonzero(todo[cell].any(1))[(rank + cell) % count :: count]
            width = self.kernels[self.kernel_of[cell]].width
            for start in range(0, len(mine), width):
                trials = mine[start : start + width]
                yield Task(cell, trials, todo[cell, trials])

    def run(self, todo: np.ndarray, stop: Sized = ()) -> Generator[np.ndarray, None, None]:
        """The records of finished trials, in order, or none after a short wait.

        Few tasks are in flight, so memory stays flat. Once `stop` has an entry, it gives what is
        finished and ends.
        """
        tasks, pool = self.tasks(todo), ThreadPoolExecutor(self.workers)
        pending: deque[tuple[Kernel, Future[np.ndarray]]] = deque()
        ended = threading.Event()
        own = any(isinstance(method, OwnMethod) for method in self.config.methods)
        work = partial(_abandonable, ended, self._records) if own else self._records
        try:
            while not stop:
                for task in itertools.islice(tasks, AHEAD * self.workers - len(pending)):
                    kernel = self.kernels[self.kernel_of[task.cell]]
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
        cell, bound = self.config.grid.cells[task.cell], self.config.success
        records = kernel.run(cell, task.trials.tolist(), task.missing)[task.missing]
        places, records["method"] = np.nonzero(task.missing)
        records["cell"], records["trial"] = task.cell, task.trials[places]
        exact = bound == "exact_support"
        records["success"] = records["exact_support"] if exact else records["rel_error"] < bound
        return records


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
