"""Learn a dictionary of grouped atoms and a classifier together, through sparse coding."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

import gsopt
from experiments.examples.digits import split
from experiments.study import Row, Study
from gsopt import nn, penalties

GROUPS = gsopt.Groups(4, 80)


def evaluate(params: Any, images: Any, labels: Any) -> tuple[Any, Row]:
    atoms = params["atoms"] / jnp.linalg.norm(params["atoms"], axis=0)
    codes = nn.sparse_code(images, atoms, GROUPS, penalty=penalties.GroupLasso(0.4), tol=1e-4)
    energies = jax.vmap(GROUPS.norms)(codes)
    logits, misfit = energies @ params["head"], jnp.mean((codes @ atoms.T - images) ** 2)
    entropy = optax.softmax_cross_entropy_with_integer_labels(logits, labels).mean()
    report = {"accuracy": jnp.mean(logits.argmax(1) == labels), "pixel MSE": misfit}
    return entropy + 10 * misfit, report | {"groups in use": jnp.sum(energies > 0, 1).mean()}


def learn(study: Study) -> Iterator[Row]:
    (images, test, labels, truth), rng = split(), np.random.default_rng(0)
    params = {"atoms": jnp.float32(rng.normal(0.1, 0.2, (64, 80))), "head": jnp.zeros((20, 10))}
    optimizer = optax.adam(0.03)

    @jax.jit
    def step(params: Any, state: Any, images: Any, labels: Any) -> Any:
        updates, state = optimizer.update(
            jax.grad(evaluate, has_aux=True)(params, images, labels)[0], state
        )
        return optax.apply_updates(params, updates), state

    state = optimizer.init(params)
    for count in range(301):
        if count % 100 == 0:
            yield {"step": count} | {
                k: float(v) for k, v in jax.jit(evaluate)(params, test, truth)[1].items()
            }
        rows = rng.choice(len(labels), 64)
        params, state = step(params, state, images[rows], labels[rows])

    ax, atoms = study.panels(), params["atoms"] / jnp.linalg.norm(params["atoms"], axis=0)
    ax.imshow(
        np.pad(atoms.reshape(8, 8, 20, 4), [(0, 1)] * 2 + [(0, 0)] * 2)
        .transpose(3, 0, 2, 1)
        .reshape(36, 180),
        cmap="RdBu",
        vmin=-0.4,
        vmax=0.4,
    )
    ax.set(title="a column per group", xticks=[], yticks=[])
    study.figure.set_size_inches(9, 2.3)
    study.save()


if __name__ == "__main__":
    Study(learn)
