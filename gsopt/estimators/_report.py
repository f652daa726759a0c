"""What a fitted linear model tells about itself: a table of text, and a frame of its groups."""

import importlib.util
from collections.abc import Callable, Sequence
from typing import Any

import narwhals as nw
import numpy as np
from scipy import sparse

LIBRARIES = "pandas", "polars", "pyarrow"


def coefficient_table(model: Any, members: list[np.ndarray]) -> str:
    coefs = np.atleast_2d(model.coef_).T
    intercepts = np.atleast_1d(model.intercept_)
    outputs = getattr(model, "classes_", range(len(intercepts)))
    titles = [str(output) for output in outputs] if len(intercepts) > 1 else ["coefficient"]
    rows = [["group", "column", *titles]]
    rows += [["", "intercept", *(f"{c:.4g}" for c in intercepts)]] * model.fit_intercept
    for group in np.flatnonzero(model.group_support_):
        for k, column in enumerate(np.sort(members[group])):
            names = "" if k else model.group_names_[group], model.coef_names_[column]
            rows.append([*map(str, names), *(f"{c:.4g}" for c in coefs[column])])
    widths = [max(map(len, cells)) for cells in zip(*rows, strict=True)]
    forms = [f"{{:{'<' if k < 2 else '>'}{width}}}" for k, width in enumerate(widths)]
    return "\n".join("  ".join(forms).format(*row) for row in rows)


def losses_without(
    X: Any,
    weights: np.ndarray,
    fit: Any,
    members: list[np.ndarray],
    mean_loss: Callable[[np.ndarray], float],
) -> np.ndarray:
    """For each group, the mean loss when the columns that it alone brings in are held at their
    means. Nothing is refitted."""
    X = X.tocsc() if sparse.issparse(X) else X
    chosen = np.flatnonzero(fit.support)
    uses = np.bincount(
        np.concatenate([[], *(members[k] for k in chosen)]).astype(int), minlength=X.shape[1]
    )
    scores = X @ fit.x + fit.intercept
    with np.errstate(all="ignore"):
        losses = np.full(len(members), mean_loss(scores))
        for group in chosen:
            own = members[group][uses[members[group]] == 1]
            part = X[:, own] @ fit.x[own]
            losses[group] = mean_loss(scores - part + np.average(part, 0, weights))
    return losses


def entry_points(grid: np.ndarray, supports: np.ndarray, falling: bool) -> np.ndarray:
    """For each group, the sparsest point of the grid at which it is in; NaN if there is none."""
    order = np.argsort(-grid if falling else grid)
    return np.where(supports.any(0), grid[order][supports[order].argmax(0)], np.nan)


def library_of(X: Any) -> str | None:
    name = type(X).__module__.split(".")[0]
    return name if name in LIBRARIES else None


def as_frame(names: Sequence[Any], columns: dict[str, Any], library: str | None) -> Any:
    """In the library that X came in, or else in the first that is installed."""
    library = library or next(filter(importlib.util.find_spec, LIBRARIES), None)
    if library is None:
        raise ModuleNotFoundError("a report is a frame, and needs pandas, polars or pyarrow")
    mixed = len(set(map(type, names))) > 1
    labels = list(map(str, names) if mixed else names)
    return nw.from_dict({"group": labels} | columns, backend=library).to_native()  # type: ignore[arg-type]
