"""Selection that accounts for size, on real genotypes; and stability selection's bound.

With --adelie, the Python of an environment that has adelie, both are timed beside it.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

import gsopt
from experiments.benchmarks.workers import Saved
from experiments.data import load
from experiments.study import Row, Study, clock
from gsopt import losses
from gsopt.estimators import GroupSparseRegressor, StabilitySelection

ROWS = 500
PLANTED = 8
ADELIE_TOL = 1e-7  # its default
RACES = 3  # the trials that adelie runs too


def _adelie_seconds(study: Study, library: str, sizes: np.ndarray, **arrays: Any) -> float:
    if not study.adelie:
        return np.nan
    problem = Saved(study, arrays | {"sizes": sizes, "intercept": True})
    return problem.race({library: ADELIE_TOL}, 1)[library]


def _recovered(A: np.ndarray, b: np.ndarray, blocks: np.ndarray, order: np.ndarray) -> Row:
    train, test = order[:ROWS], order[ROWS:]
    loss = losses.LeastSquares(A[train], b[train], intercept=True)
    seconds, fit = clock(gsopt.recover, loss, blocks)
    left = b[test] - A[test] @ np.asarray(fit.x) - float(fit.intercept)
    return {
        "R2": 1 - np.mean(left**2) / b[test].var(),
        "support": np.asarray(fit.support),
        "s": seconds,
    }


def mice(study: Study) -> Iterator[Row]:
    """Medians. Each planted block has unit variance, and the noise as much as they together."""
    arrays = load(study.data, "mice.npz")
    A, blocks = np.float32(arrays["genotypes"]), arrays["block"]
    A = (A - A.mean(0)) / A.std(0)
    sizes = np.bincount(blocks)
    runs = []
    rival = []
    for seed in range(study.seed, study.seed + study.trials):
        rng = np.random.default_rng(seed)
        truth = rng.permutation(blocks.max() + 1) < PLANTED
        parts = [
            A[:, blocks == g] @ rng.normal(size=np.sum(blocks == g)) for g in np.flatnonzero(truth)
        ]
        signal = sum(part / part.std() for part in parts)
        b = np.float32(signal + signal.std() * rng.normal(size=len(A)))
        order = rng.permutation(len(A))
        run = _recovered(A, b, blocks, order)
        if len(rival) < RACES:
            train = {"A": np.float64(A[order[:ROWS]]), "b": np.float64(b[order[:ROWS]])}
            train |= {"weights": np.sqrt(sizes), "lams": np.array([1, 0.05])}
            rival.append(_adelie_seconds(study, "adelie-cv", sizes, **train))
        runs.append(
            [run["R2"], np.sum(run["support"] & truth), np.sum(run["support"] & ~truth), run["s"]]
        )
    names = "held-out R2", "true", "false", "seconds", "adelie's 5 folds, s"
    cells = *np.median(runs, 0).tolist(), float(np.median(rival))
    yield {"b": "planted"} | dict(zip(names, cells, strict=True))
    known = np.flatnonzero(np.isfinite(arrays["hdl"]))
    run = _recovered(
        A, np.float32(arrays["hdl"]), blocks, np.random.default_rng(0).permutation(known)
    )
    cells = float(run["R2"]), f"{run['support'].sum()} in all", "", run["s"], ""
    yield {"b": "HDL"} | dict(zip(names, cells, strict=True))


def stability(study: Study) -> Iterator[Row]:
    """200 rows and 100 groups of 4, with 100 halves. Means over the runs."""
    model = GroupSparseRegressor(4)
    for planted in (0, 4):
        runs = []
        rival = []
        for seed in range(study.runs):
            rng = np.random.default_rng(seed)
            X = rng.normal(size=(200, 400))
            y = X[:, : 4 * planted].sum(1) / 2 + 2 * rng.normal(size=200)
            selector = StabilitySelection(model, random_state=seed)
            seconds = clock(selector.fit, X, y)[0]
            if len(rival) < RACES:
                halves = np.concatenate([rng.permutation(200).reshape(2, -1) for _ in range(50)])
                given = {"A": X, "b": y, "halves": halves, "lams": np.array([200 * selector.lam_])}
                rival.append(_adelie_seconds(study, "adelie", np.full(100, 4), **given))
            chosen = selector.group_support_
            runs.append(
                [chosen[:planted].sum(), chosen[planted:].sum(), selector.false_groups_, seconds]
            )
        means = np.mean(runs, 0)[:3].tolist()
        row = dict(zip(("true", "false", "bound"), means, strict=True))
        row["median, s"] = float(np.median(runs, 0)[3])
        yield {"planted": planted} | row | {"a loop over adelie, s": float(np.median(rival))}


if __name__ == "__main__":
    Study(mice, stability, data=None, adelie=None, seed=100, trials=20, runs=100)
