"""The prox at several lams at once, for arrays that have a column for each."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from gsopt._tree import acts_as
from gsopt.groups import Groups
from gsopt.groups._layouts import repeated_rows, summed_rows
from gsopt.linalg._numerics import divide
from gsopt.penalties._base import Penalty
from gsopt.penalties._convex import GroupElasticNet
from gsopt.penalties._norms import GroupLasso, NormPenalty


def prox_of_columns(penalty: Penalty, lams: Array, z: Array, groups: Groups, steps: Array) -> Array:
    """`steps` has a row for each group."""

    def prox(lam: Array, column: Array, steps: Array) -> Array:
        return penalty._replace(lam=lam).proximal_step(column, groups, steps)

    known = isinstance(penalty, NormPenalty) and acts_as(penalty, GroupLasso, GroupElasticNet)
    if not (known and penalty.is_radial):
        return jax.vmap(prox, (0, 1, 1), 1)(lams, z, steps)
    # Written for whole rows, as `vmap` would transpose the array to add up each group.
    weights, allowed = penalty._weights(groups)
    norms = jnp.sqrt(summed_rows(groups, z * z))
    shrunk = penalty._replace(lam=lams)._shrink_norm(norms, steps * weights[:, None])  # type: ignore
    kept = jnp.where(allowed[:, None], divide(shrunk, norms), 0)
    # Without the barrier, each entry of a group would take its root anew.
    return z * repeated_rows(groups, lax.optimization_barrier(kept))
