"""`best_subset` against its peers: recovery, speed, and the exhaustive optimum."""

import itertools
from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import numpy as np
from scipy import optimize

import gsopt
from experiments.data import load
from experiments.problems import P1, P2, Problem, abess, skglm, skscope
from experiments.study import Row, Study, process, race
from gsopt import losses, solvers


def ours(problem: Problem, A: Any, b: Any, method: Any = None) -> Any:
    groups = problem.size or problem.labels()
    return gsopt.best_subset(losses.LeastSquares(A, b), groups, problem.s, method=method).x


def group_lasso(problem: Problem, A: Any, b: Any) -> Any:
    """skglm at 0.01 lam_max, cut to its s largest groups."""
    alpha = 0.01 * np.linalg.norm((b @ A).reshape(-1, 4), axis=1).max() / problem.m
    return gsopt.project(skglm(4, alpha, 1e-4).fit(A, b).coef_, 4, problem.s)


METHODS = {"gsopt": ours, "HIWT": partial(ours, method=solvers.HIWT()), "abess": abess}


def rates(problem: Problem, trials: int, methods: dict[str, Any]) -> dict[str, float]:
    found = dict.fromkeys(methods, 0)
    for seed in range(trials):
        A, b, x = problem.draw(seed)
        for name, method in methods.items():
            found[name] += problem.found(method(problem, A, b), x)
    return {name: count / trials for name, count in found.items()}


def curve(study: Study) -> Iterator[Row]:
    """Exact support recovery on P1."""
    rows, methods = [], METHODS | {"skscope": skscope, "skglm group lasso": group_lasso}
    for s in range(20, 45, 4):
        # A peer that recovered nothing at a smaller s is not run again.
        methods = {name: f for name, f in methods.items() if not rows or rows[-1][name]}
        missing = dict.fromkeys(rows[0] if rows else ["s"], float("nan"))
        rows.append(missing | {"s": s} | rates(P1._replace(s=s), study.trials, methods))
        yield rows[-1]
    ax, levels = study.panels(size=4), [row["s"] for row in rows]
    for name, marker in zip(list(rows[0])[1:], "os^Dv", strict=True):
        rate = np.array([row[name] for row in rows])
        spread = 1.96 * np.sqrt(rate * (1 - rate) / study.trials)
        ax.plot(levels, rate, marker=marker, label={"HIWT": "gsopt, method=HIWT()"}.get(name, name))
        ax.fill_between(levels, rate - spread, rate + spread, alpha=0.2)
    ax.set(xlabel="active groups s, of 200", ylabel="P(exact support)", xticks=levels)
    ax.set_title("200 x 800 Gaussian A, groups of 4, noise 0.1", fontsize=10)
    study.figure.legend(loc="outside lower center", ncols=2, frameon=False)
    study.save()


def large(study: Study) -> Iterator[Row]:
    yield {"problem": "P2, s = 350, 10 trials"} | rates(P2._replace(s=350), 10, {"gsopt": ours})


