"""Turning users' arguments into arrays, with errors that name the argument."""

import ctypes
import difflib
import functools
import math
import numbers
import os
import warnings
from collections.abc import Collection, Iterable
from concurrent.futures import ThreadPoolExecutor
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from gsopt._tree import Rule
from gsopt.inputs._closures import is_closure

ON_HOST = np.ndarray, np.generic, int, float
ALIGNMENT = 64  # bytes; a CPU then reads a NumPy array where it lies
CHEAP_COPY = 2**16  # bytes, which JAX copies sooner than Python aligns them
IN_CACHE = 2**18  # entries that stay in a CPU's cache
THREADED = 2**21  # entries, from which a copy pays for starting threads
FEWEST_LEVELS = 100  # of rounding, across the range of a column


def is_traced(tree: Any) -> bool:
    if tree is None or isinstance(tree, ON_HOST):  # most calls, at a tenth of the cost
        return False
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def as_array(value: Any, name: str, real: bool = True) -> Any:
    """A NumPy array, or the JAX array that was given."""
    if type(value) is not np.ndarray or value.dtype == object:
        value = _converted(value, name)
    kinds = (jnp.floating if real else jnp.inexact, jnp.integer, bool)
    if value.dtype.kind not in "fiub" and not any(jnp.issubdtype(value.dtype, k) for k in kinds):
        raise TypeError(f"{name} must hold {'real ' * real}numbers, not {value.dtype}")
    return value


def _converted(value: Any, name: str) -> Any:
    if not isinstance(value, jax.Array):
        if isinstance(value, list | tuple) and is_traced(value):
            return jnp.asarray(value)
        if hasattr(value, "toarray") or hasattr(value, "todense"):
            raise TypeError(f"{name} is a sparse matrix; pass a dense array")
        if np.ma.is_masked(value):
            raise ValueError(f"{name} has masked entries; drop or fill them")
        try:
            given = value
            value = np.asarray(value)
            if value.dtype == object and given is not None:  # pandas columns of mixed types
                value = value.astype(float)
        except (TypeError, ValueError) as error:
            raise TypeError(f"{name} must be a rectangular array of numbers: {error}") from None
    return value


def as_parameter(value: Any, name: str, ndim: int = 0) -> Any:
    """A small array, kept on the host if it is concrete so that checking it compiles nothing."""
    value = as_array(value, name)
    if value.ndim != ndim:
        wanted = "a single number" if ndim == 0 else f"{ndim}-dimensional"
        raise ValueError(f"{name} must be {wanted}, but has shape {value.shape}")
    return value if is_traced(value) else np.asarray(value)


def as_count(value: Any, name: str, ndim: int = 0) -> Any:
    """Whole numbers as int32."""
    if type(value) is int and not ndim and abs(value) < 2**30:  # most calls, at a tenth of the cost
        return np.asarray(value, np.int32)
    value = as_parameter(value, name, ndim)
    if is_traced(value):
        # Fractions become -1, which the caller's rules then report.
        return jnp.where(value % 1 == 0, value, -1).astype(jnp.int32)
    if value.dtype == bool or not np.isfinite(value).all() or (value % 1).any():
        raise TypeError(f"{name} must be a whole number, not {value}")
    return np.asarray(np.clip(value.astype(float), -(2**30), 2**30), np.int32)


def arrays_of(tree: Any) -> list[Any]:
    """Its leaves, less those of closures, which say nothing about the precision of a problem."""
    return [leaf for leaf in jax.tree.leaves(tree, is_leaf=is_closure) if not is_closure(leaf)]


def float_dtype(*arrays: Any) -> np.dtype:
    """The widest float among the arrays that JAX allows now, and at least float32."""
    sizes = [size for array in arrays if (size := _float_size(array.dtype))]
    wide = not sizes or max(sizes) > 4
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64 if wide else np.float32))


@functools.cache
def _float_size(dtype: np.dtype) -> int:
    return jnp.finfo(dtype).dtype.itemsize if jnp.issubdtype(dtype, jnp.inexact) else 0


def like(array: Any, dtype: Any) -> np.dtype:
    """A real dtype, or its complex partner if the array is complex."""
    return np.result_type(dtype, np.complex64) if array.dtype.kind == "c" else np.dtype(dtype)


def cast(tree: Any, dtype: Any) -> Any:
    """Cast the float leaves, so that no parameter widens the problem or recompiles it."""

    def cast_leaf(leaf: Any) -> Any:
        if is_closure(leaf):  # it was traced in its own dtypes
            return leaf
        leaf = leaf if isinstance(leaf, jax.Array) else np.asarray(leaf)
        if not _float_size(leaf.dtype):
            return leaf
        exact = leaf.dtype == like(leaf, dtype) and not getattr(leaf, "weak_type", False)
        return leaf if exact else leaf.astype(like(leaf, dtype))

    return jax.tree.map(cast_leaf, tree, is_leaf=is_closure)


