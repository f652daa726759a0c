"""What the public calls take."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from jax import Array
from numpy.typing import ArrayLike

from gsopt.criteria import _Criterion
from gsopt.groups import Groups, Overlapping
from gsopt.losses import Loss

#: A loss from `gsopt.losses`, or a smooth function of x.
LossLike: TypeAlias = Loss | Callable[[Any], Any]
#: A group size, a label per coefficient, index lists, or for a pytree the axis of each named leaf.
GroupsLike: TypeAlias = (
    int
    | ArrayLike
    | Sequence[Hashable]
    | Sequence[Sequence[int]]
    | Mapping[str, Any]
    | Groups
    | Overlapping
)
#: A number, which may be traced.
Scalar: TypeAlias = float | np.number[Any] | np.ndarray | Array
#: A count of groups, or a rule from `gsopt.criteria`.
Count: TypeAlias = Scalar | _Criterion
#: The labels of some groups.
Labels: TypeAlias = Hashable | Sequence[Hashable] | ArrayLike | None
#: An array like x, or for a plain function any pytree of arrays.
Start: TypeAlias = ArrayLike | Mapping[str, Any] | Sequence[Any] | None
