"""The columns of a pandas, polars or pyarrow table, read through narwhals."""

import datetime
import numbers
from typing import Any, NamedTuple

import narwhals as nw
import numpy as np

from gsopt.inputs._names import columns_of

NUMBER = "numbers"
LEVEL = "levels"
DATE = "dates"
DURATION = "durations"
MICROSECONDS = 1e6


class Column(NamedTuple):
    name: Any
    kind: str
    #: Floats, with dates and durations in seconds and NaN if missing; or objects, None if missing.
    values: np.ndarray
    #: The order that its levels were given, if any.
    order: list[Any] | None = None


def is_frame(X: Any) -> bool:
    return nw.dependencies.is_into_dataframe(X)


def series_of(X: Any) -> list[Any]:
    """pandas allows repeated names, which narwhals does not."""
    if hasattr(X, "iloc"):
        return [nw.from_native(X.iloc[:, k], series_only=True) for k in range(X.shape[1])]
    return list(nw.from_native(X, eager_only=True).iter_columns())


def holds_only_numbers(X: Any) -> bool:
    """Whether it is a pandas frame that scikit-learn reads as it is."""
    return hasattr(X, "iloc") and all(dtype.kind in "biuf" for dtype in X.dtypes)


def read_columns(X: Any) -> list[Column]:
    return list(map(_read, columns_of(X) or [], series_of(X)))


def _read(name: Any, series: Any) -> Column:
    dtype = series.dtype
    missing = series.is_null().to_numpy().astype(bool)
    if dtype.is_numeric() or dtype == nw.Boolean:
        floats = series.cast(nw.Float32 if dtype == nw.Float32 else nw.Float64)
        values = floats.fill_null(np.nan).to_numpy()
        return Column(name, NUMBER, values)
    if dtype in (nw.Date, nw.Datetime):
        return Column(name, DATE, _seconds(series.dt.timestamp("us"), missing))
    if dtype == nw.Duration:
        spans = np.asarray(series.to_numpy(), "m8[us]")
        return Column(name, DURATION, spans / np.timedelta64(1, "s"))
    if dtype not in (nw.String, nw.Categorical, nw.Enum, nw.Object, nw.Unknown):
        raise TypeError(
            f"column {name!r} holds {dtype}, which cannot be fitted; drop or convert it"
        )
    values = np.fromiter(series.to_list(), object, len(missing))
    values[missing] = None
    if dtype in (nw.Categorical, nw.Enum):
        return Column(name, LEVEL, values, _declared_levels(series))
    return _read_objects(name, values, missing)


def _declared_levels(series: Any) -> list[Any] | None:
    """narwhals lists the levels of a column as they appear, unless it is an Enum."""
    native = series.to_native()
    if hasattr(native, "iloc") and hasattr(native, "cat"):
        return native.cat.categories.tolist()
    return list(series.dtype.categories) if series.dtype == nw.Enum else None


def _seconds(microseconds: Any, missing: np.ndarray) -> np.ndarray:
    values = microseconds.cast(nw.Float64).fill_null(np.nan).to_numpy()
    return np.where(missing, np.nan, values / MICROSECONDS)


def _read_objects(name: Any, values: np.ndarray, missing: np.ndarray) -> Column:
    """pandas keeps numbers and dates as Python objects too."""
    kinds = set(map(type, values[~missing]))
    if kinds and all(issubclass(kind, numbers.Number | np.bool_) for kind in kinds):
        return Column(name, NUMBER, np.where(missing, np.nan, values).astype(float))
    if kinds and all(issubclass(kind, datetime.date) for kind in kinds):
        spans = values.astype("M8[us]") - np.datetime64(0, "us")
        return Column(name, DATE, spans / np.timedelta64(1, "s"))
    if kinds and all(issubclass(kind, datetime.timedelta) for kind in kinds):
        return Column(name, DURATION, values.astype("m8[us]") / np.timedelta64(1, "s"))
    return Column(name, LEVEL, values)


def selected(X: Any, mask: np.ndarray, library: str) -> Any:
    """Some columns with their dtypes, as a frame of that library, or by "default" as an array."""
    places = np.flatnonzero(mask).tolist()
    if library == "default":
        arrays = [series.to_numpy() for k, series in enumerate(series_of(X)) if mask[k]]
        plain = all(array.dtype.kind in "biuf" for array in arrays)
        arrays = arrays if plain else [array.astype(object) for array in arrays]
        return np.column_stack(arrays) if arrays else np.empty((X.shape[0], 0))
    if library == "pandas" and hasattr(X, "iloc"):
        return X.iloc[:, places]
    frame = nw.from_native(X, eager_only=True)[:, places]
    return frame.to_pandas() if library == "pandas" else frame.to_polars()
