"""Pictures of solutions. Each draws on `ax`, or on a new pyplot figure, and returns the axes."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np

from gsopt.groups import Groups, Overlapping
from gsopt.groups._layouts import owners_of
from gsopt.solution import Solution, norms_of_parts

__all__ = ["cv", "history", "path", "signal"]

LABELLED = 10  # groups; the usual cycle has so many colours


def _axes(ax: Any) -> Any:
    return plt.subplots(layout="constrained")[1] if ax is None else ax


def path(solution: Any, groups: Any = None, ax: Any = None) -> Any:
    """Each group's norm along the result of `gsopt.path`, or along a CV estimator's own path.

    The first groups to enter get a colour and a label, and the later ones are grey. Overlapping
    groups show the norm of their own part of x, on the scale that the penalty sees.
    """
    if hasattr(solution, "path_"):
        solution, groups = solution.path_, solution._groups
    if not isinstance(solution, Solution) or solution.status.ndim != 1 or groups is None:
        raise ValueError(
            "solution must come from gsopt.path, with its groups, or be a CV estimator"
        )
    norms, labels = _norms_and_labels(solution, groups)
    ax = _axes(ax)
    across = np.asarray(solution.support.sum(1) if solution.lam is None else solution.lam)
    order = np.argsort(across if solution.lam is None else -across)
    across, norms = across[order], norms[order]
    used = np.flatnonzero(norms.any(0))
    entries = (norms[:, used] != 0).argmax(0)
    used = used[np.lexsort((-norms[entries, used], entries))]
    first, later = used[:LABELLED], used[LABELLED:]
    rising = np.argsort(across)
    across, norms = across[rising], norms[rising]
    drawn = {group: ax.plot(across, norms[:, group], zorder=3)[0] for group in np.sort(first)}
    lines = [drawn[group] for group in first]
    for group in later:
        ax.plot(across, norms[:, group], color="0.75", linewidth=0.7)
    ax.set(xlabel="groups" if solution.lam is None else "lam", ylabel="group norm")
    if solution.lam is not None:
        ax.set_xscale("log" if across.min() > 0 else "linear")
        ax.invert_xaxis()
    if lines:
        title = f"the first {len(first)} of {len(used)} to enter" if len(later) else None
        names = [f" {labels[group]}" for group in first]
        # Only a figure that lays itself out makes room for a legend beside the axes.
        beside = {"loc": "upper left", "bbox_to_anchor": (1, 1), "frameon": False}
        place = beside if ax.figure.figure.get_layout_engine() else {}
        for text in ax.legend(lines, names, title=title, fontsize="small", **place).get_texts():
            text.set_parse_math(False)
    return ax


def _norms_and_labels(solution: Solution, groups: Any) -> tuple[np.ndarray, list[Any]]:
    if not isinstance(groups, Overlapping) and (norms := norms_of_parts(solution)) is not None:
        return np.asarray(norms), list(
            range(norms.shape[1]) if np.isscalar(groups) else Groups(groups).labels
        )
    if not isinstance(groups, Overlapping):
        groups = Groups(groups, solution.x.shape[1])
        squares = (np.abs(np.asarray(solution.x)) ** 2).reshape(*solution.x.shape[:2], -1).sum(2)
        sums = [np.bincount(owners_of(groups), row) for row in squares]
        return np.sqrt(sums), list(groups.labels)
    if (norms := norms_of_parts(solution)) is None or norms.shape[1] < groups.count:
        raise ValueError("solution must come from a path with these Overlapping groups")
    alone = [f"lone column {k}" for k in range(norms.shape[1] - groups.count)]
    return np.asarray(norms), [*groups.labels, *alone]


def cv(model: Any, ax: Any = None) -> Any:
    """A fitted CV estimator's mean test loss with its standard error, and the choice."""
    if not hasattr(model, "cv_losses_"):
        raise ValueError("model must be a fitted estimator with CV in its name")
    by_lam = hasattr(model, "lam_")
    losses = model.cv_losses_
    ax = _axes(ax)
    losses = losses[:, ~np.isnan(losses).all(0)]  # as the choice leaves out such folds
    grid, folds = np.asarray(model.lams_ if by_lam else model.s), losses.shape[1]
    order = np.argsort(grid)
    errors = losses.std(1) / max(folds - 1, 1) ** 0.5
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
    values = np.asarray(solution.history[key]).T
    ax = _axes(ax)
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
