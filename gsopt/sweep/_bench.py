"""`gsopt bench`: a device's rate of trials beside its bounds, and its answers beside a CPU's."""

import time
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from gsopt.linalg._numerics import dot
from gsopt.losses import LeastSquares
from gsopt.problems import best_subset
from gsopt.runtime._batch import SLOTS
from gsopt.solvers import HIWT
from gsopt.sweep._config import Config
from gsopt.sweep._runner import Runner
from gsopt.sweep._store import versions
from gsopt.sweep._summary import aligned

M, N = 200, 800
INSTANCE = {"n": N, "m": M, "group_size": 4, "s": 20, "noise": 0.1, "amplitude": "uniform"}
TRIALS = 2**20
PRODUCTS = 100
STREAMED = 8192  # rows and columns, which take 256 MiB
CHECKED = 16  # trials
AGREED = 1e-4  # a relative distance; products in TF32 or bfloat16 leave more


def bench(seconds: float = 2.0) -> str:
    """Run HIWT as a sweep does, for about that long in each row of the table."""
    bandwidth = _bandwidth()
    rates = ["trials per second", "bandwidth bound", "share of bare products"]
    rows = [["A", "batch", *rates, "exact", "compile, s"]]
    rows += [_row(shared, seconds, bandwidth) for shared in (True, False)]
    lines = [
        f"{jax.local_device_count()} x {jax.local_devices()[0].device_kind}",
        ", ".join(f"{name} {version}" for name, version in versions().items()),
        f"HIWT on {M} x {N}, 20 groups of 4, float32",
        f"memory is read at {bandwidth / 1e9:.0f} GB/s, measured on the first device",
    ]
    return "\n".join([*lines, "", aligned(rows), "", _agreement()])


def _bandwidth() -> float:
    """Bytes a second, in a product with a matrix that is too large for any cache."""
    matrix = jnp.ones((STREAMED, STREAMED), "float32")
    product = jax.jit(lambda matrix: dot(matrix, matrix[0]))
    laps = []
    for _ in range(6):
        start = time.perf_counter()
        product(matrix).block_until_ready()
        laps.append(time.perf_counter() - start)
    return matrix.nbytes / min(laps)


def _agreement() -> str:
    """A batch on the first device, against the same trials one by one on a CPU."""
    rng = np.random.default_rng(0)
    A = (rng.normal(size=(M, N)) / M**0.5).astype(np.float32)
    active = (rng.random((CHECKED, N // 4)).argsort(1) < 20).repeat(4, 1)
    B = (active * rng.uniform(1, 10, active.shape) @ A.T).astype(np.float32)

    def solve(b: Array) -> Array:
        return best_subset(LeastSquares(A, b), 4, 20, method=HIWT()).x

    ours = np.asarray(jax.jit(jax.vmap(solve))(B))
    try:
        cpu = jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return "no CPU to compare the answers with; add cpu to JAX_PLATFORMS"
    theirs = np.asarray(jax.jit(lambda B: lax.map(solve, B))(jax.device_put(B, cpu)))
    apart = (np.linalg.norm(ours - theirs, axis=1) / np.linalg.norm(theirs, axis=1)).max()
    verdict = "match" if apart < AGREED else "DO NOT match"
    return f"{CHECKED} answers {verdict} the CPU's: they are at most {apart:.0e} apart"


def _row(shared: bool, seconds: float, bandwidth: float) -> list[str]:
    start, run = time.perf_counter(), {"trials": TRIALS, "share_matrix": shared}
    runner = Runner(Config({"instance": INSTANCE, "run": run, "method": [{"solver": "HIWT"}]}))
    results = (batch for batch in runner.run(np.ones((1, TRIALS, 1), bool)) if len(batch))
    next(results)
    compiling = time.perf_counter() - start
    start = time.perf_counter()
    batches = []
    while time.perf_counter() < start + seconds:
        batches.append(next(results))
    elapsed = time.perf_counter() - start
    records = np.concatenate(batches)
    results.close()
    share = records["steps"].sum() / elapsed / _pairs_per_second(runner, shared, seconds / 2)
    rate = len(records) / elapsed
    exact = records["exact_support"].mean()
    # A step reads its own A twice. With a shared one, it reads and writes x, r and the gradient.
    entries = 2 * (2 * N + M) if shared else 2 * M * N
    bound = len(runner.devices) * bandwidth / (4 * entries * records["steps"].mean())
    numbers = f"{rate:.0f} {bound:.0f} {share:.2f} {exact:.3f} {compiling:.1f}".split()
    return ["shared" if shared else "one per trial", str(runner.kernels[0].batch), *numbers]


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
