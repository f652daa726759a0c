"""The rules by which IWT and HIWT choose the groups to leave unpenalised."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from gsopt._checks import check_choice
from gsopt._numerics import dot
from gsopt._ranking import top
from gsopt.groups import Groups
from gsopt.penalties import GroupTrimmed

#: "best", "top", "hybrid", or (z, groups, s) -> one bool per group.
Selection = str | Callable[[Array, Groups, Array], Array]


def check_selection(select: Any) -> None:
    if not callable(select):
        check_choice(select, "select", ("best", "top", "hybrid"))


def threshold(
    select: Selection,
    penalty: GroupTrimmed,
    z: Array,
    groups: Groups,
    step: Array,
    guess: Array | None,
) -> tuple[Array, Array, Array]:
    """The operator (16) of Jiang et al.: keep the selected groups of z and shrink the others.

    Returns the new point, the penalty on the others, and the selection. `guess` is the last one.
    """
    z = penalty._admit(z, groups)
    weights, _ = penalty._weights(groups)
    if callable(select):
        spared = jnp.asarray(select(z, groups, penalty.s))
        if spared.shape != (groups.count,) or spared.dtype != bool:
            raise ValueError(
                f"select must return {groups.count} bools, one per group, not {spared.dtype} of "
                f"shape {spared.shape}"
            )
    else:
        # For p = 2 and equal weights, the best-s score rises with the norm.
        by_norm = select == "top" or (penalty.p == 2 and penalty.weights is None)
        if by_norm:
            scores = weights * groups.norms(z, penalty.p)
        else:
            scores = penalty._savings(z, groups, step * weights)
        spared = top(scores, penalty.s, guess)
        if select == "hybrid":
            spared |= groups.support(top(jnp.abs(z), penalty.s))
    x, left = penalty._shrink_others(z, groups, step * weights, spared)
    return x, penalty.lam * dot(weights, left), spared
