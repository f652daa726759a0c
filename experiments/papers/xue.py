"""Xue et al., Tables 6.2 to 6.4 and Figs. 6.5 and 6.6. The configs xue_fig* give the rest."""

import itertools
from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import numpy as np

import gsopt
from experiments.study import Row, Study, race, relative_error
from gsopt import losses, penalties, solvers
from gsopt.sweep import instances

NOISES = {1: "laplace", 2: "gaussian", np.inf: "uniform"}
#: By r: lam at noise 0.001, and at noise 0.01. They were tuned on seeds from 1000.
LAMS = {1: (0.3, 0.8), 2: (1e-3, 1e-2), np.inf: (2e-3, 5e-3)}


@partial(jax.jit, static_argnames=("m", "kind"))
def draw(
    seed: int, s: int, m: int = 256, noise: float = 1e-3, kind: str = "gaussian", within: int = 8
) -> Any:
    key = jax.random.key(seed)
    A = instances.matrix(key, m, 4 * m, "orthonormal")
    x = instances.signal(key, gsopt.Groups(8, 4 * m), s, within=within)
    return A, instances.observe(key, A @ x, noise, kind), x


def inissapl(
    drawn: Any, r: float = 2, p: int = 2, noisy: bool = False, x0: Any = None, inner: str = "auto"
) -> Any:
    loss = losses.LeastSquares(*drawn[:2]) if r == 2 else losses.LrNorm(*drawn[:2], r)
    penalty = penalties.GroupLq(LAMS[r][noisy] * (1 if p == 2 else 0.6), 0.5, p)
    return gsopt.penalized(
        loss, 8, penalty, method=solvers.InISSAPL(inner=inner), x0=x0, tol=1e-4 if r == 2 else 1e-3
    ).x


def pgm(s: int, drawn: Any) -> Any:
    loss, method = losses.LeastSquares(*drawn[:2]), solvers.PGM(s=s)
    return gsopt.penalized(loss, 8, penalties.GroupLq(), method=method, tol=1e-4).x


def mean_error(xs: Any, drawn: list[Any]) -> float:
    return float(np.mean([relative_error(x, item[2]) for x, item in zip(xs, drawn, strict=True)]))


def table2(study: Study) -> Iterator[Row]:
    starts = np.float32(np.random.default_rng(0).normal(size=(study.trials, 1024)))
    for s in (8, 16, 24):
        drawn = [draw(seed, s) for seed in range(3)]
        ones = [inissapl(item, x0=np.ones(1024)) for item in drawn]
        random = [inissapl(item, x0=x0) for item in drawn for x0 in starts]
        repeated = [item for item in drawn for _ in starts]
        yield {
            "s": s,
            "from ones": mean_error(ones, drawn),
            "from random": mean_error(random, repeated),
        }


def table3(study: Study) -> Iterator[Row]:
    for kind, s in itertools.product(NOISES.values(), (4, 8, 12, 16)):
        drawn = [draw(seed, s, noise=0.01, kind=kind) for seed in range(study.trials)]
        fits = {r: [inissapl(item, r, noisy=True) for item in drawn] for r in LAMS}
        yield {"noise": kind, "s": s} | {f"r = {r}": mean_error(fits[r], drawn) for r in LAMS}


def table4(study: Study) -> Iterator[Row]:
    for m, level in itertools.product((256, 1024), (1, 2, 3, 4)):
        s = level * m // 64
        drawn = [draw(seed, s, m) for seed in range(study.trials)]
        runners = {"InISSAPL": inissapl, "PGM": partial(pgm, s), "e-PGM": partial(pgm, s + 2)}
        warm, compiling, results = race(runners | {"admm": partial(inissapl, inner="admm")}, drawn)
        yield (
            {"m": m, "s": s}
            | {name: mean_error(results[name], drawn) for name in runners}
            | {"InISSAPL, s": warm["InISSAPL"], "PGM / InISSAPL": warm["PGM"] / warm["InISSAPL"]}
            | {"PGM / ADMM only": warm["PGM"] / warm["admm"]}
            | {"compile, s": round(compiling["InISSAPL"], 1)}
        )


def figures5and6(study: Study) -> Iterator[Row]:
    """28 groups that are sparse inside."""
    for axes, (within, p) in zip(
        study.panels(3, 4, 2.6), itertools.product((2, 4), (1, 2)), strict=True
    ):
        row = {"nonzeros per group": within, "p": p}
        for ax, (r, kind) in zip(axes, NOISES.items(), strict=True):
            drawn = draw(0, 28, kind=kind, within=within)
            x = inissapl(drawn, r, p)
            gsopt.plot.signal(x, drawn[2], ax).set_title(f"{within} per group, p = {p}, r = {r}")
            row[f"r = {r}"] = relative_error(x, drawn[2])
        yield row
    study.save()


if __name__ == "__main__":
    Study(table2, table3, table4, figures5and6, trials=10)
