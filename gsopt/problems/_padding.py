"""Padding small eager problems to a few shapes, so that a table with one row more waits no more.

New rows have weight 0, and new groups have zero columns. All of it is done in NumPy.
"""

import typing
from typing import Any

import jax
import numpy as np

from gsopt.groups._layouts import padded_groups
from gsopt.losses._base import Loss
from gsopt.operators._matrices import Dense
from gsopt.penalties._base import per_group
from gsopt.problems._request import Request
from gsopt.problems._series import LamPath
from gsopt.runtime._batch import on_cpu
from gsopt.runtime._shapes import COARSE, MAX_PADDED, extended, rounded
from gsopt.solution import Solution

#: The fields of a solution that padding lengthens.
BY_COLUMN = "x", "std"
BY_GROUP = "support", "probability"

#: For each padded form of a search, the first width that was padded to it.
_first_widths: dict[Any, Any] = {}


def padded(request: Request) -> Request:
    """The same problem in one of the few shapes, or the request itself if it cannot be padded."""
    loss = typing.cast(Loss, request.loss)
    if not _can_pad(request):
        return request
    # A path and a search multiply by many vectors at once, so spare rows and columns soon tell.
    searches = request.penalty is None
    fine = (searches or isinstance(request.method, LamPath)) and loss.A.product_cost > COARSE**2
    # Unequal groups are padded twice, in columns and in count, and a swap scores each in full.
    unequal = request.groups.smallest_size < request.groups.largest_size
    groups = padded_groups(request.groups, request.layout.width, fine or (searches and unequal))
    penalty = request.penalty
    shape = groups.n // request.layout.width, *request.shape[1:]
    if penalty is not None and penalty.weights is not None:
        weights = extended(penalty.weights, groups.count, np.inf)
        penalty = per_group(penalty, lambda values: extended(values, groups.count, 1))
        penalty = penalty._replace(weights=weights)
    return request._replace(
        loss=loss._padded(rounded(loss.A.shape[0], fine), shape[0]),
        groups=groups,
        penalty=penalty,
        always=None if request.always is None else extended(request.always, groups.count),
        x0=None if request.x0 is None else extended(request.x0, shape[0]),
        layout=request.layout._replace(shape=shape),
        shape=shape,
    )


def unpadded(solution: Solution, work: Request, request: Request) -> Solution:
    """The solution of a request, from that of its padded `work`."""
    if work.shape == request.shape and work.groups.count == request.groups.count:
        return solution
    fields = {name: getattr(solution, name) for name in BY_COLUMN + BY_GROUP}
    sizes = solution.status.ndim, request.shape[0], request.groups.count
    if _is_first_width(work, request):
        return solution._replace(**_compiled_cut(fields, *sizes))
    return solution._replace(**jax.device_put(_cut(jax.tree.map(np.asarray, fields), *sizes)))


def _cut(fields: dict[str, Any], axis: int, columns: int, groups: int) -> dict[str, Any]:
    lengths = dict.fromkeys(BY_COLUMN, columns) | dict.fromkeys(BY_GROUP, groups)
    points = (slice(None),) * axis
    present = {name: field for name, field in fields.items() if field is not None}
    return {name: field[*points, : lengths[name]] for name, field in present.items()}


_compiled_cut = jax.jit(_cut, static_argnums=(1, 2, 3))


def _is_first_width(work: Request, request: Request) -> bool:
    """Cutting in NumPy takes a fifth of a small search. A compiled cut is sent off while the search
    still runs, but only the width that had to compile the search is made to wait for one."""
    if request.work is None:
        return False
    width = request.shape, request.groups.count
    form = work.shape, work.groups.count, work.dtype, type(work.method)
    return _first_widths.setdefault(form, width) == width


def _can_pad(request: Request) -> bool:
    A = request.loss.A
    if not isinstance(A, Dense) or A.product_cost > MAX_PADDED or request.layout.copies is not None:
        return False
    # A user's code must see the user's shapes, and a placed array must stay where it is.
    placed = _is_placed(A.matrix) or _is_placed(request.x0)
    return not (placed or request.runs_users_code)


def _is_placed(array: Any) -> bool:
    on_host = array is None or isinstance(array, np.ndarray)
    return not on_host and (array.committed or not on_cpu())
