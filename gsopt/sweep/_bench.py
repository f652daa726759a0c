"""`gsopt bench`: a device's rate of trials, beside its rate of bare products."""

import time
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
from jax import Array, lax

from gsopt.linalg._numerics import dot
from gsopt.runtime._batch import SLOTS
from gsopt.sweep._config import Config
from gsopt.sweep._runner import Runner
from gsopt.sweep._store import versions
from gsopt.sweep._summary import aligned

M, N = 200, 800
INSTANCE = {"n": N, "m": M, "group_size": 4, "s": 20, "noise": 0.1, "amplitude": "uniform"}
TRIALS, PRODUCTS = 2**20, 100


def bench(seconds: float = 2.0) -> str:
    """Run HIWT as a sweep does, for about that long in each row of the table."""
    rows = [["A", "batch", "trials per second", "share of bare products", "exact", "compile, s"]]
    rows += [_row(shared, seconds) for shared in (True, False)]
    lines = [
        f"{jax.local_device_count()} x {jax.local_devices()[0].device_kind}",
        ", ".join(f"{name} {version}" for name, version in versions().items()),
        f"HIWT on {M} x {N}, 20 groups of 4, float32",
    ]
    return "\n".join([*lines, "", aligned(rows)])


def _row(shared: bool, seconds: float) -> list[str]:
    start, run = time.perf_counter(), {"trials": TRIALS, "share_matrix": shared}
    runner = Runner(Config({"instance": INSTANCE, "run": run, "method": [{"solver": "HIWT"}]}))
    results = (batch for batch in runner.run(np.ones((1, TRIALS, 1), bool)) if len(batch))
    next(results)
    compiling, start, batches = time.perf_counter() - start, time.perf_counter(), []
    while time.perf_counter() < start + seconds:
        batches.append(next(results))
    elapsed, records = time.perf_counter() - start, np.concatenate(batches)
    results.close()
    share = records["steps"].sum() / elapsed / _pairs_per_second(runner, shared, seconds / 2)
    rate, exact = len(records) / elapsed, records["exact_support"].mean()
    numbers = f"{runner.kernels[0].batch} {rate:.0f} {share:.2f} {exact:.3f} {compiling:.1f}"
    return ["shared" if shared else "one per trial", *numbers.split()]


def _pairs_per_second(runner: Runner, shared: bool, seconds: float) -> float:
    """Of A x and A^T r, on as many cores and devices, and for as many trials at once."""

    def products(A: Array, x: Array) -> Array:
        return lax.fori_loop(0, PRODUCTS, lambda _, x: x - dot(dot(A, x), A) / 10, x)

    (kernel,) = runner.kernels
    batch = (min(kernel.batch, SLOTS),) * kernel.at_once
    run = jax.jit(jax.vmap(products, (None if shared else 0, 0)) if batch else products)
    A = jax.random.normal(jax.random.key(0), (*batch * (not shared), M, N), "float32") / M**0.5

    def rate(device: jax.Device) -> float:
        arguments = jax.device_put((A, np.ones((*batch, N), np.float32)), device)
        run(*arguments).block_until_ready()
        start, calls = time.perf_counter(), 0
        while time.perf_counter() < start + seconds:
            run(*arguments).block_until_ready()
            calls += 1
        return calls * PRODUCTS * np.prod(batch) / (time.perf_counter() - start)

    lanes = runner.devices * runner.workers
    with ThreadPoolExecutor(len(lanes)) as pool:
        return sum(pool.map(rate, lanes))
