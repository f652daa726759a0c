"""Sharing out a sweep's trials among cores and devices."""

import os
from collections import deque
from collections.abc import Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np

from gsopt.sweep._config import Config
from gsopt.sweep._kernel import Kernel, Shape, assign_shapes

#: A solve holds A, gathered columns and factors: at most about this many times the size of A.
COPIES_OF_A = 6
MAX_BATCH = 1024
#: A CPU batch only spreads the cost of a call, so it is small: at most these trials and entries.
CPU_BATCH, CPU_ENTRIES = 8, 1_500_000


class Task(NamedTuple):
    cell: int
    trials: np.ndarray
    missing: np.ndarray  # by trial and method


class Runner:
    """A CPU runs a small batch on each core; an accelerator runs one large batch at a time."""

    def __init__(self, config: Config) -> None:
        self.config, self.shapes = config, assign_shapes(config)
        devices = jax.local_devices()
        on_cpu = devices[0].platform == "cpu"
        room = _memory(devices[0]) // 2 // (len(devices) if on_cpu else 1)

        self.kernels: dict[Shape, Kernel] = {}
        self.workers = max(1, _cores() // len(devices)) if on_cpu else 1
        # Hosts must cut the same batches, whatever their numbers of cores.
        lanes = self.workers if jax.process_count() == 1 else 1
        for cell, shape in zip(config.grid.cells, self.shapes, strict=True):
            if shape in self.kernels:
                continue
            need = COPIES_OF_A * shape.rows * shape.n * config.dtype.itemsize
            if need > 2 * room:
                raise ValueError(
                    f"a {shape.rows} x {shape.n} trial needs about {need / 1e9:.1f} GB, but the "
                    f"device has {2 * room / 1e9:.1f} GB"
                )
            fits = max(1, room // need)
            share = -(-config.trials // len(devices))
            small = min(CPU_BATCH, CPU_ENTRIES // (shape.rows * shape.n), share // lanes)
            batch = min(config.batch or (max(1, small) if on_cpu else MAX_BATCH), fits, share)
            batch = -(-share // -(-share // batch))  # equal batches leave the least padding
            self.workers = min(self.workers, fits // batch)
            self.kernels[shape] = Kernel(config, shape, batch, devices)
            self.kernels[shape].check(cell)

    def tasks(self, done: np.ndarray) -> Iterator[Task]:
        """The work that is left. A batch stays within a cell, so its trials take alike."""
        for cell, shape in enumerate(self.shapes):
            left, width = np.flatnonzero(~done[cell].all(1)), self.kernels[shape].width
            for start in range(0, len(left), width):
                trials = left[start : start + width]
                yield Task(cell, trials, ~done[cell, trials])

    def run(self, tasks: Iterable[Task]) -> Generator[tuple[Task, np.ndarray], None, None]:
        """Each task with its scores, in order. Few are in flight, so memory stays flat."""
        pending: deque[Future[tuple[Task, np.ndarray]]] = deque()
        pool = ThreadPoolExecutor(self.workers)
        try:
            for task in tasks:
                pending.append(pool.submit(self._run_one, task))
                while pending and (len(pending) > 16 * self.workers or pending[0].done()):
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        finally:
            pool.shutdown(wait=False, cancel_futures=True)

    def _run_one(self, task: Task) -> tuple[Task, np.ndarray]:
        kernel, cell = self.kernels[self.shapes[task.cell]], self.config.grid.cells[task.cell]
        return task, kernel.run(cell, task.trials.tolist(), task.missing.max(0))


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _memory(device: Any) -> int:
    if limit := (device.memory_stats() or {}).get("bytes_limit"):
        return limit
    if hasattr(os, "sysconf"):
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return 8 * 2**30
