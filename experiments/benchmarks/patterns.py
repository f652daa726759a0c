"""2 of every 4 weights in all of distilgpt2's linear layers, against four rivals.

Every method gets the same moments of the dense model's inputs. Only gsopt refits the biases.
"""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from experiments import gpt2
from experiments.study import Row, Study, clock
from gsopt import nn

DAMPING = 0.01
BLOCK = 128  # inputs that SparseGPT updates lazily


def _largest_two(scores: Array) -> Array:
    fours = scores.reshape(-1, 4, scores.shape[1])
    earlier = np.tri(4, k=-1, dtype=bool)[..., None]
    own, other = fours[:, :, None], fours[:, None]
    return (((other > own) | (other == own) & earlier).sum(2) < 2).reshape(scores.shape)


@jax.jit
def magnitude(H: Array, W: Array) -> Array:
    return W * _largest_two(jnp.abs(W))


@jax.jit
def wanda(H: Array, W: Array) -> Array:
    """Sun et al., 2024: each weight times the size of its input."""
    return W * _largest_two(jnp.abs(W) * jnp.sqrt(jnp.diag(H))[:, None])


@jax.jit
def sparse_gpt(H: Array, W: Array) -> Array:
    """Frantar and Alistarh, 2023, Algorithm 1, with the mask chosen for every 4 inputs."""
    H += DAMPING * jnp.diag(H).mean() * jnp.eye(len(H))
    # The upper Cholesky factor of inv(H) is the inverse of a factor of H that is taken backwards.
    upper = jnp.linalg.cholesky(H[::-1, ::-1])[::-1, ::-1]
    U = jax.scipy.linalg.solve_triangular(upper, jnp.eye(len(H)))

    def block(number: Array, W: Array) -> Array:
        rows = lax.dynamic_slice_in_dim(U, number * BLOCK, BLOCK)
        corner = lax.dynamic_slice_in_dim(rows, number * BLOCK, BLOCK, 1)

        def four(part: Array, first: Array) -> tuple[Array, tuple[Array, Array]]:
            factor = lax.dynamic_slice_in_dim(corner, first, 4)
            own = lax.dynamic_slice_in_dim(factor, first, 4, 1)
            weights = lax.dynamic_slice_in_dim(part, first, 4)
            kept = _largest_two(jnp.abs(weights) / jnp.diag(own)[:, None])
            errors = []
            for k in range(4):
                errors.append(jnp.where(kept[k], 0, weights[k] / own[k, k]))
                weights -= own[k][:, None] * errors[k]
            return part - factor.T @ jnp.stack(errors), (jnp.stack(errors), weights * kept)

        part = lax.dynamic_slice_in_dim(W, number * BLOCK, BLOCK)
        errors, done = (
            v.reshape(BLOCK, -1) for v in lax.scan(four, part, np.arange(0, BLOCK, 4))[1]
        )
        return lax.dynamic_update_slice_in_dim(W - rows.T @ errors, done, number * BLOCK, 0)

    return lax.fori_loop(0, len(H) // BLOCK, block, W)


@jax.jit
def admm(H: Array, W: Array) -> Array:
    """After Boza, 2024, and Meng et al., 2024: 40 steps on one eigendecomposition."""
    sizes = jnp.sqrt(jnp.diag(H))[:, None]
    values, basis = jnp.linalg.eigh(H / sizes / sizes.T + DAMPING * jnp.eye(len(H)))
    W *= sizes

    def step(state: tuple[Array, Array], rho: Array) -> tuple[tuple[Array, Array], None]:
        X, dual = state
        Y = W + basis @ (basis.T @ (rho * (X - W) - dual) / (values + rho)[:, None])
        X = (Y + dual / rho) * _largest_two(jnp.abs(Y + dual / rho))
        return (X, dual + rho * (Y - X)), None

    return lax.scan(step, (W, 0 * W), 0.02 * 1.15 ** jnp.arange(40))[0][0] / sizes


def survey(params: gpt2.Params, tokens: np.ndarray) -> list[dict[str, nn.Moments]]:
    """By block, the moments of each linear layer's inputs."""
    found: list[dict[str, Any]] = [{} for _ in params["blocks"]]
    for batch in gpt2.batches(tokens):
        x = gpt2.embedded(params, batch)
        for block, H in zip(params["blocks"], found, strict=True):
            for half, norm, first in zip(
                gpt2.HALVES.values(), ("first", "second"), ("qkv", "up"), strict=True
            ):
                units = half.units(block, x)
                H[first] = nn.moments(gpt2.normed(block[norm], x), H.get(first))
                H[half.reader] = nn.moments(units, H.get(half.reader))
                x = half.added(block, x, units)
    return found


def _by_rival(rival: Any) -> Any:
    def pruned(H: nn.Moments, layer: gpt2.Params) -> gpt2.Params:
        kernel = layer["kernel"]
        second = H.covariance + jnp.outer(H.mean, H.mean)
        return layer | {
            "kernel": rival(second, kernel.reshape(len(kernel), -1)).reshape(kernel.shape)
        }

    return pruned


def _by_gsopt(H: nn.Moments, layer: gpt2.Params) -> gpt2.Params:
    kernel, bias = nn.prune(H, layer["kernel"], nn.NofM(2, 4), bias=layer["bias"])
    return {"kernel": kernel, "bias": bias}


METHODS = {
    "magnitude": _by_rival(magnitude),
    "Wanda": _by_rival(wanda),
    "SparseGPT": _by_rival(sparse_gpt),
    "ADMM": _by_rival(admm),
    "gsopt": _by_gsopt,
}


def two_of_four(study: Study) -> Iterator[Row]:
    """Warm seconds are for one block, as the median of those after the first."""
    params = gpt2.load()
    text, test = (path.read_text()[: gpt2.LONGEST] for path in (study.text, study.test))
    moments = survey(params, gpt2.windows(text, study.windows))
    tokens = gpt2.windows(test, 16)
    yield {
        "method": "dense",
        "perplexity": gpt2.perplexity(params, tokens),
        "warm, s": "",
        "compile, s": "",
    }
    for name, method in METHODS.items():

        def prune(block: gpt2.Params, H: dict[str, Any], method: Any = method) -> gpt2.Params:
            return block | {layer: method(H[layer], block[layer]) for layer in H}

        laps = [clock(prune, *pair) for pair in zip(params["blocks"], moments, strict=True)]
        seconds, blocks = zip(*laps, strict=True)
        warm = float(np.median(seconds[1:]))
        perplexity = gpt2.perplexity(params | {"blocks": list(blocks)}, tokens)
        yield {
            "method": name,
            "perplexity": perplexity,
            "warm, s": warm,
            "compile, s": max(seconds[0] - warm, 0.0),
        }


if __name__ == "__main__":
    Study(two_of_four, text=None, test=None, windows=32)
