"""Partitions of the coefficients, as users give them."""

import functools
import math
import numbers
from collections.abc import Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gsopt._tree import Pytree, static
from gsopt.inputs._checks import as_array, as_count, float_dtype, is_traced, like
from gsopt.inputs._labels import read_partition
from gsopt.inputs._names import in_order, index_of
from gsopt.linalg._numerics import count_of, divide, power, squared

#: Groups up to this size are added entry by entry. That fuses with the work around it, where a
#: reduction is a kernel of its own that wakes the CPU's threads.
UNROLLED = 8


class Groups(Pytree):
    """A partition of `n` coefficients into `count` groups.

    `groups` is a size (equal contiguous groups, which needs `n`), one label per coefficient, a
    list of index lists, or another `Groups`. Per-group results follow `labels`: sorted label
    order, or list order. In an array with further axes, each row counts as one coefficient. Labels
    in a pandas Series are matched to the columns of a DataFrame by name.

    Attributes:
        n: The number of coefficients.
        count: The number of groups.
        largest_size: The number of coefficients in the largest group.
        smallest_size: The same for the smallest.

    >>> groups = Groups(["b", "a", "b"])
    >>> groups.labels, groups.sizes.tolist()
    (('a', 'b'), [1, 2])
    >>> groups.norms(jnp.array([3.0, 1.0, 4.0])).tolist()
    [1.0, 5.0]
    """

    n: int = static()
    count: int = static()
    largest_size: int = static()
    smallest_size: int = static()
    _names: tuple[Any, ...] | None = static()
    _ids: Any  # each coefficient's group; None for equal contiguous groups
    #: So many `_ids` in a row are alike, as for the right-hand sides of one column.
    _run: int = static(default=1)

    #: The Series that it was made from, while its order is still open.
    _series: ClassVar[Any] = None

    def __init__(self, groups: Any, n: int | None = None) -> None:
        if n is not None:
            groups = for_columns(groups, range(n))
        elif index_of(groups) is not None:
            vars(self)["_series"] = groups.copy()
        if isinstance(groups, Groups):
            vars(self).update(vars(groups))
        elif isinstance(groups, Pytree):
            raise TypeError(f"groups must be a partition here, not {type(groups).__name__}")
        elif is_traced(groups):
            raise TypeError(
                "groups cannot be traced; build gsopt.Groups(groups) outside jit and pass that"
            )
        elif _is_size(groups):
            size = int(as_count(groups, "groups"))
            if n is None:
                raise ValueError(
                    f"a group size needs the number of coefficients: Groups({size}, n)"
                )
            if size < 1 or n % size:
                raise ValueError(
                    f"groups={size} does not divide the {n} coefficients into equal groups; "
                    "pass one label per coefficient instead"
                )
            vars(self).update(
                n=n, count=n // size, largest_size=size, smallest_size=size, _names=None, _ids=None
            )
        else:
            plain = (
                isinstance(groups, np.ndarray) and groups.ndim == 1 and groups.dtype.kind in "iuU"
            )
            vars(self).update(
                _remembered(groups.tobytes(), groups.dtype) if plain else _fields(groups, n)
            )
        if n is not None and self.n != n:
            raise ValueError(f"groups covers {self.n} coefficients, but there are {n}")

    def __repr__(self) -> str:
        return f"Groups(n={self.n}, count={self.count})"

    @property
    def labels(self) -> tuple[Any, ...]:
        """The groups' labels, in the order of every per-group result."""
        return self._names or tuple(range(self.count))

    @property
    def sizes(self) -> Array:
        """The number of coefficients in each group."""
        return self.sum(jnp.ones(self.n, jnp.int32))

    def sum(self, values: Array) -> Array:
        """Add up one value per coefficient into one per group."""
        values, groups = self._flat(values)
        values = values.astype(jnp.int32) if values.dtype == bool else values
        if groups._ids is None:
            return groups._fold(values, lax.add, jnp.sum)
        runs, owners = groups._in_runs()
        return jax.ops.segment_sum(runs.sum(values), owners, self.count)

    def max(self, values: Array) -> Array:
        """The largest of each group's nonnegative values."""
        values, groups = self._flat(values)
        if groups._ids is None:
            return groups._fold(values, jnp.maximum, jnp.max)
        runs, owners = groups._in_runs()
        return jnp.zeros(self.count, values.dtype).at[owners].max(runs.max(values))

    def _in_runs(self) -> tuple["Groups", Any]:
        """The runs as equal groups, which need no scatter; and the group that owns each."""
        return Groups(self._run, self.n), self._ids[:: self._run]

    def _flat(self, values: Any) -> tuple[Array, "Groups"]:
        """The entries of an array with a row per coefficient, and their groups."""
        values = jnp.asarray(values)
        if values.shape[:1] != (self.n,):
            raise ValueError(
                f"the groups cover {self.n} coefficients, but the array has shape {values.shape}"
            )
        return values.ravel(), widened(self, math.prod(values.shape[1:]))

    def _fold(self, values: Array, combine: Any, reduction: Any) -> Array:
        size = self.largest_size
        if size > UNROLLED:
            return reduction(values.reshape(self.count, size), axis=1)
        columns = [lax.slice(values, [place], [self.n], [size]) for place in range(size)]
        return functools.reduce(combine, columns)

    def expand(self, values: Any) -> Array:
        """Repeat one value per group for each of the group's coefficients."""
        values = jnp.asarray(values)
        if values.ndim == 0:
            return values
        if values.shape != (self.count,):
            raise ValueError(f"there are {self.count} groups, but values has shape {values.shape}")
        if self._ids is None:
            return lax.broadcast_in_dim(values, (self.count, self.largest_size), (0,)).reshape(
                self.n
            )
        runs, owners = self._in_runs()
        return runs.expand(values[owners])

    def support(self, x: Array) -> Array:
        """Which groups hold a nonzero coefficient."""
        return self.max(jnp.asarray(x) != 0)

    def norms(self, x: Array, p: float = 2) -> Array:
        """Each group's l_p norm. Its gradient at a zero group is 0."""
        x, groups = self._flat(x)
        if p == 2:
            return power(groups.sum(squared(x)), 0.5)
        sizes = (x * jnp.sign(x).conj()).real
        if p == 1:
            return groups.sum(sizes)
        peak = groups.max(sizes)
        if p == np.inf:
            return peak
        # Dividing by the peak keeps high powers from overflowing.
        return peak * power(groups.sum(power(divide(sizes, groups.expand(peak)), p)), 1 / p)

    def keep(self, x: Array, chosen: Array) -> Array:
        """A vector x on the chosen groups, given as a bool each, and exactly 0 elsewhere."""
        return jnp.where(self.expand(chosen), x, 0)

    def width(self, chosen: Array) -> Array:
        """The number of coefficients in the chosen groups, given as a bool each."""
        if self._ids is None:
            return count_of(chosen) * self.largest_size
        return count_of(self.expand(chosen))


