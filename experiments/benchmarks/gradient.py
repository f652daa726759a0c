"""The cost of a hypergradient through the group lasso, against jaxopt, in float64."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import jaxopt
import numpy as np

import gsopt
from experiments.problems import P1, PATHS
from experiments.study import Row, Study, race, relative_error
from gsopt import losses, penalties


def ours(size: int, tol: Any, A: Any, b: Any, lam: Any) -> Any:
    return gsopt.penalized(losses.LeastSquares(A, b), size, penalties.GroupLasso(lam), tol=tol).x


def theirs(size: int, tol: Any, A: Any, b: Any, lam: Any) -> Any:
    def prox(x: Any, lam: Any, scaling: Any = 1.0) -> Any:
        shrink = jax.vmap(jaxopt.prox.prox_group_lasso, (0, None, None))
        return shrink(x.reshape(-1, size), lam, scaling).ravel()

    solver = jaxopt.ProximalGradient(
        lambda x, A, b: jnp.sum((A @ x - b) ** 2) / 2, prox, maxiter=20_000, tol=tol
    )
    return solver.run(jnp.zeros(A.shape[1]), lam, A, b).params


def speed(study: Study) -> Iterator[Row]:
    """Each runs at the loosest tolerance that gets the gradient in b and lam to within 1e-4."""
    for name, problem in (("P1", P1), ("L1", PATHS["L1"])):
        A, b, truth = jax.device_put(problem.draw(0))
        lam = 0.05 * jnp.linalg.norm((b @ A).reshape(-1, problem.size), axis=1).max()

        def score(solve: Any, tol: Any, data: Any, size: int = problem.size) -> Any:
            return jnp.sum((solve(size, tol, *data[0], *data[1]) - data[2]) ** 2)

        def both(solve: Any, tol: Any, data: Any) -> Any:
            value, slopes = jax.value_and_grad(
                lambda moved: score(solve, tol, (data[0], moved, data[2]))
            )(data[1])
            return value, jnp.append(*slopes)

        data, runners = ((A,), (b, lam), truth), {}
        both = jax.jit(both, static_argnums=0)
        exact = both(ours, 1e-14, data)[1]
        for label, solve in (("gsopt", ours), ("jaxopt", theirs)):
            tols = 10.0 ** -np.arange(2, 12)
            tol = next(
                (t for t in tols if relative_error(both(solve, t, data)[1], exact) < 1e-4), tols[-1]
            )
            runners[f"{label}, value and gradient"] = partial(both, solve, tol)
            runners[f"{label}, value"] = partial(jax.jit(score, static_argnums=0), solve, tol)
        jax.clear_caches()
        warm, compiling, results = race(runners, [data] * 5)
        for label, seconds in warm.items():
            found = results[label][0]
            yield {
                "problem": name,
                "call": label,
                "ms": 1e3 * seconds,
                "over gsopt's value": seconds / warm["gsopt, value"],
                "gradient error": relative_error(found[1], exact) if "gradient" in label else "",
                "compile, s": compiling[label],
            }


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    Study(speed)
