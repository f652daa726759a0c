"""Jiang et al., Fig. 7 and Table III: group selection for logistic regression."""

import functools
import itertools
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import linalg, special

import gsopt
from experiments.data import load
from experiments.study import Row, Study, race
from gsopt import losses, solvers
from gsopt.sweep import metrics


def figure7(study: Study) -> Iterator[Row]:
    """F1 of the chosen groups. The baseline keeps the s groups most correlated with y."""
    sets = ((1000, 5, (10, 20, 30)), (10_000, 10, (50, 100, 150)))
    for ax, (n, size, levels) in zip(study.panels(2), sets, strict=True):
        rows = []
        for s in levels:
            scores = []
            for seed in range(study.trials):
                rng = np.random.default_rng([seed, s])
                A = rng.standard_normal((5000, n), np.float32)
                x = rng.normal(size=n) * np.repeat(rng.permutation(n // size) < s, size)
                y = rng.random(5000) < special.expit(A @ np.float32(x) + rng.normal(0, 0.5))
                loss = losses.Logistic(A, y, intercept=True)
                # The larger supports separate the classes, which gsopt rightly warns of.
                with warnings.catch_warnings(action="ignore", category=gsopt.ConvergenceWarning):
                    found = gsopt.best_subset(loss, size, s, method=solvers.HIWT()).x
                marginal = gsopt.project(np.float32(y - y.mean()) @ A, size, s)
                scores.append([metrics.f1(guess, x, size) for guess in (found, marginal)])
            ours, baseline = np.mean(scores, 0, float)
            rows.append({"n": n, "s": s, "HIWT": ours, "marginal": baseline})
            yield rows[-1]
        for key in ("HIWT", "marginal"):
            ax.plot(levels, [row[key] for row in rows], marker="o", label=key)
        ax.set(title=f"5000 x {n}", xlabel="s", ylabel="F1")
    ax.legend()
    study.save()


def interactions(bases: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Orthogonal contrasts for each set of up to three of the seven positions, and their groups."""
    coded, blocks = np.float32(linalg.hadamard(4)[:, 1:])[bases], []
    for order in (1, 2, 3):
        for places in itertools.combinations(range(7), order):
            factors = [coded[:, place] for place in places]
            blocks.append(
                functools.reduce(
                    lambda u, v: (u[:, :, None] * v[:, None]).reshape(len(u), -1), factors
                )
            )
    return np.hstack(blocks), np.repeat(
        np.arange(len(blocks)), [block.shape[1] for block in blocks]
    )


def balanced(arrays: Any, part: str, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    y, rng = arrays[f"y_{part}"] > 0, np.random.default_rng(0)
    rows = np.concatenate([rng.permutation(np.flatnonzero(y == side))[:count] for side in (0, 1)])
    return *interactions(arrays[f"X_{part}"][rows]), y[rows]


def table3(study: Study) -> Iterator[Row]:
    """MEMset at 24 of 63 groups, on 12,800 balanced training rows and 8,400 test rows."""
    import abess

    arrays = load(study.data, "memset_donor.npz")
    (A, groups, y), (test, _, truth) = (
        balanced(arrays, "train", 6400),
        balanced(arrays, "test", 4200),
    )
    wide = np.float64(A)

    def ours(method: Any, columns: int, s: int, _: None) -> Any:
        fit = gsopt.best_subset(
            losses.Logistic(A[:, :columns], y, intercept=True), groups[:columns], s, method=method
        )
        return np.pad(fit.x, (0, A.shape[1] - columns)), float(fit.intercept)

    def theirs(threads: int, _: None) -> Any:
        model = abess.LogisticRegression(support_size=[24], group=groups, thread=threads).fit(
            wide, y
        )
        return model.coef_, float(model.intercept_)

    runners = {
        "default": functools.partial(ours, None, A.shape[1], 24),
        "HIWT": functools.partial(ours, solvers.HIWT(), A.shape[1], 24),
        "main effects": functools.partial(ours, solvers.HIWT(), 21, 7),
    }
    runners |= {f"abess, {k} thread": functools.partial(theirs, k) for k in (1, 2)}
    warm, compiling, results = race(runners, [None] * 3)
    ax = study.panels()
    for name, [(x, intercept), *_] in results.items():
        ax.plot(np.bincount(groups, x * x) ** 0.5, marker=".", linewidth=0.6, label=name)
        yield {
            "method": name,
            "mean loss": f"{np.logaddexp(0, (1 - 2 * y) * (wide @ x + intercept)).mean():.4f}",
            "test error, %": 100 * np.mean((test @ x + intercept > 0) != truth),
            "seconds": warm[name],
            "compile, s": round(compiling[name], 1),
        }
    ax.set(xlabel="group", ylabel="norm")
    ax.legend()
    study.save()


if __name__ == "__main__":
    Study(figure7, table3, data=None, trials=5)
