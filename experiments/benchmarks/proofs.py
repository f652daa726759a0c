"""Branch and bound: its bounds against enumeration, and its time to a gap of 1e-4.

With --peers, the Python of an environment that has el0ps, mpich and okridge, those run beside it.
"""

import itertools
import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import numpy as np

import gsopt
from experiments.data import load
from experiments.study import Row, Study, clock, process
from gsopt import losses, solvers

#: Rows, groups, their size, the correlation of neighbours, SNR, s, the ridge, and the true groups.
PROBLEMS = {
    "E": (1000, 1000, 10, 0.3, 10, 10, 0.1, 10),
    "W": (500, 400, 5, 0.7, 2, 10, 0.1, 10),
    "S": (500, 1000, 1, 0.7, 2, 10, 0.05, 10),
    "tall": (10_000, 1000, 1, 0.9, 5, 10, 1e-6, 10),
    "no ridge": (500, 40, 5, 0.5, 1, 8, 0, 8),
    "no ridge, 20 true": (500, 40, 5, 0.5, 1, 8, 0, 20),
    "single columns, 20 true": (500, 60, 1, 0.5, 1, 10, 0, 20),
}


def drawn(name: str, seed: int) -> tuple[np.ndarray, np.ndarray, int, int, float]:
    """A, b, the group size, s and the ridge. The true groups are evenly spaced, and |b| = 10."""
    rows, count, size, rho, snr, s, ridge, true = PROBLEMS[name]
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(rows, count, size))
    for group in range(1, count):
        A[:, group] = rho * A[:, group - 1] + np.sqrt(1 - rho**2) * A[:, group]
    A /= np.linalg.norm(A, axis=0)
    clean = A[:, np.linspace(0, count - 1, true).astype(int)].sum((1, 2))
    b = clean + clean.std() / snr**0.5 * rng.normal(size=rows)
    return A.reshape(rows, -1), 10 * b / np.linalg.norm(b), size, s, ridge


def random_problem(seed: int, dtype: Any) -> tuple[Any, ...]:
    """Small, tall or wide, and by turns with repeated or nearly repeated groups."""
    rng = np.random.default_rng(seed)
    rows = 20 if seed % 4 == 3 else 30
    A = rng.normal(size=(rows, 24)) + rng.normal(size=(rows, 1))
    if seed % 3:
        A[:, 4:6] = A[:, :2] + (seed % 3 - 1) * 10 ** -rng.uniform(1, 7) * rng.normal(
            size=(rows, 2)
        )
    b = A[:, :8] @ rng.normal(size=8) + 10 ** rng.uniform(-1, 1) * rng.normal(size=rows)
    options = {"ridge": float(dtype(seed % 2 * 10 ** rng.uniform(-2, 1))), "intercept": True}
    options["sample_weight"] = rng.uniform(0.5, 2, rows).astype(dtype)
    return A.astype(dtype), b.astype(dtype), np.arange(24) // 2, 3, options


def optimum(
    A: Any,
    b: Any,
    labels: Any,
    s: int,
    ridge: float,
    intercept: bool = False,
    sample_weight: Any = None,
) -> float:
    A = np.float64(A)
    b = np.float64(b)
    weights = np.ones(len(b)) if sample_weight is None else np.float64(sample_weight)
    A, b = (((v - intercept * np.average(v, 0, weights)).T * weights**0.5).T for v in (A, b))

    def objective(support: Any) -> float:
        used = A[:, np.isin(labels, support)]
        design = np.vstack([used, ridge**0.5 * np.eye(used.shape[1])])
        target = np.append(b, np.zeros(used.shape[1]))
        return np.sum((design @ np.linalg.lstsq(design, target)[0] - target) ** 2) / 2

    return min(map(objective, itertools.combinations(np.unique(labels), s)))


def validity(study: Study) -> Iterator[Row]:
    """Small problems are enumerated; the tests also force them through the tree."""
    for dtype in (np.float32, np.float64):
        ratios, closed = [], 0
        for seed in range(1000, 1300):
            A, b, labels, s, options = random_problem(seed, dtype)
            ridge = options.pop("ridge")
            with jax.enable_x64(dtype == np.float64):
                loss = losses.LeastSquares(A, b, **options)
                fit = gsopt.best_subset(
                    loss, labels, s, ridge=ridge, method=solvers.BranchAndBound()
                )
            ratios.append(float(fit.bound) / optimum(A, b, labels, s, ridge, **options))
            closed += bool(fit.converged)
        above = int(np.sum(np.array(ratios) > 1))
        yield {"dtype": dtype.__name__, "closed": closed, "above": above, "least": min(ratios)}


def speed(study: Study) -> Iterator[Row]:
    """Warm seconds include the default's search."""
    problems = {name: drawn(name, study.seed) for name in PROBLEMS}
    if study.data:
        genes = load(study.data, "bardet.npz")
        problems["bardet"] = genes["X"], genes["y"], genes["group"], 5, 0
    for name, (A, b, groups, s, ridge) in problems.items():
        loss = losses.LeastSquares(A, b, intercept=name == "bardet")

        def solve(most: int, given: Any = (loss, groups, s), ridge: float = ridge) -> Any:
            method = solvers.BranchAndBound(seconds=study.seconds)
            return gsopt.best_subset(*given, ridge=ridge, method=method, max_steps=most)

        first = clock(solve, 100)[0]
        seconds, fit = clock(solve, 2**30)
        gap = float(1 - fit.bound / fit.objective)
        yield {
            "problem": name,
            "warm, s": seconds,
            "nodes": int(fit.steps),
            "gap": gap,
            "first 100 nodes, s": first,
        }


def peers(study: Study) -> Iterator[Row]:
    """Both take single columns only. el0ps gets the price at which s columns are best."""
    for name, peer in (("S", "el0ps"), ("tall", "OKRidge")) if study.peers else ():
        A, b, _, s, ridge = drawn(name, study.seed)
        loss = losses.LeastSquares(A, b)
        near = gsopt.path(loss, 1, s=[s - 1, s, s + 1], ridge=ridge)
        price = np.sqrt(np.diff(near.objective).prod())
        file = study.out / "problem.npz"
        np.savez(file, A=A, b=b, s=s, ridge=ridge, price=price, x=np.float64(near.x[1]))
        prove = partial(gsopt.best_subset, loss, 1, s, ridge=ridge, method=solvers.BranchAndBound())
        ours = float(np.median([clock(prove)[0] for _ in range(4)][1:]))
        output = process("-m", f"{__package__}.proof_worker", peer, file, python=study.peers)[2]
        file.unlink()
        theirs, closed = output.split()[-2:]
        row = {"problem": name, "gsopt, s": ours, "peer": peer, "its seconds": float(theirs)}
        yield row | {"it closed": closed, "ratio": float(theirs) / ours}


if __name__ == "__main__":
    warnings.simplefilter("ignore", gsopt.ConvergenceWarning)
    Study(validity, speed, peers, data=None, peers=None, seed=0, seconds=20.0)
