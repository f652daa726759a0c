"""Pictures of solutions. Each draws on `ax`, or on a new pyplot figure, and returns the axes."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np

from gsopt.groups import Groups
from gsopt.solution import Solution

__all__ = ["cv", "history", "path", "signal"]

MAX_LEGEND = 12


def _axes(ax: Any) -> Any:
    return plt.subplots(layout="constrained")[1] if ax is None else ax


def path(solution: Solution, groups: Any, ax: Any = None) -> Any:
    """Each group's norm along the result of `gsopt.path`."""
    if solution.status.ndim != 1:
        raise ValueError("solution must come from gsopt.path")
    groups, ax = Groups(groups, solution.x.shape[1]), _axes(ax)
    norms = np.array([groups.norms(x) for x in solution.x])
    across = np.asarray(solution.support.sum(1) if solution.lam is None else solution.lam)
    order, used = np.argsort(across), np.flatnonzero(norms.any(0))
    lines = [ax.plot(across[order], norms[order, group])[0] for group in used]
    ax.set(xlabel="groups" if solution.lam is None else "lam", ylabel="group norm")
    if solution.lam is not None:
        ax.set_xscale("log" if across.min() > 0 else "linear")
        ax.invert_xaxis()
    if 0 < len(used) <= MAX_LEGEND:
        for text in ax.legend(lines, [f" {groups.labels[group]}" for group in used]).get_texts():
            text.set_parse_math(False)
    return ax


def cv(model: Any, ax: Any = None) -> Any:
    """A fitted CV estimator's mean test loss with its standard error, and the choice."""
    if not hasattr(model, "cv_losses_"):
        raise ValueError("model must be a fitted estimator with CV in its name")
    by_lam, losses, ax = hasattr(model, "lam_"), model.cv_losses_, _axes(ax)
    losses = losses[:, ~np.isnan(losses).all(0)]  # as the choice leaves out such folds
    grid, folds = np.asarray(model.lams_ if by_lam else model.s), losses.shape[1]
    order, errors = np.argsort(grid), losses.std(1) / max(folds - 1, 1) ** 0.5
    ax.errorbar(grid[order], losses.mean(1)[order], errors[order], marker=".", ecolor="silver")
    ax.axvline(model.lam_ if by_lam else model.s_, color="gray", linestyle="--", label="chosen")
    ax.set(xlabel="lam" if by_lam else "groups")
    ax.set(ylabel="test loss" if model.scoring is None else "minus the test score")
    if by_lam:
        ax.set_xscale("log" if grid.min() > 0 else "linear")
        ax.invert_xaxis()
    ax.legend()
    return ax


def history(solution: Solution, key: str | None = None, ax: Any = None) -> Any:
    """One entry of `solution.history` by step: `key`, or else the optimality or the objective."""
    if solution.history is None:
        raise ValueError("solution has no history; solve with history=True")
    key = key or ("optimality" if "optimality" in solution.history else "objective")
    if key not in solution.history:
        raise ValueError(f"key must be one of {', '.join(solution.history)}, not {key!r}")
    values, ax = np.asarray(solution.history[key]).T, _axes(ax)
    ax.plot(np.arange(1, len(values) + 1), values)
    ax.set(xlabel="step", ylabel=key, yscale="linear" if (values <= 0).any() else "log")
    return ax


def signal(x: Any, truth: Any = None, ax: Any = None) -> Any:
    """A recovered x, or a `Solution`, against the truth. Complex entries are drawn by size."""
    ax = _axes(ax)
    x = x.x if isinstance(x, Solution) else x
    for values, label, style in (
        (truth, "truth", {"marker": "o", "mfc": "none"}),
        (x, "recovered", {"marker": "."}),
    ):
        if values is not None:
            values = np.ravel(np.abs(values) if np.iscomplexobj(values) else values)
            ax.plot(np.flatnonzero(values), values[values != 0], linestyle="", label=label, **style)
    ax.axhline(0, color="gray", linewidth=0.5)
    ax.set(xlabel="index", ylabel="value", xlim=(-1, np.size(x)))
    ax.legend()
    return ax
