"""Eager calls that differ from an earlier one only in their data.

Checking the options and padding the groups takes longer than a small search, so it is done once.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from gsopt.inputs._checks import enforce
from gsopt.operators._matrices import Dense
from gsopt.problems._request import BUILT_IN, Request
from gsopt.problems._solve import prepared
from gsopt.runtime._programs import is_transformed
from gsopt.runtime._shapes import MAX_PADDED

PLAIN = type(None), bool, int, float, np.int64


def remembered(make: Callable[..., Request], loss: Any, *options: Any) -> Request:
    """`make(loss, *options)` for a search, with its `work` if it is small and its options plain."""
    if not (_is_small_table(loss) and _is_plain_call()):
        return make(loss, *options)
    values = list(map(_value_of, options))
    if None in values:
        return make(loss, *options)
    form = jax.tree.structure(loss), loss.A.matrix.shape, loss.b.shape, loss.b.dtype
    memory = _memory(make, jax.enable_x64.value, *form, *values)
    if not memory:
        request = make(loss, *options)
        enforce(request._rules())
        work = prepared(request.with_outlook())
        settings = jax.device_put(work._replace(loss=None))
        memory[:] = request._replace(loss=None), settings, work.loss.A.shape
    request, work, shape = memory
    enforce(loss._rules())
    return request._replace(loss=loss, work=work._replace(loss=loss._padded(*shape)))


@functools.lru_cache(64)
def _memory(*form: Any) -> list[Any]:
    return []


def _is_small_table(loss: Any) -> bool:
    """On the host, and with no names for the options to refer to."""
    if type(loss) not in BUILT_IN or type(getattr(loss, "A", None)) is not Dense:
        return False
    matrix = loss.A.matrix
    return type(matrix) is np.ndarray and matrix.size <= MAX_PADDED and loss._columns is None


def _is_plain_call() -> bool:
    return not is_transformed() and jax.sharding.get_abstract_mesh().empty


def _value_of(option: Any) -> tuple[Any, ...] | None:
    """Of a plain number, or of an array of labels as it is now. None for anything else."""
    kind = type(option)
    if kind in PLAIN:
        return kind, option
    if kind is np.ndarray and option.dtype.kind in "iuU":
        return option.dtype, option.shape, option.tobytes()
    return None
