"""The group-lasso path and its cross-validation, against adelie and skglm.

adelie needs NumPy 1, so install it in an environment of its own and pass that Python as --adelie.
"""

from collections.abc import Iterator

import numpy as np

from experiments.benchmarks.workers import Saved
from experiments.problems import PATHS
from experiments.study import Row, Study

#: The duality gap over ||b||^2 / 2 that every point of every library's path must reach.
GAPS = {"L1": 1e-6, "L2": 3e-5, "L3": 2e-5}
#: Each library's tolerances, from loose to tight. The first that reaches the gap is timed.
TOLS = {"adelie": 10 ** -np.arange(9, 16, 0.5), "skglm": 10 ** -np.arange(6.0, 12)}


class Wide(Saved):
    def __init__(self, study: Study, name: str, n: int = 10_000, seed: int = 0) -> None:
        problem = PATHS[name]._replace(n=n)
        (self.A, self.b, _), self.size, self.gap = problem.draw(seed), problem.size, GAPS[name]
        self.lams = self._norms(self.b[None] @ self.A).max() * np.geomspace(1, 0.01, 50)
        sizes = np.full(n // self.size, self.size)
        super().__init__(study, {"A": self.A, "b": self.b, "sizes": sizes, "lams": self.lams})

    def _norms(self, rows: np.ndarray) -> np.ndarray:
        return np.linalg.norm(rows.reshape(len(rows), -1, self.size), axis=2)

    def worst_gap(self, xs: np.ndarray) -> float:
        A, b, lams = self.A, self.b, self.lams
        residuals = b - xs @ A.T
        duals = residuals * np.minimum(1, lams / self._norms(residuals @ A).max(1))[:, None]
        primal = (residuals**2).sum(1) / 2 + lams * self._norms(xs).sum(1)
        return float((primal - duals @ b + (duals**2).sum(1) / 2).max() / (b @ b / 2))

    def accurate(self, library: str) -> Row:
        runs = (self.solve(library, tol) for tol in TOLS[library])
        return next(run for run in runs if self.worst_gap(run["xs"]) <= self.gap)


def speed(study: Study) -> Iterator[Row]:
    """In float64. L1 is run on five seeds, as its first is unusually easy."""
    for name in study.problems.split(","):
        for seed in range(5 if name == "L1" else 1):
            saved = Wide(study, name, seed=seed)
            first = saved.solve("gsopt", saved.gap)
            runs = {"gsopt": first} | {peer: saved.accurate(peer) for peer in _peers(study)}
            warm = saved.race({library: run["tol"] for library, run in runs.items()}, 3)
            for library, run in runs.items():
                yield {
                    "problem": name,
                    "seed": seed,
                    "library": library,
                    "gap": saved.worst_gap(run["xs"]),
                    "warm, s": warm[library],
                    "over gsopt's": warm[library] / warm["gsopt"],
                    "compile, s": first["seconds"] - warm[library] if run is first else "",
                }


def _peers(study: Study) -> list[str]:
    return [peer for peer in study.peers.split(",") if peer != "adelie" or study.adelie]


def memory(study: Study) -> Iterator[Row]:
    """L1 at 10 times the columns. The idle process has solved a problem with next to no data."""
    idle = Wide(study, "L1", n=1000).run("gsopt", 1e-6)["peak"]
    saved = Wide(study, "L1", n=100_000)
    peak = saved.run("gsopt", 1e-6)["peak"]
    yield {
        "A, MB": saved.megabytes,
        "idle, MB": idle,
        "peak, MB": peak,
        "(peak - idle) / A": (peak - idle) / saved.megabytes,
    }


def cross_validation(study: Study) -> Iterator[Row]:
    """5 folds of L1 over the same 50 lams, and the final fit."""
    saved = Wide(study, "L1")
    peers = _peers(study)
    tols = {"gsopt-cv": saved.gap} | {f"{peer}-cv": saved.accurate(peer)["tol"] for peer in peers}
    warm = saved.race(tols, 3)
    for library, seconds in warm.items():
        yield {"library": library, "warm, s": seconds, "over gsopt's": seconds / warm["gsopt-cv"]}


if __name__ == "__main__":
    Study(speed, memory, cross_validation, adelie=None, peers="adelie,skglm", problems="L1,L2,L3")
