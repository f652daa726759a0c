"""The ways in which a user can cut a parameter into groups, beyond naming an axis."""

from dataclasses import dataclass
from typing import Any

from gsopt.inputs._checks import check_range


@dataclass(frozen=True)
class NofM:
    """Keep `n` of every `m` neighbouring weights along `axis`, which is that of the inputs.

    It sets its own count, so it needs no s. GPUs accelerate `NofM(2, 4)`.
    """

    n: int
    m: int
    axis: int = 0

    def __post_init__(self) -> None:
        check_range(self.m, "m", "[1, 64]", whole=True)
        check_range(self.n, "n", f"[0, {self.m}]", whole=True)


@dataclass(frozen=True)
class Tiles:
    """Each block of `rows` by `columns` in the last two axes is a group."""

    rows: int
    columns: int

    def __post_init__(self) -> None:
        check_range(self.rows, "rows", "[1, inf)", whole=True)
        check_range(self.columns, "columns", "[1, inf)", whole=True)


@dataclass(frozen=True)
class Flattened:
    """An axis that runs through the `channels` again and again, as after flattening an image whose
    channels come last. Where they come first, `(axis, positions)` does."""

    axis: int
    channels: int

    def __post_init__(self) -> None:
        check_range(self.channels, "channels", "[1, inf)", whole=True)


@dataclass(frozen=True)
class Stacked:
    """Layers stacked along the first axis, as for `scan`. `each` cuts one, by its own axes."""

    each: Any


@dataclass(frozen=True)
class Follows:
    """State that `compact` cuts as `where` says, but which is no part of a group's size."""

    where: Any
