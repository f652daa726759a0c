"""Jiang et al., Figs. 1 and 8: what happens along HIWT's homotopy."""

import itertools
import warnings
from collections.abc import Iterator

import jax
import numpy as np

import gsopt
from experiments.problems import Problem
from experiments.study import Row, Study, relative_error
from gsopt import losses, solvers


def figure1(study: Study) -> Iterator[Row]:
    """The entries of x by step. A solve that is cut short shows its s largest groups."""
    A, _, x = Problem(500, 2000, 4, 50, 0).draw(0, np.float32)
    x = 5 * np.sign(x)
    loss = losses.LeastSquares(A, A @ x)
    for ax, (select, p) in zip(
        study.panels(2, 2).flat, itertools.product(("best", "top"), (1, 2)), strict=True
    ):
        method = solvers.HIWT(p=p, select=select, lam_start=0.1, s_start=1.0, debias=False)
        fit = gsopt.best_subset(loss, 4, 50, method=method)
        with warnings.catch_warnings(action="ignore", category=gsopt.ConvergenceWarning):
            trail = np.array(
                [
                    gsopt.best_subset(loss, 4, 50, method=method, max_steps=k).x
                    for k in range(fit.steps + 1)
                ]
            )
        ax.plot(trail[:, trail.any(0)], linewidth=0.4)
        ax.set(xlabel="step", ylabel="x", title=f"{select}-s, p = {p}")
        yield {"select": select, "p": p, "steps": int(fit.steps), "error": relative_error(fit.x, x)}
    study.save()


def figure8(study: Study) -> Iterator[Row]:
    A, b, _ = Problem(1000, 4000, 4, 50, 0, "gaussian").draw(0, np.float32)
    fit = gsopt.best_subset(losses.LeastSquares(A, b), 4, 50, method=solvers.HIWT(), history=True)
    log = {key: values[: fit.steps] for key, values in jax.device_get(fit.history).items()}
    # An entry holds the lam of the step that follows it.
    stages = np.unique(np.append(log["lam"][0], log["lam"][:-1]), return_inverse=True)[1]
    accepted = np.diff(log["loss"], prepend=np.inf) != 0
    rows = [
        {
            "stage": stage + 1,
            "s": int(log["s"][stages == stage][0]),
            "steps": int((stages == stage).sum()),
            "accepted": int(accepted[stages == stage].sum()),
            "squared residual": 2 * float(log["loss"][stages == stage][-1]),
        }
        for stage in range(stages.max() + 1)
    ]
    rows.append(
        {
            "stage": "refit",
            "s": 50,
            "steps": 0,
            "accepted": 0,
            "squared residual": 2 * float(fit.objective),
        }
    )
    (left, right), names = study.panels(2), [str(row["stage"]) for row in rows]
    for ax, key in ((left, "steps"), (left, "accepted"), (right, "squared residual")):
        ax.plot(names, [row[key] for row in rows], marker="o", label=key)
        ax.set(xlabel="stage", yscale="log" if ax is right else "linear")
        ax.legend()
    study.save()
    yield from rows


if __name__ == "__main__":
    Study(figure1, figure8)