def families(study: Study) -> Iterator[Row]:
    """Each s is near where HIWT gives way."""
    variants = {
        "correlated": P1._replace(matrix="correlated", s=30),
        "nonzero mean": P1._replace(matrix="nonzero mean", s=30),
        "ill-conditioned": P1._replace(matrix="ill-conditioned", s=24),
        "sparse binary": P1._replace(matrix="binary", s=32),
        "partial DCT": P1._replace(matrix="DCT", s=32),
        "groups of 1": P1._replace(size=1, s=70),
        "groups of 2": P1._replace(size=2, s=50),
        "groups of 16": P1._replace(size=16, s=10),
        "unequal groups": P1._replace(size=0, s=28),
        "heavy tails": P1._replace(amplitude="heavy", s=30, noise=0.01),
    }
    for name, problem in variants.items():
        yield {"P1 with": name, "s": problem.s} | rates(problem, study.trials // 5, METHODS)


def speed(study: Study) -> Iterator[Row]:
    """Calls on NumPy arrays, eager or under `jit`, with abess at its better thread count."""

    def run(method: Any, dtype: Any, problem: Problem, drawn: Any) -> Any:
        with jax.enable_x64(dtype == np.float64):
            return np.asarray(method(problem, *drawn[dtype or np.float64][:2]))

    for name, problem, count in (("P1", P1, 60), ("P1", P1._replace(s=28), 60), ("P2", P2, 2)):
        drawn = [
            {t: problem.draw(seed, t) for t in (np.float32, np.float64)} for seed in range(count)
        ]
        entries = {f"abess {k}": (partial(abess, threads=k), np.float64) for k in (1, 2)}
        for label, method, dtype in (
            ("float32", ours, np.float32),
            ("float64", ours, np.float64),
            ("HIWT float32", METHODS["HIWT"], np.float32),
        ):
            entries[f"{label}, jit"] = jax.jit(method, static_argnums=0), dtype
            entries[f"{label}, eager"] = method, dtype
        entries["float64 arrays, the README's call"] = ours, None
        if name == "P1":  # on P2 it takes minutes
            entries["skscope"] = skscope, np.float64
        warm, compiling, results = race(
            {label: partial(run, *entry, problem) for label, entry in entries.items()}, drawn
        )
        peer = min(("abess 1", "abess 2"), key=warm.get)
        for label in (peer, *list(entries)[2:]):
            truths = [item[np.float64][2] for item in drawn]
            yield {
                "problem": f"{name}, s = {problem.s}",
                "solver": "abess" if label == peer else label,
                "ms": round(1e3 * warm[label], 1),
                "times faster": warm[peer] / warm[label],
                "exact": float(np.mean(list(map(problem.found, results[label], truths)))),
                "compile, s": round(compiling[label], 1),
            }


def table(study: Study) -> Iterator[Row]:
    """bardet, with an intercept. The README's call, with abess at its better thread count."""
    from abess import LinearRegression

    A, b, labels = map(load(study.data, "bardet.npz").get, ("X", "y", "group"))

    def default(s: int) -> float:
        return float(
            gsopt.best_subset(losses.LeastSquares(A, b, intercept=True), labels, s).objective
        )

    def peer(threads: int, s: int) -> float:
        model = LinearRegression(support_size=[s], group=labels, thread=threads).fit(A, b)
        return np.sum((model.predict(A) - b) ** 2) / 2

    for s in range(1, 6):
        runners = {"gsopt": default, "1": partial(peer, 1), "2": partial(peer, 2)}
        warm, compiling, found = race(runners, [s] * 15)
        row = {
            "s": s,
            "gsopt, ms": 1e3 * warm["gsopt"],
            "abess, ms": 1e3 * min(warm["1"], warm["2"]),
        }
        row |= {"abess's loss over gsopt's": found["1"][0] / found["gsopt"][0]}
        yield row | {"compile, s": compiling["gsopt"]}


LOOP = """
from experiments.problems import P1, abess
{setup}
found = 0
for s in range(20, 37, 2):
    problem = P1._replace(s=s)
    for seed in range(100):
        A, b, x = problem.draw(seed)
        found += problem.found({solve}, x)
print(found / 900)
"""
SWEEP = """
import tempfile, gsopt
instance = dict(n=800, m=200, group_size=4, s=[*range(20, 37, 2)], noise=0.1, amplitude="uniform")
config = dict(instance=instance, run=dict(trials=100), method=[dict(solver="default")])
with tempfile.TemporaryDirectory() as out:
    rows = gsopt.sweep.run(config, out, progress=False, figures=False)
print(sum(row["success"] for row in rows) / 9)
"""


def whole(study: Study) -> Iterator[Row]:
    """The paper's curve, 9 levels of 100 trials, as a new process with no compilation cache."""
    solve = "gsopt.best_subset(gsopt.losses.LeastSquares(A, b), 4, s).x"
    for name, program in (
        ("abess loop", LOOP.format(setup="", solve="abess(problem, A, b)")),
        ("gsopt loop", LOOP.format(setup="import gsopt", solve=solve)),
        ("gsopt sweep", SWEEP),
    ):
        seconds, _, found = process("-c", program)
        yield {"program": name, "seconds": seconds, "exact": float(found)}


def least_loss(A: np.ndarray, b: np.ndarray, labels: np.ndarray, s: int) -> float:
    """By trying every support, with an intercept. Boolean b means logistic loss."""

    def fit(columns: np.ndarray) -> float:
        if b.dtype != bool:
            return np.sum((columns @ np.linalg.lstsq(columns, b)[0] - b) ** 2) / 2
        signed = columns * (2 * b - 1)[:, None]
        return optimize.minimize(
            lambda x: (
                np.logaddexp(0, -signed @ x).sum(),
                (np.tanh(signed @ x / 2) - 1) / 2 @ signed,
            ),
            np.zeros(columns.shape[1]),
            jac=True,
        ).fun

    supports = itertools.combinations(np.unique(labels), s)
    return min(fit(np.c_[np.ones(len(b)), A[:, np.isin(labels, used)]]) for used in supports)


def excess(A: np.ndarray, b: np.ndarray, labels: np.ndarray, s: int) -> float:
    loss = (losses.Logistic if b.dtype == bool else losses.LeastSquares)(A, b, intercept=True)
    return float(gsopt.best_subset(loss, labels, s).objective) / least_loss(A, b, labels, s) - 1


def exhaustive(study: Study) -> Iterator[Row]:
    """How often the default's float32 loss is within 1e-4 of the least over all supports."""
    cases = {}
    for name, rows, count in (
        ("least squares", 40, study.trials),
        ("logistic", 150, study.trials // 4),
    ):
        problem = Problem(rows, 24, 2, 5, 0.3, "gaussian", "correlated")
        drawn = [problem.draw(seed) for seed in range(count)]
        cases[f"random correlated, {name}"] = [
            (A, b > 0 if name == "logistic" else b, problem.labels(), 2 + seed % 3)
            for seed, (A, b, _) in enumerate(drawn)
        ]
    if study.data:
        birthwt, bardet = load(study.data, "birthwt.npz"), load(study.data, "bardet.npz")
        names = birthwt["group_names"][birthwt["group"]]
        for name, b in (("birthwt", birthwt["bwt"]), ("birthwt, logistic", birthwt["low"] > 0)):
            cases[f"{name}, s = 1 to 7"] = [(birthwt["X"], b, names, s) for s in range(1, 8)]
        table = bardet["X"], bardet["y"], bardet["group"]
        cases["bardet, s = 1 to 5"] = [(*table, s) for s in range(1, 6)]
    for name, listed in cases.items():
        found = np.array([excess(*case) for case in listed])
        yield {"problems": name, "optimal": f"{(found < 1e-4).sum()} of {len(found)}"}


def sure(study: Study) -> Iterator[Row]:
    """How far `info["sure"]` can be trusted on P1, on both sides of the transition."""
    rng = np.random.default_rng(977)
    A = P1.draw(0, np.float32)[0]
    counts = np.resize(np.int32([8, 16, 24, 28, 32, 36, 40, 42, 44, 48]), 5 * study.trials)
    unequal = rng.permutation(np.resize([1, 7, 3, 5, 2, 6, 4, 4], 200))
    for kind, sizes in ("equal", np.full(200, 4)), ("unequal", unequal):
        labels = np.repeat(np.arange(200), sizes)
        truth = np.array([rng.permutation(200) < s for s in counts])
        shape = len(counts), len(labels)
        X = truth[:, labels] * rng.choice([-1, 1], shape) * rng.uniform(1, 10, shape)
        B = np.float32(X @ A.T + P1.noise * rng.normal(size=(len(X), len(A))))
        for name in ("best_subset", "recover"):
            fit = jax.jit(jax.vmap(partial(_searched, name, A, labels)))(B, counts)
            marked = fit.info["sure"]
            right = (np.asarray(fit.support) == truth).all(1)
            yield {
                "call": name,
                "groups": kind,
                "trials": len(counts),
                "sure": int(marked.sum()),
                "of those, wrong": int((marked & ~right).sum()),
                "easy ones sure": marked[counts <= 24].mean(),
            }


def _searched(name: str, A: Any, labels: Any, b: Any, s: Any) -> gsopt.Solution:
    loss = losses.LeastSquares(A, b)
    return gsopt.recover(loss, labels) if name == "recover" else gsopt.best_subset(loss, labels, s)


if __name__ == "__main__":
    Study(curve, large, families, speed, table, whole, exhaustive, sure, trials=200, data=None)
