"""Matching pandas objects and dicts by their names, never by position.

An index of 0, 1, 2, ... is what pandas gives to data without names, and counts as none.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from gsopt.inputs._checks import hint

BY_POSITION = "To go by position, pass an array."


def index_of(value: Any) -> list[Any] | None:
    """The index of a Series or DataFrame."""
    return value.index.tolist() if hasattr(value, "iloc") else None


def columns_of(table: Any) -> list[Any] | None:
    if hasattr(table, "column_names"):  # pyarrow's `columns` hold the data
        return list(table.column_names)
    return list(table.columns) if hasattr(table, "columns") else None


def is_numbering(names: Sequence[Any]) -> bool:
    return list(names) == list(range(len(names)))


def find(wanted: Sequence[Any], given: Sequence[Any], name: str, kind: str) -> list[int]:
    """The place in `given`, the names that argument `name` carries, of each wanted name."""
    if list(given) == list(wanted):
        return list(range(len(given)))
    places, known = {key: place for place, key in enumerate(given)}, set(wanted)
    if stray := [key for key in given if key not in known]:
        advice = ", as they have no names" if is_numbering(wanted) else hint(stray[0], wanted)
        fault = f"names {stray[0]!r}, which is none of the {kind}{advice}"
    elif missing := [key for key in wanted if key not in places]:
        fault = f"has no entry for {missing[0]!r}, one of the {kind}"
    elif twins := [key for keys in (given, wanted) for key, k in Counter(keys).items() if k > 1]:
        fault = f"cannot be matched to the {kind}, as {twins[0]!r} is repeated"
    else:
        return [places[key] for key in wanted]
    raise ValueError(f"{name} {fault}{'' if fault.endswith('?') else '.'} {BY_POSITION}")


def in_order(value: Any, wanted: Sequence[Any], name: str, kind: str) -> Any:
    """A Series or DataFrame with its rows in the wanted order, or a dict as such a list."""
    if isinstance(value, Mapping):
        entries = list(value.values())
        return [entries[place] for place in find(wanted, list(value), name, kind)]
    given = index_of(value)
    if given is None or (is_numbering(given) and set(given) != set(wanted)):
        return value
    return value.iloc[find(wanted, given, name, kind)]


def by_row(value: Any, name: str, *tables: Any) -> Any:
    """`value` in the row order of the first of the tables that has an index."""
    indexed = [table for table in tables if hasattr(table, "iloc")]
    if not (indexed and hasattr(value, "iloc")) or value.index.equals(indexed[0].index):
        return value
    given, wanted = value.index.tolist(), indexed[0].index.tolist()
    if not (is_numbering(given) or is_numbering(wanted)):
        return in_order(value, wanted, name, "rows")
    if set(given) == set(wanted):  # one was shuffled alone, or both were and one was numbered anew
        raise ValueError(
            f"{name} numbers its rows in another order than the other data; reindex it. "
            + BY_POSITION
        )
    return value
