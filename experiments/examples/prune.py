"""Prune an MLP to a quarter of its hidden neurons while it trains, then shrink it."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from experiments.examples.digits import split
from experiments.study import Row, Study, race
from gsopt import nn, penalties

HIDDEN, STEPS, BATCH, RATE = 128, 3000, 128, 3e-3
#: A neuron is a column of the first layer, a bias and a row of the second.
NEURONS = {"neurons": {"first": 1, "bias": 0, "second": 0}}


def initial(seed: int) -> dict[str, Any]:
    rng = np.random.default_rng(seed)
    first, second = (
        rng.normal(0, shape[0] ** -0.5, shape) for shape in ((64, HIDDEN), (HIDDEN, 10))
    )
    params = {"first": first, "bias": np.zeros(HIDDEN), "second": second, "offset": np.zeros(10)}
    return jax.tree.map(jnp.asarray, params)


def logits(params: Any, images: Any) -> Any:
    return (
        jax.nn.relu(images @ params["first"] + params["bias"]) @ params["second"] + params["offset"]
    )


@partial(jax.jit, static_argnums=0)
def train(optimizer: Any, params: Any, images: Any, labels: Any) -> Any:
    def loss(params: Any, rows: Any) -> Any:
        return optax.softmax_cross_entropy_with_integer_labels(
            logits(params, images[rows]), labels[rows]
        ).mean()

    def step(carry: Any, rows: Any) -> Any:
        params, state = carry
        updates, state = optimizer.update(jax.grad(loss)(params, rows), state, params)
        return (optax.apply_updates(params, updates), state), None

    batches = jax.random.randint(jax.random.key(0), (STEPS, BATCH), 0, len(labels))
    return jax.lax.scan(step, (params, optimizer.init(params)), batches)[0][0]


OPTIMIZERS = {
    "dense": optax.adam(RATE),
    "homotopy": optax.chain(optax.adam(RATE), nn.homotopy(NEURONS, HIDDEN // 4, STEPS // 2)),
    "proximal Adam": nn.proximal_adam(RATE, penalties.GroupLasso(2e-3), NEURONS),
}


def accuracy(study: Study) -> Iterator[Row]:
    found: dict[str, list[Any]] = {}
    for seed in range(study.seed, study.seed + 5):
        images, test, labels, truth = split(seed)
        models = {
            name: train(each, initial(seed), images, labels) for name, each in OPTIMIZERS.items()
        }
        dense, cut = models["dense"], nn.project(NEURONS, HIDDEN // 4)
        change, _ = cut.update(optax.tree.zeros_like(dense), cut.init(dense), dense)
        models["one-shot magnitude"] = optax.apply_updates(dense, change)
        for name, params in models.items():
            small = nn.compact(params, NEURONS)
            outputs = logits(small, test)
            apart = jnp.abs(outputs - logits(params, test)).max()
            found.setdefault(name, []).append(
                (len(small["bias"]), np.mean(outputs.argmax(1) == truth), apart)
            )
    for name, results in found.items():
        neurons, right, apart = np.array(results, float).T
        yield {
            "model": name,
            "neurons, at most": int(neurons.max()),
            "accuracy, %": f"{100 * right.mean():.2f}",
            "change by shrinking": apart.max(),
        }


def overhead(study: Study) -> Iterator[Row]:
    images, _, labels, _ = jax.device_put(split())
    runners = {
        name: partial(train, each, images=images, labels=labels)
        for name, each in OPTIMIZERS.items()
    }
    warm, compiling, _ = race(runners, [initial(0)] * 10)
    for name, seconds in warm.items():
        yield {
            "optimizer": name,
            "step, ms": 1e3 * seconds / STEPS,
            "over dense": seconds / warm["dense"],
            "compile, s": compiling[name],
        }


if __name__ == "__main__":
    Study(accuracy, overhead, seed=0)
