"""Partitions of the coefficients: the only code that knows how groups are laid out."""

import functools
import math
import numbers
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gsopt._tree import Pytree, Rule, static
from gsopt.inputs._checks import as_array, as_count, enforce, float_dtype, is_traced, like
from gsopt.inputs._labels import check_cover, read_index_lists, read_partition
from gsopt.inputs._names import in_order, index_of
from gsopt.linalg._numerics import divide, power, squared
from gsopt.linalg._ranking import top
from gsopt.runtime._meshes import on_any_mesh
from gsopt.runtime._shapes import rounded

#: Groups up to this size are added entry by entry. That fuses with the work around it, where a
#: reduction is a kernel of its own that wakes the CPU's threads.
UNROLLED = 8


class Groups(Pytree):
    """A partition of `n` coefficients into `count` groups.

    `groups` is a size (equal contiguous groups, which needs `n`), one label per coefficient, a
    list of index lists, or another `Groups`. Per-group results follow `labels`: sorted label
    order, or list order. In an array with further axes, each row counts as one coefficient. Labels
    in a pandas Series are matched to the columns of a DataFrame by name.

    >>> groups = Groups(["b", "a", "b"])
    >>> groups.labels, groups.sizes.tolist()
    (('a', 'b'), [1, 2])
    >>> groups.norms(jnp.array([3.0, 1.0, 4.0])).tolist()
    [1.0, 5.0]
    """

    n: int = static()
    count: int = static()
    _largest: int = static()
    _smallest: int = static()
    _names: tuple[Any, ...] | None = static()
    _ids: Any  # each coefficient's group; None for equal contiguous groups

    #: The Series that it was made from, while its order is still open.
    _series: ClassVar[Any] = None

    def __init__(self, groups: Any, n: int | None = None) -> None:
        if n is not None:
            groups = for_columns(groups, range(n))
        elif index_of(groups) is not None:
            vars(self)["_series"] = groups.copy()
        if isinstance(groups, Groups):
            vars(self).update(vars(groups))
        elif isinstance(groups, Overlapping):
            raise TypeError("groups must be a partition here; only the solves take Overlapping")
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
                n=n, count=n // size, _largest=size, _smallest=size, _names=None, _ids=None
            )
        else:
            ids, names = read_partition(groups, n)
            sizes = np.bincount(ids)
            equal = np.array_equal(ids, np.arange(ids.size) // sizes[0]) and sizes[-1] == sizes[0]
            vars(self).update(
                n=ids.size, count=sizes.size, _largest=int(sizes.max()), _smallest=int(sizes.min())
            )
            vars(self).update(_names=names, _ids=None if equal else ids.astype(np.int32))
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
        return self.sum(jnp.ones(self.n, jnp.int32))

    def sum(self, values: Array) -> Array:
        """Add up one value per coefficient into one per group."""
        values, groups = self._flat(values)
        values = values.astype(jnp.int32) if values.dtype == bool else values
        if groups._ids is None:
            return groups._fold(values, lax.add, jnp.sum)
        return jax.ops.segment_sum(values, groups._ids, self.count)

    def max(self, values: Array) -> Array:
        """The largest of each group's nonnegative values."""
        values, groups = self._flat(values)
        if groups._ids is None:
            return groups._fold(values, jnp.maximum, jnp.max)
        return jnp.zeros(self.count, values.dtype).at[groups._ids].max(values)

    def _flat(self, values: Any) -> tuple[Array, "Groups"]:
        """The entries of an array with a row per coefficient, and their groups."""
        values = jnp.asarray(values)
        if values.shape[:1] != (self.n,):
            raise ValueError(
                f"the groups cover {self.n} coefficients, but the array has shape {values.shape}"
            )
        return values.ravel(), self._widened(math.prod(values.shape[1:]))

    def _fold(self, values: Array, combine: Any, reduction: Any) -> Array:
        size = self._largest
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
            return lax.broadcast_in_dim(values, (self.count, self._largest), (0,)).reshape(self.n)
        return values[self._ids]

    def _spread(self, values: np.ndarray) -> np.ndarray:
        """`expand` on the host."""
        return values.repeat(self._largest) if self._ids is None else values[self._ids]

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

    @property
    def _run(self) -> int:
        """The length of the aligned runs of coefficients that make up the groups."""
        return self._largest if self._ids is None else 1

    def _empty(self, capacity: int) -> "Gathered":
        """Room for `capacity` coefficients of whole groups."""
        equal = self._ids is None
        slots = -(-capacity // self._largest) if equal else min(self.count, capacity)
        n = slots * self._largest if equal else capacity
        ids = None if equal else jnp.zeros(n, jnp.int32)
        packed = self._replace(n=n, count=slots, _names=None, _ids=ids)
        return Gathered(
            packed, jnp.full(slots, self.count, jnp.int32), jnp.full(n, self.n, jnp.int32)
        )

    def _gather(self, chosen: Array, capacity: int) -> "Gathered":
        """The chosen groups, which must fit, packed into that room."""
        return self._append(self._empty(capacity), chosen)

    def _append(self, gathered: "Gathered", chosen: Array) -> "Gathered":
        """Pack the chosen groups, which must fit, after those that are there."""
        packed, members, columns = gathered
        slot = (members < self.count).sum(dtype=jnp.int32) + jnp.cumsum(chosen, dtype=jnp.int32) - 1
        every = jnp.arange(self.count, dtype=jnp.int32)
        members = members.at[jnp.where(chosen, slot, packed.count)].set(every, mode="drop")
        if self._ids is None:
            offsets = jnp.arange(self._largest, dtype=jnp.int32)
            return Gathered(packed, members, (members[:, None] * self._largest + offsets).ravel())
        taken = self.expand(chosen)
        place = (columns < self.n).sum(dtype=jnp.int32) + jnp.cumsum(taken, dtype=jnp.int32) - 1
        place = jnp.where(taken, place, packed.n)
        columns = columns.at[place].set(jnp.arange(self.n, dtype=jnp.int32), mode="drop")
        ids = packed._ids.at[place].set(self.expand(slot), mode="drop")
        return Gathered(packed._replace(_ids=ids), members, columns)

    def _widened(self, width: int) -> "Groups":
        """The same groups, when each coefficient takes `width` places in a row."""
        ids = self._ids if self._ids is None or width == 1 else self._ids.repeat(width)
        sizes = {"_largest": self._largest * width, "_smallest": self._smallest * width}
        return self._replace(n=self.n * width, _ids=ids, **sizes)

    def _narrowed(self, width: int) -> "Groups":
        """Undoes `_widened`."""
        ids = None if self._ids is None else self._ids[::width]
        sizes = {"_largest": self._largest // width, "_smallest": self._smallest // width}
        return self._replace(n=self.n // width, _ids=ids, **sizes)

    def _padded(self, width: int) -> "Groups":
        """With further groups at the end, up to one of a few shapes. A row has `width` places."""
        if self._ids is None:
            count = rounded(self.count)
            return self._replace(n=count * self._largest, count=count)
        n = rounded(self.n // width) * width
        added = np.arange(n - self.n, dtype=np.int32) // self._largest
        count = rounded(self.count + len(np.unique(added)))
        return self._replace(n=n, count=count, _ids=np.append(self._ids, self.count + added))

    def _table(self) -> Array:
        """Each group's indices as a row, padded with n. A last row stands for no group."""
        groups = jnp.arange(self.count + 1, dtype=jnp.int32)[:, None]
        return Index.of(self).at(groups, jnp.arange(self._largest, dtype=jnp.int32))

    def _stacked(self, values: Array) -> Array:
        """For groups of one size: a row for each."""
        if self._ids is None:
            return values.reshape(self.count, -1)
        return jnp.take(values, self._table()[:-1], mode="fill", fill_value=0)

    def _unstacked(self, rows: Array) -> Array:
        if self._ids is None:
            return rows.ravel()
        return jnp.zeros(self.n, rows.dtype).at[self._table()[:-1]].set(rows, mode="drop")

    def width(self, chosen: Array) -> Array:
        """The number of coefficients in the chosen groups, given as a bool each."""
        if self._ids is None:
            return chosen.sum(dtype=jnp.int32) * self._largest
        return self.expand(chosen).sum(dtype=jnp.int32)

    def _running_totals(self, values: Array) -> tuple[Array, Array, Array]:
        """For each value: its rank in its group from the largest down, counted from 1, and the
        sum and the sum of squares of the values up to that rank."""
        ids = self.expand(jnp.arange(self.count))
        if self._ids is None:
            order = jnp.argsort(-values.reshape(self.count, -1)).ravel() + ids * self._largest
        else:
            order = jnp.lexsort((-values, ids))
        ranked = values[order]
        totals = jnp.stack([jnp.ones_like(ranked), ranked, ranked * ranked])
        ids, shift = ids[order], 1
        while shift < self._largest:  # a scan by doubling that stays inside each group
            same = (jnp.roll(ids, shift) == ids) & (jnp.arange(self.n) >= shift)
            totals += jnp.where(same, jnp.roll(totals, shift, axis=1), 0)
            shift *= 2
        rank, total, squares = jnp.zeros_like(totals).at[:, order].set(totals)
        return rank, total, squares


class Index(NamedTuple):
    """Where each group's coefficients are. One more group, with none, stands for no group."""

    order: Array  # the coefficients, group by group
    starts: Array  # of each group in that order
    sizes: Array

    @classmethod
    def of(cls, groups: Groups) -> "Index":
        order = jnp.arange(groups.n, dtype=jnp.int32)
        if groups._ids is None:
            every = jnp.arange(groups.count + 1, dtype=jnp.int32)
            return cls(
                order, every * groups._largest, (every < groups.count) * np.int32(groups._largest)
            )
        order = lax.sort((groups._ids, order), num_keys=1, is_stable=True)[1]
        sizes = jnp.append(groups.sizes, 0)
        return cls(order, sizes.cumsum(dtype=jnp.int32) - sizes, sizes)

    def at(self, group: Array, rank: Array) -> Array:
        """The index of a group's coefficient of that rank, or n if it has no such."""
        found = jnp.take(self.order, self.starts[group] + rank, mode="clip")
        return jnp.where(rank < self.sizes[group], found, len(self.order))


class Gathered(NamedTuple):
    """Some groups packed together. Unused places hold an index past the end."""

    groups: Groups
    members: Array  # the original index of each packed group
    columns: Array  # the original index of each packed coefficient


class Overlapping(Pytree):
    """Index lists that may overlap, to pass as `groups`: x is then a sum of one part per group.

    The support is a union of groups, and a penalty applies to the parts (the latent group lasso of
    Jacob, Obozinski and Vert). A is not copied.
    """

    _parts: Groups
    _copies: Any  # for each coefficient of a part, the one of x that it adds to
    n: int = static()

    def __init__(self, groups: Any) -> None:
        indices, ids = read_index_lists(groups)
        n = check_cover(np.unique(indices), None)
        if len(np.unique(ids * n + indices)) < len(ids):
            raise ValueError("a group in groups lists an index twice")
        vars(self).update(_parts=Groups(ids), _copies=indices.astype(np.int32), n=n)


def size_profile(groups: Groups) -> tuple[tuple[int, int], ...]:
    """Pairs (size, count), as the size halves: at most `count` groups are over half that size.

    The counts are rounded up to 3 binary digits, so that similar partitions share a profile.
    """
    known = not is_traced(groups._ids)
    sizes = None if groups._ids is None or not known else np.bincount(groups._ids)
    profile = []
    size = groups._largest
    while (half := size // 2) >= groups._smallest:
        larger = groups.n // (half + 1) if sizes is None else int((sizes > half).sum())
        step = 1 << max(larger.bit_length() - 3, 0)
        profile.append((size, -(-larger // step) * step))
        size = half
    return (*profile, (size, 2**30))


def count_rule(s: Any, groups: Groups) -> Rule:
    message = f"s must lie between 0 and the number of groups, {groups.count}"
    return (s >= 0) & (s <= groups.count), message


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
    rows, width = math.prod(shape[:1]), math.prod(shape[1:])
    if width > 1 and not _is_size(groups) and (given := Groups(groups)).n == rows * width:
        return given
    return Groups(groups, rows)._widened(width)


def with_groups(x: Any, groups: Any, name: str) -> tuple[Array, Groups]:
    """A user's coefficients as a flat float or complex array, with their groups."""
    x, groups = as_array(x, name, real=False), for_columns(groups, index_of(x))
    return jnp.asarray(x, like(x, float_dtype(x))).ravel(), over_entries(groups, x.shape)


def keep_largest(x: Array, groups: Groups, s: Any) -> Array:
    scaled = divide(x, jnp.abs(x).max())  # so that squares neither overflow nor vanish
    scores = jnp.maximum(groups.sum(squared(scaled)), jnp.finfo(x.dtype).tiny)
    # A NaN must show in the result, not be dropped with its group.
    return jnp.where(jnp.isfinite(x), groups.keep(x, top(scores * groups.support(x), s)), x)


def project(x: Any, groups: Any, s: Any) -> Array:
    """Keep the `s` groups of largest Euclidean norm and zero the rest. Ties go to the first.

    >>> project([1.0, 1.0, 3.0, 0.0, 0.0, 2.0], 2, 2).tolist()
    [0.0, 0.0, 3.0, 0.0, 0.0, 2.0]
    """
    flat, groups = with_groups(x, groups, "x")
    s = as_count(s, "s")
    enforce([count_rule(s, groups)])
    return on_any_mesh(_keep_largest_compiled, flat, groups, s).reshape(
        as_array(x, "x", real=False).shape
    )


_keep_largest_compiled = jax.jit(keep_largest)
