"""A user's loss, groups and start, in the one form that the problems work with."""

from typing import Any, NamedTuple

import numpy as np

from gsopt.groups import Groups, Overlapping
from gsopt.groups._overlap import latent_parts, on_columns
from gsopt.groups._partition import for_columns
from gsopt.inputs._checks import as_finite, float_dtype, like, namespace_of
from gsopt.inputs._names import index_of
from gsopt.losses._base import DataTerm, Loss
from gsopt.losses._function import Function
from gsopt.operators._matrices import Dense
from gsopt.operators._views import Layout
from gsopt.penalties import Penalty
from gsopt.penalties._base import per_group
from gsopt.problems._unknowns import Unknowns


class Model(NamedTuple):
    loss: DataTerm
    groups: Groups  # of the rows of x, or of their copies if groups overlap
    layout: Layout
    x0: Any
    dtype: np.dtype
    columns: list[Any] | None  # their names, if they have any
    unknowns: Unknowns | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return self.layout.shape

    @property
    def complex(self) -> bool:
        return self.layout.complex if self.unknowns is None else self.unknowns.complex

    @property
    def named_groups(self) -> Groups:
        """Stands for the user's own groups, where only their number and labels matter."""
        if self.unknowns is None or self.unknowns.named is None:
            return self.groups
        count = self.unknowns.named
        return Groups(1, count)._replace(_names=self.groups.labels[:count])

    @property
    def free(self) -> np.ndarray:
        """The groups that hold a pytree's free leaves."""
        return np.arange(self.groups.count) >= self.named_groups.count

    def extended(self, values: Any, fill: Any) -> Any:
        """One value, or one for each of the user's groups, and then `fill` for each free group."""
        xp = namespace_of(values)
        named = xp.broadcast_to(values, self.named_groups.count)
        return xp.concatenate([named, xp.full(self.free.sum(), fill, named.dtype)])

    def penalty_for(self, penalty: Penalty) -> Penalty:
        penalty = penalty.for_groups(self.named_groups, self.dtype)
        if not self.free.any():
            return penalty
        weights = np.ones((), self.dtype) if penalty.weights is None else penalty.weights
        penalty = per_group(penalty, lambda values: self.extended(values, 1))
        return penalty._replace(weights=self.extended(weights, 0))


def read_model(loss: Any, groups: Any, x0: Any) -> Model:
    if isinstance(loss, Loss):
        return _of_loss(loss, groups, x0)
    if callable(loss) and not isinstance(loss, type):
        return _of_function(loss, groups, x0)
    raise TypeError(
        "loss must be like gsopt.losses.LeastSquares(A, b), or a function of x, not "
        f"{type(loss).__name__}"
    )


def _of_loss(loss: Loss, groups: Any, x0: Any) -> Model:
    if isinstance(loss.A, Dense) and loss.A.matrix.ndim != 2:
        raise ValueError("loss holds a batch of problems; solve it under jax.vmap")
    shape = (loss.A.shape[1], *loss.b.shape[1:])
    dtype = float_dtype(loss.b)
    layout = Layout(None, shape, loss.b.dtype.kind == "c" and not loss.A.takes_real_only)
    if x0 is not None:
        x0 = loss._by_column(x0, "x0")
        if x0.shape != shape:
            raise ValueError(f"x0 must have shape {shape}, but has shape {x0.shape}")
        if x0.dtype.kind == "c" and not layout.complex:
            raise TypeError("x0 must be real, as x is for this loss")
        x0 = as_finite(x0, "x0", like(x0, dtype))
    columns = loss._columns
    groups, layout = _partition(for_columns(groups, columns), layout, columns)
    return Model(loss, groups, layout, x0, dtype, columns)


def _of_function(function: Any, groups: Any, x0: Any) -> Model:
    columns = index_of(x0)
    unknowns, groups = Unknowns.of(x0, groups).grouped(for_columns(groups, columns))
    start = unknowns.flat()
    loss = Function.of(lambda flat: function(unknowns.tree(unknowns.shaped(flat))), start)
    groups, layout = _partition(groups, Layout(None, start.shape, False), columns)
    return Model(loss, groups, layout, start, unknowns.dtype, columns, unknowns)


def _partition(groups: Any, layout: Layout, columns: Any) -> tuple[Groups, Layout]:
    rows = layout.shape[0]
    if not isinstance(groups, Overlapping):
        return Groups(groups, rows), layout
    parts, copies = latent_parts(on_columns(groups, rows, columns))
    return parts, layout._replace(copies=copies)
