"""A frame as a table of numbers: a dummy for each level of a factor, and times in seconds."""

import warnings
from collections import Counter
from typing import Any, NamedTuple

import numpy as np

from gsopt.estimators._frames import (
    LEVEL,
    NUMBER,
    Column,
    holds_only_numbers,
    is_frame,
    read_columns,
)
from gsopt.groups import Groups, Overlapping
from gsopt.groups._layouts import owners_of
from gsopt.groups._overlap import members_of, with_labels

MAX_LEVELS = 1000


class Factors(NamedTuple):
    columns: list[Any]
    kinds: list[str]
    #: By place: each level's share of the rows. A missing entry is a level too, as None.
    shares: dict[int, dict[Any, float]]

    @classmethod
    def of(cls, X: Any) -> "Factors | None":
        """None if X needs no encoding."""
        if not is_frame(X) or holds_only_numbers(X):
            return None
        columns = read_columns(X)
        shares = {k: _shares(column) for k, column in enumerate(columns) if column.kind == LEVEL}
        return cls([column.name for column in columns], [column.kind for column in columns], shares)

    @property
    def plain(self) -> bool:
        """Whether all columns are numbers, so that an array may stand for the frame."""
        return set(self.kinds) == {NUMBER}

    @property
    def sources(self) -> np.ndarray:
        """For each encoded column, the place of the one that it comes from."""
        places = range(len(self.columns))
        return np.repeat(places, [len(self.shares.get(place, [0])) for place in places])

    @property
    def names(self) -> list[str]:
        return [
            f"{name}={'nan' if level is None else level}" if place in self.shares else name
            for place, name in enumerate(self.columns)
            for level in self.shares.get(place, [None])
        ]

    def widened(self, groups: Groups | Overlapping) -> Groups | Overlapping:
        if isinstance(groups, Overlapping):
            sources = self.sources
            lists = [np.flatnonzero(np.isin(sources, members)) for members in members_of(groups)]
            return with_labels(Overlapping(lists), groups.labels)
        owners = owners_of(groups)[self.sources]
        return Groups(owners)._replace(_names=groups.labels)

    def inputs_behind(self, used: np.ndarray) -> np.ndarray:
        return np.bincount(self.sources, used) > 0

    def encode(self, X: Any) -> Any:
        if not is_frame(X):
            if self.plain:
                return X
            raise TypeError(
                "X must be a DataFrame, as the model was fitted on one with factors or times"
            )
        columns = read_columns(X)
        single = all(column.values.dtype == np.float32 for column in columns)
        sources = self.sources
        table = np.empty((X.shape[0], len(sources)), np.float32 if single else np.float64)
        for place, column in enumerate(columns):
            block = table[:, slice(*np.searchsorted(sources, [place, place + 1]))]
            if place in self.shares:
                _write_dummies(block, column, self.shares[place])
            else:
                block[:, 0] = _as_kind(column, self.kinds[place])
        return table


def _shares(column: Column) -> dict[Any, float]:
    """In their declared order, or else sorted. Missing comes last."""
    counts = Counter(column.values)
    if len(counts) > MAX_LEVELS:
        raise ValueError(
            f"column {column.name!r} has {len(counts):,} levels, over the limit of "
            f"{MAX_LEVELS:,}; drop it, or pass an encoder as groups"
        )
    present = [level for level in counts if level is not None]
    order = column.order or sorted(present, key=lambda level: (isinstance(level, str), level))
    return {
        level: counts[level] / len(column.values) for level in [*order, None] if level in counts
    }


def _as_kind(column: Column, kind: str) -> np.ndarray:
    if column.kind == kind:
        return column.values
    if column.kind == LEVEL and all(value is None for value in column.values):
        return np.full(len(column.values), np.nan)
    if (
        column.kind == LEVEL
        and kind == NUMBER
        and all(isinstance(v, int | float) for v in column.values)
    ):
        return column.values.astype(float)
    raise TypeError(f"column {column.name!r} holds {column.kind}, but was fitted as {kind}")


def _write_dummies(block: np.ndarray, column: Column, shares: dict[Any, float]) -> None:
    """An unseen level gets the mean of the dummies, and so the average effect."""
    places = {level: place for place, level in enumerate(shares)}
    levels = [value if value == value else None for value in column.values.tolist()]
    codes = np.array([places.get(level, -1) for level in levels], int)
    block[:] = codes[:, None] == np.arange(len(places))
    if (unseen := codes < 0).any():
        block[unseen] = list(shares.values())
        warnings.warn(
            f"column {column.name!r} has levels that the fit never saw, such as "
            f"{levels[unseen.argmax()]!r}; their {unseen.sum()} rows get its average effect",
            stacklevel=5,
        )