def as_finite(array: Any, name: str, dtype: Any) -> Any:
    """The array in `dtype`; concrete values must be finite there."""
    if array.dtype != dtype or getattr(array, "weak_type", False):
        with np.errstate(over="ignore"):
            array = array.astype(dtype)
    if is_traced(array) or not array.size:
        return array
    on_host = isinstance(array, np.ndarray) or [d.platform for d in array.devices()] == ["cpu"]
    view = np.asarray(array) if on_host else array
    if on_host and view.size <= IN_CACHE and np.isfinite(view).all():
        return array
    # The extremes show any NaN or inf without a temporary as large as the array.
    parts = (view.real, view.imag) if view.dtype.kind == "c" else (view,)
    extremes = [end for part in parts for end in (part.min(), part.max())]
    if not is_traced(extremes) and not np.isfinite(extremes).all():
        raise ValueError(f"{name} holds NaN or inf as {np.dtype(dtype)}; drop or fill such entries")
    return array


def aligned(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """An empty array that JAX need not copy, unless it is small."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if size <= CHEAP_COPY:
        return np.empty(shape, dtype)
    raw = np.empty(size + ALIGNMENT, np.uint8)
    address = ctypes.addressof(ctypes.c_char.from_buffer(raw.data))
    return np.ndarray(shape, dtype, raw, -address % ALIGNMENT)


def finite_copy(given: np.ndarray, name: str, dtype: Any) -> np.ndarray:
    """An aligned copy. Each part of a large one is checked while it is still in the cache."""
    copy = aligned(given.shape, dtype)

    def fill(rows: slice) -> None:
        with np.errstate(over="ignore"):
            copy[rows] = given[rows]
        as_finite(copy[rows], name, dtype)

    if given.size < THREADED:
        fill(slice(None))
        return copy
    length = max(IN_CACHE // given[0].size, 1)
    with ThreadPoolExecutor(min(os.cpu_count() or 1, 4)) as pool:
        list(pool.map(fill, (slice(at, at + length) for at in range(0, len(given), length))))
    return copy


def warn_if_blurred(given: Any, name: str, dtype: Any) -> None:
    """Warn if casting to `dtype` leaves a column few of the digits in which its entries differ."""
    on_host = isinstance(given, np.ndarray) or hasattr(given, "tocsc")
    if not on_host or given.dtype.kind == "c" or np.can_cast(given.dtype, dtype):
        return
    table = given.tocsc() if hasattr(given, "tocsc") else given
    ends = [
        end.toarray() if hasattr(end, "toarray") else end for end in (table.min(0), table.max(0))
    ]
    low, high = (np.ravel(end).astype(float) for end in ends)
    blurred = (low < high) & (high - low < FEWEST_LEVELS * np.finfo(dtype).eps * abs(high))
    if blurred.any():
        where = f"column {blurred.argmax()} of {name}" if given.ndim > 1 else name
        advice = "subtract its mean first, or use float64 with jax_enable_x64"
        warnings.warn(f"{where} varies too little for {np.dtype(dtype)}; {advice}", stacklevel=4)


def enforce(rules: Iterable[Rule]) -> None:
    """Raise for the first rule that is known to fail."""
    for holds, message in rules:
        if holds is not np.True_ and not is_traced(holds) and not np.asarray(holds).all():
            raise ValueError(message)


def all_hold(rules: Iterable[Rule]) -> jax.Array:
    return jnp.array([jnp.all(holds) for holds, _ in rules], bool).all()


def check_choice(value: Any, name: str, choices: Collection[Any]) -> None:
    if isinstance(value, bool) or value not in tuple(choices):
        listed = ", ".join(map(repr, choices))
        raise ValueError(f"{name} must be one of {listed}, not {value!r}{hint(value, choices)}")


def check_flag(value: Any, name: str) -> None:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}")


def check_range(value: Any, name: str, interval: str, whole: bool = False) -> None:
    """Check a plain number against an interval written like "(0, 1]"."""
    if isinstance(value, bool) or not isinstance(
        value, numbers.Integral if whole else numbers.Real
    ):
        raise TypeError(f"{name} must be a {'whole' if whole else 'plain'} number, not {value!r}")
    low, high = map(float, interval[1:-1].split(","))
    number = float(value)
    above = number >= low if interval[0] == "[" else number > low
    below = number <= high if interval[-1] == "]" else number < high
    if not (above and below):
        raise ValueError(f"{name} must lie in {interval}, not {value}")


def hint(word: Any, choices: Collection[Any]) -> str:
    """The nearest spelling among the choices, as the end of a message."""
    by_lower_case = {str(choice).lower(): choice for choice in choices}
    close = difflib.get_close_matches(str(word).lower(), by_lower_case, n=1)
    return f"; did you mean {by_lower_case[close[0]]!r}?" if close else ""


def namespace_of(values: Any) -> ModuleType:
    """NumPy for concrete values, as each eager `jnp` call on a new shape compiles."""
    return jnp if is_traced(values) else np
