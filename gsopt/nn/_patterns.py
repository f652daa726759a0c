"""Pruning a layer to n of every m inputs, for each of its outputs."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gsopt.inputs._forms import NofM
from gsopt.linalg._inverse import inverse
from gsopt.linalg._loops import fori_loop, scan
from gsopt.linalg._numerics import divide, dot
from gsopt.nn._counts import in_pattern

#: For inputs of unit size. A low rho lets the pattern change, and a high one settles it.
RHOS = 0.1, 0.15, 0.22, 0.33, 0.5, 0.8
STEPS = 8  # for each rho
REFIT_STEPS = 8


def patterned(H: Array, W: Array, pattern: NofM) -> Array:
    """An X in the pattern with a low trace((W - X)' H (W - X)), for an H with a unit diagonal.

    It is ADMM: Y = W + rho inv(H + rho I) (X - U - W); X = projection(Y + U); U += Y - X.
    """
    identity = jnp.eye(len(H), dtype=H.dtype)

    def project(Y: Array) -> Array:
        return jnp.where(in_pattern(jnp.abs(Y), pattern), Y, 0)

    def stage(state: tuple[Array, Array], rho: Array) -> tuple[tuple[Array, Array], None]:
        smoother = rho * inverse(H + rho * identity)

        def step(_: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
            X, U = state
            Y = W + dot(smoother, X - U - W)
            V = lax.optimization_barrier(Y + U)
            X = project(V)
            return X, V - X

        X, U = fori_loop(0, STEPS, step, (state[0], state[1] / rho))
        return (X, rho * U), None

    X = scan(stage, (project(W), 0 * W), np.array(RHOS, H.dtype))[0][0]
    return _refitted(H, W, X)


def _refitted(H: Array, W: Array, X: Array) -> Array:
    """Conjugate gradients on each output's own inputs."""
    used = X != 0

    def step(_: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        X, residual, direction, energy = state
        image = used * dot(H, direction)
        length = divide(energy, (direction * image).sum(0))
        residual -= length * image
        left = (residual * residual).sum(0)
        return X + length * direction, residual, residual + divide(left, energy) * direction, left

    residual = used * dot(H, W - X)
    first: tuple[Array, ...] = X, residual, residual, (residual * residual).sum(0)
    return fori_loop(0, REFIT_STEPS, step, first)[0]
