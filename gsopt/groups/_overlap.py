"""Groups that may share coefficients."""

from collections.abc import Mapping, Sequence, Set
from typing import Any

import numpy as np

from gsopt._tree import Pytree, static, unchecked
from gsopt.groups._layouts import owners_of
from gsopt.groups._partition import Groups
from gsopt.inputs._checks import hint
from gsopt.inputs._labels import check_cover, read_index_lists
from gsopt.inputs._names import is_numbering


class Overlapping(Pytree):
    """Groups that may overlap, to pass as `groups`: x is then a sum of one part per group.

    The support is a union of groups, and a penalty applies to the parts (the latent group lasso of
    Jacob, Obozinski and Vert). A is not copied.

    Args:
        groups: Index lists, or a dict from each group's name to its columns. Those are indices, or
            the names of a DataFrame's columns. A column that a dict leaves out stands alone.

    >>> Overlapping({"growth": ["a", "b"], "repair": ["b", "c"]}).labels
    ('growth', 'repair')
    """

    _parts: Any
    _copies: Any  # for each coefficient of a part, the one of x that it adds to
    n: int = static()
    #: A dict's items, until the columns are known. The other fields are empty till then.
    _named: tuple[tuple[Any, tuple[Any, ...]], ...] = static()

    def __init__(self, groups: Any) -> None:
        if isinstance(groups, Mapping) and groups:
            named = tuple((name, _members(columns)) for name, columns in groups.items())
            vars(self).update(_parts=None, _copies=None, n=0, _named=named)
            return
        indices, ids = read_index_lists(groups)
        n = check_cover(np.unique(indices), None)
        if len(np.unique(ids * n + indices)) < len(ids):
            raise ValueError("a group in groups lists an index twice")
        vars(self).update(_parts=Groups(ids), _copies=indices.astype(np.int32), n=n, _named=())

    def __repr__(self) -> str:
        return f"Overlapping(count={self.count})"

    @property
    def labels(self) -> tuple[Any, ...]:
        """The groups' names, in the order of every per-group result. Lone columns follow them."""
        return tuple(name for name, _ in self._named) or self._parts.labels

    @property
    def count(self) -> int:
        return len(self.labels)


def _members(columns: Any) -> tuple[Any, ...]:
    listed = sorted(columns, key=str) if isinstance(columns, Set) else columns
    return tuple(np.array(listed, object, ndmin=1).tolist())


def on_columns(groups: Overlapping, n: int, columns: Sequence[Any] | None) -> Overlapping:
    """With its names looked up among n columns."""
    if not groups._named:
        if groups.n != n:
            raise ValueError(f"groups covers {groups.n} coefficients, but there are {n}")
        return groups
    named = columns is not None and not is_numbering(columns)
    names = list(columns) if columns is not None and named else [f"x{k}" for k in range(n)]
    places: dict[Any, int] = {k: k for k in range(n)}
    places |= {name: place for place, name in enumerate(names)} if named else {}
    if len(set(names)) < n:
        raise ValueError("groups names columns, but two columns have one name")
    lists = {}
    for name, members in groups._named:
        if stray := [column for column in members if column not in places]:
            advice = hint(stray[0], names) if named else "; names need a DataFrame"
            raise ValueError(f"group {name!r} holds {stray[0]!r}, which is no column{advice}")
        if not members or len(set(members)) < len(members):
            raise ValueError(f"group {name!r} must list some columns, and each only once")
        lists[name] = [places[column] for column in members]
    for place in sorted(set(range(n)).difference(*lists.values())):
        if names[place] in lists:
            raise ValueError(f"{names[place]!r} names a group and a column that is in none")
        lists[names[place]] = [place]
    return with_labels(Overlapping(list(lists.values())), tuple(lists))


def with_labels(groups: Overlapping, labels: tuple[Any, ...]) -> Overlapping:
    return unchecked(
        Overlapping, **vars(groups) | {"_parts": groups._parts._replace(_names=labels)}
    )


def latent_parts(groups: Groups | Overlapping) -> tuple[Groups, Any]:
    """The partition of the copied coefficients, and the coefficient of x that each adds to."""
    if isinstance(groups, Groups):
        return groups, np.arange(groups.n)
    return groups._parts, groups._copies


def members_of(groups: Groups | Overlapping) -> list[np.ndarray]:
    """Each group's coefficients, on the host."""
    parts, copies = latent_parts(groups)
    owners = owners_of(parts)
    return np.split(copies[np.argsort(owners, kind="stable")], np.bincount(owners).cumsum()[:-1])
