"""One peer's proof in a process of its own, as both need another environment.

Arguments: the peer and the problem's file. It prints its warm seconds, and if it closed the gap.
"""

import sys
import time
from typing import Any

import numpy as np

GAP = 1e-4
LIMIT = 120  # seconds


def el0ps(problem: Any, limit: float) -> bool:
    """It puts a price on each column, and starts from gsopt's answer."""
    from el0ps.datafit import Leastsquares
    from el0ps.penalty import L2norm
    from el0ps.solver import BnbSolver, Status

    terms = Leastsquares(problem["b"]), L2norm(float(problem["ridge"]) / 2)
    solver = BnbSolver(relative_gap=GAP, time_limit=limit)
    A = np.asfortranarray(problem["A"])
    result = solver.solve(*terms, A, float(problem["price"]), problem["x"].copy())
    return result.status == Status.OPTIMAL


def okridge(problem: Any, limit: float) -> bool:
    from okridge.tree import BNBTree

    tree = BNBTree(problem["A"], problem["b"], lambda2=float(problem["ridge"]))
    return tree.solve(int(problem["s"]), gap_tol=GAP, time_limit=limit)[2] <= GAP


if __name__ == "__main__":
    prove = {"el0ps": el0ps, "OKRidge": okridge}[sys.argv[1]]
    arrays = dict(np.load(sys.argv[2]))
    prove(arrays, 0.1)  # numba compiles here
    start = time.perf_counter()
    closed = prove(arrays, LIMIT)
    print(time.perf_counter() - start, closed)
