"""HIWT's cost per step, and the throughput and growth of sweeps."""

import tempfile
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import gsopt
from experiments.problems import P1, P2
from experiments.study import Row, Study, call, clock, race
from gsopt import losses, solvers, sweep
from gsopt.sweep import instances, metrics


def step(study: Study) -> Iterator[Row]:
    """The time that further steps add to a solve, against as many bare pairs of products."""
    # These settings keep HIWT in its first stage and skip the refit, so each step is a plain one.
    method = solvers.HIWT(tol_start=1e-30, s_start=1.0, debias=False)

    @jax.jit
    def solve(A: Any, b: Any, s: Any, steps: Any) -> Any:
        fit = gsopt.best_subset(losses.LeastSquares(A, b), 4, s, method=method, max_steps=steps)
        return fit.steps

    @jax.jit
    def products(A: Any, b: Any, s: Any, steps: Any) -> Any:
        def pair(_: Any, x: Any) -> Any:
            return x - jnp.dot(jnp.dot(A, x, precision="highest") - b, A, precision="highest") / 20

        return jax.lax.fori_loop(0, steps, pair, 0 * A[0])

    for name, problem, steps, count in (("P1", P1, 70, 200), ("P2", P2, 70, 5)):
        A, b, _ = jax.device_put(problem.draw(0, np.float32))
        runners = {
            (f, k): lambda _, f=f, k=k, data=(A, b, problem.s): f(*data, k)
            for f in (solve, products)
            for k in (0, steps)
        }
        warm, compiling, results = race(runners, [None] * count)
        assert results[solve, steps][0] == steps
        ours, bare = ((warm[f, steps] - warm[f, 0]) / steps for f in (solve, products))
        yield {
            "problem": name,
            "step, ms": 1e3 * ours,
            "pair of products, ms": 1e3 * bare,
            "ratio": ours / bare,
            "compile, s": compiling[solve, 0],
        }


def run_sweep(trials: int) -> float:
    instance = {"n": 800, "m": 200, "group_size": 4, "s": 20, "noise": 0.1, "amplitude": "uniform"}
    config = {"instance": instance, "run": {"trials": trials}, "method": [{"solver": "HIWT"}]}
    with tempfile.TemporaryDirectory() as out:
        return clock(lambda: sweep.run(config, out, progress=False, figures=False))[0]


def run_loop(trials: int) -> float:
    """What a user would write: one jitted call per trial, each waited for."""
    groups = gsopt.Groups(4, 800)

    @jax.jit
    def trial(seed: Any) -> Any:
        key = jax.random.key(seed)
        A, x = instances.matrix(key, 200, 800), instances.signal(key, groups, 20, "uniform")
        loss = losses.LeastSquares(A, instances.observe(key, A @ x, 0.1))
        return metrics.relative_error(gsopt.best_subset(loss, 4, 20, method=solvers.HIWT()).x, x)

    return clock(lambda: [float(trial(seed)) for seed in range(trials)])[0]


def throughput(study: Study) -> Iterator[Row]:
    """Each is a new process. The rate comes from the difference, so compilation cancels."""
    rates = {}
    for run in (run_loop, run_sweep):
        (short, low, first), (long, high, second) = (call(run, k * study.trials) for k in (1, 10))
        rates[run] = 9 * study.trials / (float(second) - float(first))
        yield {
            "": run.__name__.removeprefix("run_"),
            "trials per second": rates[run],
            "over the loop": rates[run] / rates[run_loop],
            "compile, s": float(first) - study.trials / rates[run],
            "time at 10 x trials": long / short,
            "memory at 10 x trials": high / low,
        }


if __name__ == "__main__":
    Study(step, throughput, trials=400)
