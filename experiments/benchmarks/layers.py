"""The layers' value and gradient at a batch of 256, against a few lines of JAX."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from sklearn.datasets import load_digits

from experiments.study import Row, Study, race
from gsopt import nn

BATCH = 256
SIZE = 4


def bare_top(x: Array, s: int, size: int = SIZE) -> Array:
    blocks = x.reshape(len(x), -1, size)
    chosen = lax.top_k(lax.stop_gradient(blocks**2).sum(-1), s)[1]
    mask = jnp.zeros(blocks.shape[:2], bool).at[jnp.arange(len(x))[:, None], chosen].set(True)
    return (blocks * mask[..., None]).reshape(x.shape)


def bare_pursuit(signals: Array, dictionary: Array, s: int) -> Array:
    """Add the group of largest correlation, and solve the normal equations."""

    def code(signal: Array) -> Array:
        residual = signal
        columns = jnp.zeros(0, int)
        for _ in range(s):
            best = ((residual @ dictionary).reshape(-1, SIZE) ** 2).sum(1).argmax()
            columns = jnp.append(columns, SIZE * best + jnp.arange(SIZE))
            atoms = dictionary[:, columns]
            x = jnp.linalg.solve(atoms.T @ atoms + 1e-6 * jnp.eye(len(columns)), signal @ atoms)
            residual = signal - atoms @ x
        return jnp.zeros(dictionary.shape[1]).at[columns].add(x)

    return jax.vmap(code)(signals)


def _compared(scores: dict[str, Callable[[Any], Array]], inputs: list[Any]) -> Row:
    trained = {name: jax.jit(jax.value_and_grad(score)) for name, score in scores.items()}
    warm, compiling, results = race(trained, inputs)
    return {
        **{f"{name}, ms": 1e3 * seconds for name, seconds in warm.items()},
        "time over bare": warm["gsopt"] / warm["bare"],
        "wait over bare": compiling["gsopt"] / compiling["bare"],
        **{f"{name}: value": float(found[0][0]) for name, found in results.items()},
    }


def top(study: Study) -> Iterator[Row]:
    """The largest 8 groups of 4."""
    jax.jit(jnp.sin)(1.0)  # the first compilation of a process takes longer
    for width in 256 * 4 ** np.arange(5):
        x = jax.random.normal(jax.random.key(0), (BATCH, width))
        scores = {
            "bare": lambda x: (bare_top(x, 8) ** 2).mean(),
            "gsopt": lambda x: (nn.keep_top(x, SIZE, 8) ** 2).mean(),
        }
        yield {"width": width} | _compared(scores, [x] * 15)


def code(study: Study) -> Iterator[Row]:
    """Digits in a dictionary of 256 groups of 4. The value is the mean squared error."""
    signals = jnp.float32(load_digits().data[:BATCH] / 16)
    dictionary = jax.random.normal(jax.random.key(0), (64, 256 * SIZE))
    dictionary /= jnp.linalg.norm(dictionary, axis=0)
    for s in (2, 4, 8):
        scores = {
            "bare": lambda D, s=s: ((bare_pursuit(signals, D, s) @ D.T - signals) ** 2).mean(),
            "gsopt": lambda D, s=s: (
                (nn.sparse_code(signals, D, SIZE, s=s) @ D.T - signals) ** 2
            ).mean(),
        }
        yield {"s": s} | _compared(scores, [dictionary] * 15)


if __name__ == "__main__":
    Study(top, code)
