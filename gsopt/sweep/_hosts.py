"""A sweep on several processes. Process 0 holds the folder, so no file system need be shared."""

import hashlib
import itertools
import json
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils

from gsopt.sweep._kernel import SCORES
from gsopt.sweep._runner import Runner, Task

#: Between exchanges, each process solves up to about this many trials, and entries in all.
TRIALS_PER_ROUND, ENTRIES_PER_ROUND = 256, 1e7


class PeerError(RuntimeError):
    """Another process of the sweep has stopped."""


def _gather(values: np.ndarray) -> np.ndarray:
    """Every process's values. They travel as bytes, which no JAX setting narrows."""
    try:
        shared = multihost_utils.process_allgather(
            np.ascontiguousarray(values).ravel().view(np.uint8)
        )
        return np.asarray(shared).view(values.dtype).reshape(-1, *values.shape)
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        raise PeerError("another process of this sweep has stopped") from error


def agree(identity: Any, fault: str) -> None:
    """Raise on every process if any has a fault, or if their configs differ."""
    digest = hashlib.sha256(json.dumps(identity, sort_keys=True).encode()).hexdigest()
    notes = _gather(np.array([digest.encode(), fault.encode()], "S1000"))
    for process, (_, message) in enumerate(notes):
        if message:
            raise ValueError(f"process {process}: {message.decode(errors='replace')}")
    if len(set(notes[:, 0])) > 1:
        raise ValueError("the processes differ in their config, matrix or devices; make them alike")


def from_first(done: np.ndarray) -> np.ndarray:
    return np.unpackbits(_gather(np.packbits(done))[0], count=done.size).reshape(done.shape) > 0


def run_shared(runner: Runner, done: np.ndarray) -> Iterator[tuple[Task, np.ndarray]]:
    """Like `Runner.run`, with the tasks dealt out to the processes a round at a time."""
    count, rank = jax.process_count(), jax.process_index()
    entries = max(shape.rows * shape.n * kernel.width for shape, kernel in runner.kernels.items())
    width = max(kernel.width for kernel in runner.kernels.values())
    most = min(TRIALS_PER_ROUND // width, ENTRIES_PER_ROUND // entries)
    share = int(max(_gather(np.array([runner.workers])).max(), most))
    tasks = runner.tasks(done)
    while dealt := list(itertools.islice(tasks, share * count)):
        mine = np.zeros((share, width, done.shape[2], len(SCORES)))
        for place, (task, scores) in enumerate(runner.run(dealt[rank::count])):
            mine[place, : len(task.trials)] = scores
        everyone = _gather(mine)
        for number, task in enumerate(dealt):
            yield task, everyone[number % count, number // count, : len(task.trials)]
