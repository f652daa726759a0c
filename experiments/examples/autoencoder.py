"""A group-sparse autoencoder on distilgpt2's activations, in Flax NNX, beside a bare top-k one.

Two things set it apart. It chooses half of its groups, and then the other half for what those
leave, as a matching pursuit does. And groups that have long been idle learn to explain what all
others leave (Gao et al., 2024).
"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import nnx
from jax import Array

from experiments import gpt2
from experiments.benchmarks.layers import bare_top
from experiments.study import Row, Study, clock
from gsopt import nn

SIZE = 4
GROUPS = 512
ACTIVE = 8
BATCH = 256
BLOCKS = 3  # of the model, whose output is encoded
IDLE_STEPS = 10
REVIVAL = 1 / 32  # the weight of the idle groups' loss


class Autoencoder(nnx.Module):
    def __init__(self, width: int, bare: bool) -> None:
        self.bare = bare
        atoms = jax.random.normal(jax.random.key(0), (GROUPS * SIZE, width)) / width**0.5
        self.encoder = nnx.Param(atoms.T / 2)
        self.decoder = nnx.Param(atoms)
        self.idle = nnx.BatchStat(jnp.zeros(GROUPS, int))

    def encoded(self, x: Array) -> tuple[Array, Array]:
        """The codes, and the scores of the last choice."""
        scores = x @ self.encoder[...]
        if self.bare:
            return bare_top(scores, ACTIVE, SIZE), scores
        first = nn.keep_top(scores, SIZE, ACTIVE // 2)
        scores = (x - first @ self.decoder[...]) @ self.encoder[...]
        return first + nn.keep_top(scores, SIZE, ACTIVE // 2), scores

    def loss(self, x: Array) -> Array:
        codes, scores = self.encoded(x)
        residual = x - codes @ self.decoder[...]
        if self.bare:
            return (residual**2).mean()
        self.idle[...] = jnp.where(used(codes), 0, self.idle[...] + 1)
        spare = nn.keep_top(scores * (self.idle[...] > IDLE_STEPS).repeat(SIZE), SIZE, ACTIVE)
        left = jax.lax.stop_gradient(residual) - spare @ self.decoder[...]
        return (residual**2).mean() + REVIVAL * (left**2).mean()


def used(codes: Array) -> Array:
    return (codes.reshape(-1, GROUPS, SIZE) != 0).any((0, 2))


def activations(params: gpt2.Params, text: Path, windows: int) -> np.ndarray:
    """A row for each token but the first of a window, which is far larger than the others."""
    rows = []
    for batch in gpt2.batches(gpt2.windows(text.read_text()[: gpt2.LONGEST], windows)):
        x = gpt2.embedded(params, batch)
        for block in params["blocks"][:BLOCKS]:
            for half in gpt2.HALVES.values():
                x = half(block, x)
        rows.append(x[:, 1:].reshape(-1, x.shape[-1]))
    return np.concatenate(rows)


@nnx.jit
def step(model: Autoencoder, optimizer: Any, x: Array) -> None:
    optimizer.update(model, nnx.grad(Autoencoder.loss)(model, x))


def trained(rows: np.ndarray, bare: bool, steps: int) -> Autoencoder:
    model = Autoencoder(rows.shape[1], bare)
    rate = optax.cosine_decay_schedule(3e-3, steps, 0.05)
    optimizer = nnx.Optimizer(model, optax.adam(rate), wrt=nnx.Param)
    for batch in np.random.default_rng(0).integers(len(rows), size=(steps, BATCH)):
        step(model, optimizer, rows[batch])
    return model


def compare(study: Study) -> Iterator[Row]:
    """A group is dead if no held-out token uses it."""
    params = gpt2.load()
    train = activations(params, study.text, study.windows)
    test = activations(params, study.test, 32)
    mean = train.mean(0)
    spread = train.var(0).mean() ** 0.5
    train, test = ((rows - mean) / spread for rows in (train, test))
    for name, bare in (("bare top-k", True), ("gsopt", False)):
        seconds, model = clock(trained, train, bare, study.steps)
        codes = model.encoded(test)[0]
        error = ((test - codes @ model.decoder[...]) ** 2).sum() / (
            (test - test.mean(0)) ** 2
        ).sum()
        yield {
            "autoencoder": name,
            "nonzeros a token": float((codes != 0).sum(1).mean()),
            "unexplained variance": float(error),
            "dead groups": float(1 - used(codes).mean()),
            "training, s": seconds,
        }


if __name__ == "__main__":
    Study(compare, text=None, test=None, windows=128, steps=500)
