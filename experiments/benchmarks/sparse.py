"""A sparse group lasso with a million columns, and with a tenth of that, each as a new process."""

import json
from collections.abc import Iterator

import numpy as np
from scipy import sparse

import gsopt
from experiments.study import Row, Study, call, clock, relative_error
from gsopt import losses, penalties


def solve(n: int) -> str:
    """10 nonzeros per column, n / 5 rows, and 1% of the groups of 4 active."""
    rng, m = np.random.default_rng(0), n // 5
    entries = rng.standard_normal(10 * n, np.float32) / np.float32(10**0.5)
    rows, starts = (
        rng.integers(m, size=10 * n, dtype=np.int32),
        10 * np.arange(n + 1, dtype=np.int32),
    )
    A = sparse.csc_array((entries, rows, starts), (m, n))
    x = np.float32(rng.normal(size=n) * np.repeat(rng.random(n // 4) < 0.01, 4))
    loss, penalty = losses.LeastSquares(A, A @ x), penalties.GroupLasso(0.02)
    first, _ = clock(lambda: gsopt.penalized(loss, 4, penalty))
    seconds, fit = clock(lambda: gsopt.penalized(loss, 4, penalty))
    found = {
        "error": relative_error(fit.x, x),
        "steps": int(fit.steps),
        "step, ms": 1e3 * seconds / int(fit.steps),
    }
    return json.dumps(found | {"compile, s": first - seconds})


def growth(study: Study) -> Iterator[Row]:
    for n in (100_000, 1_000_000):
        _, peak, found = call(solve, n)
        yield {"columns": n} | json.loads(found) | {"peak, MB": round(peak)}


if __name__ == "__main__":
    Study(growth)
