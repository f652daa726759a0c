"""Nie et al., Tables 1 to 5, at (m, n, s) = size * (540, 2560, 80); and robust losses."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import numpy as np
from scipy import linalg

import gsopt
from experiments.study import Row, Study, call, clock, relative_error
from gsopt import losses, penalties, solvers

NOISE, DELTA = 0.005, 0.05
NOISES: dict[str, Callable[[np.random.Generator, int], np.ndarray]] = {
    "Gaussian": lambda rng, m: NOISE * rng.normal(size=m),
    "Cauchy": lambda rng, m: NOISE * rng.standard_cauchy(m),
    "wide Cauchy": lambda rng, m: 4 * NOISE * rng.standard_cauchy(m),
    "10% outliers": lambda rng, m: rng.normal(size=m) * np.where(np.arange(m) < m / 10, 20, NOISE),
}
#: The paper stops on a change of 1e-4; this KKT residual gives the same error.
TOL = 1e-3


def draw(size: float, seed: int, noise: str = "Gaussian", s: int = 0) -> tuple[Any, Any, Any]:
    rng, (m, n, usual) = np.random.default_rng(seed), (round(size * k) for k in (540, 2560, 80))
    A = rng.standard_normal((m, n), np.float32)
    x = np.float32(rng.normal(size=n) * np.repeat(rng.permutation(n // 2) < (s or usual), 2))
    return jax.device_put(A), np.float32(A @ x + NOISES[noise](rng, m)), x


def cauchy(A: Any, b: Any) -> Any:
    return losses.Cauchy(A, b, DELTA)


def table(study: Study, make_loss: Any, eps: float, runs: dict[str, Row]) -> Iterator[Row]:
    """The budget is 1.2 times the loss of the noise, which the paper gives its solvers too."""
    found: dict[str, list[Any]] = {}
    compiling = {}
    for seed in range(study.instances):
        A, b, x = draw(study.size, seed, study.noise)
        loss = make_loss(A, b)
        budget = 1.2 * float(loss(x))
        for name, settings in runs.items():
            options = {"groups": 2, "tol": TOL} | settings
            if seed >= options.pop("instances", study.instances):
                continue

            def solve(
                loss: Any = loss, budget: float = budget, options: Row = options, **more: Any
            ) -> Any:
                start = options["x0"](loss) if "x0" in options else None
                given = options | more | {"x0": start}
                return gsopt.constrained(
                    loss, penalty=penalties.GroupLog(eps=eps), budget=budget, **given
                )

            if not seed:
                compiling[name] = clock(lambda: solve(tol=np.inf))[0]
            seconds, fit = clock(solve)
            error, exact = relative_error(fit.x, x), np.array_equal(fit.x != 0, x != 0)
            slack = float(loss(fit.x)) / budget - 1
            found.setdefault(name, []).append(
                (error, exact, fit.converged, fit.steps, seconds, fit.objective, slack)
            )
    for name, results in found.items():
        error, exact, converged, steps, seconds, objective, slack = np.array(results, float).T
        yield {
            "method": name,
            "instances": len(error),
            "success": (error <= 0.01).mean(),
            "exact support": exact.mean(),
            "converged": converged.mean(),
            "error": error.mean(),
            "objective": round(objective.mean()),
            "steps": round(steps.mean()),
            "seconds": seconds.mean(),
            "compile, s": compiling[name],
            "largest residual": slack.max(),
        }


def table1(study: Study) -> Iterator[Row]:
    A, b, _ = map(np.asarray, draw(study.size, 0))
    eigen, largest = clock(lambda: linalg.eigvalsh(A @ A.T)[-1])
    factor, (basis, triangle) = clock(lambda: linalg.qr(A.T, mode="economic"))
    point, _ = clock(lambda: basis @ linalg.solve_triangular(triangle, b, trans=1))
    yield {"L": float(largest), "L, s": eigen, "QR, s": factor, "feasible point, s": point}


def tables2and3(study: Study) -> Iterator[Row]:
    """GIR runs on the first `--gir` instances, and IR on the first `--rivals`, as both are slow."""
    gir = {"method": solvers.GIR(), "instances": study.gir}
    runs = {"default": {}, "GIR": gir, "IR": gir | {"groups": 1, "instances": study.rivals}}
    yield from table(study, cauchy, 0.1, runs)


def against_spa(study: Study, make_loss: Any) -> Iterator[Row]:
    def least_squares_fit(loss: Any) -> Any:
        squares, budget = losses.LeastSquares(loss.A, loss.b), 0.6 * NOISE**2 * len(loss.b)
        return gsopt.constrained(
            squares, 2, penalties.GroupLog(eps=0.3), budget, method=solvers.SPA()
        ).x

    printed = solvers.SPA(weight=40, width=1)
    runs = {
        "GIR": {"method": solvers.GIR()},
        "SPA as printed": {
            "method": printed,
            "x0": lambda loss: np.ones(loss.A.shape[1]),
            "max_steps": 2000,
        },
        "SPA": {"method": printed, "x0": least_squares_fit, "max_steps": 2000}
        if make_loss is cauchy
        else {"method": solvers.SPA()},
    }
    yield from table(
        study, make_loss, 0.3, {k: v | {"instances": study.rivals} for k, v in runs.items()}
    )


def table4(study: Study) -> Iterator[Row]:
    yield from against_spa(study, losses.LeastSquares)


def table5(study: Study) -> Iterator[Row]:
    """Here SPA starts from its own least-squares answer, as the Cauchy loss is flat far away."""
    yield from against_spa(study, cauchy)


def solve_once(size: float) -> float:
    A, b, x = draw(size, 0)
    loss = cauchy(A, b)
    return relative_error(
        gsopt.constrained(loss, 2, penalties.GroupLog(), 1.2 * loss(x), tol=TOL).x, x
    )


def largest(study: Study) -> Iterator[Row]:
    """The default on one instance of the largest size, as a new process."""
    seconds, peak, error = call(solve_once, 10)
    size = 4 * 5400 * 25600 / 1e6
    yield {
        "error": float(error),
        "seconds": seconds,
        "peak, MB": round(peak),
        "peak / A": peak / size,
    }


def robust(study: Study) -> Iterator[Row]:
    """The median error of 5 instances of 270 x 1280, up to the paper's 40 active groups."""
    kinds = {
        "least squares": losses.LeastSquares,
        "Huber": lambda A, b: losses.Huber(A, b, 0.01),
        "Cauchy": cauchy,
        "Tukey": lambda A, b: losses.Tukey(A, b, 0.2),
    }

    @partial(jax.jit, static_argnums=0)
    def solve(kind: Any, A: Any, b: Any, x: Any) -> Any:
        loss, penalty = kind(A, b), penalties.GroupLog()
        return gsopt.constrained(loss, 2, penalty, 1.02 * loss(x), tol=TOL, max_steps=5000).x

    levels = (10, 20, 30, 40)
    for ax, noise in zip(study.panels(2), ("wide Cauchy", "10% outliers"), strict=True):
        for name, kind in kinds.items():
            drawn = [[draw(0.5, seed, noise, s) for seed in range(5)] for s in levels]
            errors = np.array(
                [[relative_error(solve(kind, *d), d[2]) for d in row] for row in drawn]
            )
            medians = np.median(errors, 1)
            ax.plot(levels, medians, marker="o", label=name)
            ax.fill_between(levels, errors.min(1), errors.max(1), alpha=0.15)
            yield {"noise": noise, "loss": name} | {
                f"s = {s}": error for s, error in zip(levels, medians, strict=True)
            }
        ax.set(yscale="log", xlabel="active groups", ylabel="relative error", title=noise)
    ax.legend()
    study.save()


if __name__ == "__main__":
    parts = table1, tables2and3, table4, table5, largest, robust
    Study(*parts, size=2, instances=30, gir=30, rivals=30, noise="Gaussian")
