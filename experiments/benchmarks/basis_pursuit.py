"""Basis pursuit denoising with shared support, against the spgl1 package, in float64."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import numpy as np
import spgl1

import gsopt
from experiments.problems import PATHS, Problem
from experiments.study import Row, Study, race, relative_error
from gsopt import losses, penalties


def ours(tol: float, drawn: Any) -> Any:
    A, b, radius = drawn
    fit = gsopt.constrained(
        losses.LeastSquares(A, b), 1, penalties.GroupLasso(), radius**2 / 2, tol=tol
    )
    return np.asarray(fit.x)


def theirs(tol: float, drawn: Any) -> Any:
    solve = spgl1.spg_mmv if drawn[1].ndim == 2 else spgl1.spg_bpdn
    return solve(*drawn, opt_tol=tol, dec_tol=tol, bp_tol=tol / 100, ls_tol=tol / 100)[0]


def speed(study: Study) -> Iterator[Row]:
    """Each solver runs at the loosest tolerance that comes within 1e-4 of the exact minimiser."""
    small = Problem(500, 2500, 1, 80, 0)
    for problem, columns in ((small, 4), (small, 1), (PATHS["L1"], 4), (PATHS["L1"], 1)):
        drawn = []
        for seed in range(5):
            A, _, x = problem.draw(seed)
            rng = np.random.default_rng(seed)
            signal = (x != 0)[:, None] * rng.normal(size=(len(x), columns))
            b = (A @ signal + 0.01 * rng.normal(size=(500, columns))).squeeze()
            drawn.append((A, b, 0.01 * b.size**0.5))
        exact, runners = ours(1e-10, drawn[0]), {}
        for name, solve in (("gsopt", ours), ("spgl1", theirs)):
            tols = 10.0 ** -np.arange(2, 9)
            close = (tol for tol in tols if relative_error(solve(tol, drawn[0]), exact) < 1e-4)
            runners[name] = partial(solve, next(close, tols[-1]))
        jax.clear_caches()
        warm, compiling, results = race(runners, drawn)
        for name in runners:
            yield {
                "n": problem.n,
                "right-hand sides": columns,
                "solver": name,
                "distance": relative_error(results[name][0], exact),
                "seconds": warm[name],
                "over gsopt's": warm[name] / warm["gsopt"],
                "compile, s": round(compiling[name], 1),
            }


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    Study(speed)
