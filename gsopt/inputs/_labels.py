"""Reading users' labels and index lists."""

from typing import Any

import numpy as np


def read_partition(groups: Any, n: int | None) -> tuple[np.ndarray, tuple[Any, ...] | None]:
    """Each coefficient's group number, and the labels unless they are 0, 1, 2, ..."""
    if isinstance(groups, str | dict | set) or not hasattr(groups, "__len__") or not len(groups):
        raise TypeError("groups must be a size, one label per coefficient or a list of index lists")
    labels = np.asarray(groups) if hasattr(groups, "__array__") else groups
    if np.ndim(labels[0]) > 0:
        return _partition_of(labels, n), None
    if getattr(labels, "dtype", object) == np.dtype(object):
        kinds = {isinstance(label, str) for label in labels}
        if len(kinds) > 1 or not all(np.isscalar(label) for label in labels):
            raise TypeError("the labels in groups must be all numbers or all strings, none missing")
        labels = np.asarray(list(labels))
    if labels.dtype.kind == "f" and not np.isfinite(labels).all():
        raise ValueError("groups holds a NaN or inf label; give every coefficient a group")
    unique, ids = np.unique(labels, return_inverse=True)
    names = tuple(unique.tolist())
    return ids, None if names == tuple(range(len(names))) else names


def read_index_lists(lists: Any) -> tuple[np.ndarray, np.ndarray]:
    """All the indices, and the number of the list that each came from."""
    members = [np.asarray(indices) for indices in lists]
    for number, indices in enumerate(members or [np.array([])]):
        if indices.ndim != 1 or not indices.size or indices.dtype.kind not in "iu":
            raise ValueError(f"groups[{number}] must be a nonempty list of integer indices")
    numbers = np.repeat(np.arange(len(members)), [len(indices) for indices in members])
    return np.concatenate(members).astype(np.int64), numbers


def check_cover(indices: np.ndarray, n: int | None) -> int:
    """Check that sorted, distinct indices are 0 to n - 1, and return n."""
    n = len(indices) if n is None else n
    if (missing := np.setdiff1d(np.arange(n), indices)).size:
        raise ValueError(f"groups leaves out index {missing[0]}; every coefficient needs a group")
    if (stray := indices[(indices < 0) | (indices >= n)]).size:
        raise ValueError(f"groups holds index {stray[0]}, outside 0 to {n - 1}")
    return n


def _partition_of(lists: Any, n: int | None) -> np.ndarray:
    flat, numbers = read_index_lists(lists)
    indices, uses = np.unique(flat, return_counts=True)
    if (uses > 1).any():
        raise ValueError(
            f"groups must not overlap, but index {indices[uses > 1][0]} appears twice; to model "
            "overlap, pass gsopt.Overlapping(groups) to the solve"
        )
    check_cover(indices, n)
    return numbers[np.argsort(flat)]
