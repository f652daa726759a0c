"""The group-lasso path and its cross-validation, against adelie and skglm.

adelie needs NumPy 1, so install it in an environment of its own and pass that Python as --adelie.
"""

import json
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from experiments.problems import PATHS
from experiments.study import Row, Study, process

#: The duality gap over ||b||^2 / 2 that every point of every library's path must reach.
GAPS = {"L1": 1e-6, "L2": 3e-5, "L3": 2e-5}
#: Each library's tolerances, from loose to tight. The first that reaches the gap is timed.
TOLS = {"adelie": 10 ** -np.arange(9, 16, 0.5), "skglm": 10 ** -np.arange(6.0, 12)}


class Saved:
    """A problem on disk, for workers to read."""

    def __init__(self, study: Study, name: str, dtype: Any = np.float64, n: int = 10_000) -> None:
        self.study, self.gap, self.folder = study, GAPS[name], tempfile.TemporaryDirectory()
        problem = PATHS[name]._replace(n=n)
        A, b, _ = problem.draw(0, dtype)
        top = np.linalg.norm((b @ A).reshape(-1, problem.size), axis=1).max()
        self.file, self.megabytes = Path(self.folder.name, "problem.npz"), A.nbytes / 1e6
        np.savez(self.file, A, b, problem.size, dtype(top * np.geomspace(1, 0.01, 50)))

    def run(self, library: str, tol: float, repeats: int = 1, threads: int = 1, **env: str) -> Row:
        python = self.study.adelie if library.startswith("adelie") else None
        arguments = ("-m", "experiments.benchmarks.path_worker", library, self.file, tol, threads)
        wall, memory, output = process(*arguments, repeats, python=python, **env)
        result = json.loads(output.splitlines()[-1])
        return result | {"wall": wall - result["checking"], "memory": memory, "tol": tol}

    def accurate(self, library: str, repeats: int = 1) -> Row:
        runs = (self.run(library, tol, repeats) for tol in TOLS[library])
        return next(run for run in runs if run["gap"] <= self.gap)


def speed(study: Study) -> Iterator[Row]:
    """In float64. Each library's warm time is the least of its repeats and thread counts."""
    for name in PATHS:
        saved, found = Saved(study, name), {}
        cache = {"JAX_COMPILATION_CACHE_DIR": saved.folder.name}
        found["gsopt"] = (
            saved.run("gsopt", saved.gap, 1, **cache),
            saved.run("gsopt", saved.gap, 6, **cache),
        )
        found["gsopt, cached"] = saved.run("gsopt", saved.gap, 1, **cache), found["gsopt"][1]
        if study.adelie:
            whole = saved.accurate("adelie")
            warm = [saved.run("adelie", whole["tol"], 5, threads) for threads in (1, 2)]
            found["adelie"] = whole, min(warm, key=lambda run: min(run["seconds"]))
        found["skglm"] = (saved.accurate("skglm"),) * 2
        for library, (whole, warm) in found.items():
            yield {
                "problem": name,
                "library": library,
                "gap": warm["gap"],
                "warm, s": min(warm["seconds"]),
                "over gsopt's": min(warm["seconds"]) / min(found["gsopt"][1]["seconds"]),
                "new process, s": whole["wall"],
            }


def memory(study: Study) -> Iterator[Row]:
    """L1 at 10 times the columns. The idle process has solved a problem with next to no data."""
    idle = Saved(study, "L1", n=1000).run("gsopt", 1e-6)["memory"]
    saved = Saved(study, "L1", n=100_000)
    peak = saved.run("gsopt", 1e-6)["peak"]
    yield {
        "A, MB": saved.megabytes,
        "idle, MB": idle,
        "peak, MB": peak,
        "(peak - idle) / A": (peak - idle) / saved.megabytes,
    }


def cross_validation(study: Study) -> Iterator[Row]:
    """5 folds of L1 over the same 50 lams, and the final fit."""
    saved = Saved(study, "L1")
    runs = {"gsopt": saved.run("gsopt-cv", saved.gap, 4)}
    if study.adelie:
        runs["adelie"] = saved.run("adelie-cv", saved.accurate("adelie")["tol"], 3)
    runs["skglm"] = saved.run("skglm-cv", saved.accurate("skglm")["tol"], threads=2)
    for library, run in runs.items():
        warm = min(run["seconds"])
        yield {
            "library": library,
            "warm, s": warm,
            "over gsopt's": warm / min(runs["gsopt"]["seconds"]),
            "first call, s": run["seconds"][0],
        }


if __name__ == "__main__":
    Study(speed, memory, cross_validation, adelie=None)