def _fields(groups: Any, n: int | None) -> dict[str, Any]:
    ids, names = read_partition(groups, n)
    sizes = np.bincount(ids)
    equal = np.array_equal(ids, np.arange(ids.size) // sizes[0]) and sizes[-1] == sizes[0]
    return {
        "n": ids.size,
        "count": sizes.size,
        "largest_size": int(sizes.max()),
        "smallest_size": int(sizes.min()),
        "_names": names,
        "_ids": None if equal else ids.astype(np.int32),
    }


@functools.lru_cache(4)
def _remembered(labels: bytes, dtype: np.dtype) -> dict[str, Any]:
    """A loop of solves repeats its labels, and sorting them outlasts a small solve."""
    return _fields(np.frombuffer(labels, dtype), None)


def widened(groups: Groups, width: int) -> Groups:
    """The same groups, when each coefficient takes `width` places in a row."""
    if width == 1:
        return groups
    ids = None if groups._ids is None else groups._ids.repeat(width)
    sizes = {
        "largest_size": groups.largest_size * width,
        "smallest_size": groups.smallest_size * width,
        "_run": 1 if ids is None else groups._run * width,
    }
    return groups._replace(n=groups.n * width, _ids=ids, **sizes)


def _is_size(groups: Any) -> bool:
    return isinstance(groups, numbers.Number) or getattr(groups, "ndim", None) == 0


def for_columns(groups: Any, columns: Sequence[Any] | None) -> Any:
    """Labels that carry names, as plain ones in the order of the columns."""
    series = groups._series if isinstance(groups, Groups) else groups
    if columns is None or not hasattr(series, "iloc") or np.ndim(series.iloc[:1].tolist()) > 1:
        return groups
    return in_order(series, columns, "groups", "columns").to_numpy()


def over_entries(groups: Any, shape: tuple[int, ...]) -> Groups:
    """The groups of a raveled array. A size counts rows; other forms cover rows or all entries."""
    rows = math.prod(shape[:1])
    width = math.prod(shape[1:])
    if width > 1 and not _is_size(groups) and (given := Groups(groups)).n == rows * width:
        return given
    return widened(Groups(groups, rows), width)


def with_groups(x: Any, groups: Any, name: str) -> tuple[Array, Groups]:
    """A user's coefficients as a flat float or complex array, with their groups."""
    x, groups = as_array(x, name, real=False), for_columns(groups, index_of(x))
    return jnp.asarray(x, like(x, float_dtype(x))).ravel(), over_entries(groups, x.shape)
