"""Tune lam and a weight per group by the gradient of the validation loss, on the diabetes data."""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from sklearn.datasets import load_diabetes
from sklearn.preprocessing import SplineTransformer, scale

import gsopt
from experiments.study import Row, Study
from gsopt import losses, penalties


def tune(study: Study) -> Iterator[Row]:
    X, y = load_diabetes(return_X_y=True)
    splines = SplineTransformer(n_knots=3).fit(X)
    A, b, groups = (
        splines.transform(X),
        scale(y),
        gsopt.Groups(gsopt.estimators.groups_from(splines)),
    )
    train, validation, test = np.split(np.random.default_rng(0).permutation(len(b)), [150, 300])
    loss = losses.LeastSquares(A[train], b[train], intercept=True)

    def mse(logs: Any, rows: np.ndarray) -> tuple[Any, Any]:
        penalty = penalties.GroupLasso(jnp.exp(logs["lam"]), weights=jnp.exp(logs["weights"]))
        fit = gsopt.penalized(loss, groups, penalty)
        return jnp.mean((A[rows] @ fit.x + fit.intercept - b[rows]) ** 2), fit.support.sum()

    descent = jax.jit(jax.value_and_grad(lambda logs: mse(logs, validation), has_aux=True))
    logs, optimizer = {"lam": jnp.log(0.05), "weights": jnp.zeros(groups.count)}, optax.adam(0.1)
    state, curve = optimizer.init(logs), []
    for count in range(41):
        (score, used), gradient = descent(logs)
        curve.append((score, mse(logs, test)[0]))
        if count % 10 == 0:
            yield {
                "step": count,
                "lam": float(jnp.exp(logs["lam"])),
                "groups": int(used),
                "validation MSE": float(score),
                "test MSE": float(curve[-1][1]),
            }
        updates, state = optimizer.update(gradient, state)
        logs = optax.apply_updates(logs, updates)

    ax = study.panels()
    ax.plot(curve, label=["validation", "test"])
    ax.set(xlabel="step", ylabel="mean squared error")
    ax.legend()
    study.save()


if __name__ == "__main__":
    # Derivatives are only as exact as the solve, and these splines are nearly dependent.
    jax.config.update("jax_enable_x64", True)
    Study(tune)
