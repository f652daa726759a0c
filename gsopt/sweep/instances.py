"""Random problems, made on the device. Every function works under `jit` and `vmap`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gsopt.groups import Groups
from gsopt.groups._layouts import running_totals
from gsopt.groups._projection import count_rule
from gsopt.inputs._checks import (
    as_array,
    as_count,
    check_choice,
    check_range,
    enforce,
    float_dtype,
    like,
)
from gsopt.linalg._numerics import divide
from gsopt.linalg._ranking import top
from gsopt.operators import DCT, FFT
from gsopt.sweep._random import STEPS, gaussian_quantile, uniform

__all__ = ["matrix", "observe", "signal"]

TRANSFORMS = {"fourier": FFT, "dct": DCT}
MATRICES = ("gaussian", "orthonormal", "correlated", "binary", *TRANSFORMS)
ORTHONORMAL = ("orthonormal", *TRANSFORMS)
SIGNALS = ("real", "nonnegative", "complex")

# Each law is its quantile function.
AMPLITUDES: dict[str, Callable[[Array], Array]] = {
    "gaussian": gaussian_quantile,
    "uniform": lambda u: jnp.sign(u - 0.5) * (1 + 18 * jnp.abs(u - 0.5)),
    "signs": lambda u: jnp.sign(u - 0.5),
}
NOISES: dict[str, Callable[[Array], Array]] = {
    "gaussian": gaussian_quantile,
    "laplace": lambda u: jnp.sign(0.5 - u) * jnp.log1p(-jnp.abs(2 * u - 1)) / 2**0.5,
    "uniform": lambda u: 3**0.5 * (2 * u - 1),
    "cauchy": lambda u: jnp.tan(jnp.pi * (u - 0.5)),
    "logistic": jax.scipy.special.logit,
}


def matrix(
    key: Array,
    m: int,
    n: int,
    kind: str = "gaussian",
    *,
    correlation: Any = 0.7,
    density: Any = 0.08,
    rows: Any = None,
    dtype: Any = jnp.float32,
) -> Any:
    """An m x n matrix with unit columns, or with orthonormal rows.

    Args:
        kind: "gaussian", "orthonormal", "correlated" or "binary"; or "fourier" or "dct", for an
            operator that keeps m random rows of that transform.
        correlation: Between neighbouring columns of a correlated matrix, which are AR(1).
        density: The share of nonzero entries in each column of a binary matrix.
        rows: If given, the matrix of that many rows, padded to m with zero rows. It may be traced.
        dtype: If it is complex, so are the Gaussian entries.
    """
    check_choice(kind, "kind", MATRICES)
    check_range(n, "n", "[1, inf)", whole=True)
    check_range(m, "m", f"[1, {n}]" if kind in ORTHONORMAL else "[1, inf)", whole=True)
    enforce(
        [
            (abs(correlation) < 1, "correlation must lie in (-1, 1)"),
            ((density > 0) & (density <= 1), "density must lie in (0, 1]"),
        ]
    )
    rows = m if rows is None else rows
    used = (jnp.arange(m) < rows)[:, None]
    if kind in TRANSFORMS:
        order = jnp.argsort(uniform(key, 0, (1, n), jnp.float32)[0])[:m]
        return TRANSFORMS[kind](n)._replace(_kept=jnp.where(used[:, 0], order, n + order))
    real = jnp.finfo(dtype).dtype
    draws = uniform(key, 0, (m, n), real)
    if kind == "binary":
        ones = jnp.maximum(jnp.round(jnp.float32(density) * rows), 1).astype(jnp.int32)
        A = jax.vmap(lambda column: top(column, ones), 1, 1)(draws * used).astype(real)
    elif real != dtype:
        A = lax.complex(*map(gaussian_quantile, (draws, uniform(key, 3, (m, n), real))))
    else:
        A = gaussian_quantile(draws)
    if kind == "orthonormal":
        basis, triangle = jnp.linalg.qr(A.T)
        return (basis * jnp.sign(jnp.diag(triangle))).T * used
    if kind == "correlated":
        A = _autoregress(A.T, jnp.asarray(correlation, real)).T
    A = _stored(A * used)
    return A * divide(1, jnp.sqrt(jnp.einsum("ij,ij->j", A.conj(), A, precision="highest").real))


def _stored(A: Array) -> Array:
    """A itself. XLA on a CPU would draw it anew for each use, even past a barrier."""
    return lax.cond(jnp.isnan(A[0, 0]), lambda: A + 1, lambda: A)  # a branch never taken


def _autoregress(shocks: Array, correlation: Array) -> Array:
    """Along the first axis. The correlation with the next entry may be given for each."""

    def step(last: Array, following: tuple[Array, Array]) -> tuple[Array, Array]:
        shock, link = following
        return link * last + jnp.sqrt(1 - link**2) * shock, last

    links = jnp.broadcast_to(correlation, len(shocks))
    return lax.scan(step, shocks[0], (jnp.roll(shocks, -1, axis=0), links))[1]


def signal(
    key: Array,
    groups: Groups,
    s: Any,
    amplitude: str = "gaussian",
    *,
    within: Any = None,
    dtype: Any = jnp.float32,
    kind: str = "real",
    correlation: Any = None,
    rhs: int = 1,
) -> Array:
    """Coefficients that are nonzero on `s` random groups.

    Args:
        amplitude: "gaussian", "uniform" (a random sign, and a size from 1 to 10) or "signs".
        within: If given, the number of nonzero entries in each active group.
        kind: "real", "nonnegative" or "complex". Each part of a complex entry has half the power.
        correlation: If given, that between neighbouring entries of a group, which are AR(1).
            Other amplitudes than "gaussian" are such entries, mapped to their own law.
        rhs: With more than 1, that many columns with one support.

    >>> groups = Groups(4, 20)
    >>> int(groups.support(signal(jax.random.key(0), groups, 2)).sum())
    2
    """
    check_choice(amplitude, "amplitude", AMPLITUDES)
    check_choice(kind, "kind", SIGNALS)
    check_range(rhs, "rhs", "[1, inf)", whole=True)
    groups, s = Groups(groups), as_count(s, "s")
    enforce([count_rule(s, groups)])
    draws = uniform(key, 1, (2 + rhs * (1 + (kind == "complex")), groups.n), dtype)
    lots, places, values = draws[0], draws[2], jnp.delete(draws, np.array([0, 2]), 0).T
    if correlation is not None:
        values = _correlated(values, groups, correlation)
    x, nonzero = AMPLITUDES[amplitude](values), groups.expand(top(lots[: groups.count], s))
    if kind != "real":
        x = jnp.abs(x) if kind == "nonnegative" else lax.complex(x[:, ::2], x[:, 1::2]) / 2**0.5
    if within is not None:
        within = as_count(within, "within")
        enforce([(within >= 1, "within must be at least 1")])
        nonzero &= running_totals(groups, places)[0] <= within
    x = jnp.where(nonzero[:, None], x, 0)
    return x if rhs > 1 else x[:, 0]


def _correlated(values: Array, groups: Groups, correlation: Any) -> Array:
    """Uniform values whose Gaussian quantiles are AR(1) along each group."""
    enforce([(abs(correlation) < 1, "correlation must lie in (-1, 1)")])
    ids = groups.expand(jnp.arange(groups.count))
    order = jnp.argsort(ids)
    links = (ids[order] == jnp.roll(ids[order], -1)) * jnp.asarray(correlation, values.dtype)
    linked = jax.scipy.special.ndtr(_autoregress(gaussian_quantile(values[order]), links))
    # As in `uniform`, so that no entry is 0 or infinite.
    return values.at[order].set((jnp.minimum(jnp.floor(linked * STEPS), STEPS - 1) + 0.5) / STEPS)


def observe(key: Array, clean: Array, noise: Any = 0.0, kind: str = "gaussian") -> Array:
    """Measurements of `clean` = A x. Complex ones get half the noise's variance in each part.

    Args:
        noise: The standard deviation of "gaussian", "laplace" and "uniform" noise, or the scale
            of "cauchy" noise.
        kind: One of those, or "logistic" for labels that are 1 with probability
            sigmoid(clean / noise), and else 0.
    """
    check_choice(kind, "kind", NOISES)
    enforce([(noise >= 0, "noise must not be negative")])
    clean = as_array(clean, "clean", real=kind == "logistic")
    dtype, parts = float_dtype(clean), 1 + jnp.iscomplexobj(clean)
    clean = jnp.asarray(clean, like(clean, dtype))
    errors = NOISES[kind](uniform(key, 2, (parts, clean.size), dtype))
    errors = errors[0] if parts == 1 else lax.complex(*errors) / 2**0.5
    noisy = clean + jnp.asarray(noise, dtype) * errors.reshape(clean.shape)
    return (noisy > 0).astype(clean.dtype) if kind == "logistic" else noisy
