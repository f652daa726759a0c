"""Racing libraries' paths, each in a process of its own."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

from experiments.study import SPINNING, Row, Study

THREADS = {"adelie": (1, 2), "adelie-cv": (1, 2), "skglm-cv": (2,)}


class Saved:
    """A problem on disk, for workers to read."""

    def __init__(self, study: Study, arrays: dict[str, Any]) -> None:
        self.study, self.folder = study, tempfile.TemporaryDirectory()
        self.file = Path(self.folder.name, "problem.npz")
        self.megabytes = arrays["A"].nbytes / 1e6
        np.savez(self.file, **arrays)
        self.workers: dict[tuple[str, int], Any] = {}

    def run(self, library: str, tol: float, **env: str) -> Row:
        """One solve in a new process."""
        start = time.perf_counter()
        worker = self._start(library, 1, env)
        first, peak = map(float, worker.communicate(f"{tol}\n")[0].splitlines()[-2:])
        wall = time.perf_counter() - start
        return {"wall": wall, "first": first, "peak": peak, "tol": tol, "xs": self._path()}

    def solve(self, library: str, tol: float) -> Row:
        """One solve in a process that stays."""
        return {"seconds": self._lap(library, 1, tol), "tol": tol, "xs": self._path()}

    def race(self, tols: dict[str, float], turns: int) -> dict[str, float]:
        """Each library's median warm seconds at its better thread count. They take turns."""
        laps: dict[Any, list[float]] = {
            (library, threads): [] for library in tols for threads in THREADS.get(library, (1,))
        }
        for turn in range(turns + 1):
            for (library, threads), times in laps.items():
                if library.startswith("skglm") and turn != turns:  # slow, and warm from the start
                    continue
                if turn or (library, threads) not in self.workers:
                    time.sleep(SPINNING)
                    times.append(self._lap(library, threads, tols[library]))
        while self.workers:
            self.workers.popitem()[1].communicate()
        warm = {key: float(np.median(times[-turns:])) for key, times in laps.items()}
        return {name: min(warm[key] for key in warm if key[0] == name) for name in tols}

    def _path(self) -> np.ndarray:
        return np.load(self.file.with_name("path.npy"))

    def _lap(self, library: str, threads: int, tol: float) -> float:
        if (library, threads) not in self.workers:
            self.workers[library, threads] = self._start(library, threads, {})
        worker = self.workers[library, threads]
        print(tol, file=worker.stdin, flush=True)
        return float(worker.stdout.readline())

    def _start(self, library: str, threads: int, env: dict[str, str]) -> Any:
        python = self.study.adelie if library.startswith("adelie") else sys.executable
        words = python, "-m", "experiments.benchmarks.path_worker", library, self.file, threads
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        return subprocess.Popen(list(map(str, words)), env=os.environ | env, **pipes)
