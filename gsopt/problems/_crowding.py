"""Noticing when a count of groups has bought so many columns that they fit the noise."""

from typing import Any

import numpy as np

from gsopt.groups import Groups
from gsopt.groups._layouts import owners_of

#: The share of the rows from which groups that are this many times the mean size fit much noise.
MOST = 0.5
LARGER = 1.5
#: From this share on, groups of any size do, unless they fit exactly.
NEARLY_ALL = 0.9
EXACT = 1e-8  # of the loss at 0


def crowding(shape: tuple[int, int], b: Any, groups: Groups, s: int, fit: Any) -> str | None:
    """A warning, if a wide table's chosen groups use up most of its rows."""
    rows, columns = shape
    if rows >= columns or s * groups.largest_size <= MOST * rows:
        return None
    chosen = np.asarray(fit.support)
    sizes = np.bincount(owners_of(groups))
    used = int(sizes[chosen].sum())
    large = used > MOST * rows and sizes[chosen].mean() > LARGER * sizes.mean()
    noisy = float(fit.objective) > EXACT * np.sum(np.abs(np.asarray(b)) ** 2)
    if not (large or (noisy and used >= NEARLY_ALL * rows)):
        return None
    return (
        f"the chosen groups have {used} columns for {rows} rows, so they fit much of the noise; "
        "lower s, add a ridge, or use recover or GroupL0 with a lam for each group's size"
    )
